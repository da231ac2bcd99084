"""Sequential SMC² (Williams 2021, Algorithm 7): each particle carries a filter through the data.

The term `value` is the log-likelihood of the steps taken in so far, and `change` what the next
target adds to it: a batch of steps, or the exchange of each filter for one twice as large. Either
is tempered in where one step would cost too much of the ESS.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.execution.job import Job
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.expanding.expansion import PathTuning, path_table, recorded
from smcrun.methods.state_space.likelihood import FilterLikelihood, FilterTarget, FilterTuning
from smcrun.methods.state_space.optimum import Start, fixed_posterior, from_cloud, maximum
from smcrun.methods.state_space.options import (
    MOST_STATE_PARTICLES,
    GroupOptions,
    check_memory,
    duplicated,
    smc2_algorithm,
)
from smcrun.methods.state_space.posterior import states_posterior
from smcrun.problems.state_space.base import StateSpace
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.loop import Move
from smcrun.smc.targets.posterior import POSTERIOR, START
from smcrun.smc.tempering import Tempering, merged
from smcrun.support.arrays import Floats
from smcrun.support.errors import RunError
from smcrun.support.options import Count, Number

# By default the series comes in about so many batches, after shorter ones at its start.
_BATCHES = 100
# With less noise than this, larger filters would not mend a low acceptance rate.
_HARMLESS_NOISE = 0.7


class MethodOptions(GroupOptions):
    """The data taken in a batch at a time, moving only when the ESS calls for it."""

    state_particles: Count = Field(
        default=64, ge=2, le=MOST_STATE_PARTICLES, description="Particles in each filter at first."
    )
    exchange_below: Number = Field(
        default=0.2,
        ge=0,
        lt=1,
        description="Double the state particles when the acceptance rate falls below this.",
    )
    batch: Count | None = Field(
        default=None, ge=1, description="Steps in each batch. Default: a hundredth of the series."
    )


class _StepTuning(FilterTuning, PathTuning, total=False):
    """The steps `reached` with `change`; whether that is an exchange; the last move's rate."""

    reached: int
    is_exchanging: bool
    acceptance: float


@dataclass(frozen=True)
class _Target(FilterTarget):
    """`value` covers the steps `seen`, and `change` those up to `reached`, or an exchange."""

    def __call__(self, points: Floats, stage: Stage, rng: Generator) -> Cloud:
        likelihood, tuning = self.likelihood, stage.tuning_as(_StepTuning)
        terms, wanted = self.known_terms(points, stage)
        seen, size = tuning["seen"], tuning["state_particles"]
        blank = likelihood.blank(len(points), size, stage.cloud)
        value, extras = likelihood.advanced(points, blank, wanted, range(seen), rng)
        change, alive = np.zeros(len(points)), np.isfinite(value)
        if tuning["is_exchanging"]:
            larger, value = value, self.estimates(points, alive, size // 2, rng, seen)
            change = np.where(np.isfinite(value), larger - value, -np.inf)
        elif tuning["reached"] > seen:
            steps = range(seen, tuning["reached"])
            change, extras = likelihood.advanced(points, extras, alive, steps, rng)
        return Cloud.of(points, terms | {"value": value, "change": change}, extras)


@dataclass(frozen=True)
class _Sequential:
    likelihood: FilterLikelihood
    options: MethodOptions

    def finished(self, stage: Stage) -> bool:
        return stage.tuning_as(_StepTuning)["seen"] == self.likelihood.steps

    def step(self, stage: Stage, rng: Generator) -> Stage:
        tuning = stage.tuning_as(_StepTuning)
        if tuning["reached"] == tuning["seen"] and not tuning["is_exchanging"]:
            stage = self._exchange(stage, rng) or self._next_batch(stage, rng)
        tuning = stage.tuning_as(_StepTuning)
        tempering = Tempering(POSTERIOR | {"change": 1.0}, self.options.ess)
        stage = tempering.step(stage, rng)
        stage = stage.reporting(rows=tuning["reached"], state_particles=tuning["state_particles"])
        if not tempering.finished(stage):
            return stage
        stage = merged(stage, "change").tuned(seen=tuning["reached"])
        if tuning["is_exchanging"]:
            return stage.tuned(is_exchanging=False, acceptance=1.0)
        return recorded(self.likelihood.problem.space, stage)

    def _next_batch(self, stage: Stage, rng: Generator) -> Stage:
        likelihood, cloud = self.likelihood, stage.cloud
        seen = stage.tuning_as(_StepTuning)["seen"]
        length = self.options.batch or max(1, min(seen // 8, likelihood.steps // _BATCHES))
        steps = range(seen, min(seen + length, likelihood.steps))
        alive = np.isfinite(cloud.log_weights + cloud.terms["value"])
        change, extras = likelihood.advanced(cloud.points, cloud.extras, alive, steps, rng)
        if not np.isfinite(change).any():
            raise RunError(
                f"Every filter found an observation impossible in steps {steps.start + 1} to "
                f"{steps.stop}. Check those rows, or raise method.state_particles."
            )
        return _with_change(stage, change, extras, reached=steps.stop)

    def _exchange(self, stage: Stage, rng: Generator) -> Stage | None:
        likelihood, cloud, tuning = self.likelihood, stage.cloud, stage.tuning_as(_StepTuning)
        seen, size = tuning["seen"], tuning["state_particles"]
        limit = max(likelihood.most_particles, 4 * self.options.state_particles)
        if tuning["acceptance"] >= self.options.exchange_below or 2 * size > limit or not seen:
            return None
        alive = np.isfinite(cloud.log_weights)
        if likelihood.noise(cloud.points[alive], size, rng, 16, seen) < _HARMLESS_NOISE:
            return None
        blank = likelihood.blank(len(cloud), 2 * size, cloud)
        larger, extras = likelihood.advanced(cloud.points, blank, alive, range(seen), rng)
        change = np.where(alive, larger - cloud.terms["value"], -np.inf)
        return _with_change(stage, change, extras, is_exchanging=True, state_particles=2 * size)


def _with_change(stage: Stage, change: Floats, extras: dict[str, Any], **tuning: Any) -> Stage:
    cloud = replace(stage.cloud, terms=stage.cloud.terms | {"change": change}, extras=extras)
    return replace(stage, cloud=cloud).tuned(acceptance=1.0, **tuning)


@dataclass(frozen=True)
class _RecordingAcceptance:
    """A move that leaves its acceptance rate for the bridge to act on."""

    move: Move

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        stage = self.move.apply(stage, rng)
        return stage.tuned(acceptance=stage.report["acceptance"])


def carried_on(
    likelihood: FilterLikelihood, options: MethodOptions, stored: Stage | None = None, seen: int = 0
) -> Stage:
    """One group through the data: from the start, or from a posterior after `seen` steps."""
    problem = likelihood.problem
    prior = problem.prior()
    target = _Target(likelihood, {"initial": prior.sampler.log_density, "prior": prior.log_density})
    tuning = {"seen": seen, "reached": seen, "is_exchanging": False, "acceptance": 1.0}

    def start(rng: Generator) -> Stage:
        if stored:
            return replace(stored, history=(), index=0).tuned(**tuning)
        points = prior.sampler.draw(rng, options.particles)
        return target.first_stage(points, START, options.state_particles, rng, **tuning)

    algorithm = smc2_algorithm(_Sequential(likelihood, options), target, options, below=options.ess)
    stage = likelihood.job.run(
        "data", replace(algorithm, move=_RecordingAcceptance(algorithm.move)), start
    )
    return stage if stored else duplicated(stage, target, options)


def outcome_of(likelihood: FilterLikelihood, groups: list[Stage]) -> Outcome:
    outcome = states_posterior(likelihood, groups)
    outcome.tables["path"] = path_table(likelihood.problem.space.labels, groups)
    return outcome


def sample(problem: StateSpace, options: MethodOptions, job: Job) -> Outcome:
    likelihood = FilterLikelihood.of(problem, job)
    if not problem.space.dimension:
        return fixed_posterior(likelihood, options)
    count = options.particles * options.groups
    check_memory(problem, count, options.state_particles, options.duplicate)
    groups = likelihood.each("group", lambda part, _: carried_on(part, options), options.groups)
    return outcome_of(likelihood, groups)


def optimize(problem: StateSpace, options: MethodOptions, job: Job) -> Outcome:
    """One group, from which the trust-region search starts."""

    def search(likelihood: FilterLikelihood) -> Start:
        return from_cloud(likelihood, carried_on(likelihood, options))

    return maximum(FilterLikelihood.of(problem, job), options, search)
