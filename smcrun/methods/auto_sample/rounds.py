"""Exploratory runs find a posterior, and independent groups measure it from a fit to those runs.

Given the fit and a pilot's powers, each group is plain SMC from a fixed initial sampler: the
groups are independent, their evidences unbiased, and their scatter an honest error.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.random import Generator

from smcrun.analysis.monte_carlo_errors import Estimate, Moments, log_mean
from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_sample.approximation import Approximation, missed_peaks
from smcrun.methods.common.options import MAX_CELLS, DuplicateOptions
from smcrun.methods.common.posterior_density import (
    PosteriorDensity,
    PosteriorTempering,
    check_spread,
    widths,
)
from smcrun.methods.common.published import duplicated_by
from smcrun.smc.cloud import Stage
from smcrun.smc.loop import Algorithm, Bridge
from smcrun.smc.moves.until_mixed import UntilMixed
from smcrun.smc.proposals.student_mixture import CrossFittedProposal
from smcrun.smc.resampling import Resampling
from smcrun.smc.targets.posterior import START
from smcrun.smc.weights import step_for_size
from smcrun.support.arrays import Floats
from smcrun.support.errors import RunError

DEFAULT_PRECISION = 0.02
_EXPLORATIONS, _PILOTS_IN_A_REFIT = 2, 4
_MODE_SEARCH_SHARE = 0.3
# Without a precision asked for, later rounds cost at most this many times the work before them.
_DEFAULT_EFFORT = 3
_MOST_ROUNDS, _MOST_REFITS = 8, 8
_MOST_GROWTH = 30
# A posterior this much wider than the exploratory runs found it has no end.
MOST_WIDENING = 300
# Weights whose tail has a Pareto shape above a half have no variance.
_HEAVIEST_TAIL = 0.45
_CORRELATION = 0.55


@dataclass(frozen=True)
class SamplingPlan:
    groups: int = 16
    particles: int = 1000
    precision: float | None = None
    duplicate: DuplicateOptions | None = None


@dataclass
class Measurement:
    """`error` is the largest of a mean, in posterior sds, or of the log evidence.

    `first` are the earliest clouds that started from an approximation.
    """

    groups: list[Stage]
    error: float = math.inf
    stopped: Stopped | None = None
    explorations: list[Stage] = field(default_factory=list)
    first: list[Stage] = field(default_factory=list)


def measure(density: PosteriorDensity, plan: SamplingPlan, job: Job) -> Measurement:
    """At a limit, the latest groups that finished stand for the answer."""
    spent = job.tally.evaluations
    size = max(plan.particles, 32 * density.prior.space.dimension)
    size = int(max(min(size, job.remaining / (100 * _EXPLORATIONS)), 50))
    explorations = job.each("scout", partial(_exploration, density, size), _EXPLORATIONS)
    found = Measurement(explorations, explorations=explorations)
    try:
        known, evidence = _pooled(explorations), evidence_of(explorations).value
        approximation = Approximation.fitted(density.prior, known)
        work = job.tally.evaluations - spent + 2 * plan.groups * plan.particles
        budget = min(_MODE_SEARCH_SHARE * work, job.remaining / 10)
        search = partial(missed_peaks, density, approximation, known, evidence, budget)
        _rounds(density, plan, job, approximation.with_peaks(job.once("peaks", search)), found)
    except Stopped as stopped:
        found.stopped = stopped
        finished = list(job.finished("round 1 group", plan.groups).values())
        if found.groups is explorations and len(finished) > 1:
            found.groups = finished
    return found


def evidence_of(groups: list[Stage]) -> Estimate:
    return log_mean([one.log_evidence for one in groups])


def _pooled(groups: list[Stage]) -> Floats:
    return np.concatenate([one.cloud.points for one in groups])


def _exploration(density: PosteriorDensity, size: int, job: Job, index: int) -> Stage:
    prior, target = density.prior, density.target(job)
    steps = 30 + 3 * prior.space.dimension
    move = UntilMixed(target, partial(CrossFittedProposal, prior), _CORRELATION, steps)
    algorithm = Algorithm(PosteriorTempering(prior), Resampling(), move)
    return job.run("tempering", algorithm, lambda rng: target.first_stage(size, rng))


def _rounds(
    density: PosteriorDensity,
    plan: SamplingPlan,
    job: Job,
    approximation: Approximation,
    found: Measurement,
) -> None:
    """Each round stands alone, and the next is larger and has a better approximation."""
    size, wanted = plan.particles, plan.precision or DEFAULT_PRECISION
    growth = plan.duplicate.growth if plan.duplicate else 1
    width = 8 * plan.groups * growth * (density.prior.space.dimension + 4)
    largest, ceiling = max(size, MAX_CELLS // width), math.inf
    widest = MOST_WIDENING * widths(density.prior, _pooled(found.explorations))
    for number in range(1, _MOST_ROUNDS + 1):
        approximation, pilot, refit = _refitted(
            density, approximation, plan.particles, widest, job, f"round {number}"
        )
        cost = plan.groups * max(_cost(pilot), 1.0)
        least = 50 if number == 1 else len(found.groups[0].cloud) // growth
        if (affordable := job.remaining / (1.5 * cost * growth)) < least:
            raise job.stopped("max_evaluations")
        size = int(
            min(size, largest, affordable, max((ceiling - job.tally.evaluations) / cost, least))
        )
        powers = tuple(line["power"] for line in pilot.history)
        group = partial(_group, density, approximation, powers, pilot.tuning, size, plan.duplicate)
        groups = job.each(f"round {number} group", group, plan.groups)
        found.first, found.groups = found.first or refit or groups, groups
        found.error = largest_error(density, groups)
        if number == 1 and not plan.precision:
            ceiling = (1 + _DEFAULT_EFFORT) * job.tally.evaluations
        is_spent = job.tally.evaluations + cost * size > ceiling or size >= largest
        if found.error <= wanted or is_spent:
            return
        approximation = Approximation.fitted(density.prior, _pooled(groups))
        # Aiming below the goal keeps the stop from picking a round whose errors came out small.
        size = math.ceil(size * min((found.error / (0.75 * wanted)) ** 2, _MOST_GROWTH))


def _refitted(
    density: PosteriorDensity,
    approximation: Approximation,
    size: int,
    widest: Floats,
    job: Job,
    name: str,
) -> tuple[Approximation, Stage, list[Stage]]:
    """An approximation and its pilot, and the clouds of the first refit if there was one.

    An approximation that is more than a stage from the posterior is refitted for as long as that
    helps.
    """
    size = int(min(size, max(job.remaining / 100, 50)))
    first: list[Stage] = []
    clouds: list[Stage] = []
    for number in range(1, _MOST_REFITS + 1):
        trial = partial(_pilot, density, approximation, size)
        pilot = job.once(f"{name} pilot {number}", trial)
        check_spread(density.prior, pilot.cloud.points, widest)
        is_better = not clouds or (
            _cost(pilot) < 0.75 * np.mean([_cost(one) for one in clouds])
            or pilot.log_evidence > max(one.log_evidence for one in clouds)
        )
        is_dear = 40 * size * _cost(pilot) > job.remaining
        if len(pilot.history) == 1 or not is_better or is_dear or number == _MOST_REFITS:
            break
        clouds = [
            pilot,
            *job.each(f"{name} rehearsal {number}, part", trial, _PILOTS_IN_A_REFIT - 1),
        ]
        approximation, first = Approximation.fitted(density.prior, _pooled(clouds)), first or clouds
    return approximation, pilot, first


def _cost(pilot: Stage) -> float:
    """Evaluations for each particle."""
    return pilot.history[-1]["evaluations"] / len(pilot.cloud)


def largest_error(density: PosteriorDensity, groups: list[Stage], leeway: float = 1.0) -> float:
    """Of a mean, in posterior sds, or of the log evidence over `leeway`."""
    clouds, prior = [one.cloud for one in groups], density.prior
    numbers = [prior.space.numbers(cloud.points) for cloud in clouds]
    error = float(Moments.of(numbers, [cloud.weights for cloud in clouds]).relative_error.max())
    return max(error, evidence_of(groups).error / leeway) if prior.is_proper else error


def _from_approximation(
    density: PosteriorDensity, approximation: Approximation, bridge: Bridge, job: Job
) -> Algorithm:
    steps = 50 + 5 * density.prior.space.dimension
    move = UntilMixed(
        density.target(job, approximation), approximation.proposal, _CORRELATION, steps
    )
    return Algorithm(bridge, Resampling(), move)


def _drawn(
    density: PosteriorDensity, approximation: Approximation, size: int, job: Job, rng: Generator
) -> Stage:
    """Draws that are impossible keep their place in the count, with no weight."""
    cloud = density.target(job, approximation)(approximation.draw(rng, size), None, rng)
    is_possible = np.isfinite(sum(cloud.terms.values()))
    if not is_possible.any():
        raise RunError(
            "The posterior fills too little of the region around it for any draw to fall inside. "
            "Raise method.particles, or use method tempered."
        )
    return Stage(cloud, dict(START)).reweighted(np.where(is_possible, 0.0, -np.inf))


def _pilot(
    density: PosteriorDensity, approximation: Approximation, size: int, job: Job, index: int = 0
) -> Stage:
    algorithm = _from_approximation(density, approximation, _FiniteVarianceTempering(), job)
    return job.run("tempering", algorithm, partial(_drawn, density, approximation, size, job))


def _group(
    density: PosteriorDensity,
    approximation: Approximation,
    powers: tuple[float, ...],
    tuning: dict[str, float],
    size: int,
    duplicate: DuplicateOptions | None,
    job: Job,
    index: int,
) -> Stage:
    algorithm_for = partial(_from_approximation, density, approximation, job=job)
    stage = job.run(
        "tempering",
        algorithm_for(_FixedSchedule(powers)),
        lambda rng: _drawn(density, approximation, size, job, rng).tuned(**tuning),
    )
    return duplicated_by(algorithm_for, stage, duplicate, job)


def _log_ratios(stage: Stage) -> tuple[Floats, float]:
    """Of the posterior to the approximation, less a constant that is the second result."""
    terms, is_possible = stage.cloud.terms, np.isfinite(stage.cloud.log_weights)
    top = float(terms["value"][is_possible].max())
    ratios = (terms["value"] - top) + terms["prior"] - terms["initial"]
    return np.where(is_possible, ratios, -np.inf), top


def _at_power(stage: Stage, power: float) -> Stage:
    (ratios, top), step = _log_ratios(stage), power - stage.powers["value"]
    powers = {"initial": 1 - power, "prior": power, "value": power}
    return stage.reweighted(step * ratios, step * top, powers=powers)


@dataclass(frozen=True)
class _FixedSchedule:
    powers: tuple[float, ...]

    def finished(self, stage: Stage) -> bool:
        return stage.index == len(self.powers)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        return _at_power(stage, self.powers[stage.index])


class _FiniteVarianceTempering:
    """Steps that keep half of the effective sample, and weights with a finite variance."""

    def finished(self, stage: Stage) -> bool:
        return stage.powers["value"] == 1

    def step(self, stage: Stage, rng: Generator) -> Stage:
        power, ratios = stage.powers["value"], _log_ratios(stage)[0]
        ratios = np.sort(ratios[np.isfinite(ratios)])
        tail = ratios[-1 - min(len(ratios) // 5, int(2 * math.sqrt(len(ratios)))) :]
        # Hill's estimate of the shape, which grows in proportion to the step.
        shape = max(float(np.mean(tail - tail[0])), 1e-9)
        longest = min(1 - power, max(_HEAVIEST_TAIL / shape, 0.02))
        step = step_for_size(0 * ratios, ratios - ratios[-1], 0.5 * len(ratios), longest)
        return _at_power(stage, 1.0 if 1.15 * step >= 1 - power else power + step)
