"""SABL's C phase (Geweke 2015, section 1): how much information each cycle takes in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.execution.evaluator import Evaluator
from smcrun.parameters.priors import Prior
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.loop import Bridge
from smcrun.smc.moves.metropolis import Target
from smcrun.smc.targets.objective import ObjectiveTarget
from smcrun.smc.targets.posterior import START, PosteriorTarget, where_possible
from smcrun.smc.tempering import Tempering, temper_adaptively, temper_to
from smcrun.support.arrays import Floats

# Rows come one at a time until there are this many, and then this share of them at a time.
_ROWS_PER_STEP = 100
_PRIOR = {"initial": 0.0, "prior": 1.0}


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
        stage = self._given(0).first_stage(count, rng)
        cloud = replace(stage.cloud, terms=stage.cloud.terms | {"next": np.zeros(count)})
        powers = {**START, "value": 1.0, "next": 0.0}
        return replace(stage, cloud=cloud, powers=powers, tuning={"rows": 0})

    def __call__(self, points: Floats, stage: Stage, rng: Generator) -> Cloud:
        cloud = self._given(stage.tuning["rows"])(points, stage, rng)
        is_needed = stage.powers["next"]
        cloud.terms["next"] = self._next(cloud, stage, rng) if is_needed else np.zeros(len(cloud))
        return cloud

    def finished(self, stage: Stage) -> bool:
        return bool(stage.tuning["rows"] == self.rows)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        if stage.powers["initial"]:
            stage = Tempering(_PRIOR, self.ess).step(stage, rng)
        while not (stage.powers["initial"] or self.finished(stage) or stage.cloud.ess < self.ess):
            if not stage.powers["next"]:
                stage = _with_terms(stage, next=self._next(stage.cloud, stage, rng))
            left = 1 - stage.powers["next"]
            stage, step = temper_adaptively(stage, {"next": 1.0}, self.ess / 2, longest=left)
            if step < left:
                break
            terms = stage.cloud.terms
            stage = replace(
                _with_terms(stage, value=terms["value"] + terms["next"]),
                powers=stage.powers | {"next": 0.0},
                tuning=stage.tuning | {"rows": self._coming(stage).stop},
            )
        return stage.reporting(rows=stage.tuning["rows"])

    def _given(self, rows: int) -> ObjectiveTarget:
        evaluator = self.evaluator_for(slice(0, max(rows, 1)))
        if not rows:
            evaluator = replace(evaluator, function=lambda values, rng: np.zeros(1))
        return PosteriorTarget(evaluator, self.prior.sampler, self.prior)

    def _coming(self, stage: Stage) -> slice:
        rows = stage.tuning["rows"]
        return slice(rows, min(rows + max(1, rows // _ROWS_PER_STEP), self.rows))

    def _next(self, cloud: Cloud, stage: Stage, rng: Generator) -> Floats:
        evaluator = self.evaluator_for(self._coming(stage))
        return where_possible(
            cloud.terms["value"], cloud.points, lambda points: evaluator(points, rng)
        )


def _with_terms(stage: Stage, **terms: Floats) -> Stage:
    return replace(stage, cloud=replace(stage.cloud, terms=stage.cloud.terms | terms))


@dataclass(frozen=True)
class Recorded:
    """Keeps each cycle's target as `plan`, for a second pass."""

    bridge: Bridge

    def finished(self, stage: Stage) -> bool:
        return self.bridge.finished(stage)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        stage = self.bridge.step(stage, rng)
        place = {"powers": stage.powers, "rows": stage.tuning.get("rows")}
        plan = [*stage.tuning.get("plan", []), place]
        return replace(stage, tuning=stage.tuning | {"plan": plan})


@dataclass(frozen=True)
class Replayed:
    """The second pass (section 5): the first pass's targets, whatever ESS they leave."""

    plan: list[dict[str, Any]]
    target: Target

    def finished(self, stage: Stage) -> bool:
        return stage.index == len(self.plan)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        powers, rows = self.plan[stage.index]["powers"], self.plan[stage.index]["rows"]
        if rows is None:
            return temper_to(stage, powers)
        reached = replace(stage, powers=powers, tuning=stage.tuning | {"rows": rows})
        reached = replace(reached, cloud=self.target(stage.cloud.points, reached, rng))
        gains = reached.cloud.log_density(powers) - stage.cloud.log_density(stage.powers)
        return reached.reweighted(gains).reporting(rows=rows)
