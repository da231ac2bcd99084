"""The target of a search: the objective, with a slight penalty on unbounded coordinates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from smcrun.execution.evaluator import Evaluator
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.samplers import Sampler
from smcrun.smc.targets.objective import ObjectiveTarget
from smcrun.support.arrays import Floats


@dataclass(frozen=True)
class PenalisedTarget:
    """`improved` may replace each point by a better one before it is evaluated."""

    evaluator: Evaluator
    region: InitialRegion
    improved: Callable[[Floats], Floats] | None = None

    def first_stage(self, count: int, rng: Generator, sampler: Sampler | None = None) -> Stage:
        """The sampler only places the first cloud; from there the penalty takes its place.

        Its term is stored under the name "tether".
        """
        plain = ObjectiveTarget(self.evaluator, sampler or self.region)
        drawn = plain.first_stage(count, rng, self.region.known).cloud
        terms = {"tether": self.region.penalty(drawn.points), "value": drawn.terms["value"]}
        cloud = Cloud.of(drawn.points, terms)
        if self.improved:
            better = self(cloud.points, None, rng)
            cloud = cloud.replaced(better.terms["value"] > terms["value"], better)
        heights = cloud.terms["value"]
        tuning = {"first_top": float(heights.max()), "first_gap": typical_gap(heights)}
        return Stage(cloud, {"tether": 1.0, "value": 0.0}, tuning=tuning)

    def __call__(self, points: Floats, stage: Stage | None, rng: Generator) -> Cloud:
        points = self.region.space.settled(points)
        if self.improved:
            points = self.improved(points)
        terms = {"tether": self.region.penalty(points), "value": self.evaluator(points, rng)}
        return Cloud.of(points, terms)


def typical_gap(heights: Floats) -> float:
    """How far the middle of the finite heights lies below their top; ties with it do not count."""
    top = heights.max()
    lower = np.sort(heights[(heights < top) & (heights > -np.inf)])
    return float(top - lower[len(lower) // 2]) if len(lower) else 0.0


def with_better(
    cloud: Cloud, region: InitialRegion, points: Floats, heights: Floats, most: int
) -> Cloud:
    """The best of the cloud and of these points, of which at most so many enter. Best first."""
    best = np.argsort(-heights)[:most]
    new = Cloud.of(points[best], {"tether": region.penalty(points[best]), "value": heights[best]})
    both = Cloud.joined([cloud, new])
    return both[np.argsort(-both.terms["value"], kind="stable")[: len(cloud)]]
