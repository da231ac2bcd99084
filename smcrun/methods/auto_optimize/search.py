"""One search: a fresh cloud, carried until it settles, then polished."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NotRequired, TypedDict

import numpy as np

from smcrun.execution.evaluator import failures_as_impossible
from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_optimize.magnitudes import Magnitudes
from smcrun.methods.auto_optimize.styles import (
    SCOUTING,
    SearchPlan,
    Style,
    Styles,
    is_line,
    is_plain,
)
from smcrun.methods.auto_optimize.swapping import in_order
from smcrun.methods.auto_optimize.target import typical_gap
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.local_search.local_problem import LocalProblem
from smcrun.methods.common.local_search.noise import noise_at
from smcrun.methods.common.local_search.polish import polish
from smcrun.methods.common.local_search.structure import Structure
from smcrun.methods.common.local_search.valley import valley_at
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.support.arrays import Array, Floats
from smcrun.support.finite_differences import ROUNDING, both_sides

# How close a cloud draws together before each polish, as a share of its first spread.
_CLOSENESS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10)
# A cloud seldom gains more than this many times its own spread of values.
_ROOM = 30
# A search's history is thinned to about this many lines, which keeps checkpoints small.
_HISTORY_LINES = 60
# Heights this many times larger than others, as from an exponential, are no guide to them.
ASTRONOMICAL = 1e6
# A scout's cloud says little of the curvature. BFGS corrects a first step that is too long at once,
# and one that is too short only slowly, so it is made this many times longer.
_BOLDNESS = 3000.0
# In a bowl, the curvature toward another particle is about twice the cloud's typical gap.
_RIPPLED, _RIPPLE_STEP, _STEPS_AMONG_RIPPLES = 20.0, 1e-3, 3
# A search with a smaller allowance cannot spare the evaluations that measure the rounding noise.
_LEAST_FOR_NOISE = 500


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
    """`structure` is that of a fit's residuals, and `swaps` are the terms that can swap places."""

    problem: Objective
    region: InitialRegion
    polish: Literal["on", "feasible", "off"] = "on"
    structure: Structure | None = None
    swaps: list[Array] = field(default_factory=list)
    magnitudes: Magnitudes | None = None

    @property
    def dimension(self) -> int:
        """How many coordinates are neither held nor solved for."""
        return len(self.region.axes) - (len(self.structure.linear) if self.structure else 0)

    @property
    def is_sum_of_terms(self) -> bool:
        return self.structure is not None and sum(map(len, self.structure.factors)) > 1

    def search(self, plan: SearchPlan, job: Job) -> Search:
        return self.finished(plan, job, *self.carry("cloud", plan, job, None, _CLOSENESS[0]))

    def finished(self, plan: SearchPlan, job: Job, stage: Stage, is_settled: bool) -> Search:
        """After the polish of the job's best point, to which this cloud has led."""
        is_converged, noise, is_on_floor = False, 0.0, False
        try:
            if plan.style == "start" and (start := self.region.sampler.start()) is not None:
                is_converged = job.once("start", partial(self._from_start, start, stage, plan))
            if not is_converged or job.tally.best_height <= stage.cloud.terms["value"].max():
                is_converged = self.polished("polish", job, stage, plan)
            if is_settled and not is_converged and plan.style not in SCOUTING:
                stage, is_converged = self._closer(plan, job, stage)
            if job.tally.best_height > plan.record and job.allowance >= _LEAST_FOR_NOISE:
                noise = self._noise(job)
            is_on_floor = self._is_on_floor(job, stage)
        except Stopped:
            job.check_time()
        point = np.asarray(job.tally.best_point)
        job.tally.best_point, stage = in_order(self.problem.space, self.swaps, point, stage)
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

    def _from_start(self, start: Floats, stage: Stage, plan: SearchPlan, job: Job) -> bool:
        is_finite = np.isfinite(self.problem.evaluator(job)(start, job.seed.rng())).all()
        return bool(is_finite) and self.polished("polish", job, stage, plan)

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
        local = LocalProblem(self.problem, job, width, width, -math.inf, None, False)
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
        kept = min(job.remaining / 4, 100 * len(self.region.axes)) * (self.polish != "off")
        kept /= 2 if plan.is_dear else 1
        # A line's cloud refines its own top.
        kept *= not (plan.is_thorough and is_line(self.region))

        def task(part: Job) -> tuple[Stage, bool]:
            styles = Styles(self.problem, self.region, self.structure, self.magnitudes, part)
            algorithm, first = styles.algorithm(plan, closeness), partial(styles.first_stage, plan)
            try:
                return part.run("tempering", algorithm, start or first), True
            except Stopped:
                part.check_time()
                if (latest := part.journal.get("tempering")) is None:
                    raise
                return latest.value, False

        return job.once(name, task, max(job.remaining - int(kept), plan.particles))

    def polished(self, name: str, job: Job, stage: Stage, plan: SearchPlan | None = None) -> bool:
        """Polish the job's best point, and say whether it is now a smooth local optimum."""
        if self.polish == "off":
            return False
        point, height = job.tally.best_point, job.tally.best_height
        record = plan.record if plan else -math.inf
        is_scout = plan is not None and plan.style in SCOUTING
        is_brief = plan is not None and (plan.is_dear or plan.style == "start")
        spread = self._first_steps(point) if is_scout else stage.cloud.points.std(axis=0)

        def task(part: Job) -> bool:
            part.tally.best_point, part.tally.best_height = point, height
            region, may_step_outside = self.region, self.polish == "on"
            local = LocalProblem(
                self.problem, part, spread, region.width, record, self.structure, may_step_outside
            )
            local = replace(local, held=region.held, is_brief=is_brief)
            if plan and plan.is_dear and plan.style == "start" and self._is_rippled(part, stage):
                local = replace(local, most_steps=_STEPS_AMONG_RIPPLES)
            gap = _gain_to_expect(stage.cloud.terms["value"])
            gap /= _BOLDNESS if is_scout and not region.space.is_constrained else 1
            # A scout's cloud spans the box, so only its immediate surroundings can be smooth.
            return polish(local, gap, 1e-4 if is_scout else 0.5)

        return job.once(name, task)

    def _is_rippled(self, job: Job, stage: Stage) -> bool:
        """Whether the objective bends far more sharply at the best point than across the cloud.

        The nearest top is then one of a great many. A user's own start may be on a narrow peak.
        """
        if self.region.sampler.start() is not None or not is_plain(self.region):
            return False
        point, height = np.asarray(job.tally.best_point), job.tally.best_height
        heights = stage.cloud.terms["value"]
        steps = _RIPPLE_STEP * (stage.cloud.points[np.argsort(-heights)[1:4]] - point)
        evaluator = partial(self.problem.evaluator(job), rng=job.seed.rng())
        bends = np.abs(both_sides(evaluator, point, steps).sum(axis=0) - 2 * height)
        return bool(_RIPPLED * typical_gap(heights) < np.median(bends) / _RIPPLE_STEP**2 < np.inf)

    def _first_steps(self, point: Floats | None) -> Floats:
        """Where there is no box, a coordinate's own size says more than the first cloud does."""
        space, steps = self.region.space, self.region.width / 3.5
        sizes = np.abs(np.asarray(point))
        is_sized = np.isinf(space.high - space.low) & ~space.is_log & (sizes > 0)
        return np.where(is_sized, np.clip(steps, sizes, 100 * sizes), steps)


def _gain_to_expect(heights: Floats) -> float:
    """Where most of a cloud is astronomically bad, its best few say more than its middle."""
    best = np.unique(heights[np.isfinite(heights)])[-2:]
    ordinary = np.abs(best[-1:]).sum() + np.diff(best).sum()
    return min(typical_gap(heights), ASTRONOMICAL * float(ordinary))
