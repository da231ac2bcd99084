"""What a local method works on: the real coordinates of a job's best point, through the gate."""

from dataclasses import dataclass

import numpy as np

from smcrun.engine.job import Job
from smcrun.errors import RunError
from smcrun.inputs.arrays import Array, Floats
from smcrun.problems.base import Objective


class Over(Exception):
    """The local method can do no more."""


@dataclass
class Local:
    """`spread` is each coordinate's natural step, and `width` its range in the first cloud.

    `record` is the best height of other searches, and `linear` the coordinates that can be solved.
    """

    problem: Objective
    job: Job
    spread: Floats
    width: Floats
    record: float
    linear: Array
    may_step_outside: bool

    def __post_init__(self) -> None:
        self.space = self.problem.space
        self.gate, self.rng = self.problem.gate(self.job), self.job.seed.rng()
        self.real = ~self.space.is_discrete
        self.low, self.high = self.space.low[self.real], self.space.high[self.real]
        steps = np.maximum(self.spread, 1e-9 * self.width)[self.real]
        self.scale = np.maximum(steps, 1e6 * np.spacing(np.abs(self.best)))

    @property
    def point(self) -> Floats:
        return np.asarray(self.job.tally.best_point)

    @property
    def best(self) -> Floats:
        return self.point[self.real]

    @property
    def height(self) -> float:
        return self.job.tally.best_height

    def whole(self, reals: Floats) -> Floats:
        """Points with these real coordinates, and the best point's others."""
        reals = np.minimum(np.maximum(reals, self.low), self.high)
        if reals.shape[1] == self.space.dimension:
            return reals
        points = np.tile(self.point, (len(reals), 1))
        points[:, self.real] = reals
        return points

    def costs(self, reals: Floats) -> Floats:
        points = self.whole(reals)
        if not (self.may_step_outside and self.space.is_constrained):
            return -self.gate(points, self.rng)
        try:
            return -self.gate.ignoring_constraints(points, self.rng)
        except RunError:
            if self.space.feasible(points).all():
                raise
            raise Over from None

    def give_up_if_hopeless(self, heights: list[float]) -> None:
        """Given the height after each iteration: at this pace the record is out of reach."""
        window = 8 + len(self.scale) // 2
        if len(heights) > window:
            gain, shortfall = heights[-1] - heights[-window], self.record - heights[-1]
            if gain < 0.02 * shortfall:
                raise Over
