"""The parts of Duan, Li and Xu's (2022) algorithm on which other methods build."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.methods.common.optimum import optimum_outcome
from smcrun.methods.common.options import DuplicateOptions, ParticleOptions, check_size
from smcrun.methods.common.outcome import Outcome
from smcrun.parameters.initial import InitialSampler
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.smc.loop import Algorithm, Bridge
from smcrun.smc.moves.metropolis import Metropolis, Target
from smcrun.smc.proposals.normal_or_walk import NormalOrWalkProposal
from smcrun.smc.resampling import Resampling
from smcrun.smc.targets.objective import ObjectiveTarget
from smcrun.smc.tempering import Duplication
from smcrun.support.errors import Notice


def published_algorithm(bridge: Bridge, target: Target, options: ParticleOptions) -> Algorithm:
    """Resample at every stage, and move by the paper's mixture of proposals."""
    most_steps = max(100, int(20 * options.acceptance))
    move = Metropolis(target, NormalOrWalkProposal, options.acceptance, most_steps)
    return Algorithm(bridge, Resampling(options.resampling), move)


def objective_target(problem: Objective, job: Job) -> ObjectiveTarget:
    return ObjectiveTarget(problem.evaluator(job), InitialSampler(problem.space))


def run_published(
    job: Job,
    name: str,
    bridge: Bridge,
    target: ObjectiveTarget,
    options: ParticleOptions,
    start: Stage | Callable[[Generator], Stage] | None = None,
) -> Stage:
    """Across the bridge from `start`, or else from the target's first cloud."""
    start = start or partial(target.first_stage, options.particles)
    return job.run(name, published_algorithm(bridge, target, options), start)


def duplicated_by(
    algorithm_for: Callable[[Bridge], Algorithm],
    stage: Stage,
    duplicate: DuplicateOptions | None,
    job: Job,
    name: str = "duplication",
) -> Stage:
    """After k-fold duplication with a method's own selection and move, if any is asked for."""
    if duplicate is None:
        return stage
    bridge = Duplication(duplicate.fold, len(stage.cloud) * duplicate.growth)
    return job.run(name, algorithm_for(bridge), stage)


def duplicated(
    stage: Stage,
    target: Target,
    duplicate: DuplicateOptions | None,
    options: ParticleOptions,
    job: Job,
    name: str = "duplication",
) -> Stage:
    """`duplicated_by` the published algorithm."""
    if duplicate:
        check_size(len(stage.cloud), stage.cloud.points.shape[1], duplicate)
    algorithm_for = partial(published_algorithm, target=target, options=options)
    return duplicated_by(algorithm_for, stage, duplicate, job, name)


def narrow_start(problem: Objective, stage: Stage) -> list[Notice]:
    if np.isinf(InitialSampler(problem.space).log_density(stage.cloud.points)).mean() <= 0.05:
        return []
    message = (
        "The cloud is pushing beyond the range of 'init', which this method can barely leave. "
        "Widen it, or use method auto."
    )
    return [Notice("narrow_start", message)]


def cloud_outcome(problem: Objective, job: Job, stage: Stage, peak: Stage | None = None) -> Outcome:
    """The summary of a published method, with what can go wrong in one."""
    outcome, space = optimum_outcome(problem, job, stage, peak), problem.space
    if len(stage.cloud) < 10 * space.dimension:
        message = (
            f"{len(stage.cloud)} particles are few for {space.dimension} dimensions, so the answer "
            f"may be far off. Raise method.particles to {50 * space.dimension} or more."
        )
        outcome.notices.append(Notice("few_particles", message))
    outcome.notices += narrow_start(problem, stage)
    if any(line.get("acceptance", 1) < 0.01 for line in stage.history[-3:]):
        message = (
            "Almost no move was accepted in the last stages, so the cloud may be stuck short of "
            "the optimum. Use more particles, or method auto."
        )
        outcome.notices.append(Notice("low_acceptance", message))
    return outcome
