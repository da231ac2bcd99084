"""Rating cutoffs: recovery of known ones, the S&P matrix beside SciPy, and a large panel."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import differential_evolution

import smcrun
from benchmarks.subsets import timed, with_memory
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.problems.ratings.panel import log_odds
from smcrun.problems.ratings.simulation import simulated_panel

TARGET = str(Path(__file__).parents[1] / "configs" / "data" / "sp_migration_1y_1981_2016.csv")


def config(seed, budget=None, **problem):
    method = {"max_evaluations": budget}
    return {"problem": {"kind": "step-function", **problem}, "method": method, "seed": seed}


def recovery(seeds):
    for seed in seeds:
        summary = smcrun.optimize(config(seed)).summary
        print(
            f"Known cutoffs, seed {seed}: loss {summary['optimum']['value']:.3g} after "
            f"{summary['evaluations']:,} evaluations in {summary['seconds']:.1f} s",
            flush=True,
        )


def by_differential_evolution(seed, budget):
    """On our own loss, in log odds and sorted, restarted until the budget is spent."""
    problem = Spec.of(Source.of(config(seed, target=TARGET))).build()
    bounds = log_odds(np.exp(np.column_stack([problem.space.low, problem.space.high])))
    rng, losses, population = np.random.default_rng(seed), [], 15 * len(bounds)

    def loss(columns):
        losses.extend(values := problem.losses(columns.T))
        return values

    while (generations := (budget - len(losses)) // population) > 1:
        settings = {"tol": 0, "polish": False, "vectorized": True, "updating": "deferred"}
        differential_evolution(loss, bounds, maxiter=generations - 1, rng=rng, **settings)
    return min(losses)


def beside_scipy(seeds):
    print("| Budget | Seed | smcrun | differential_evolution |")
    for budget in (10_000, 60_000):
        for seed in seeds:
            result, seconds = timed(smcrun.optimize, config(seed, budget, target=TARGET))
            theirs, their_seconds = timed(by_differential_evolution, seed, budget)
            print(
                f"| {budget:,} | {seed} | {result.summary['optimum']['value']:.6f} "
                f"({seconds:.1f} s) | {theirs:.6f} ({their_seconds:.1f} s) |",
                flush=True,
            )


def by_tempering(seeds):
    print("| Target | Power | Loss | Evaluations |")
    for label, problem in (("S&P", {"target": TARGET}), ("Known cutoffs", {})):
        for power in (None, 1):
            method = {"method": {"kind": "tempered", "power": power}}
            runs = [smcrun.optimize(config(seed, **problem) | method).summary for seed in seeds]
            losses = [one["optimum"]["value"] for one in runs]
            costs = [one["evaluations"] for one in runs]
            print(
                f"| {label} | {power or 'Default'} | {min(losses):.6f} to {max(losses):.6f} | "
                f"{min(costs):,} to {max(costs):,} |",
                flush=True,
            )


def large_panel():
    panel = simulated_panel(firms=3400)
    columns = {"firm": panel.firms, "date": panel.times, "probability": panel.probabilities}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "panel.csv")
        pd.DataFrame(columns | {"default": panel.defaults}).to_csv(path, index=False)
        settings = config(1, 60_000, target=TARGET) | {"data": {"path": str(path)}}
        summary, peak = with_memory(config(1, 100), settings)
    print(
        f"{len(panel.times):,} rows: {summary['evaluations']:,} evaluations in "
        f"{summary['seconds']:.1f} s, {peak:.0f} MB"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["recovery", "scipy", "tempered", "large"]
    parser.add_argument("--parts", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(1, 6))
    arguments = parser.parse_args()
    if "recovery" in arguments.parts:
        recovery(arguments.seeds)
    if "scipy" in arguments.parts:
        beside_scipy(arguments.seeds)
    if "tempered" in arguments.parts:
        by_tempering(arguments.seeds)
    if "large" in arguments.parts:
        large_panel()


if __name__ == "__main__":
    main()
