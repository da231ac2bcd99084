"""`sample` against published evidences and posteriors."""

import argparse
import os
import tempfile
from pathlib import Path

import smcrun
from benchmarks.reference_posteriors import EVIDENCES, POSTERIORS

DATA = Path(os.environ.get("SMCRUN_DATA", Path(__file__).parents[2] / "shared" / "data"))


def sampled(config: dict, arguments: argparse.Namespace) -> dict:
    settings = {"seed": arguments.seed, "method": {"kind": arguments.method}}
    return smcrun.sample(config | settings).summary


def references(arguments: argparse.Namespace) -> None:
    if not DATA.is_dir():
        print("References skipped: the data is absent; SMCRUN_DATA names its folder.")
        return
    for name, model in EVIDENCES.items():
        config, truth = model(DATA)
        summary = sampled(config, arguments)
        value, error = summary["log_evidence"].values()
        cost = f"{summary['evaluations']:,} evaluations"
        print(f"{name:18} {value:.4f} +- {error:.4f} against {truth:.4f}; {cost}")
    for name, posterior in POSTERIORS.items():
        with tempfile.TemporaryDirectory() as scratch:
            config, reference = posterior(DATA, Path(scratch))
            summary = sampled(config, arguments)
        pairs = [(summary["posterior"][label], known) for label, known in reference.items()]
        mean, sd = (
            max(abs(found[key] - known[key]) / known["sd"] for found, known in pairs)
            for key in ("mean", "sd")
        )
        cost = f"{summary['evaluations']:,} evaluations"
        print(f"{name:18} means within {mean:.3f} sd, sds within {sd:.1%}; {cost}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seed", type=int, default=1)
    references(parser.parse_args())


if __name__ == "__main__":
    main()
