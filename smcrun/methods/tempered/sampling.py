"""Density-tempered SMC for a posterior (Duan, Li and Xu 2022, Algorithm 2 with equation 16)."""

from pydantic import Field

from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_sample.prior_mass import prior_mass
from smcrun.methods.common.options import ParticleOptions
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.posterior import posterior_outcome
from smcrun.methods.common.posterior_checks import GROUPS, checked_prior
from smcrun.methods.common.posterior_density import PosteriorDensity, PosteriorTempering
from smcrun.methods.common.published import duplicated, run_published
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.support.errors import Notice
from smcrun.support.options import Count


class MethodOptions(ParticleOptions):
    """Density-tempered SMC as published, in independent groups of `particles` each."""

    groups: Count = Field(
        default=8,
        ge=2,
        le=10_000,
        description=GROUPS,
    )


def sample(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    prior = checked_prior(problem, options.particles * options.groups, options.duplicate)

    def group(part: Job, index: int) -> Stage:
        target = PosteriorDensity(prior, problem.evaluator).target(part)
        bridge = PosteriorTempering(prior, options.ess)
        stage = run_published(part, "tempering", bridge, target, options)
        return duplicated(stage, target, options.duplicate, options, part)

    mass, limit = prior_mass(prior, job), None
    try:
        groups = job.each("group", group, options.groups)
    except Stopped as stopped:
        groups, limit = list(job.finished("group", options.groups).values()), str(stopped)
        if len(groups) < 2:
            raise
    outcome = posterior_outcome(prior, job, groups, mass)
    if limit:
        outcome.stop_short(limit)
    if not prior.is_proper:
        message = (
            "Under an improper prior the posterior may be improper too, which this method can "
            "overlook. Method auto tests for that."
        )
        outcome.notices.append(Notice("unchecked_posterior", message))
    return outcome
