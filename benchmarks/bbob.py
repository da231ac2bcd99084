"""Share of the BBOB targets that each optimiser reaches, with equal budgets and seeds.

Every optimiser restarts until it has spent its budget or met the last target. Instances 1 to 5
are for tuning, so the default is to report on others.
"""

import argparse
import contextlib
import itertools
import warnings
from collections.abc import Callable
from pathlib import Path

import ioh
import numpy as np
from scipy import optimize

from benchmarks.kept_runs import KeptRuns

TARGETS = np.logspace(2, -8, 51)
LOW, HIGH = -5.0, 5.0
# Above this dimension, pycma is the only peer.
MOST_FOR_ALL = 20


class Finished(BaseException):
    """Not an `Exception`, so that no optimiser mistakes it for a failure of the objective."""


class Scored:
    """A BBOB function that keeps the smallest gap seen within its budget."""

    def __init__(self, function: int, instance: int, dimension: int, budget: int) -> None:
        self.problem = ioh.get_problem(function, instance, dimension)
        self.dimension, self.left, self.gap = dimension, budget, np.inf
        self.least = self.problem.optimum.y

    def __call__(self, point: np.ndarray) -> float:
        return self.many(np.asarray(point)[None, :])[0]

    def many(self, points: np.ndarray) -> list[float]:
        values = self.problem(points[: self.left].tolist())
        self.left -= len(values)
        self.gap = min(self.gap, min(values) - self.least)
        if not self.left or self.gap <= TARGETS[-1]:
            raise Finished
        return values

    def start(self, seed: int) -> np.ndarray:
        """The middle of the box at first, which smcrun tries too; then anywhere well inside it."""
        is_first = self.gap == np.inf
        return np.random.default_rng(seed).uniform(-4, 4, self.dimension) * (not is_first)

    @property
    def bounds(self) -> list[tuple[float, float]]:
        return [(LOW, HIGH)] * self.dimension


def run_smcrun(scored: Scored, seed: int) -> None:
    import smcrun

    budget = scored.left
    smcrun.minimize(scored.many, scored.bounds, seed=seed, max_evaluations=budget, vectorized=True)
    if scored.left < 0.02 * budget:
        # That is what it keeps back to examine its answer.
        raise Finished


def _for_pycma(scored: Scored, seed: int) -> tuple:
    seeds = itertools.count(seed)
    options = {"bounds": [LOW, HIGH], "seed": seed, "verbose": -9}
    return scored, lambda: scored.start(next(seeds)), 2.0, options


def run_pycma(scored: Scored, seed: int) -> None:
    import cma

    cma.fmin2(*_for_pycma(scored, seed), restarts=9, bipop=True)


def run_surrogate(scored: Scored, seed: int) -> None:
    import cma

    cma.fmin_lq_surr2(*_for_pycma(scored, seed), restarts=9)


def run_slsqp(scored: Scored, seed: int) -> None:
    options = {"ftol": 1e-11, "maxiter": 1000}
    optimize.minimize(
        scored, scored.start(seed), method="SLSQP", bounds=scored.bounds, options=options
    )


def run_evolution(scored: Scored, seed: int) -> None:
    # The default tolerance is relative to the objective's offset, and would stop far too soon.
    optimize.differential_evolution(
        scored, scored.bounds, seed=seed, maxiter=scored.left, tol=0, atol=1e-10
    )


def run_annealing(scored: Scored, seed: int) -> None:
    optimize.dual_annealing(scored, scored.bounds, seed=seed, maxfun=scored.left)


def run_hopping(scored: Scored, seed: int) -> None:
    local = {"bounds": scored.bounds}
    optimize.basinhopping(scored, scored.start(seed), seed=seed, minimizer_kwargs=local)


def run_direct(scored: Scored, seed: int) -> None:
    limits = {"maxfun": scored.left, "maxiter": scored.left, "vol_tol": 0, "len_tol": 0}
    optimize.direct(scored, scored.bounds, eps=1e-10, **limits)
    # It draws no random numbers, so a restart would only repeat it.
    raise Finished


# SciPy's `shgo` is left out: it triangulates the box, which is hopeless in ten dimensions.
OPTIMISERS: dict[str, Callable[[Scored, int], None]] = {
    "smcrun": run_smcrun,
    "pycma": run_pycma,
    "lq-CMA-ES": run_surrogate,
    "SLSQP": run_slsqp,
    "differential_evolution": run_evolution,
    "dual_annealing": run_annealing,
    "basinhopping": run_hopping,
    "direct": run_direct,
}


def share(optimiser: str, function: int, instance: int, dimension: int, budget: int) -> float:
    scored = Scored(function, instance, dimension, budget * dimension)
    with contextlib.suppress(Finished), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for restart in itertools.count():
            OPTIMISERS[optimiser](scored, 1 + 1000 * (100 * function + instance) + restart)
    return float(np.mean(scored.gap <= TARGETS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optimisers", nargs="+", default=list(OPTIMISERS), choices=OPTIMISERS)
    parser.add_argument("--dimensions", nargs="+", type=int, default=[2, 5, 10, 20, 40])
    parser.add_argument("--budgets", nargs="+", type=int, default=[100, 1000, 10_000])
    parser.add_argument("--instances", nargs="+", type=int, default=[6, 7, 8])
    parser.add_argument("--functions", nargs="+", type=int, default=list(range(1, 25)))
    parser.add_argument("--log", type=Path, help="keep each finished run here, and skip those kept")
    given = parser.parse_args()

    kept, cases = KeptRuns(share, given.log), [*itertools.product(given.functions, given.instances)]
    print(f"| d | Evaluations over d | {' | '.join(given.optimisers)} |")
    print("|---" * (2 + len(given.optimisers)) + "|")
    for dimension, budget in itertools.product(given.dimensions, given.budgets):
        cells = [
            f"{np.mean([kept(name, *case, dimension, budget) for case in cases]):.3f}"
            if dimension <= MOST_FOR_ALL or name in ("smcrun", "pycma")
            else ""
            for name in given.optimisers
        ]
        print(f"| {dimension} | {budget:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
