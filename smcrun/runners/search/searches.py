"""One search: a fresh cloud, carried until it settles, then polished."""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypedDict

import numpy as np

from smcrun.engine.cloud import Stage
from smcrun.engine.job import Job, Stopped
from smcrun.engine.loop import Method
from smcrun.inputs.arrays import Floats
from smcrun.problems.base import Objective
from smcrun.runners.search.ending import ROUNDING, Ending
from smcrun.runners.search.frame import Frame, TetheredTarget, typical_gap
from smcrun.runners.search.local import Local
from smcrun.runners.search.polish import polish
from smcrun.runners.search.refitting import refitting
from smcrun.runners.search.walking import walking

Style = Literal["scout", "walk", "refit"]

_SETTLED = 1e-3
_EXHAUSTED = 1e-10
_HISTORY_LINES = 60


@dataclass(frozen=True)
class Plan:
    """`record` is the best height of earlier searches; a search far below it stops early."""

    style: Style
    particles: int
    record: float = -math.inf


class Search(TypedDict):
    style: Style
    particles: int
    height: float
    point: Floats
    evaluations: int
    is_converged: bool
    stage: Stage


@dataclass(frozen=True)
class Searcher:
    problem: Objective
    frame: Frame
    polish: Literal["on", "feasible", "off"] = "on"

    def search(self, plan: Plan, job: Job) -> Search:
        stage, is_settled = self.carry("cloud", plan, job, None, _SETTLED)
        if not is_settled and job.tally.best_point is None:
            raise Stopped("max_evaluations")
        try:
            is_converged = self.polished("polish", job, stage, plan)
            is_deep = plan.style != "scout" and is_settled
            if (
                is_deep
                and not is_converged
                and _may_reach(stage, job.tally.best_height, plan.record)
            ):
                stage, is_converged = self.carry("closer", plan, job, stage, _EXHAUSTED)
                is_converged |= self.polished("last polish", job, stage, plan)
            else:
                is_converged |= is_deep
        except Stopped:
            job.check_time()
            is_converged = False
        every = len(stage.history) // _HISTORY_LINES + 1
        return Search(
            style=plan.style,
            particles=plan.particles,
            height=job.tally.best_height,
            point=np.asarray(job.tally.best_point),
            evaluations=job.tally.evaluations,
            is_converged=is_converged,
            stage=replace(stage, history=stage.history[::-every][::-1]),
        )

    def carry(
        self, name: str, plan: Plan, job: Job, start: Stage | None, closeness: float
    ) -> tuple[Stage, bool]:
        """The cloud, and whether it settled before eating into what is kept for the polish."""
        dimension = self.frame.space.dimension
        kept = min(job.remaining / 4, 100 * dimension) if self.polish != "off" else 0
        job.session.latest = start

        def task(part: Job) -> tuple[Stage, bool]:
            target = TetheredTarget(self.problem.gate(part), self.frame)
            method = self._method(plan, target, closeness)
            try:
                first = start or (
                    lambda rng: self.frame.first_stage(target.gate, plan.particles, rng)
                )
                return part.run("tempering", method, first), True
            except Stopped:
                part.check_time()
                if (latest := part.session.latest) is None:
                    raise
                return latest, False

        return job.once(name, task, max(job.remaining - int(kept), plan.particles))

    def _method(self, plan: Plan, target: TetheredTarget, closeness: float) -> Method:
        dimension = self.frame.space.dimension
        if plan.style == "refit":
            patience = int(1 * (30 + 30 * dimension**1.5 / plan.particles))
            return refitting(
                target, Ending(self.frame, closeness, patience, 3000 + 100 * dimension)
            )
        most_stages = 1 if plan.style == "scout" else 500 + 30 * dimension
        return walking(target, Ending(self.frame, closeness, 8, most_stages), plan.particles)

    def polished(self, name: str, job: Job, stage: Stage, plan: Plan = Plan("walk", 0)) -> bool:
        if self.polish == "off":
            return False
        point, height = job.tally.best_point, job.tally.best_height

        def task(part: Job) -> bool:
            part.tally.best_point, part.tally.best_height = point, height
            scale = np.maximum(stage.cloud.points.std(axis=0), 1e-9 * self.frame.width)
            local = Local(self.problem, part, scale, plan.record, self.polish == "on")
            # A scout's cloud spans the box, so only its immediate surroundings can be smooth.
            reach = 1e-4 if plan.style == "scout" else 0.5
            return polish(local, typical_gap(stage.cloud.terms["value"]), reach)

        return job.once(name, task)


def _may_reach(stage: Stage, height: float, record: float) -> bool:
    """Whether going on could tie or beat the record, when this height does not already tie it."""
    room = 30 * typical_gap(stage.cloud.terms["value"])
    shortfall = max(record, height) - stage.cloud.terms["value"].max()
    return shortfall < room and not abs(record - height) <= 1e3 * ROUNDING * abs(height)
