"""Data-cloning SMC² (Duan, Li and Xu 2022, section 3.3, equations 13 and 14).

The product of m independent filters' estimates is unbiased for the likelihood to the power m,
which a single filter's estimate to that power is not. Each round doubles m.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.execution.job import Job
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.state_space.likelihood import FilterLikelihood, FilterTarget, FilterTuning
from smcrun.methods.state_space.optimum import Start, from_cloud, maximum
from smcrun.methods.state_space.options import CloudOptions, duplicated, run_smc2
from smcrun.methods.state_space.pilot import first_survivors, run_pilot
from smcrun.parameters.initial import InitialSampler
from smcrun.problems.state_space.base import StateSpace
from smcrun.smc.approximations.mixture import fit_mixture
from smcrun.smc.approximations.normal import NormalFit
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.compound import FollowedBy
from smcrun.smc.tempering import Tempering, merged
from smcrun.support.arrays import Array, Floats
from smcrun.support.options import Count, Number

_LIKELIHOOD_ALONE = {"initial": 0.0, "value": 1.0}


class MethodOptions(CloudOptions):
    """Tempered SMC² with no prior, then rounds that each double the independent filters."""

    clones: Count | None = Field(
        default=None,
        ge=1,
        le=4096,
        description="The last round's power. Default: 4, or 16 where filters are cheap.",
    )
    enlarge_below: Number = Field(
        default=0.2,
        ge=0,
        lt=1,
        description="Double the state particles when the acceptance rate falls below this.",
    )
    polish: bool = Field(
        default=True,
        description="Finish by fitting a surface to the log-likelihood. Otherwise the estimate is "
        "the cloud's mean, and its covariance is `clones` times the cloud's.",
    )


def _counts(stage: Stage) -> tuple[int, int, int]:
    """The filters in `value`, those in `change`, and the particles in each."""
    tuning = stage.tuning_as(FilterTuning)
    return tuning.get("clones", 1), tuning.get("added", 0), tuning["state_particles"]


@dataclass(frozen=True)
class _Cloned(FilterTarget):
    """`value` and `change` each sum several independent filters."""

    def summed(
        self, points: Floats, wanted: Array, filters: int, size: int, rng: Generator
    ) -> Floats:
        copies = np.repeat(points, filters, axis=0), np.repeat(wanted, filters)
        return self.estimates(*copies, size, rng).reshape(len(points), filters).sum(axis=1)

    def __call__(self, points: Floats, stage: Stage, rng: Generator) -> Cloud:
        terms, wanted = self.known_terms(points, stage)
        clones, added, size = _counts(stage)
        for name, filters in (("value", clones), ("change", added)):
            terms[name] = self.summed(points, wanted, filters, size, rng)
        return Cloud.of(points, terms)


def _reported(stage: Stage, rng: Generator) -> Stage:
    clones, added, size = _counts(stage)
    power = stage.powers["value"] * clones + stage.powers.get("change", 0) * added
    return stage.reporting(power=power, state_particles=size)


def _more_clones(target: _Cloned, options: MethodOptions, stage: Stage, clones: int) -> Stage:
    """Equation 13 with the last round's cloud as the initial sampler."""
    (before, _, size), points = _counts(stage), stage.cloud.points

    def start(rng: Generator) -> Stage:
        change = target.summed(points, np.ones(len(points), bool), clones - before, size, rng)
        return stage.with_terms(change=change).tuned(added=clones - before)

    bridge = FollowedBy(Tempering({"change": 1.0}, options.ess), _reported)
    reached = merged(run_smc2(f"{clones} clones", bridge, target, options, start), "change")
    return replace(reached, powers=dict(_LIKELIHOOD_ALONE)).tuned(clones=clones, added=0)


def _afresh(
    likelihood: FilterLikelihood, options: MethodOptions, stage: Stage, clones: int, size: int
) -> Stage:
    """Larger filters need a new start, from a fit to the cloud narrowed for the new power."""
    points = stage.cloud.points
    narrowing = math.sqrt(_counts(stage)[0] / clones)
    fit = fit_mixture(points, most_components=1, df=6)
    part = fit.components[0]
    fit = replace(fit, components=(NormalFit.around(part.mean, narrowing * part.root.T),))
    target = _Cloned(likelihood, {"initial": fit.log_density})

    def start(rng: Generator) -> Stage:
        powers = {"initial": 1.0, "value": 0.0}
        first = target.first_stage(fit.draw(rng, len(points)), powers, size, rng, clones=clones)
        return replace(first, index=stage.index, history=stage.history)

    bridge = FollowedBy(Tempering(_LIKELIHOOD_ALONE, options.ess), _reported)
    return run_smc2(f"{clones} clones of {size}", bridge, target, options, start)


def optimize(problem: StateSpace, options: MethodOptions, job: Job) -> Outcome:
    reached: dict[str, Any] = {}

    def search(likelihood: FilterLikelihood) -> Start:
        sampler = InitialSampler(problem.space)
        size = options.state_particles or run_pilot(likelihood, sampler, None)[1]
        target = _Cloned(likelihood, {"initial": sampler.log_density})
        bridge = FollowedBy(Tempering(_LIKELIHOOD_ALONE, options.ess), _reported)
        start = partial(first_survivors, target, sampler, options.particles, size)
        stage = run_smc2("1 clone", bridge, target, options, start)
        last, clones = (
            options.clones or (16 if likelihood.effort(size, stage.cloud.points) >= 3 else 4),
            1,
        )
        while clones < last:
            clones = min(2 * clones, last)
            is_stuck = stage.history[-1]["acceptance"] < options.enlarge_below
            if is_stuck and size < likelihood.most_particles:
                size *= 2
                stage = _afresh(likelihood, options, stage, clones, size)
            else:
                stage = _more_clones(target, options, stage, clones)
        reached.update(clones=clones, state_particles=size)
        return from_cloud(likelihood, duplicated(stage, target, options))

    outcome = maximum(FilterLikelihood.of(problem, job), options, search, options.polish)
    if reached:
        outcome.summary["cloning"] = reached
    return outcome
