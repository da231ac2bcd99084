"""The region in which a search starts, which gives every later tolerance its scale."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.parameters.initial import InitialSampler
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Objective
from smcrun.smc.targets.objective import ObjectiveTarget
from smcrun.support.arrays import Floats

# A point this many widths from the first cloud is running off to infinity.
_ESCAPE = 1e30


@dataclass(frozen=True)
class InitialRegion:
    """`width` is about the box's, or three standard deviations of the initial sampler.

    `known` holds a point where the objective is finite, for a search that draws none itself.
    """

    space: Space
    sampler: InitialSampler
    centre: Floats
    width: Floats
    known: Floats | None = None

    @classmethod
    def of(cls, space: Space, rng: Generator) -> "InitialRegion":
        sampler = InitialSampler(space)
        low, centre, high = np.nanquantile(sampler.draw(rng, 200), [0.15, 0.5, 0.85], axis=0)
        return cls(space, sampler, centre, np.maximum(1.5 * (high - low), np.spacing(abs(centre))))

    def with_finite_point(self, problem: Objective, job: Job) -> "InitialRegion":
        def finite_point(part: Job) -> Floats:
            target = ObjectiveTarget(problem.evaluator(part), self.sampler)
            return target.first_stage(2, part.seed.rng()).cloud.points[:1]

        return replace(self, known=job.once("first point", finite_point))

    def has_escaped(self, points: Floats) -> bool:
        return bool((np.abs(points - self.centre) > _ESCAPE * self.width).any())

    def penalty(self, points: Floats) -> Floats:
        """A log density with tails so heavy that any gain outweighs it. It only keeps a
        coordinate that has no bound and no effect from drifting off."""
        loose = np.isinf(self.space.high - self.space.low)
        if not loose.any():
            return np.zeros(len(points))
        distances = (points[:, loose] - self.centre[loose]) / self.width[loose]
        return -5 * np.log(np.hypot(1, 2 * distances)).sum(axis=1)
