"""Parameters that enter a curve linearly, which need no search: they can be solved for.

This is variable projection (Golub and Pereyra 1973).
A peak or a cycle in the wrong place then gets no weight instead of a ruinous one, so the cloud
is free to try other places for it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from smcrun.execution.evaluator import Evaluator
from smcrun.methods.common.local_search.normal_equations import Differences, bounded_solution
from smcrun.methods.common.local_search.structure import Structure
from smcrun.problems.common.base import Objective
from smcrun.support.arrays import Floats
from smcrun.support.errors import RunError

_LEAP = 1e12


def residuals_at(
    problem: Objective, evaluator: Evaluator, points: Floats, rng: Generator
) -> Floats:
    assert problem.least_squares
    return evaluator.vectors(points, problem.least_squares.residuals, rng)


@dataclass(frozen=True)
class Projection:
    """The residuals of a fit. `width` is each coordinate's range in the first cloud.

    If it `is_forgiving`, the residuals are NaN at a point where the user's code fails. Whatever
    lies in the span of the orthonormal rows of `ignored` is taken out of them.
    """

    problem: Objective
    evaluator: Evaluator
    structure: Structure
    width: Floats
    rng: Generator
    is_forgiving: bool = False
    ignored: Floats | None = None

    def residuals(self, points: Floats) -> Floats:
        try:
            found = residuals_at(self.problem, self.evaluator, points, self.rng)
        except RunError:
            if not self.is_forgiving:
                raise
            if len(points) == 1:
                return np.full((1, self.structure.count), np.nan)
            return np.vstack([self.residuals(half) for half in np.array_split(points, 2)])
        return found if self.ignored is None else found - found @ self.ignored.T @ self.ignored

    def sums_of_squares(self, points: Floats) -> Floats:
        residuals = self.residuals(points)
        return np.fmin(np.einsum("pr,pr->p", residuals, residuals), np.inf)

    @cached_property
    def _differences(self) -> Differences:
        return Differences(self.structure, self.structure.linear)

    @property
    def cost(self) -> int:
        """The most evaluations that solving takes at one point."""
        return len(self._differences.sets) + 1 if len(self.structure.linear) else 0

    def solved(self, points: Floats) -> Floats:
        """With the linear coordinates at their least-squares values, within the bounds."""
        space, axes, exact = self.problem.space, self.structure.linear, self.problem.exact
        if not len(axes):
            return points
        low, high, points = space.low[axes], space.high[axes], points.copy()
        base = np.clip(0.0, low, high)
        steps = np.where(np.isfinite(high - low), 0.0, self.structure.size)
        steps, sizes = np.maximum(steps, self.width[axes]), np.abs(points[:, axes])
        # A factor that has outgrown its range multiplies a tiny term, lost in a short step.
        steps = np.where(sizes > 100 * steps, np.minimum(_LEAP * sizes, 1e305), steps)
        steps = np.minimum(steps, (high - low) / 2)
        steps = np.where(base + steps <= high, steps, -steps)
        points[:, axes] = base
        inside = np.flatnonzero(space.in_bounds(points))
        room = low - base, high - base
        if exact and len(inside) and not self.structure.members.size and self.ignored is None:
            sums = exact.normal_equations(space.values(points[inside]), space.free[axes])
            if sums is not None:
                # Sums that overflow or vanish are left to the differences, which rescale each term.
                sizes = np.einsum("pkk->pk", sums[0])
                is_safe = ((sizes > 1e-250) & (sizes < 1e250)).all(axis=1)
                self.evaluator.spend(int(is_safe.sum()))
                fit = bounded_solution(sums[0][is_safe], sums[1][is_safe], np.ones(1), *room)
                points[np.ix_(inside[is_safe], axes)] += fit
                inside = inside[~is_safe]
        for start in range(0, len(inside), self._differences.chunk):
            at = inside[start : start + self._differences.chunk]
            equations = self._differences.equations(self.residuals, points[at], steps[at])
            points[at[:, None], axes] += bounded_solution(*equations, *room)
        points[:, axes] = np.clip(points[:, axes], low, high)
        return points
