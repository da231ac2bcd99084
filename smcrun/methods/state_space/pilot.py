"""A rough, cheap pass of tempered SMC² that finds the parameters and measures the filter's noise.

At a low power the noise matters little, so the filters start small and grow with the power.
Estimates are replaced without reweighting as they grow: the pilot only shapes what comes after.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from smcrun.methods.state_space.likelihood import (
    FEWEST_PARTICLES,
    FilterLikelihood,
    FilterTarget,
    LogDensity,
    filter_size,
)
from smcrun.parameters.space import spelled
from smcrun.smc.cloud import Stage
from smcrun.smc.compound import FollowedBy
from smcrun.smc.loop import Algorithm
from smcrun.smc.moves.metropolis import Metropolis
from smcrun.smc.proposals.normal_mixture import NormalMixtureProposal
from smcrun.smc.resampling import Resampling
from smcrun.smc.samplers import Sampler
from smcrun.smc.targets.feasibility import feasible_draws
from smcrun.smc.tempering import Tempering
from smcrun.support.errors import RunError

# The sd of the noise times the power that is aimed at; about one makes the most of the time.
_TEMPERED_NOISE = 1.2
# In one stage. A rough measure of the noise justifies no more, and less is not worth new filters.
_LEAST_GROWTH, _MOST_GROWTH = 1.4, 4


def _grow_filters(target: FilterTarget, is_fixed: bool, stage: Stage, rng: Generator) -> Stage:
    """With as many state particles as keep the tempered noise near one."""
    likelihood, particles = target.likelihood, filter_size(stage)
    if not is_fixed and particles < likelihood.most_particles:
        stage = Resampling().apply(stage, rng)
        noise = stage.powers["value"] * likelihood.noise(stage.cloud.points, particles, rng, 16)
        if (growth := min((noise / _TEMPERED_NOISE) ** 2, _MOST_GROWTH)) > _LEAST_GROWTH:
            particles = min(int(particles * growth), likelihood.most_particles)
            stage = stage.tuned(state_particles=particles)
            fresh = target(stage.cloud.points, stage, rng)
            survived = np.isfinite(fresh.terms["value"])
            stage = replace(stage, cloud=stage.cloud.replaced(survived, fresh))
    return stage.reporting(state_particles=particles)


def first_survivors(
    target: FilterTarget, sampler: Sampler, count: int, particles: int | None, rng: Generator
) -> Stage:
    """Draws from the sampler, with larger filters if small ones all die."""
    likelihood, size = target.likelihood, particles or FEWEST_PARTICLES
    space, powers = likelihood.problem.space, {"initial": 1.0, "value": 0.0}
    while True:
        points, _ = feasible_draws(space, sampler, count, rng)
        stage = target.first_stage(points, powers, size, rng)
        alive = np.isfinite(stage.cloud.terms["value"]).sum()
        if alive > 2 * space.dimension or particles or size >= likelihood.most_particles:
            break
        size = min(_MOST_GROWTH * size, likelihood.most_particles)
    if not alive:
        raise RunError(
            f"The likelihood was zero or NaN at all {count:,} parameter values tried, such as "
            f"{spelled(space.describe(points[0]))}, with {size:,} state particles. Check the "
            "model's log_density, and that the data are possible under it."
        )
    return stage


def run_pilot(
    likelihood: FilterLikelihood,
    sampler: Sampler,
    particles: int | None,
    prior: LogDensity | None = None,
) -> tuple[Stage, int]:
    """A cloud near the posterior, and the state particles that a filter needs there.

    With no `prior` density, the sampler stands in for it.
    """
    densities = {"initial": sampler.log_density} | ({"prior": prior} if prior else {})
    goal = {"value": 1.0} | ({"initial": 0.0, "prior": 1.0} if prior else {})
    dimension = likelihood.problem.space.dimension
    typical = sampler.draw(likelihood.job.seed.child("typical").rng(), 1)
    count = int(max(160, 32 * dimension) * max(1, likelihood.effort(8 * FEWEST_PARTICLES, typical)))

    def task(part: FilterLikelihood) -> tuple[Stage, int]:
        target = FilterTarget(part, densities)
        move = Metropolis(target, NormalMixtureProposal, acceptance=0.9, most_steps=6 + dimension)
        bridge = FollowedBy(Tempering(goal), partial(_grow_filters, target, particles is not None))
        start = partial(first_survivors, target, sampler, count, particles)
        stage = part.job.run("tempering", Algorithm(bridge, Resampling(), move), start)
        enough = particles or part.enough_particles(
            stage.cloud.points, filter_size(stage), part.job.seed.rng()
        )
        return stage, enough

    return likelihood.once("pilot", task)
