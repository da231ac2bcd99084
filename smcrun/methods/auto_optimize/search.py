"""One search: a fresh cloud, carried until it settles, then polished."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NotRequired, TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.execution.evaluator import failures_as_impossible
from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_optimize.refitting import refitting_algorithm
from smcrun.methods.auto_optimize.stopping import StoppingRule
from smcrun.methods.auto_optimize.target import PenalisedTarget, typical_gap
from smcrun.methods.auto_optimize.tempering import tempering_algorithm
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.local_search.local_problem import LocalProblem
from smcrun.methods.common.local_search.noise import noise_at
from smcrun.methods.common.local_search.polish import polish
from smcrun.methods.common.local_search.valley import valley_at
from smcrun.methods.common.local_search.variable_projection import solved
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.smc.loop import Algorithm
from smcrun.support.arrays import Array, Floats
from smcrun.support.finite_differences import ROUNDING

# These names are stored. `walk` tempers, `scout` is one stage of that, and `refit` redraws.
Style = Literal["scout", "walk", "refit"]

# How close a cloud draws together before each polish, as a share of its first spread.
_CLOSENESS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10)
# A cloud seldom gains more than this many times its own spread of values.
_ROOM = 30
# A search's history is thinned to about this many lines, which keeps checkpoints small.
_HISTORY_LINES = 60
# Heights this many times larger than others, as from an exponential, are no guide to them.
ASTRONOMICAL = 1e6


@dataclass(frozen=True)
class SearchPlan:
    """`record` is the best height of earlier searches; a search far below it stops early.

    A search that `has_start` also polishes the user's starting value.
    """

    style: Style
    particles: int
    record: float = -math.inf
    has_start: bool = False


class Search(TypedDict):
    """`noise` is the rounding in its height. `is_on_floor` says that a point far beyond the first
    cloud is held there by a valley. Older journals have neither."""

    style: Style
    particles: int
    height: float
    point: Floats
    evaluations: int
    is_converged: bool
    stage: Stage
    noise: NotRequired[float]
    is_on_floor: NotRequired[bool]


@dataclass(frozen=True)
class Searcher:
    """`linear` are the coordinates that are solved for at every point."""

    problem: Objective
    region: InitialRegion
    polish: Literal["on", "feasible", "off"] = "on"
    linear: Array = field(default_factory=lambda: np.empty(0, dtype=int))

    def search(self, plan: SearchPlan, job: Job) -> Search:
        stage, is_settled = self.carry("cloud", plan, job, None, _CLOSENESS[0])
        is_converged, noise, is_on_floor = False, 0.0, False
        try:
            if plan.has_start and (start := self.region.sampler.start()) is not None:
                job.once("start", partial(self._from_start, start, stage, plan))
            is_converged = self.polished("polish", job, stage, plan)
            if is_settled and not is_converged and plan.style != "scout":
                stage, is_converged = self._closer(plan, job, stage)
            if job.tally.best_height > plan.record and not self.problem.is_noisy:
                noise = self._noise(job)
            is_on_floor = self._is_on_floor(job, stage)
        except Stopped:
            job.check_time()
        every = len(stage.history) // _HISTORY_LINES + 1
        return Search(
            style=plan.style,
            particles=plan.particles,
            height=job.tally.best_height,
            point=np.asarray(job.tally.best_point),
            evaluations=job.tally.evaluations,
            is_converged=is_converged,
            stage=replace(stage, history=stage.history[::-every][::-1]),
            noise=noise,
            is_on_floor=is_on_floor,
        )

    def _from_start(self, start: Floats, stage: Stage, plan: SearchPlan, job: Job) -> None:
        if np.isfinite(self.problem.evaluator(job)(start, job.seed.rng())).all():
            self.polished("polish", job, stage, plan)

    def _noise(self, job: Job) -> float:
        evaluator = partial(self.problem.evaluator(job, self.problem.heights), rng=job.seed.rng())
        point = np.asarray(job.tally.best_point)
        return noise_at(partial(failures_as_impossible, evaluator), self.problem.space, point)

    def _is_on_floor(self, job: Job, stage: Stage) -> bool:
        point, width = np.asarray(job.tally.best_point), self.region.width
        # A valley's parameter may be astronomical, but its heights are not.
        ordinary = abs(stage.tuning["first_top"]) + stage.tuning["first_gap"]
        if not self.region.has_escaped(point) or job.tally.best_height > ASTRONOMICAL * ordinary:
            return False
        local = LocalProblem(self.problem, job, width, width, -math.inf, self.linear, False)
        factors = valley_at(local, point).factors
        return not self.region.has_escaped(np.where(factors, self.region.centre, point))

    def _closer(self, plan: SearchPlan, job: Job, stage: Stage) -> tuple[Stage, bool]:
        """Where the polish met a kink or a ripple, the cloud goes on for as long as it beats the
        polish, or may yet tie or beat the record."""
        is_ahead = True
        for closeness in _CLOSENESS[1:]:
            heights, height = stage.cloud.terms["value"], job.tally.best_height
            shortfall = max(plan.record, height) - heights.max()
            is_tied = abs(plan.record - height) <= 1e3 * ROUNDING * abs(height)
            is_close = abs(plan.record - height) < _ROOM * typical_gap(heights)
            if is_tied or shortfall >= _ROOM * typical_gap(heights) or not (is_ahead or is_close):
                break
            stage, is_settled = self.carry(f"cloud to {closeness:g}", plan, job, stage, closeness)
            is_ahead = job.tally.best_height > height or self.polish == "off"
            if is_ahead and self.polished(f"polish at {closeness:g}", job, stage, plan):
                break
            if not is_settled:
                return stage, False
        return stage, True

    def carry(
        self, name: str, plan: SearchPlan, job: Job, start: Stage | None, closeness: float
    ) -> tuple[Stage, bool]:
        """The cloud, and whether it settled before eating into what is kept for the polish."""
        kept = min(job.remaining / 4, 100 * self.region.space.dimension) * (self.polish != "off")

        def task(part: Job) -> tuple[Stage, bool]:
            target = self._target(part)
            algorithm = self._algorithm(plan, target, closeness)
            first = start or (lambda rng: target.first_stage(plan.particles, rng))
            try:
                return part.run("tempering", algorithm, first), True
            except Stopped:
                part.check_time()
                if (latest := part.journal.get("tempering")) is None:
                    raise
                return latest.value, False

        return job.once(name, task, max(job.remaining - int(kept), plan.particles))

    def _target(self, job: Job) -> PenalisedTarget:
        evaluator = self.problem.evaluator(job)

        def improved(points: Floats, rng: Generator) -> Floats:
            return solved(self.problem, evaluator, points, self.linear, self.region.width, rng)

        return PenalisedTarget(evaluator, self.region, improved if len(self.linear) else None)

    def _algorithm(self, plan: SearchPlan, target: PenalisedTarget, closeness: float) -> Algorithm:
        dimension = self.region.space.dimension
        if plan.style == "refit":
            patience = int(30 + 30 * dimension**1.5 / plan.particles)
            stopping = StoppingRule(
                self.region, closeness, patience, 3000 + 100 * dimension, plan.record
            )
            return refitting_algorithm(target, stopping)
        most_stages = 1 if plan.style == "scout" else 500 + 30 * dimension
        stopping = StoppingRule(self.region, closeness, 8, most_stages, plan.record)
        return tempering_algorithm(target, stopping, plan.particles)

    def polished(self, name: str, job: Job, stage: Stage, plan: SearchPlan | None = None) -> bool:
        """Polish the job's best point, and say whether it is now a smooth local optimum."""
        if self.polish == "off":
            return False
        point, height = job.tally.best_point, job.tally.best_height
        record = plan.record if plan else -math.inf
        # A `scout`'s cloud spans the box, so only its immediate surroundings can be smooth.
        reach = 1e-4 if plan and plan.style == "scout" else 0.5

        def task(part: Job) -> bool:
            part.tally.best_point, part.tally.best_height = point, height
            spread, width = stage.cloud.points.std(axis=0), self.region.width
            local = LocalProblem(
                self.problem, part, spread, width, record, self.linear, self.polish == "on"
            )
            return polish(local, _gain_to_expect(stage.cloud.terms["value"]), reach)

        return job.once(name, task)


def _gain_to_expect(heights: Floats) -> float:
    """Where most of a cloud is astronomically bad, its best few say more than its middle."""
    best = np.unique(heights[np.isfinite(heights)])[-2:]
    ordinary = np.abs(best[-1:]).sum() + np.diff(best).sum()
    return min(typical_gap(heights), ASTRONOMICAL * float(ordinary))
