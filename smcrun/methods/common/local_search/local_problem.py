"""What a local method works on: the real coordinates of a job's best point."""

from dataclasses import dataclass

import numpy as np

from smcrun.execution.job import Job
from smcrun.methods.common.local_search.structure import Structure
from smcrun.problems.common.base import Objective
from smcrun.support.arrays import Floats
from smcrun.support.errors import RunError

_FLOATS = np.finfo(float)


class LocalSearchEnded(Exception):
    """The local method can do no more."""


@dataclass
class LocalProblem:
    """`spread` is each coordinate's natural step, and `width` its range in the first cloud.

    `record` is the best height of other searches, and `structure` that of a fit's residuals.
    The axes in `held` stay where they are, those in `logged` move by the logarithm of their
    magnitude, and `noise` is the rounding in the heights where that is more than their last digit.
    A polish that `is_brief` follows no long valley, and gives up soon if it is behind the record.
    """

    problem: Objective
    job: Job
    spread: Floats
    width: Floats
    record: float
    structure: Structure | None
    may_step_outside: bool
    held: tuple[int, ...] = ()
    logged: tuple[int, ...] = ()
    noise: float = 0.0
    is_brief: bool = False
    most_steps: int | None = None

    def __post_init__(self) -> None:
        self.space = self.problem.space
        self.evaluator, self.rng = self.problem.evaluator(self.job), self.job.seed.rng()
        self.real = ~self.space.is_discrete
        self.real[list(self.held)] = False
        self._is_logged = np.isin(np.flatnonzero(self.real), self.logged)
        self._signs = np.sign(self.point[self.real])
        ends = self._coordinates(np.array([self.space.low, self.space.high])[:, self.real])
        self.low, self.high = np.sort(ends, axis=0)
        steps = np.maximum(self.spread, 1e-9 * self.width)[self.real]
        steps[self._is_logged] = 1.0
        self.scale = np.maximum(steps, 1e6 * np.spacing(np.abs(self.best)))

    @property
    def point(self) -> Floats:
        return np.asarray(self.job.tally.best_point)

    @property
    def best(self) -> Floats:
        return self._coordinates(self.point[self.real])

    @property
    def height(self) -> float:
        return self.job.tally.best_height

    def _coordinates(self, reals: Floats) -> Floats:
        if not self.logged:
            return reals
        magnitudes = np.clip(self._signs * reals, _FLOATS.smallest_normal, _FLOATS.max)
        return np.where(self._is_logged, np.log(magnitudes), reals)

    def whole(self, reals: Floats) -> Floats:
        """Points with these real coordinates, and the best point's others."""
        reals = np.minimum(np.maximum(reals, self.low), self.high)
        if self.logged:
            reals = np.where(self._is_logged, self._signs * np.exp(reals), reals)
            reals = np.clip(reals, self.space.low[self.real], self.space.high[self.real])
        if reals.shape[1] == self.space.dimension:
            return reals
        points = np.tile(self.point, (len(reals), 1))
        points[:, self.real] = reals
        return points

    def costs(self, reals: Floats) -> Floats:
        points = self.whole(reals)
        if not (self.may_step_outside and self.space.is_constrained):
            return -self.evaluator(points, self.rng)
        try:
            return -self.evaluator.ignoring_constraints(points, self.rng)
        except RunError:
            if self.space.feasible(points).all():
                raise
            raise LocalSearchEnded from None

    def _tangents(self, point: Floats) -> Floats:
        """How each element moves with each real coordinate."""
        rates = np.where(self._is_logged, point[self.real], 1.0)
        return self.space.tangents(point)[self.real] * rates[:, None]

    def exact_slopes(self, reals: Floats, trusts_user: bool) -> Floats | None:
        """Of the cost at one place, if the problem has them and they are finite there."""
        exact, own = self.problem.exact, self.problem.differentiable
        slopes = exact.slopes if exact else own if trusts_user and callable(own) else None
        if slopes is None:
            return None
        self.evaluator.spend(1)
        points = self.whole(reals[None, :])
        found = -self._tangents(points[0]) @ slopes(self.space.values(points))[1][0]
        return found if np.isfinite(found).all() else None

    def exact_jacobian(self, point: Floats) -> Floats | None:
        """Likewise of the residuals, in units of the scale, with a column for each coordinate."""
        if not self.problem.exact:
            return None
        self.evaluator.spend(len(self.scale))
        directions = self._tangents(point) * self.scale[:, None]
        found = self.problem.exact.residual_slopes(self.space.values(point[None, :]), directions)
        return found.T if np.isfinite(found).all() else None

    def stop_if_behind(self, heights: list[float]) -> None:
        """Given the height after each iteration: at this pace the record is out of reach."""
        window, pace = (4, 0.2) if self.is_brief else (8 + len(self.scale) // 2, 0.02)
        if len(heights) > window:
            gain, shortfall = heights[-1] - heights[-window], self.record - heights[-1]
            if gain < pace * shortfall:
                raise LocalSearchEnded
