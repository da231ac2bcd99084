"""`sample` against known answers: published references, the coverage of its errors, and modes."""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
from scipy.stats import t as student

import smcrun
from benchmarks.exact_posteriors import MODELS, two_modes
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


def coverage(arguments: argparse.Namespace) -> None:
    """The pooled figures give each model the same weight, however many parameters it has."""
    print(f"{'Model':14} {'Means':>7} {'Evidence':>9} {'RMSE':>7} {'Bias':>8} {'Warned':>7}")
    pooled = []
    for name in arguments.models:
        model, rows = MODELS[name](), []
        for seed in range(arguments.first, arguments.first + arguments.seeds):
            summary = sampled(model.config, seed, arguments)
            reach, found = student.ppf(0.975, summary["mc_df"]), summary["posterior"]
            covered = [
                abs(found[label]["mean"] - mean) <= reach * found[label]["mc_error"]
                for label, mean in model.means.items()
            ]
            miss = summary["log_evidence"]["value"] - model.log_evidence
            is_covered = abs(miss) <= reach * summary["log_evidence"]["mc_error"]
            rows.append((np.mean(covered), is_covered, miss**2, miss, bool(summary["warnings"])))
        means, evidence, square, bias, warned = np.mean(rows, axis=0)
        pooled.append((means, evidence))
        figures = f"{means:7.1%} {evidence:9.1%} {square**0.5:7.4f} {bias:+8.4f} {warned:7.0%}"
        print(f"{name:14} {figures}", flush=True)
    print("{:14} {:7.1%} {:9.1%}   (goal: 91-99%)".format("pooled", *np.mean(pooled, axis=0)))


def modes(arguments: argparse.Namespace) -> None:
    """The share of the draws in the heavier of two modes, whose true weight is 0.9."""
    for sds in ((0.5, 0.5), (1.0, 0.5), (0.5, 1.0), (1.0, 0.3)):
        misses = []
        for seed in range(arguments.first, arguments.first + min(arguments.seeds, 20)):
            config = two_modes(*sds).config | {"seed": seed, "method": {"kind": arguments.method}}
            draws = smcrun.sample(config).particles
            misses.append(abs(draws["weight"][draws["x[0]"] > 0].sum() - 0.9))
        within = f"{sum(miss <= 0.03 for miss in misses)} of {len(misses)} runs within 0.03"
        print(f"sds {sds[0]} and {sds[1]}: {within}; largest miss {max(misses):.3f}", flush=True)


STUDIES = {one.__name__: one for one in (references, coverage, modes)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first", type=int, default=1, help="the first seed")
    arguments = parser.parse_args()
    for name in arguments.studies:
        STUDIES[name](arguments)


if __name__ == "__main__":
    main()
