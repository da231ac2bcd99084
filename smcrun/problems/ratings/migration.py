"""The migration counts that cutoffs give on a panel."""

from functools import cached_property

import numpy as np
from numba import njit

from smcrun.inputs.arrays import Array, Floats
from smcrun.problems.ratings.panel import DEFAULTED, Panel, log_odds


class Migration:
    """Grades count from 0, the best. Cutoffs and the buffer's `width` are in log odds.

    A first rating is the number of cutoffs that the firm lies above. After that it crosses a cutoff
    only when it is more than `width` beyond it.
    """

    def __init__(self, panel: Panel, starts: Array, ends: Array, width: float) -> None:
        self.width = width
        odds = log_odds(np.where(panel.defaults, 1.0, panel.probabilities))
        self.levels, ranks = np.unique(odds, return_inverse=True)
        self._ranks, self._is_first = ranks.astype(np.uint32), panel.is_first
        # One row past the panel stands for default.
        ends = np.where(ends == DEFAULTED, len(odds), ends)
        self._pairs = np.array([starts, ends], dtype=np.uint32)

    def counts(self, cutoffs: Floats) -> Array:
        """For each row of ordered cutoffs, counts by grade and by later grade, default last."""
        particles, grades = len(cutoffs), cutoffs.shape[1] + 1
        shifts = np.array([self.width, -self.width, 0.0])[:, None]
        edges = np.searchsorted(self.levels, cutoffs[:, None, :] + shifts, side="right")
        counts = np.zeros((particles, grades, grades + 1), dtype=np.int64)
        by_rank = np.empty((3, len(self.levels)), dtype=np.uint8)
        ratings = np.full(len(self._ranks) + 1, grades, dtype=np.uint8)
        edges = np.ascontiguousarray(edges)
        _count(edges, self._ranks, self._is_first, self._pairs, by_rank, ratings, counts)
        return counts

    @cached_property
    def breaks(self) -> Floats:
        """Every place at which a cutoff can change a rating, in order."""
        levels = self.levels[np.isfinite(self.levels)]
        places = np.unique([levels - self.width, levels, levels + self.width])
        return places[np.append(True, np.diff(places) > 1e-12)]


def rates(counts: Array) -> Floats:
    """Rows that sum to one; a grade that no firm has keeps its zeros."""
    return counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)


@njit(cache=True, nogil=True)
def _count(
    edges: Array,
    ranks: Array,
    is_first: Array,
    pairs: Array,
    by_rank: Array,
    ratings: Array,
    counts: Array,
) -> None:
    """`edges` has the ranks at which the best, the worst and the first rating step down."""
    best, worst, first = by_rank[0], by_rank[1], by_rank[2]
    for particle in range(len(edges)):
        for rule in range(3):
            start = 0
            for grade in range(edges.shape[2] + 1):
                stop = edges[particle, rule, grade] if grade < edges.shape[2] else len(best)
                span = by_rank[rule, start:stop]
                for rank in range(len(span)):
                    span[rank] = grade
                start = stop
        rating = first[0]
        for row in range(len(ranks)):
            at = ranks[row]
            rating = first[at] if is_first[row] else min(max(rating, best[at]), worst[at])
            ratings[row] = rating
        table = counts[particle]
        for pair in range(pairs.shape[1]):
            table[ratings[pairs[0, pair]], ratings[pairs[1, pair]]] += 1
