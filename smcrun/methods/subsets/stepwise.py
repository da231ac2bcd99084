"""Greedy steps over all the terms: the first answer, and the polish of every later one."""

from dataclasses import dataclass

import numpy as np

from smcrun.execution.job import Job
from smcrun.problems.subsets.swaps import Neighbours, highest
from smcrun.problems.subsets.terms import Terms
from smcrun.support.arrays import Array, Floats

# The estimate of a step can be too optimistic near a singular subset, so several are tried.
_TRIES = 20


@dataclass(frozen=True)
class SubsetEvaluator:
    """Counts the subsets valued, within the job's limits, and keeps the best of size `size`."""

    terms: Terms
    job: Job
    size: int | None = None

    def charge(self, count: int) -> None:
        self.job.check_overtime()
        self.job.charge(count)

    def record(self, subsets: Array, values: Floats) -> None:
        best, tally = int(values.argmax()), self.job.tally
        height = float(self.terms.r_squared(values[best]))
        if subsets.shape[1] == self.size and height > tally.best_height:
            tally.best_height, tally.best_point = height, np.sort(subsets[best])

    def values(self, subsets: Array) -> Floats:
        self.charge(len(subsets))
        values = self.terms.values(subsets)
        self.record(subsets, values)
        return values

    def value(self, subset: Array) -> float:
        return float(self.values(subset[None, :])[0])


def forward(evaluator: SubsetEvaluator, size: int, most: int) -> Array:
    """Up to `most` terms by forward selection; fewer than `size` only if that passes the rank."""
    path = np.zeros(0, dtype=int)
    while len(path) < most and (larger := grown(evaluator, path)) is not None:
        path = larger
    # The best-fitting terms may lie so close together that no further one can join them.
    return path if len(path) >= size else max(path, evaluator.terms.spread_out(size), key=len)


def grown(evaluator: SubsetEvaluator, subset: Array) -> Array | None:
    """With the term that adds most; None if every term would make it singular."""
    evaluator.charge(len(evaluator.terms) - len(subset))
    near = Neighbours(evaluator.terms, subset)
    entering = highest(near.additions() - near.value, max(_TRIES, evaluator.terms.refits))
    larger = np.column_stack([np.tile(subset, (len(entering), 1)), entering])
    return _first_regular(evaluator, larger)[0]


def _first_regular(evaluator: SubsetEvaluator, ranked: Array) -> tuple[Array | None, float]:
    """The best of the first few subsets that are not singular, and its value."""
    step = evaluator.terms.refits
    for start in range(0, len(ranked), step):
        values = evaluator.values(ranked[start : start + step])
        if values.max() > -np.inf:
            return ranked[start + values.argmax()], float(values.max())
    return None, -np.inf


def shrunk(evaluator: SubsetEvaluator, subset: Array) -> Array:
    """Without the term that adds least."""
    evaluator.charge(len(subset))
    near = Neighbours(evaluator.terms, subset)
    return np.delete(near.subset, highest(near.removals() - near.value, 1))


def nearest_rivals(
    evaluator: SubsetEvaluator, subset: Array, count: int, floor: float = -np.inf
) -> Array:
    """The best subsets above `floor` that differ from this one in a single term, best first."""
    terms = evaluator.terms
    evaluator.charge(len(subset) * (len(terms) - len(subset)))
    near = Neighbours(terms, subset)
    swaps = near.swaps()
    count = min(count, int(np.count_nonzero(swaps > floor + 1e-12)))
    slots, entering = np.divmod(highest(swaps - near.value, count), len(terms))
    rivals = np.tile(near.subset, (len(slots), 1))
    rivals[np.arange(len(slots)), slots] = entering
    return np.sort(rivals, axis=1)


def polished(evaluator: SubsetEvaluator, subset: Array) -> Array:
    """Takes the best swap until none is better."""
    subset, value = np.sort(subset), evaluator.value(subset)
    while True:
        rivals = nearest_rivals(evaluator, subset, max(_TRIES, evaluator.terms.refits))
        rival, offered = _first_regular(evaluator, rivals)
        if rival is None or offered <= value:
            return subset
        subset, value = rival, offered
