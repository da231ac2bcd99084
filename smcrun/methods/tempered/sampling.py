"""Density-tempered SMC for a posterior (Duan, Li and Xu 2022, Algorithm 2 with equation 16)."""

from dataclasses import replace
from functools import partial

from pydantic import Field

from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_sample.prior_mass import prior_mass
from smcrun.methods.common.gradients import MOVE, AskedMove, dynamics_for
from smcrun.methods.common.options import ParticleOptions
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.posterior import posterior_outcome
from smcrun.methods.common.posterior_checks import GROUPS, checked_prior
from smcrun.methods.common.posterior_density import PosteriorDensity, PosteriorTempering
from smcrun.methods.common.published import duplicated, published_algorithm
from smcrun.methods.tempered.evidence import bridged
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.smc.hamiltonian.move import Hamiltonian
from smcrun.support.errors import Notice
from smcrun.support.options import Count


class GroupOptions(ParticleOptions):
    groups: Count = Field(
        default=8,
        ge=2,
        le=10_000,
        description=GROUPS,
    )


class MethodOptions(GroupOptions):
    """Density-tempered SMC as published, in independent groups of `particles` each."""

    move: AskedMove = Field(default="metropolis", description=MOVE)


def sample(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    prior = checked_prior(problem, options.particles * options.groups, options.duplicate)

    dynamics = dynamics_for(problem, prior, options.move, job)

    def group(part: Job, index: int) -> Stage:
        target = PosteriorDensity(prior, problem.evaluator).target(part)
        algorithm = published_algorithm(PosteriorTempering(prior, options.ess), target, options)
        if dynamics:
            move = Hamiltonian(dynamics, problem.evaluator(part).spend)
            algorithm = replace(algorithm, move=move)
        stage = part.run("tempering", algorithm, partial(target.first_stage, options.particles))
        return duplicated(stage, target, options.duplicate, options, part)

    mass, limit = prior_mass(prior, job), None
    try:
        groups = job.each("group", group, options.groups)
    except Stopped as stopped:
        groups, limit = list(job.finished("group", options.groups).values()), str(stopped)
        if len(groups) < 2:
            raise
    by_stages = [one.log_evidence - (mass.value or 0.0) for one in groups]
    notices: list[Notice] = []
    if mass.value is not None and not (limit or problem.is_noisy):
        job.allow_overtime()
        groups, notices = bridged(PosteriorDensity(prior, problem.evaluator), groups, job)
    outcome = posterior_outcome(prior, job, groups, mass)
    outcome.notices += notices
    if mass.value is not None:
        outcome.tables["groups"]["log_evidence_by_stages"] = by_stages
    if limit:
        outcome.stop_short(limit)
    if not prior.is_proper:
        message = (
            "Under an improper prior the posterior may be improper too, which this method can "
            "overlook. Method auto tests for that."
        )
        outcome.notices.append(Notice("unchecked_posterior", message))
    return outcome
