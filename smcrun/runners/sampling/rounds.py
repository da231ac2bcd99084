"""Scouts find a posterior, and independent groups then measure it from a fit to what they found.

Given the fit and a pilot's powers, each group is plain SMC from a fixed initial sampler: the
groups are independent, their evidences unbiased, and their scatter an honest error.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from smcrun.analysis.groups import Estimate, Moments, log_mean
from smcrun.engine.bridges import Duplication
from smcrun.engine.cloud import Stage
from smcrun.engine.job import Job, Stopped
from smcrun.engine.loop import Bridge, Method
from smcrun.engine.mixing import UntilMixed
from smcrun.engine.posterior import START
from smcrun.engine.resampling import Resampling
from smcrun.engine.weights import step_for_size
from smcrun.errors import RunError
from smcrun.inputs.arrays import Floats
from smcrun.runners.options import MAX_CELLS, DuplicateOptions
from smcrun.runners.sampling.density import Density, ToPosterior
from smcrun.runners.sampling.guides import Guide, missed_peaks

DEFAULT_PRECISION = 0.02
_SCOUTS = 4
_CLIMBING_SHARE = 0.3
# Without a precision asked for, later rounds cost at most this many times the work before them.
_DEFAULT_EFFORT = 3
_MOST_ROUNDS = 8
_MOST_GROWTH = 30
# Weights whose tail has a Pareto shape above a half have no variance.
_HEAVIEST_TAIL = 0.45
_SCOUT_CORRELATION, _GROUP_CORRELATION = 0.5, 0.35


@dataclass(frozen=True)
class Plan:
    groups: int = 16
    particles: int = 1000
    precision: float | None = None
    duplicate: DuplicateOptions | None = None


@dataclass
class Measurement:
    """`error` is the largest of a mean, in posterior sds, or of the log evidence."""

    groups: list[Stage]
    error: float = math.inf
    stopped: Stopped | None = None
    scouts: list[Stage] = field(default_factory=list)


def measure(density: Density, plan: Plan, job: Job) -> Measurement:
    """At a limit, the latest groups that finished stand for the answer."""
    spent = job.tally.evaluations
    size = max(plan.particles // 2, 16 * density.prior.space.dimension, 40)
    size = int(max(min(size, job.remaining / (150 * _SCOUTS)), min(size, 50)))
    scouts = job.each("scout", partial(_scout, density, size), _SCOUTS)
    found = Measurement(scouts, scouts=scouts)
    try:
        guide = Guide.careful(density.prior, _pooled(scouts))
        work = job.tally.evaluations - spent + 2 * plan.groups * plan.particles
        budget = min(_CLIMBING_SHARE * work, job.remaining / 10)
        search = partial(missed_peaks, density, guide, evidence_of(scouts).value, budget)
        _rounds(density, plan, job, guide.with_peaks(job.once("peaks", search)), found)
    except Stopped as stopped:
        found.stopped = stopped
    return found


def evidence_of(groups: list[Stage]) -> Estimate:
    return log_mean([one.log_evidence for one in groups])


def _pooled(groups: list[Stage]) -> Floats:
    return np.concatenate([one.cloud.points for one in groups])


def _scout(density: Density, size: int, job: Job, index: int) -> Stage:
    prior, target = density.prior, density.target(job)
    move = UntilMixed(
        target,
        lambda stage: Guide.rough(prior, stage.cloud.points)(stage),
        _SCOUT_CORRELATION,
        most_steps=30 + 3 * prior.space.dimension,
    )
    method = Method(ToPosterior(prior), Resampling(), move)
    return job.run("tempering", method, lambda rng: target.first_stage(size, rng))


def _rounds(density: Density, plan: Plan, job: Job, guide: Guide, found: Measurement) -> None:
    """Each round stands alone, and the next is larger and has a better guide."""
    space, size = density.prior.space, plan.particles
    wanted = plan.precision or DEFAULT_PRECISION
    growth = plan.duplicate.growth if plan.duplicate else 1
    largest = max(size, MAX_CELLS // (8 * plan.groups * growth * (space.dimension + 4)))
    allowance = math.inf
    for number in range(1, _MOST_ROUNDS + 1):
        before, trial = (
            job.tally.evaluations,
            int(min(plan.particles, max(job.remaining / 100, 50))),
        )
        pilot = job.once(f"pilot {number}", partial(_pilot, density, guide, trial))
        cost = plan.groups * (job.tally.evaluations - before) / trial
        if number > 1:
            size = int(min(size, max(allowance / max(cost, 1), plan.particles)))
        affordable = job.remaining / max(1.5 * cost * growth, 1)
        if affordable < (50 if number == 1 else len(found.groups[0].cloud) / growth):
            raise Stopped("max_evaluations")
        size = int(min(size, largest, affordable))
        powers = tuple(line["power"] for line in pilot.history)
        group = partial(_group, density, guide, powers, pilot.tuning, size, plan.duplicate)
        found.groups = job.each(f"round {number} group", group, plan.groups)
        found.error = _largest_error(density, found.groups)
        if number == 1 and not plan.precision:
            allowance = _DEFAULT_EFFORT * job.tally.evaluations
        else:
            allowance -= job.tally.evaluations - before
        if found.error <= wanted or allowance < cost * size or size >= largest:
            return
        guide = Guide.careful(density.prior, _pooled(found.groups))
        # Aiming below the goal keeps the stop from picking a round whose errors came out small.
        size = math.ceil(size * min((found.error / (0.75 * wanted)) ** 2, _MOST_GROWTH))


def _largest_error(density: Density, groups: list[Stage]) -> float:
    clouds, prior = [one.cloud for one in groups], density.prior
    numbers = [prior.space.numbers(cloud.points) for cloud in clouds]
    error = float(Moments.of(numbers, [cloud.weights for cloud in clouds]).relative_error.max())
    return max(error, evidence_of(groups).error) if prior.is_proper else error


def _from_guide(density: Density, guide: Guide, bridge: Bridge, job: Job) -> Method:
    steps = 50 + 5 * density.prior.space.dimension
    move = UntilMixed(density.target(job, guide.sampler), guide, _GROUP_CORRELATION, steps)
    return Method(bridge, Resampling(), move)


def _drawn(density: Density, guide: Guide, size: int, job: Job, rng: Generator) -> Stage:
    """Draws that are impossible keep their place in the count, with no weight."""
    cloud = density.target(job, guide.sampler)(guide.sampler.draw(rng, size), None, rng)
    is_possible = np.isfinite(sum(cloud.terms.values()))
    if not is_possible.any():
        raise RunError(
            "The posterior fills too little of the region around it for any draw to fall inside. "
            "Raise method.particles, or use method tempered."
        )
    return Stage(cloud, dict(START)).reweighted(np.where(is_possible, 0.0, -np.inf))


def _pilot(density: Density, guide: Guide, size: int, job: Job) -> Stage:
    method = _from_guide(density, guide, _LightTailed(), job)
    return job.run("tempering", method, partial(_drawn, density, guide, size, job))


def _group(
    density: Density,
    guide: Guide,
    powers: tuple[float, ...],
    tuning: dict[str, float],
    size: int,
    duplicate: DuplicateOptions | None,
    job: Job,
    index: int,
) -> Stage:
    stage = job.run(
        "tempering",
        _from_guide(density, guide, _Scheduled(powers), job),
        lambda rng: replace(_drawn(density, guide, size, job, rng), tuning=dict(tuning)),
    )
    if duplicate is None:
        return stage
    bridge = Duplication(duplicate.fold, size * duplicate.growth)
    return job.run("duplication", _from_guide(density, guide, bridge, job), stage)


def _log_ratios(stage: Stage) -> tuple[Floats, float]:
    """Of the posterior to the guide, less a constant that is the second result."""
    terms, is_possible = stage.cloud.terms, np.isfinite(stage.cloud.log_weights)
    top = float(terms["value"][is_possible].max())
    ratios = (terms["value"] - top) + terms["prior"] - terms["initial"]
    return np.where(is_possible, ratios, -np.inf), top


def _at_power(stage: Stage, power: float) -> Stage:
    (ratios, top), step = _log_ratios(stage), power - stage.powers["value"]
    powers = {"initial": 1 - power, "prior": power, "value": power}
    return stage.reweighted(step * ratios, step * top, powers=powers)


@dataclass(frozen=True)
class _Scheduled:
    powers: tuple[float, ...]

    def finished(self, stage: Stage) -> bool:
        return stage.index == len(self.powers)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        return _at_power(stage, self.powers[stage.index])


class _LightTailed:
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
