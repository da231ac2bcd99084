"""The region in which a search starts, which gives every later tolerance its scale."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.engine.cloud import Cloud, Stage
from smcrun.engine.gate import Gate
from smcrun.engine.job import Job
from smcrun.engine.targets import ObjectiveTarget
from smcrun.inputs.arrays import Floats
from smcrun.inputs.initial import InitialSampler
from smcrun.inputs.space import Space
from smcrun.problems.base import Objective

_ESCAPE = 1e30


@dataclass(frozen=True)
class Frame:
    """`width` is about the box's, or three standard deviations of the initial sampler.

    `known` holds a point where the objective is finite, for a search that draws none itself.
    """

    space: Space
    sampler: InitialSampler
    centre: Floats
    width: Floats
    known: Floats | None = None

    @classmethod
    def of(cls, space: Space, rng: Generator) -> "Frame":
        sampler = InitialSampler(space)
        low, centre, high = np.nanquantile(sampler.draw(rng, 200), [0.15, 0.5, 0.85], axis=0)
        return cls(space, sampler, centre, np.maximum(1.5 * (high - low), np.spacing(abs(centre))))

    def anchored(self, problem: Objective, job: Job) -> "Frame":
        def finite_point(part: Job) -> Floats:
            target = ObjectiveTarget(problem.gate(part), self.sampler)
            return target.first_stage(2, part.seed.rng()).cloud.points[:1]

        return replace(self, known=job.once("first point", finite_point))

    def has_escaped(self, points: Floats) -> bool:
        return bool((np.abs(points - self.centre) > _ESCAPE * self.width).any())

    def tether(self, points: Floats) -> Floats:
        """A log density with tails so heavy that any gain outweighs it. It only keeps a
        coordinate that has no bound and no effect from drifting off."""
        loose = np.isinf(self.space.high - self.space.low)
        if not loose.any():
            return np.zeros(len(points))
        distances = (points[:, loose] - self.centre[loose]) / self.width[loose]
        return -5 * np.log(np.hypot(1, 2 * distances)).sum(axis=1)


@dataclass(frozen=True)
class TetheredTarget:
    """`improved` may replace each point by a better one before it is evaluated."""

    gate: Gate
    frame: Frame
    improved: Callable[[Floats, Generator], Floats] | None = None

    def first_stage(self, count: int, rng: Generator) -> Stage:
        """The sampler only places the first cloud; from there the tether takes its place."""
        plain = ObjectiveTarget(self.gate, self.frame.sampler)
        drawn = plain.first_stage(count, rng, self.frame.known).cloud
        terms = {"tether": self.frame.tether(drawn.points), "value": drawn.terms["value"]}
        cloud = Cloud.of(drawn.points, terms)
        if self.improved:
            better = self(cloud.points, None, rng)
            cloud = cloud.replaced(better.terms["value"] > terms["value"], better)
        heights = cloud.terms["value"]
        tuning = {"first_top": float(heights.max()), "first_gap": typical_gap(heights)}
        return Stage(cloud, {"tether": 1.0, "value": 0.0}, tuning=tuning)

    def __call__(self, points: Floats, stage: Stage | None, rng: Generator) -> Cloud:
        points = self.frame.space.settled(points)
        if self.improved:
            points = self.improved(points, rng)
        terms = {"tether": self.frame.tether(points), "value": self.gate(points, rng)}
        return Cloud.of(points, terms)


def typical_gap(heights: Floats) -> float:
    """How far the middle of the finite heights lies below their top; ties with it do not count."""
    top = heights.max()
    lower = np.sort(heights[(heights < top) & (heights > -np.inf)])
    return float(top - lower[len(lower) // 2]) if len(lower) else 0.0
