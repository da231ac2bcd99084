"""Data cloning (Duan, Li and Xu 2022, section 3.2): rounds at ever higher powers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.analysis.cloned import Clone
from smcrun.analysis.extreme_values import tie_obstacle
from smcrun.execution.job import Job
from smcrun.methods.common.optimum import fixed_outcome
from smcrun.methods.common.options import DuplicateOptions, ParticleOptions
from smcrun.methods.common.outcome import ClonedOutcome, Outcome
from smcrun.methods.common.published import (
    cloud_outcome,
    duplicated,
    objective_target,
    run_published,
)
from smcrun.methods.tempered.optimizing import temper
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.smc.samplers import NormalSampler
from smcrun.smc.schedules import MOST_POWER
from smcrun.smc.targets.objective import ObjectiveTarget
from smcrun.smc.tempering import Tempering, tied_share
from smcrun.support.options import Count, Number


class MethodOptions(ParticleOptions):
    """`tempered`, then rounds that each multiply the power."""

    factor: Number = Field(default=4.0, gt=1, le=1e6, description="Each round's gain in power.")
    rounds: Count | None = Field(
        default=None, ge=1, description="Do this many rounds, in place of a stopping rule."
    )
    reinitialize: bool = Field(
        default=False,
        description="Start each round from a normal fitted to the cloud, as the paper does. "
        "That can lose the best mode.",
    )
    stop: Literal["spread", "paper"] = Field(
        default="spread",
        description="`spread`: when the cloud's values agree to `tolerance`. `paper`: when a round "
        "gains under 1e-8 and moves no parameter by 1%.",
    )
    tolerance: Number = Field(
        default=1e-9,
        gt=0,
        description="The sd of the cloud's values at which to stop, relative to that at power 1.",
    )


def rounds(problem: Objective, options: MethodOptions, job: Job, stage: Stage) -> Iterator[Stage]:
    """The cloud after each further round, until ties leave nothing for a higher power to do."""
    number = 0
    while tied_share(stage.cloud) < options.ess and stage.powers["value"] < MOST_POWER:
        number += 1
        stage = _round(problem, options, job, stage, f"cloning round {number}")
        yield stage


def _round(problem: Objective, options: MethodOptions, job: Job, stage: Stage, name: str) -> Stage:
    goal = {"initial": 0.0, "value": stage.powers["value"] * options.factor}
    bridge, cloud = Tempering(goal, options.ess), stage.cloud
    if not options.reinitialize:
        return run_published(job, name, bridge, objective_target(problem, job), options, stage)
    mean, sd = cloud.points.mean(axis=0), cloud.points.std(axis=0) / np.sqrt(options.factor)
    sampler = NormalSampler(mean, np.maximum(sd, np.spacing(np.abs(mean))))
    target = ObjectiveTarget(problem.evaluator(job), sampler)

    def afresh(rng: Generator) -> Stage:
        first = target.first_stage(len(cloud), rng)
        return replace(first, index=stage.index, history=stage.history)

    return run_published(job, name, bridge, target, options, afresh)


def clone(
    problem: Objective, options: MethodOptions, job: Job, stage: Stage
) -> tuple[Stage, Stage, list[Clone]]:
    """The last stage, the last that was free of ties, and the particles of all that were."""
    first_sd, untied = stage.cloud.terms["value"].std(), stage
    before, clones = replace(job.tally), []
    for number, reached in enumerate(rounds(problem, options, job, stage), start=1):
        stage, heights = reached, reached.cloud.terms["value"]
        if not tie_obstacle(stage.cloud.points, problem.value_of(heights)):
            untied = stage
            if problem.is_likelihood or problem.least_squares:
                clones.append(Clone(stage.cloud.points, stage.powers["value"]))
        if options.rounds:
            is_done = number == options.rounds
        elif options.stop == "paper":
            old, new = np.asarray(before.best_point), np.asarray(job.tally.best_point)
            gain = job.tally.best_height - before.best_height
            is_done = gain < 1e-8 and bool((np.abs(new - old) < 1e-2 * np.abs(old)).all())
        else:
            is_done = heights.std() <= options.tolerance * first_sd
        if is_done:
            break
        before = replace(job.tally)
    return stage, untied, clones


def finish(problem: Objective, options: MethodOptions, job: Job, start: Stage) -> Outcome:
    """Clone from a cloud at any power, then duplicate if that is asked for or ties call for it."""
    cloned, untied, clones = clone(problem, options, job, start)
    is_tied = tied_share(cloned.cloud) >= options.ess
    duplicate = options.duplicate or (DuplicateOptions() if is_tied else None)
    stage = duplicated(cloned, objective_target(problem, job), duplicate, options, job)
    outcome = cloud_outcome(problem, job, stage, stage if untied is cloned else untied)
    return ClonedOutcome(**vars(outcome), clones=clones)


def optimize(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    if not problem.space.dimension:
        return fixed_outcome(problem, job)
    return finish(problem, options, job, temper(problem, options, job))
