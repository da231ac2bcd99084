"""Particle marginal Metropolis-Hastings in independent chains.

It is due to Andrieu, Doucet and Holenstein (2010), and is Algorithm 6 of Williams (2021).
"""

from dataclasses import replace

from numpy.random import Generator
from pydantic import Field

from smcrun.execution.job import Job
from smcrun.methods.common.options import Limits, check_size
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.mcmc import dependence, kept_acceptance
from smcrun.methods.state_space.likelihood import FilterLikelihood, FilterTarget
from smcrun.methods.state_space.optimum import fixed_posterior
from smcrun.methods.state_space.options import FilterOptions
from smcrun.methods.state_space.pilot import run_pilot
from smcrun.methods.state_space.posterior import states_posterior
from smcrun.problems.state_space.base import StateSpace
from smcrun.smc.approximations.normal import NormalFit, needed_shrinkage
from smcrun.smc.cloud import Stage
from smcrun.smc.moves.chains import Chains
from smcrun.support.arrays import Floats
from smcrun.support.options import Count, Options

# Lower than for an exact likelihood, since the noise refuses some of any proposals.
_ACCEPTANCE = 0.15


class ChainOptions(Options):
    chains: Count = Field(
        default=8,
        ge=2,
        le=10_000,
        description="Independent chains, whose scatter gives the errors.",
    )
    warmup: Count = Field(default=300, ge=0, description="Steps of tuning, which are thrown away.")
    draws: Count = Field(default=2500, ge=10, description="Steps kept from each chain.")


class MethodOptions(ChainOptions, Limits, FilterOptions):
    """Random-walk chains that start, with their step's shape, from a pilot run of SMC²."""


def chain_starts(
    likelihood: FilterLikelihood, options: ChainOptions, state_particles: int | None
) -> tuple[Floats, Floats, int]:
    """From a pilot: a point for each chain, a root of the covariance, and the size of a filter."""
    check_size(options.chains * options.draws, likelihood.problem.space.dimension)
    prior, rng = likelihood.problem.prior(), likelihood.job.seed.child("starts").rng()
    pilot, size = run_pilot(likelihood, prior.sampler, state_particles, prior.log_density)
    points, count = pilot.cloud.points, options.chains
    chosen = points[rng.choice(len(points), count, replace=count > len(points))]
    return chosen, NormalFit.of(points, shrink=needed_shrinkage(points)).root, size


def chains_outcome(
    likelihood: FilterLikelihood, stage: Stage, options: ChainOptions, size: int
) -> Outcome:
    groups = [
        replace(stage, cloud=cloud, tuning={"state_particles": size}, history=())
        for cloud in Chains.kept(stage)
    ]
    groups[0] = replace(groups[0], history=stage.history)
    outcome = states_posterior(likelihood, groups, has_evidence=False)
    outcome.add(dependence(likelihood.problem, groups, None))
    outcome.summary["mcmc"]["acceptance"] = kept_acceptance(stage, options.warmup)
    return outcome


def sample(problem: StateSpace, options: MethodOptions, job: Job) -> Outcome:
    likelihood = FilterLikelihood.of(problem, job)
    if not problem.space.dimension:
        return fixed_posterior(likelihood, options)
    starts, root, size = chain_starts(likelihood, options, options.state_particles)
    target = FilterTarget(likelihood, {"prior": problem.prior().log_density})
    chains = Chains(target, options.warmup, options.draws, _ACCEPTANCE)

    def start(rng: Generator) -> Stage:
        return chains.start(
            target.first_stage(starts, {"prior": 1.0, "value": 1.0}, size, rng), root
        )

    return chains_outcome(likelihood, job.run("chains", chains.algorithm, start), options, size)
