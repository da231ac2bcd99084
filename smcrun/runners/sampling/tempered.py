"""Density-tempered SMC for a posterior (Duan, Li and Xu 2022, Algorithm 2 with equation 16)."""

from pydantic import Field

from smcrun.engine.bridges import Tempering
from smcrun.engine.cloud import Stage
from smcrun.engine.job import Job
from smcrun.engine.posterior import POSTERIOR, PosteriorTarget
from smcrun.inputs.options import Count
from smcrun.problems.base import Objective
from smcrun.runners.options import ParticleOptions, check_size
from smcrun.runners.outcome import Outcome
from smcrun.runners.sampling.account import posterior_outcome
from smcrun.runners.tempered import duplicated, published


class MethodOptions(ParticleOptions):
    """Density-tempered SMC as published, in independent groups of `particles` each."""

    groups: Count = Field(
        default=8,
        ge=2,
        le=10_000,
        description="Independent groups, whose scatter gives the errors.",
    )


def sample(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    prior = problem.prior()
    check_size(options.particles * options.groups, problem.space.dimension, options.duplicate)

    def group(part: Job, index: int) -> Stage:
        target = PosteriorTarget(problem.gate(part), prior.sampler, prior)
        method = published(Tempering(POSTERIOR, options.ess), target, options)
        stage = part.run(
            "tempering", method, lambda rng: target.first_stage(options.particles, rng)
        )
        return duplicated(stage, target, options.duplicate, options, part)

    return posterior_outcome(prior, job, job.each("group", group, options.groups))
