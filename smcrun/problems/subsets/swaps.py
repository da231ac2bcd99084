"""The value of every subset one step from a given one, from its rows of the Gram matrix."""

import numpy as np

from smcrun.problems.subsets.compiled import MAX_INFLATION
from smcrun.problems.subsets.terms import Terms
from smcrun.support.arrays import Array, Floats


class Neighbours:
    """Estimates by rank-one updates; minus infinity where the result would be singular."""

    def __init__(self, terms: Terms, subset: Array) -> None:
        self.subset = subset = np.sort(subset)
        near = terms.quadratic(subset)
        self._whitener = np.linalg.inv(np.linalg.cholesky(near.rows[:, subset]))
        self._basis = self._whitener @ near.rows
        self._along = self._whitener @ near.fit[subset]
        self.value = float(self._along @ self._along) if near.value is None else near.value
        self._rest = near.lengths - np.einsum("st,st->t", self._basis, self._basis)
        self._shared = near.fit - self._along @ self._basis

    def additions(self) -> Floats:
        """By the term added."""
        return self.value + self._gains(self._shared, self._rest)

    def removals(self) -> Floats:
        """By the slot emptied."""
        return self.value - (self._along @ self._directions()) ** 2

    def swaps(self) -> Floats:
        """By slot, and by the term put there."""
        directions = self._directions()
        lost, along = directions.T @ self._basis, (self._along @ directions)[:, None]
        gains = self._gains(self._shared + along * lost, self._rest + lost * lost)
        return gains + (self.value - along * along)

    def _directions(self) -> Floats:
        """In each column, the unit vector that a slot adds to the span of the others."""
        return self._whitener / np.linalg.norm(self._whitener, axis=0)

    def _gains(self, shared: Floats, rest: Floats) -> Floats:
        gains = shared * shared / np.maximum(rest, 1 / MAX_INFLATION)
        gains[rest * MAX_INFLATION <= 1] = -np.inf
        gains[..., self.subset] = -np.inf
        return gains


def highest(scores: Floats, count: int) -> Array:
    """The flat places of the highest finite scores, best first."""
    # Single precision hides the last digits, which depend on how the products were summed.
    flat = scores.astype(np.float32).ravel()
    count = min(count, len(flat))
    if not count:
        return np.zeros(0, dtype=int)
    places = np.flatnonzero(flat >= max(np.partition(flat, -count)[-count], np.finfo("f4").min))
    return places[np.argsort(-flat[places], kind="stable")[:count]]
