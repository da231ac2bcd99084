"""The styles of search: how each one draws its first cloud, and how it carries it on."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np
from numpy.random import Generator

from smcrun.execution.evaluator import failures_as_impossible
from smcrun.execution.job import Job
from smcrun.methods.auto_optimize.fitting import Fitting
from smcrun.methods.auto_optimize.line import LineRefinement
from smcrun.methods.auto_optimize.magnitudes import Magnitudes, Rescaling, uncounted_failures
from smcrun.methods.auto_optimize.refitting import Nearby, Refitting, redraws_in_a_stage
from smcrun.methods.auto_optimize.shrinking import Shrinking
from smcrun.methods.auto_optimize.stopping import StoppingRule
from smcrun.methods.auto_optimize.target import PenalisedTarget, with_better
from smcrun.methods.auto_optimize.tempering import SearchTempering, tempering_algorithm
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.local_search.structure import Structure
from smcrun.methods.common.local_search.variable_projection import Projection
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.smc.compound import NoOp
from smcrun.smc.loop import Algorithm, Bridge
from smcrun.smc.resampling import Resampling
from smcrun.support.arrays import Floats

# These names are stored. A search of style `blocks` is put together from those of each block.
# A `refine` is a `refit` around the best point, and so is no independent search.
Style = Literal["start", "scout", "refit", "shrink", "walk", "blocks", "refine"]
# Their clouds only choose where the polish starts.
SCOUTING: tuple[Style, ...] = ("start", "scout")
# A line's first cloud is this share of its last.
_FIRST_OF_A_LINE = 0.15


@dataclass(frozen=True)
class SearchPlan:
    """`record` is the best height of earlier searches; a search far below it stops early.

    A `shrink` is paced to take so many `evaluations`, and a `refit` has its first `screened` ones
    chosen by a surrogate. A `scout` that `is_thorough` also redraws one part at a time.
    Where each evaluation `is_dear`, the polish is brief. A `refine` starts around `centre`, with
    an sd that is the share `spread` of the region's width.
    """

    style: Style
    particles: int
    record: float = -math.inf
    evaluations: int = 0
    screened: int = 0
    is_thorough: bool = False
    is_dear: bool = False
    centre: Floats | None = None
    spread: float = 1.0


def is_line(region: InitialRegion) -> bool:
    space = region.space
    is_open = np.isinf(space.high - space.low)[region.axes].any()
    return len(region.axes) == 1 and not is_open and is_plain(region)


def is_plain(region: InitialRegion) -> bool:
    """Whether every point within the bounds is allowed, and has neighbours."""
    return not (region.space.is_constrained or region.space.is_discrete.any())


@dataclass(frozen=True)
class Styles:
    """For one search, whose evaluations go to `job`."""

    problem: Objective
    region: InitialRegion
    structure: Structure | None
    magnitudes: Magnitudes | None
    job: Job

    @cached_property
    def _fit(self) -> Projection | None:
        if not self.structure:
            return None
        evaluator, rng = self.problem.evaluator(self.job), self.job.seed.rng()
        width, is_forgiving = self.region.width, bool(self.magnitudes)
        return Projection(self.problem, evaluator, self.structure, width, rng, is_forgiving)

    @cached_property
    def _target(self) -> PenalisedTarget:
        improved = self._fit.solved if self._fit and self._fit.cost else None
        return PenalisedTarget(self.problem.evaluator(self.job), self.region, improved)

    def _guesses(self, points: Floats) -> Floats:
        """The heights of points that the user's code may not have been written for."""
        evaluator = partial(self._target.evaluator, rng=self.job.seed.rng())
        with uncounted_failures(self.job):
            return failures_as_impossible(evaluator, points)

    def first_stage(self, plan: SearchPlan, rng: Generator) -> Stage:
        region, count = self.region, plan.particles
        if plan.is_thorough and is_line(region):
            count = max(int(_FIRST_OF_A_LINE * count), 4)
        if plan.centre is not None:
            nearby = Nearby(region, plan.centre, plan.spread * region.width)
            return self._target.first_stage(count, rng, nearby)
        stage = self._target.first_stage(count, rng)
        if plan.style == "start":
            middle = (region.space.low + region.space.high) / 2
            points = np.where(np.isfinite(middle), middle, region.centre)[None, :]
        elif plan.style == "scout" and self.magnitudes:
            points = self.magnitudes.draw(rng, 2 * count)
        else:
            return stage
        points = region.space.settled(points)
        points = self._fit.solved(points) if self._fit else points
        cloud = with_better(stage.cloud, region, points, self._guesses(points), count // 2)
        return replace(stage, cloud=cloud)

    def algorithm(self, plan: SearchPlan, closeness: float) -> Algorithm:
        dimension, count = len(self.region.axes), plan.particles
        closeness *= min(5 * plan.spread, 1.0)
        stopping = StoppingRule(self.region, closeness, 8, 500 + 30 * dimension, plan.record)
        bridge: Bridge
        if plan.style == "walk":
            return tempering_algorithm(self._target, stopping, count)
        if plan.style in ("refit", "refine"):
            patience = int(30 + 30 * dimension**1.5 / count) // redraws_in_a_stage(count) + 1
            stopping = replace(stopping, patience=patience, most_stages=3000 + 100 * dimension)
            bridge = Refitting(self._target, stopping, plan.screened, self.problem.is_noisy)
        elif plan.style == "shrink":
            stopping = replace(stopping, closeness=1e-3 * closeness, patience=40, most_stages=10**6)
            bridge = Shrinking(self._target, stopping, count, plan.evaluations)
        elif plan.style == "scout" and not (is_plain(self.region) or self._fit):
            return tempering_algorithm(self._target, replace(stopping, most_stages=1), count)
        else:
            bridge = self._scouting(plan, replace(stopping, most_stages=1))
        return Algorithm(bridge, Resampling(below=0), NoOp())

    def _scouting(self, plan: SearchPlan, stopping: StoppingRule) -> Bridge:
        if plan.is_thorough and is_line(self.region):
            return LineRefinement(self._target, plan.particles)
        if plan.style == "scout" and self._fit:
            draw = (self.magnitudes or self.region).draw
            return Fitting(self._fit, self.region, draw, self._guesses, 2 * plan.is_thorough)
        if plan.is_thorough and self.magnitudes:
            return Rescaling(self.magnitudes, self._guesses)
        return SearchTempering(stopping, 0)
