"""SABL's C phase (Geweke 2015, section 1): how much information each cycle takes in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.execution.evaluator import Evaluator
from smcrun.parameters.priors import Prior
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.loop import Bridge
from smcrun.smc.moves.metropolis import Target
from smcrun.smc.schedules import FixedSchedule
from smcrun.smc.targets.objective import ObjectiveTarget
from smcrun.smc.targets.posterior import START, PosteriorTarget, where_possible
from smcrun.smc.tempering import Tempering, merged, temper_adaptively
from smcrun.support.arrays import Floats

# Rows come one at a time until there are this many, and then this share of them at a time.
_ROWS_PER_STEP = 100
_PRIOR = {"initial": 0.0, "prior": 1.0}


class CorrectionTuning(TypedDict, total=False):
    """The `rows` in `value`, and the `plan` of each cycle's powers and rows for a second pass."""

    rows: int
    plan: list[dict[str, Any]]


def _rows(stage: Stage) -> int:
    return stage.tuning_as(CorrectionTuning)["rows"]


@dataclass(frozen=True)
class DataTempering:
    """A bridge and its target. `value` covers the rows so far, and `next` those coming in.

    As published, a cycle ends with the row that takes the ESS below its target. A row that would
    take it below half of that comes in by powers, over several cycles.
    """

    evaluator_for: Callable[[slice], Evaluator]
    prior: Prior
    rows: int
    ess: float

    def first_stage(self, count: int, rng: Generator) -> Stage:
        stage = self._given(0).first_stage(count, rng).with_terms(next=np.zeros(count))
        return replace(stage, powers={**START, "value": 1.0, "next": 0.0}, tuning={"rows": 0})

    def __call__(self, points: Floats, stage: Stage, rng: Generator) -> Cloud:
        cloud = self._given(_rows(stage))(points, stage, rng)
        is_needed = stage.powers["next"]
        cloud.terms["next"] = self._next(cloud, stage, rng) if is_needed else np.zeros(len(cloud))
        return cloud

    def finished(self, stage: Stage) -> bool:
        return _rows(stage) == self.rows

    def step(self, stage: Stage, rng: Generator) -> Stage:
        if stage.powers["initial"]:
            stage = Tempering(_PRIOR, self.ess).step(stage, rng)
        while not (stage.powers["initial"] or self.finished(stage) or stage.cloud.ess < self.ess):
            if not stage.powers["next"]:
                stage = stage.with_terms(next=self._next(stage.cloud, stage, rng))
            left = 1 - stage.powers["next"]
            stage, step = temper_adaptively(stage, {"next": 1.0}, self.ess / 2, longest=left)
            if step < left:
                break
            stage = merged(stage, "next").tuned(rows=self._coming(stage).stop)
        return stage.reporting(rows=_rows(stage))

    def _given(self, rows: int) -> ObjectiveTarget:
        evaluator = self.evaluator_for(slice(0, max(rows, 1)))
        if not rows:
            evaluator = replace(evaluator, function=lambda values, rng: np.zeros(1))
        return PosteriorTarget(evaluator, self.prior.sampler, self.prior)

    def _coming(self, stage: Stage) -> slice:
        rows = _rows(stage)
        return slice(rows, min(rows + max(1, rows // _ROWS_PER_STEP), self.rows))

    def _next(self, cloud: Cloud, stage: Stage, rng: Generator) -> Floats:
        evaluator = self.evaluator_for(self._coming(stage))
        return where_possible(
            cloud.terms["value"], cloud.points, lambda points: evaluator(points, rng)
        )


def with_plan(stage: Stage, rng: Generator) -> Stage:
    """Adds this cycle's target to the plan."""
    tuning = stage.tuning_as(CorrectionTuning)
    place = {"powers": stage.powers, "rows": tuning.get("rows")}
    return stage.tuned(plan=[*tuning.get("plan", []), place])


def replayed(first: Stage, target: Target) -> Bridge:
    """The second pass (section 5): the first pass's targets, whatever ESS they leave."""
    tuning = first.tuning_as(CorrectionTuning)
    if "rows" in tuning:
        return _ReplayedRows(tuning["plan"], target)
    return FixedSchedule(tuning["plan"], itemgetter("powers"))


@dataclass(frozen=True)
class _ReplayedRows:
    """New rows change what the terms mean, so each cycle evaluates its target afresh."""

    plan: list[dict[str, Any]]
    target: Target

    def finished(self, stage: Stage) -> bool:
        return stage.index == len(self.plan)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        powers, rows = self.plan[stage.index]["powers"], self.plan[stage.index]["rows"]
        reached = replace(stage, powers=powers).tuned(rows=rows)
        reached = replace(reached, cloud=self.target(stage.cloud.points, reached, rng))
        gains = reached.cloud.log_density(powers) - stage.cloud.log_density(stage.powers)
        return reached.reweighted(gains).reporting(rows=rows)
