"""The default for state-space models: a cheap pilot, then the effort goes where the answer is.

`sample` takes a mixture fitted to the pilot as the initial sampler of Duan, Li and Xu (2022),
equation 16. Where it fits, tempering takes one step and no filter is spent on moves. `optimize`
starts a trust-region search from the pilot.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.execution.job import Job
from smcrun.methods.common.options import Duplicating
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.state_space.likelihood import FilterLikelihood, FilterTarget, filter_size
from smcrun.methods.state_space.optimum import Start, fixed_posterior, from_cloud, maximum
from smcrun.methods.state_space.options import (
    CloudOptions,
    FilterOptions,
    check_memory,
    duplicated,
    smc2_algorithm,
)
from smcrun.methods.state_space.pilot import run_pilot
from smcrun.methods.state_space.posterior import states_posterior, thinned, without_filters
from smcrun.parameters.initial import InitialSampler
from smcrun.problems.state_space.base import StateSpace
from smcrun.smc.approximations.mixture import FittedMixture, fit_mixture
from smcrun.smc.approximations.normal import NormalFit
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.resampling import Resampling
from smcrun.smc.targets.posterior import POSTERIOR, START
from smcrun.smc.tempering import Tempering, adaptive_step
from smcrun.support.options import Count

# Over all the groups, for filters of ordinary cost and up to five parameters.
_FILTERS = 4400
# Filters this much larger than gives noise with an sd of one cost a tenth more for the same
# precision, and give far fewer wild weights.
MARGIN = 1.6
# Trial draws improve the fit: this share of the groups' filters, tempered to keep this ESS.
_TRIAL_SHARE, _TRIAL_ESS = 0.15, 0.15
# Of the evaluations left; the rest is for the trial draws and for any moves.
_BUDGET_SHARE = 0.7
# Particles of each group whose filters are kept for `update`, since filters are large.
_STORED = 256
# Tails heavier than the posterior's, and one wide component, keep the weights bounded.
_DEGREES_OF_FREEDOM = 6
_WIDE_SHARE, _WIDENING = 0.1, 1.7
# Noise with an sd of one leaves an ESS of 37% even from a perfect fit.
_LEAST_ESS = 0.05


class MethodOptions(Duplicating, FilterOptions):
    """A pilot; then independent groups from its fit, or a trust-region search."""

    particles: Count | None = Field(
        default=None,
        ge=16,
        description="For `sample`: parameter values in each group. Default: by a filter's cost.",
    )
    groups: Count = Field(
        default=8,
        ge=2,
        le=10_000,
        description="For `sample`: independent groups, whose scatter gives the errors.",
    )


def optimize(problem: StateSpace, options: MethodOptions, job: Job) -> Outcome:
    def search(likelihood: FilterLikelihood) -> Start:
        sampler = InitialSampler(problem.space)
        stage, size = run_pilot(likelihood, sampler, options.state_particles)
        return from_cloud(likelihood, stage, None if options.state_particles else size)

    return maximum(FilterLikelihood.of(problem, job), options, search)


def sample(problem: StateSpace, options: MethodOptions, job: Job) -> Outcome:
    likelihood = FilterLikelihood.of(problem, job)
    if not problem.space.dimension:
        return fixed_posterior(likelihood, options)
    prior = problem.prior()
    pilot, size = run_pilot(likelihood, prior.sampler, options.state_particles, prior.log_density)
    size = options.state_particles or int(MARGIN * size)
    return sample_near(likelihood, pilot.cloud, size, options)


def _cautious_fit(cloud: Cloud) -> FittedMixture:
    """Heavy tails and one wide component keep the weights bounded where the fit is off."""
    fit = fit_mixture(cloud.points, cloud.log_weights, df=_DEGREES_OF_FREEDOM)
    whole = fit_mixture(cloud.points, cloud.log_weights, most_components=1).components[0]
    wide = NormalFit.around(whole.mean, _WIDENING * whole.root.T)
    return fit.joined(wide, _WIDE_SHARE)


def _target(likelihood: FilterLikelihood, fit: FittedMixture, keeps_filters: bool) -> FilterTarget:
    densities = {"initial": fit.log_density, "prior": likelihood.problem.prior().log_density}
    return FilterTarget(likelihood, densities, keeps_filters)


def _improved(likelihood: FilterLikelihood, cloud: Cloud, count: int, size: int) -> Cloud:
    """The cloud joined by weighted draws from its own fit, each part counting for its ESS."""
    fit, rng = _cautious_fit(cloud), likelihood.job.seed.rng()
    drawn = _target(likelihood, fit, False).first_stage(fit.draw(rng, count), START, size, rng)
    terms = drawn.cloud.terms
    logs = terms["value"] + terms["prior"] - terms["initial"]
    if (alive := np.isfinite(logs)).sum() < 2:
        return cloud
    logs = logs[alive] - logs[alive].max()
    power = adaptive_step(logs, _TRIAL_ESS, longest=1.0)
    fresh = Cloud(drawn.cloud.points[alive], {}, power * logs)
    parts = [(cloud, min(cloud.ess * len(cloud) / 2, 100)), (fresh, fresh.ess * len(fresh))]
    return Cloud.joined(
        [Cloud(one.points, {}, np.log(one.weights * worth)) for one, worth in parts]
    )


def sample_near(
    likelihood: FilterLikelihood, cloud: Cloud, size: int, options: MethodOptions
) -> Outcome:
    """The posterior, given a cloud that is roughly right and the size of a filter."""
    problem = likelihood.problem
    total = _FILTERS * likelihood.effort(size, cloud.points) * max(1, problem.space.dimension / 5)
    total = min(total, _BUDGET_SHARE * likelihood.job.remaining)
    count = options.particles or max(100, int(total / options.groups))
    check_memory(problem, count, size, options.duplicate)
    trials = max(200, int(_TRIAL_SHARE * count * options.groups))
    fit = _cautious_fit(likelihood.once("fit", lambda part: _improved(part, cloud, trials, size)))
    moves = CloudOptions(duplicate=options.duplicate)

    def group(part: FilterLikelihood, index: int) -> tuple[Stage, Stage]:
        target = _target(part, fit, keeps_filters=True)
        bridge = _DirectOrTempered()
        stage = part.job.run(
            "tempering",
            replace(smc2_algorithm(bridge, target, moves), resampling=bridge),
            lambda rng: target.first_stage(fit.draw(rng, count), START, size, rng),
        )
        stage = duplicated(stage, target, moves)
        return without_filters(stage), thinned(stage, _STORED, part.job.seed.rng())

    groups, stored = zip(*likelihood.each("group", group, options.groups), strict=True)
    return states_posterior(likelihood, groups, stored)


class _DirectOrTempered:
    """Straight to the posterior where enough of the ESS survives that, and else in steps."""

    def finished(self, stage: Stage) -> bool:
        return Tempering(POSTERIOR).finished(stage)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        direct = Tempering(POSTERIOR, ess=_LEAST_ESS).step(stage, rng)
        reached = direct if self.finished(direct) else Tempering(POSTERIOR).step(stage, rng)
        return reached.reporting(state_particles=filter_size(stage))

    def is_due(self, stage: Stage) -> bool:
        """A cloud that got there in one step stays weighted."""
        return not self.finished(stage) or stage.index > 0

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        return Resampling().apply(stage, rng)
