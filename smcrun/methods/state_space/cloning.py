"""Data-cloning SMC² (Duan, Li and Xu 2022, section 3.3, equations 13 and 14).

The product of m independent filters' estimates is unbiased for the likelihood to the power m,
which a single filter's estimate to that power is not. Each round doubles m.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.execution.job import Job
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.state_space.likelihood import FilterLikelihood, FilterTarget
from smcrun.methods.state_space.optimum import Start, from_cloud, maximum
from smcrun.methods.state_space.options import CloudOptions, duplicated, smc2_algorithm
from smcrun.methods.state_space.pilot import first_survivors, run_pilot
from smcrun.parameters.initial import InitialSampler
from smcrun.problems.state_space.base import StateSpace
from smcrun.smc.approximations.mixture import fit_mixture
from smcrun.smc.approximations.normal import NormalFit
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.tempering import Tempering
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


@dataclass(frozen=True)
class _Cloned(FilterTarget):
    """`value` sums `tuning["clones"]` filters, and `change` the `tuning["added"]` new ones."""

    def summed(
        self, points: Floats, wanted: Array, filters: int, size: int, rng: Generator
    ) -> Floats:
        copies = np.repeat(points, filters, axis=0), np.repeat(wanted, filters)
        return self.estimates(*copies, size, rng).reshape(len(points), filters).sum(axis=1)

    def __call__(self, points: Floats, stage: Stage, rng: Generator) -> Cloud:
        terms, wanted = self.known_terms(points, stage)
        tuning = {"clones": 1, "added": 0} | stage.tuning
        for name, filters in (("value", tuning["clones"]), ("change", tuning["added"])):
            terms[name] = self.summed(points, wanted, filters, tuning["state_particles"], rng)
        return Cloud.of(points, terms)


@dataclass(frozen=True)
class _Reporting:
    bridge: Tempering

    def finished(self, stage: Stage) -> bool:
        return self.bridge.finished(stage)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        stage, tuning = self.bridge.step(stage, rng), {"clones": 1, "added": 0} | stage.tuning
        power = (
            stage.powers["value"] * tuning["clones"]
            + stage.powers.get("change", 0) * tuning["added"]
        )
        return stage.reporting(power=power, state_particles=tuning["state_particles"])


def _more_clones(target: _Cloned, options: MethodOptions, stage: Stage, clones: int) -> Stage:
    """Equation 13 with the last round's cloud as the initial sampler."""
    added, cloud = clones - stage.tuning.get("clones", 1), stage.cloud

    def start(rng: Generator) -> Stage:
        everywhere = np.ones(len(cloud), dtype=bool)
        change = target.summed(
            cloud.points, everywhere, added, stage.tuning["state_particles"], rng
        )
        terms = cloud.terms | {"change": change}
        return replace(
            stage, cloud=replace(cloud, terms=terms), tuning=stage.tuning | {"added": added}
        )

    bridge = _Reporting(Tempering({"change": 1.0}, options.ess))
    stage = target.likelihood.job.run(
        f"{clones} clones", smc2_algorithm(bridge, target, options), start
    )
    terms = stage.cloud.terms
    terms = terms | {"value": terms["value"] + terms["change"], "change": np.zeros(len(cloud))}
    return replace(
        stage,
        cloud=replace(stage.cloud, terms=terms),
        powers=dict(_LIKELIHOOD_ALONE),
        tuning=stage.tuning | {"clones": clones, "added": 0},
    )


def _afresh(
    likelihood: FilterLikelihood, options: MethodOptions, stage: Stage, clones: int, size: int
) -> Stage:
    """Larger filters need a new start, from a fit to the cloud narrowed for the new power."""
    points = stage.cloud.points
    narrowing = math.sqrt(stage.tuning.get("clones", 1) / clones)
    fit = fit_mixture(points, most_components=1, df=6)
    part = fit.components[0]
    fit = replace(fit, components=(NormalFit.around(part.mean, narrowing * part.root.T),))
    target = _Cloned(likelihood, {"initial": fit.log_density})

    def start(rng: Generator) -> Stage:
        tuning = {"state_particles": size, "clones": clones}
        first = target.first_stage(
            fit.draw(rng, len(points)), {"initial": 1.0, "value": 0.0}, tuning, rng
        )
        return replace(first, index=stage.index, history=stage.history)

    algorithm = smc2_algorithm(
        _Reporting(Tempering(_LIKELIHOOD_ALONE, options.ess)), target, options
    )
    return likelihood.job.run(f"{clones} clones of {size}", algorithm, start)


def optimize(problem: StateSpace, options: MethodOptions, job: Job) -> Outcome:
    reached: dict[str, Any] = {}

    def search(likelihood: FilterLikelihood) -> Start:
        sampler = InitialSampler(problem.space)
        size = options.state_particles or run_pilot(likelihood, sampler, None)[1]
        target = _Cloned(likelihood, {"initial": sampler.log_density})
        stage = job.run(
            "1 clone",
            smc2_algorithm(_Reporting(Tempering(_LIKELIHOOD_ALONE, options.ess)), target, options),
            lambda rng: first_survivors(target, sampler, options.particles, size, rng),
        )
        last, clones = options.clones or (16 if likelihood.effort(size) >= 3 else 4), 1
        while clones < last:
            clones = min(2 * clones, last)
            is_stuck = stage.history[-1]["acceptance"] < options.enlarge_below
            if is_stuck and size < likelihood.most_particles:
                size *= 2
                stage = _afresh(likelihood, options, stage, clones, size)
            else:
                stage = _more_clones(target, options, stage, clones)
        reached.update(clones=clones, state_particles=size)
        return from_cloud(likelihood, duplicated(stage, target, options, job))

    outcome = maximum(FilterLikelihood.of(problem, job), options, search, options.polish)
    if reached:
        outcome.summary["cloning"] = reached
    return outcome
