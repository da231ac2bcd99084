"""Density-tempered SMC² (Duan, Li and Xu 2022, equations 12 and 16)."""

from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.state_space.likelihood import FilterLikelihood, FilterTarget
from smcrun.methods.state_space.optimum import Start, fixed_posterior, from_cloud, maximum
from smcrun.methods.state_space.options import GroupOptions, check_memory, duplicated, run_smc2
from smcrun.methods.state_space.pilot import run_pilot
from smcrun.methods.state_space.posterior import states_posterior
from smcrun.problems.state_space.base import StateSpace
from smcrun.smc.cloud import Stage
from smcrun.smc.targets.posterior import POSTERIOR, START
from smcrun.smc.tempering import Tempering


class MethodOptions(GroupOptions):
    """Tempering from the initial sampler to the posterior, with a filter for each evaluation."""


def _state_particles(likelihood: FilterLikelihood, options: MethodOptions) -> int:
    size, prior = options.state_particles, likelihood.problem.prior()
    size = size or run_pilot(likelihood, prior.sampler, None, prior.log_density)[1]
    check_memory(likelihood.problem, options.particles * options.groups, size, options.duplicate)
    return size


def _group(likelihood: FilterLikelihood, options: MethodOptions, size: int) -> Stage:
    prior = likelihood.problem.prior()
    densities = {"initial": prior.sampler.log_density, "prior": prior.log_density}
    target = FilterTarget(likelihood, densities, keeps_filters=True)

    def start(rng: Generator) -> Stage:
        return target.first_stage(prior.sampler.draw(rng, options.particles), START, size, rng)

    stage = run_smc2("tempering", Tempering(POSTERIOR, options.ess), target, options, start)
    return duplicated(stage, target, options)


def sample(problem: StateSpace, options: MethodOptions, job: Job) -> Outcome:
    likelihood = FilterLikelihood.of(problem, job)
    if not problem.space.dimension:
        return fixed_posterior(likelihood, options)
    size = _state_particles(likelihood, options)
    groups = likelihood.each("group", lambda part, _: _group(part, options, size), options.groups)
    return states_posterior(likelihood, groups)


def optimize(problem: StateSpace, options: MethodOptions, job: Job) -> Outcome:
    """One group, from which the trust-region search starts."""

    def search(likelihood: FilterLikelihood) -> Start:
        return from_cloud(
            likelihood, _group(likelihood, options, _state_particles(likelihood, options))
        )

    return maximum(FilterLikelihood.of(problem, job), options, search)
