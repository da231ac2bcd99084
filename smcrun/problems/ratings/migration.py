"""The migration counts that cutoffs give on a panel."""

from functools import cached_property

import numpy as np

from smcrun.problems.ratings.panel import DEFAULTED, Panel, log_odds
from smcrun.support.arrays import Array, Floats
from smcrun.support.compiling import jit

# So many sets of cutoffs go through the panel together, a byte each, eight to a word.
_LANES = 32
_EACH_BYTE = np.uint64(0x0101010101010101)
_SIGNS = np.uint64(0x8080808080808080)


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
        edges = self._edges(cutoffs)
        counts = np.empty((particles, grades, grades + 1), dtype=np.int32)
        for start in range(0, particles, _LANES):
            counts[start : start + _LANES] = self._counts_together(edges[start : start + _LANES])
        return counts

    def ratings(self, cutoffs: Floats) -> Array:
        """For each of a few rows of ordered cutoffs, the grade in every row of the panel."""
        return self._rated(self._edges(cutoffs))[:-1, : len(cutoffs)].T

    def _edges(self, cutoffs: Floats) -> Array:
        """The ranks at which the best, the worst and the first rating step down."""
        shifts = np.array([self.width, -self.width, 0.0])[:, None]
        return np.searchsorted(self.levels, cutoffs[:, None, :] + shifts, side="right")

    def _rated(self, edges: Array) -> Array:
        """A column for each lane, and a last row that stands for default."""
        lanes, rules, grades = len(edges), edges.shape[1], edges.shape[2] + 1
        edges = edges[np.minimum(np.arange(_LANES), lanes - 1)]
        # Between two edges every rank is treated alike, so a small table holds all the rules.
        places, cells = np.unique(edges.ravel(), return_inverse=True)
        lengths = np.diff(places, prepend=0, append=len(self.levels))
        cell_of_rank = np.repeat(np.arange(len(lengths), dtype=np.uint16), lengths)
        steps = np.zeros((len(lengths), rules, _LANES), dtype=np.uint8)
        lane, rule, _ = np.indices(edges.shape).reshape(3, -1)
        np.add.at(steps, (cells + 1, rule, lane), np.uint8(1))
        table = np.cumsum(steps, axis=0, dtype=np.uint8)
        ratings = np.full((len(self._ranks) + 1, _LANES), grades, dtype=np.uint8)
        words = ratings.view(np.uint64)
        _rate(table.view(np.uint64), cell_of_rank, self._ranks, self._is_first, words)
        return ratings

    def _counts_together(self, edges: Array) -> Array:
        lanes, grades, ratings = len(edges), edges.shape[2] + 1, self._rated(edges)
        counts = np.zeros((grades, grades + 1, _LANES + 1), dtype=np.int32)
        _count(ratings, ratings.view(np.uint64), self._pairs, lanes, counts)
        return np.moveaxis(counts[..., :lanes] + counts[..., -1:], -1, 0)

    @cached_property
    def breaks(self) -> Floats:
        """Every place at which a cutoff can change a rating, in order."""
        levels = self.levels[np.isfinite(self.levels)]
        places = np.unique([levels - self.width, levels, levels + self.width])
        return places[np.append(True, np.diff(places) > 1e-12)]


def rates(counts: Array) -> Floats:
    """Rows that sum to one; a grade that no firm has keeps its zeros."""
    return counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)


@jit(inline="always")
def _at_least(these: np.uint64, those: np.uint64) -> np.uint64:
    """Seven set bits in each byte in which these are at least those; all are below 128."""
    signs = ((these | _SIGNS) - those) & _SIGNS
    return signs - (signs >> np.uint64(7))


@jit(nogil=True)
def _rate(table: Array, cell_of_rank: Array, ranks: Array, is_first: Array, words: Array) -> None:
    for row in range(len(ranks)):
        cell = cell_of_rank[ranks[row]]
        for word in range(_LANES // 8):
            if is_first[row]:
                rating = table[cell, 2, word]
            else:
                rating, best, worst = (
                    words[row - 1, word],
                    table[cell, 0, word],
                    table[cell, 1, word],
                )
                rating ^= (rating ^ best) & _at_least(best, rating)
                rating ^= (rating ^ worst) & _at_least(rating, worst)
            words[row, word] = rating


@jit(nogil=True)
def _count(ratings: Array, words: Array, pairs: Array, lanes: int, counts: Array) -> None:
    """A pair that all lanes rate alike, as most are in a tight cloud, goes once in the last."""
    for pair in range(pairs.shape[1]):
        start, end = pairs[0, pair], pairs[1, pair]
        before, after = ratings[start, 0], ratings[end, 0]
        differs = np.uint64(0)
        for word in range(_LANES // 8):
            differs |= words[start, word] ^ (before * _EACH_BYTE)
            differs |= words[end, word] ^ (after * _EACH_BYTE)
        if differs:
            for lane in range(lanes):
                counts[ratings[start, lane], ratings[end, lane], lane] += 1
        else:
            counts[before, after, _LANES] += 1
