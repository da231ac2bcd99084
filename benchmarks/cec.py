"""CEC 2017 beside ARRDE and L-SRTDE, all through minionpy, at 10,000 evaluations a dimension.

A problem is won by the lower median error over the seeds. As in the competition, an error below
1e-8 is zero and the second function is left out. Seeds below 100 are for tuning.
"""

import argparse
from collections import Counter
from pathlib import Path

import minionpy
import numpy as np

import smcrun
from benchmarks.kept_runs import KeptRuns

PEERS = ("ARRDE", "LSRTDE")
SOLVED = 1e-8
# Errors this close, relatively, are those of one local optimum.
TIE = 1e-6


class Finished(BaseException):
    """Not an `Exception`, so that no optimiser mistakes it for a failure of the objective."""


def error(optimiser: str, function: int, dimension: int, seed: int) -> float:
    problem = minionpy.CEC2017Functions(function, dimension)
    left, least = 10_000 * dimension, np.inf

    def values(points: list | np.ndarray) -> list[float]:
        nonlocal left, least
        found = problem(points[:left] if isinstance(points, list) else points[:left].tolist())
        left, least = left - len(found), min(least, min(found) - problem.f_opt)
        if not left or least < SOLVED:
            raise Finished
        return found

    try:
        if optimiser == "smcrun":
            smcrun.minimize(
                values, problem.bounds, seed=seed, max_evaluations=left, vectorized=True
            )
        else:
            minionpy.Minimizer(values, problem.bounds, None, optimiser, left, seed=seed).optimize()
    except (Finished, RuntimeError):
        # minionpy turns any exception into a RuntimeError.
        if left and least >= SOLVED:
            raise
    return least if least >= SOLVED else 0.0


def verdict(ours: float, theirs: float) -> str:
    if abs(ours - theirs) <= TIE * max(ours, theirs):
        return "tied"
    return "won" if ours < theirs else "lost"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimensions", nargs="+", type=int, default=[10, 30])
    parser.add_argument("--functions", nargs="+", type=int, default=[1, *range(3, 31)])
    parser.add_argument("--seeds", nargs="+", type=int, default=[101, 102, 103, 104, 105])
    parser.add_argument("--log", type=Path, help="keep each finished run here, and skip those kept")
    given = parser.parse_args()

    kept = KeptRuns(error, given.log)
    for dimension in given.dimensions:
        print(f"| d = {dimension} | smcrun | {' | '.join(PEERS)} |\n|---|---|---|---|")
        verdicts = {peer: Counter() for peer in PEERS}
        for function in given.functions:
            medians = [
                np.median([kept(name, function, dimension, seed) for seed in given.seeds])
                for name in ("smcrun", *PEERS)
            ]
            print(f"| {function} | {' | '.join(f'{one:.6g}' for one in medians)} |", flush=True)
            for peer, theirs in zip(PEERS, medians[1:], strict=True):
                verdicts[peer][verdict(medians[0], theirs)] += 1
        for peer, counts in verdicts.items():
            said = ", ".join(f"{counts[word]} {word}" for word in ("won", "tied", "lost"))
            print(f"Against {peer}: {said}")


if __name__ == "__main__":
    main()
