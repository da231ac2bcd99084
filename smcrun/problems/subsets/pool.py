"""Some of the terms with their whole Gram matrix, among which subsets are valued and moved."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from smcrun.problems.subsets import compiled
from smcrun.support.arrays import Array, Floats


@dataclass(frozen=True)
class SweepResult:
    """`best` has the best subset that each particle saw; `changed` is a share of the steps."""

    subsets: Array
    best: Array
    changed: float


@dataclass(frozen=True)
class TermPool:
    """`members` is sorted. Subsets come and go as positions among all the terms."""

    members: Array
    gram: Floats
    fit: Floats

    def values(self, subsets: Array) -> Floats:
        """Minus infinity for a singular subset. The order within a subset has no effect at all."""
        count, size = subsets.shape
        values = np.empty(count)
        places = self._places(np.sort(subsets, axis=1))
        compiled.score(self.gram, self.fit, places, np.empty((size + 2, size)), values)
        return values

    def sweep(self, subsets: Array, power: float, sweeps: int, rng: Generator) -> SweepResult:
        """Redraws every slot `sweeps` times, which leaves exp(power · value) unchanged."""
        count, size = subsets.shape
        places = self._places(rng.permuted(subsets, axis=1))
        best, uniforms = places.copy(), rng.random((count, sweeps * size))
        factors, work = np.empty((2, size + 2, size)), np.empty((4, len(self.fit)))
        work[3] = self.gram.diagonal()
        gains, weights = np.empty((2, len(self.fit)), dtype=np.float32)
        space = (factors, work, gains, gains.view(np.int32), weights)
        changes = sum(
            compiled.redraw(self.gram, self.fit, one, float(power), draws, seen, *space)
            for one, draws, seen in zip(places, uniforms, best, strict=True)
        )
        return SweepResult(self.members[places], self.members[best], changes / uniforms.size)

    def _places(self, subsets: Array) -> Array:
        return np.ascontiguousarray(np.searchsorted(self.members, subsets))
