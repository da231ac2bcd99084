"""The region in which a search starts, which gives every later tolerance its scale."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.parameters.initial import InitialSampler
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Objective
from smcrun.smc.targets.objective import ObjectiveTarget
from smcrun.support.arrays import Array, Floats

# A point this many widths from the first cloud is running off to infinity.
_ESCAPE = 1e30


@dataclass(frozen=True)
class InitialRegion:
    """`width` is about the box's, or three standard deviations of the initial sampler.

    `known` holds a point where the objective is finite, for a search that draws none itself.
    A search of one block of coordinates leaves the others, which are `held`, as they are there.
    """

    space: Space
    sampler: InitialSampler
    centre: Floats
    width: Floats
    known: Floats | None = None
    held: tuple[int, ...] = ()

    @classmethod
    def of(cls, space: Space, rng: Generator) -> "InitialRegion":
        sampler = InitialSampler(space)
        low, centre, high = np.nanquantile(sampler.draw(rng, 200), [0.15, 0.5, 0.85], axis=0)
        return cls(space, sampler, centre, np.maximum(1.5 * (high - low), np.spacing(abs(centre))))

    def with_finite_point(self, problem: Objective, job: Job) -> "InitialRegion":
        def finite_point(part: Job) -> Floats:
            start, evaluator = self.sampler.start(), problem.evaluator(part)
            if start is not None and np.isfinite(evaluator(start, part.seed.rng())).all():
                return start
            target = ObjectiveTarget(evaluator, self.sampler)
            return target.first_stage(2, part.seed.rng()).cloud.points[:1]

        return replace(self, known=job.once("first point", finite_point))

    def within(self, axes: Array, point: Floats) -> "InitialRegion":
        """The slice through `point` along these axes."""
        held = np.setdiff1d(np.arange(self.space.dimension), axes)
        return replace(self, known=point[None, :], held=tuple(held.tolist()))

    @cached_property
    def axes(self) -> Array:
        """The coordinates that are searched."""
        return np.setdiff1d(np.arange(self.space.dimension), self.held)

    def whole(self, searched: Floats) -> Floats:
        """Points that have these coordinates along `axes`."""
        if not self.held:
            return searched
        assert self.known is not None
        points = np.repeat(self.known, len(searched), axis=0)
        points[:, self.axes] = searched
        return points

    def draw(self, rng: Generator, count: int) -> Floats:
        return self.whole(self.sampler.draw(rng, count)[:, self.axes])

    def log_density(self, points: Floats) -> Floats:
        return self.sampler.log_density(points)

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
