"""Density-tempered SMC for a posterior (Duan, Li and Xu 2022, Algorithm 2 with equation 16)."""

from dataclasses import replace

from pydantic import Field

from smcrun.engine.cloud import Stage
from smcrun.engine.hamiltonian.move import Hamiltonian
from smcrun.engine.job import Job, Stopped
from smcrun.errors import Notice
from smcrun.inputs.options import Count
from smcrun.problems.base import Objective
from smcrun.runners.options import ParticleOptions
from smcrun.runners.outcome import Outcome
from smcrun.runners.sampling.account import posterior_outcome
from smcrun.runners.sampling.density import Density, ToPosterior
from smcrun.runners.sampling.general import GROUPS, checked_prior
from smcrun.runners.sampling.gradients import MOVE, AskedMove, dynamics_for
from smcrun.runners.sampling.mass import prior_mass
from smcrun.runners.tempered import duplicated, published


class MethodOptions(ParticleOptions):
    """Density-tempered SMC as published, in independent groups of `particles` each."""

    groups: Count = Field(
        default=8,
        ge=2,
        le=10_000,
        description=GROUPS,
    )
    move: AskedMove = Field(default="metropolis", description=MOVE)


def sample(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    prior = checked_prior(problem, options.particles * options.groups, options.duplicate)

    dynamics = dynamics_for(problem, prior, options.move, job)

    def group(part: Job, index: int) -> Stage:
        target = Density(prior, problem.gate).target(part)
        method = published(ToPosterior(prior, options.ess), target, options)
        if dynamics:
            method = replace(method, move=Hamiltonian(dynamics, target.gate.spend))
        stage = part.run(
            "tempering", method, lambda rng: target.first_stage(options.particles, rng)
        )
        return duplicated(stage, target, options.duplicate, options, part)

    mass, limit = prior_mass(prior, job), None
    try:
        groups = job.each("group", group, options.groups)
    except Stopped as stopped:
        groups, limit = list(job.finished("group", options.groups).values()), str(stopped)
        if len(groups) < 2:
            raise
    outcome = posterior_outcome(prior, job, groups, mass=mass)
    if limit:
        outcome.stop_short(limit)
    if not prior.is_proper:
        message = (
            "Under an improper prior the posterior may be improper too, which this method can "
            "overlook. Method auto tests for that."
        )
        outcome.notices.append(Notice("unchecked_posterior", message))
    return outcome
