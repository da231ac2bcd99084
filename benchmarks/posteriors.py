"""`sample` against known answers: published references, and the weights of modes."""

import argparse
import os
import tempfile
from pathlib import Path

import smcrun
from benchmarks.exact_posteriors import two_modes
from benchmarks.reference_posteriors import EVIDENCES, POSTERIORS

DATA = Path(os.environ.get("SMCRUN_DATA", Path(__file__).parents[2] / "shared" / "data"))


def sampled(config: dict, seed: int, arguments: argparse.Namespace) -> dict:
    return smcrun.sample(config | {"seed": seed, "method": {"kind": arguments.method}}).summary


def references(arguments: argparse.Namespace) -> None:
    if not DATA.is_dir():
        print("References skipped: the data is absent; SMCRUN_DATA names its folder.")
        return
    for name, model in EVIDENCES.items():
        config, truth = model(DATA)
        summary = sampled(config, arguments.first, arguments)
        value, error = summary["log_evidence"].values()
        cost = f"{summary['evaluations']:,} evaluations"
        print(f"{name:18} {value:.4f} +- {error:.4f} against {truth:.4f}; {cost}")
    for name, posterior in POSTERIORS.items():
        with tempfile.TemporaryDirectory() as scratch:
            config, reference = posterior(DATA, Path(scratch))
            summary = sampled(config, arguments.first, arguments)
        pairs = [(summary["posterior"][label], known) for label, known in reference.items()]
        mean, sd = (
            max(abs(found[key] - known[key]) / known["sd"] for found, known in pairs)
            for key in ("mean", "sd")
        )
        cost = f"{summary['evaluations']:,} evaluations"
        print(f"{name:18} means within {mean:.3f} sd, sds within {sd:.1%}; {cost}")


def modes(arguments: argparse.Namespace) -> None:
    """The share of the draws in the heavier of two modes, whose true weight is 0.9."""
    for sds in ((0.5, 0.5), (1.0, 0.5), (0.5, 1.0), (1.0, 0.3)):
        misses = []
        for seed in range(arguments.first, arguments.first + arguments.seeds):
            config = two_modes(*sds).config | {"seed": seed, "method": {"kind": arguments.method}}
            draws = smcrun.sample(config).particles
            misses.append(abs(draws["weight"][draws["x[0]"] > 0].sum() - 0.9))
        within = f"{sum(miss <= 0.03 for miss in misses)} of {len(misses)} runs within 0.03"
        print(f"sds {sds[0]} and {sds[1]}: {within}; largest miss {max(misses):.3f}", flush=True)


STUDIES = {one.__name__: one for one in (references, modes)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=1, help="the first seed")
    arguments = parser.parse_args()
    for name in arguments.studies:
        STUDIES[name](arguments)


if __name__ == "__main__":
    main()
