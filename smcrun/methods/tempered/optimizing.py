"""Density-tempered SMC (Duan, Li and Xu 2022, Algorithm 2) for an optimum."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.execution.job import Job
from smcrun.methods.common.convergence import mark_unsettled
from smcrun.methods.common.optimum import fixed_outcome
from smcrun.methods.common.options import ParticleOptions, check_size
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.published import (
    cloud_outcome,
    duplicated,
    objective_target,
    run_published,
)
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.smc.schedules import TO_OBJECTIVE, PathTempering, RangeRule
from smcrun.smc.tempering import Tempering
from smcrun.support.arrays import Floats
from smcrun.support.errors import RunError
from smcrun.support.options import Number

# A cloud that needs more stages, or grows this many times wider, is taken to be running off.
_MOST_STAGES, _MOST_GROWTH = 2000, 1e6
# In sds of the cloud: so far out that a target with a finite integral has fallen away.
_PROBE_REACH = 30.0
# Around a smooth peak the heights vary by a half for each dimension. This is a quarter of that.
_LEAST_VARIANCE = 0.125
# A cloud of this size, whose variance is rough, must fall short by a further half.
_FEW_PARTICLES = 50
# As a share of the cloud's width: too short to cross a step, and long enough to show a slope.
_NUDGE = 1e-8
# A second value that differs by less than this share of the cloud's sd shows no noise.
_ROUNDING = 1e-6
_NO_INTEGRAL = (
    "The cloud keeps spreading or drifting, so exp(objective) shows no finite integral, which this "
    "method needs; or the optimum is very far from 'init'. Give finite bounds, or use method auto."
)


class MethodOptions(ParticleOptions):
    """Density-tempered SMC: from the initial sampler to exp(power × objective)."""

    power: Number | None = Field(
        default=None,
        gt=0,
        allow_inf_nan=False,
        description="The power at which to stop; the paper's is 1. Default: 1, but an objective "
        "that is stepped, or nearly flat at that power, goes on until the cloud's values agree.",
    )


class _WidthTuning(TypedDict, total=False):
    """The first cloud's range along each coordinate that has no bound."""

    first_width: Floats


@dataclass(frozen=True)
class _ToPower(Tempering):
    """Gives up on a cloud that runs off along a coordinate with no bound."""

    open_ended: tuple[int, ...] = ()

    def step(self, stage: Stage, rng: Generator) -> Stage:
        if self.open_ended:
            width = np.ptp(stage.cloud.points[:, self.open_ended], axis=0)
            first = stage.tuning_as(_WidthTuning).get("first_width", width)
            if stage.index > _MOST_STAGES or (width > _MOST_GROWTH * first).any():
                raise RunError(_NO_INTEGRAL)
            stage = stage.tuned(first_width=first)
        return super().step(stage, rng)


def temper(problem: Objective, options: ParticleOptions, job: Job, power: float = 1.0) -> Stage:
    """A cloud at this power."""
    space, target = problem.space, objective_target(problem, job)
    check_size(options.particles, space.dimension, options.duplicate)
    open_ended = tuple(np.flatnonzero(np.isinf(space.high - space.low)).tolist())
    bridge = _ToPower({"initial": 0.0, "value": power}, options.ess, open_ended)
    stage = run_published(job, "tempering", bridge, target, options)
    if len(open_ended) and job.once(
        "tails", lambda part: _never_falls(problem, part, stage, open_ended)
    ):
        raise RunError(_NO_INTEGRAL)
    return stage


def _never_falls(problem: Objective, job: Job, stage: Stage, open_ended: tuple[int, ...]) -> bool:
    """Whether, far out along an axis on which the cloud has widened, the target still holds mass.

    A cloud can reach its power even then, since its own draws never show the tails.
    """
    points, heights = stage.cloud.points, stage.cloud.terms["value"]
    widths = np.ptp(points[:, open_ended], axis=0)
    axes = np.array(open_ended)[widths > stage.tuning_as(_WidthTuning)["first_width"]]
    if not len(axes):
        return False
    centred = points - points.mean(axis=0)
    # Each ray follows the cloud's regression on its axis, which keeps it on a ridge.
    rays = centred[:, axes].T @ centred / len(points) / points[:, axes].std(axis=0)[:, None]
    rays = np.vstack([rays, np.diag(points.std(axis=0))[axes]])
    probes = points[heights.argmax()] + _PROBE_REACH * np.vstack([rays, -rays])
    far = problem.evaluator(job, problem.heights)(probes, job.seed.rng())
    return bool(far.max() + np.log(_PROBE_REACH / 3) / stage.powers["value"] > np.median(heights))


def _reason_to_go_on(problem: Objective, job: Job, stage: Stage) -> str:
    """Why power 1 leaves the best particle far from the optimum; empty if nothing shows that.

    Power 1 suits a log-likelihood. Any other objective has units of its own, in which exp(h) may
    hardly differ from place to place; and no later polish can descend a step function.
    """
    points, heights = stage.cloud.points, stage.cloud.terms["value"]
    is_flat = heights.var() * (1 + _FEW_PARTICLES / len(heights)) < _LEAST_VARIANCE * len(points.T)
    # A flat one is asked again at the same point, since a higher power would only chase noise.
    best, nudge = heights.argmax(), 0.0 if is_flat else _NUDGE
    probe = points[[best]] + nudge * (points[heights.argmin()] - points[best])
    again = problem.evaluator(job, problem.heights)(probe, job.seed.rng())[0]
    if is_flat:
        return "flat" if abs(again - heights[best]) <= _ROUNDING * heights.std() else ""
    return "stepped" if again == heights[best] else ""


def optimize(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    if not problem.space.dimension:
        return fixed_outcome(problem, job)
    stage = first = temper(problem, options, job, options.power or 1.0)
    target, rule, reason = objective_target(problem, job), RangeRule(None, options.ess), ""
    # Earlier releases went straight on to duplication, and their unfinished runs still do.
    is_earlier = "duplication" in job.journal and "scale" not in job.journal
    if not (options.power or problem.is_likelihood or problem.is_noisy or is_earlier):
        reason = job.once("scale", lambda part: _reason_to_go_on(problem, part, first))
    if reason:
        bridge = PathTempering(TO_OBJECTIVE, options.ess, rule)
        stage = run_published(job, "rising", bridge, target, options, stage)
    is_unsettled = reason and not rule.is_met(stage)
    stage = duplicated(stage, target, options.duplicate, options, job)
    outcome = cloud_outcome(problem, job, stage)
    if stage.powers["value"] > first.powers["value"]:
        outcome.summary["tempered"] = {"power": stage.powers["value"], "reason": reason}
    if is_unsettled:
        mark_unsettled(outcome)
    return outcome
