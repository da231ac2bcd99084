"""Share of the BBOB targets that each optimiser reaches, with equal budgets and seeds.

Every optimiser restarts until it has spent 10,000·d evaluations or met the last target. The
share at 1,000·d is read from the same runs. Instances 1 to 5 are for tuning, so the default is
to report on others.
"""

import argparse
import contextlib
import itertools
import json
import warnings
from collections.abc import Callable
from pathlib import Path

import ioh
import numpy as np
from scipy import optimize

TARGETS = np.logspace(2, -8, 51)
BUDGETS = (1_000, 10_000)
LOW, HIGH = -5.0, 5.0


class Finished(BaseException):
    """Not an `Exception`, so that no optimiser mistakes it for a failure of the objective."""


class Scored:
    """A BBOB function that keeps the smallest gap seen within each budget."""

    def __init__(self, function: int, instance: int, dimension: int) -> None:
        self.problem = ioh.get_problem(function, instance, dimension)
        self.dimension = dimension
        self.budget = BUDGETS[-1] * dimension
        self.spent = 0
        self.gaps = [np.inf] * len(BUDGETS)

    def __call__(self, point: np.ndarray) -> float:
        value = self.problem(point)
        self.spent += 1
        gap = value - self.problem.optimum.y
        if gap < self.gaps[-1]:
            for index, budget in enumerate(BUDGETS):
                if self.spent <= budget * self.dimension:
                    self.gaps[index] = gap
        if self.spent >= self.budget or gap <= TARGETS[-1]:
            raise Finished
        return value

    @property
    def bounds(self) -> list[tuple[float, float]]:
        return [(LOW, HIGH)] * self.dimension


def run_smcrun(scored: Scored, seed: int) -> None:
    import smcrun

    smcrun.minimize(scored, scored.bounds, seed=seed, max_evaluations=scored.budget - scored.spent)


def run_pycma(scored: Scored, seed: int) -> None:
    import cma

    rng = np.random.default_rng(seed)
    options = {"bounds": [LOW, HIGH], "seed": seed, "verbose": -9, "maxfevals": scored.budget}
    cma.fmin2(
        scored, lambda: rng.uniform(-4, 4, scored.dimension), 2.0, options, restarts=9, bipop=True
    )


def run_evolution(scored: Scored, seed: int) -> None:
    # The default tolerance is relative to the objective's offset, and would stop far too soon.
    optimize.differential_evolution(
        scored, scored.bounds, seed=seed, maxiter=scored.budget, tol=0, atol=1e-10
    )


def run_annealing(scored: Scored, seed: int) -> None:
    optimize.dual_annealing(scored, scored.bounds, seed=seed, maxfun=scored.budget)


OPTIMISERS: dict[str, Callable[[Scored, int], None]] = {
    "smcrun": run_smcrun,
    "pycma": run_pycma,
    "differential_evolution": run_evolution,
    "dual_annealing": run_annealing,
}


def shares(optimiser: str, function: int, instance: int, dimension: int) -> list[float]:
    scored = Scored(function, instance, dimension)
    with contextlib.suppress(Finished), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for restart in itertools.count():
            OPTIMISERS[optimiser](scored, 1 + 1000 * (100 * function + instance) + restart)
    return [float(np.mean(gap <= TARGETS)) for gap in scored.gaps]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optimisers", nargs="+", default=list(OPTIMISERS), choices=OPTIMISERS)
    parser.add_argument("--dimensions", nargs="+", type=int, default=[2, 5, 10, 20])
    parser.add_argument("--instances", nargs="+", type=int, default=[6, 7, 8])
    parser.add_argument("--functions", nargs="+", type=int, default=list(range(1, 25)))
    parser.add_argument("--log", type=Path, help="keep each finished run here, and skip those kept")
    given = parser.parse_args()

    done = {}
    if given.log and given.log.exists():
        done = {tuple(case): got for case, got in map(json.loads, given.log.open())}
    print("| d | Optimiser | Share at 1,000·d | Share at 10,000·d |\n|---|---|---|---|")
    for dimension, optimiser in itertools.product(given.dimensions, given.optimisers):
        cases = list(itertools.product([optimiser], given.functions, given.instances, [dimension]))
        for case in cases:
            if case not in done:
                done[case] = shares(*case)
                if given.log:
                    with given.log.open("a") as log:
                        print(json.dumps([case, done[case]]), file=log)
        early, late = np.mean([done[case] for case in cases], axis=0)
        print(f"| {dimension} | {optimiser} | {early:.3f} | {late:.3f} |", flush=True)


if __name__ == "__main__":
    main()
