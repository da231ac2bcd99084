"""The marginal log-likelihood as an objective, with its derivatives."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.model.evaluate import Inputs
from smcrun.parameters.space import Space, Values, count_of
from smcrun.problems.common.base import Objective
from smcrun.problems.common.capabilities import ExactDerivatives
from smcrun.problems.effects.integral import Integral, Integrator
from smcrun.support.arrays import Floats
from smcrun.support.clock import check_time

# Slopes are differenced over this share of a standard error, or within the factor of that.
_STEP, _FACTOR = 1e-3, 30.0
_MOST_RESCALINGS = 6


class MarginalLikelihood(ExactDerivatives, Objective):
    label = "log-likelihood"
    is_likelihood = True
    chunk = 16

    def __init__(self, space: Space, integrator: Integrator) -> None:
        self.space, self.integrator = space, integrator
        # A local search asks for the slopes where it has just asked for the height.
        self._last: tuple[bytes, Integral | None] = (b"", None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": (b"", None)}

    def rows_of(self, values: Values) -> Floats:
        """The inputs side by side, with a row for each point."""
        return np.hstack(list(self.space.inputs(values).values()), dtype=float)

    def inputs_of(self, row: Floats) -> Inputs:
        pairs = zip(self.space.parameters, self.space.spans, strict=True)
        return {one.name: row[None, span] for one, span in pairs}

    @np.errstate(all="ignore")
    def integral(self, row: Floats) -> Integral | None:
        """None where the likelihood is zero, or cannot be worked out."""
        if (last := self._last)[0] != (key := row.tobytes()):
            check_time()
            found = self.integrator.at(self.inputs_of(row))
            last = self._last = key, found if found and math.isfinite(found.value) else None
        return last[1]

    def heights(self, values: Values, rng: Generator) -> Floats:
        found = map(self.integral, self.rows_of(values))
        return np.array([one.value if one else -np.inf for one in found])

    @np.errstate(all="ignore")
    def slopes(self, values: Values) -> tuple[Floats, Floats]:
        heights = np.full(count_of(values), -np.inf)
        slopes = np.zeros((len(heights), len(self.space.labels)))
        for at, row in enumerate(self.rows_of(values)):
            if found := self.integral(row):
                heights[at], slopes[at] = found.value, found.slopes
        return heights, slopes

    @np.errstate(all="ignore")
    def information(self, values: Values, directions: Floats) -> Floats:
        """By differences of the exact slopes."""
        (row,) = self.rows_of(values)
        bends = np.reshape([self._bends(row, one) for one in directions], directions.shape)
        crossed = -bends @ directions.T
        return (crossed + crossed.T) / 2

    def _bends(self, row: Floats, direction: Floats) -> Floats:
        step = _STEP / _FACTOR
        for _ in range(_MOST_RESCALINGS):
            bends = self._difference(row, step * direction) / step
            reach = step * math.sqrt(abs(bends @ direction))
            if _STEP / _FACTOR <= reach <= _STEP * _FACTOR:
                break
            step *= np.clip(_STEP / reach, 1e-4, 1e4) if reach > 0 else 1e4 if reach == 0 else 1e-2
        return bends

    def _difference(self, row: Floats, step: Floats) -> Floats:
        """The change in the slopes over one step; from one side, where the other is impossible."""
        slopes: dict[int, Floats] = {}
        for side in (1, -1, 0):
            if len(slopes) < 2 and (found := self.integral(row + side * step)):
                slopes[side] = found.slopes
        if len(slopes) < 2:
            return np.full(len(row), np.nan)
        (first, above), (second, below) = slopes.items()
        return (above - below) / (first - second)
