"""From a tempered cloud to tuned chains on each mode that matters."""

import math
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.methods.auto_sample.chains.peaks import (
    Evaluate,
    LocalMaximum,
    are_apart,
    ascend,
    distinct_peaks,
)
from smcrun.methods.auto_sample.chains.warm_up import Tuned, warmed_up
from smcrun.methods.auto_sample.mode_search import (
    MISSED,
    MOST_SCREENED_DIMENSIONS,
    SURPRISES,
    at_every_distance,
    most_surprising,
)
from smcrun.smc.cloud import Stage
from smcrun.smc.hamiltonian.dynamics import Dynamics, Phase, settings
from smcrun.smc.hamiltonian.metric import Metric
from smcrun.smc.hamiltonian.move import HamiltonianKernel, HamiltonianTuning, Spend, Stepping
from smcrun.smc.targets.posterior import POSTERIOR
from smcrun.support.arrays import Array, Floats

MOST_MODES = 24
# Peaks are tried from the highest down, until this many in a row have no mass to speak of.
_MOST_FAILURES = 3
# A mode with less than this share of the mass changes no figure that is reported.
_LEAST_LOG_SHARE = math.log(1e-5)
# How far an early figure for a mode's log mass may fall short.
_ROUGHNESS = 15.0
# A lower peak would have to be some twenty times as wide in each of a few dozen directions.
_WIDER_BY, _WIDER_DIRECTIONS = 3.0, 30
# Ascents cost about as much as this many gradients each, and may have this much work in all.
_ASCENT_STEPS, _ASCENT_WORK = 40, 1.5e9
# An ascent's own arithmetic, for each coordinate and step.
_ASCENT_OVERHEAD = 1200
# Ascents up each component of a mixture.
_COMPONENT_ASCENTS = 8
# So many chains from a peak make so many trajectories, to see whether they leave it.
_PROBES, _PROBE_TRAJECTORIES = 4, 16


def find_peaks(dynamics: Dynamics, explored: Stage, spend: Spend, job: Job) -> list[dict[str, Any]]:
    """Ascents from the cloud's particles, and from draws of the initial sampler, which find a
    narrow mode by the size of its basin after tempering has lost it."""
    coordinates, tuning = dynamics.coordinates, explored.tuning_as(HamiltonianTuning)["hamiltonian"]
    rng, (count, size) = job.seed.rng(), explored.cloud.points.shape
    evaluate = partial(_evaluated, dynamics, spend, tuning["centring"])
    if dynamics.space.is_discrete.any():
        return []
    afforded = int(
        np.clip(
            _ASCENT_WORK / (_ASCENT_STEPS * (dynamics.work + _ASCENT_OVERHEAD * size)),
            32,
            3 * count,
        )
    )
    own = np.linspace(0, count - 1, min(count, afforded // 2)).astype(int)
    drawn = coordinates.prior.sampler.draw(rng, afforded - len(own))
    starts = coordinates.positions(
        np.vstack([explored.cloud.points[own], drawn]), tuning["centring"]
    )
    scales, few = tuning["metric"]["scales"], starts[-_COMPONENT_ASCENTS:]
    for alone in islice(
        dynamics.components(settings(POSTERIOR, tuning["centring"])), 2 * MOST_MODES
    ):
        spend(len(few) * _ASCENT_STEPS)
        starts = np.vstack([starts, ascend(alone, alone(few), scales).positions])
    if 1 < size <= MOST_SCREENED_DIMENSIONS:
        screened = int(min(afforded * _ASCENT_STEPS, job.remaining / 20))
        known = explored.cloud.points
        points = at_every_distance(known, coordinates.prior.sampler.draw(rng, screened), rng)
        places = coordinates.positions(points, tuning["centring"])
        heights = evaluate(places).terms[:, 1:].sum(axis=1)
        chosen = most_surprising(known, points, heights, SURPRISES)
        starts = np.vstack([starts, places[chosen]])
    ends = ascend(evaluate, evaluate(starts), scales)
    lowest = np.median(ends.log_density[: len(own)]) - _WIDER_BY * min(size, _WIDER_DIRECTIONS)
    is_wanted = (ends.log_density > lowest + _LEAST_LOG_SHARE) | (np.arange(len(starts)) < len(own))
    peaks = distinct_peaks(evaluate, ends, is_wanted, 4 * MOST_MODES)
    return [vars(replace(one, members=own[one.members[one.members < len(own)]])) for one in peaks]


def _evaluated(
    dynamics: Dynamics, spend: Spend, centring: dict[str, Floats], positions: Floats
) -> Phase:
    spend(len(positions))
    return dynamics.at(positions, settings(POSTERIOR, centring))


def tuned_modes(
    dynamics: Dynamics, explored: Stage, peaks: list[LocalMaximum], spend: Spend, job: Job
) -> list[dict[str, Any]]:
    """As `Tuned.plain`, with the mode that held most of the cloud first. It ends with one more
    than MOST_MODES if there are too many."""
    tuning, rng, count = (
        explored.tuning_as(HamiltonianTuning)["hamiltonian"],
        job.seed.rng(),
        len(explored.cloud),
    )
    coordinates, centring = dynamics.coordinates, tuning["centring"]
    positions = coordinates.positions(explored.cloud.points, centring)
    peaks = sorted(peaks, key=lambda one: -len(one.members))
    usable = np.flatnonzero(np.isfinite(positions).all(axis=1))
    members = np.intersect1d(peaks[0].members, usable) if peaks[1:] else usable
    warm = partial(warmed_up, dynamics, spend, rng)
    tuned = Metric(**tuning["metric"]), Stepping(**tuning["stepping"])
    starts = positions[members] if len(members) else peaks[0].position[None]
    modes = [
        main := warm(starts[np.arange(count) % len(starts)], centring, *tuned, may_recentre=True)
    ]
    evaluate = partial(_evaluated, dynamics, spend, main.centring)
    others = sorted(peaks[1:], key=lambda one: -one.height)
    if peaks and positions.shape[1] <= MOST_SCREENED_DIMENSIONS:
        top = coordinates.points(peaks[0].position[None], centring)
        if _is_spike(evaluate, main, coordinates.positions(top, main.centring)[0]):
            others.insert(0, peaks[0])
    if not others:
        return [main.plain()]
    tops = coordinates.points(np.array([one.position for one in others]), centring)
    failures = 0
    for start in _unexplained(
        dynamics, main, coordinates.positions(tops, main.centring), spend, rng
    ):
        if len(modes) > MOST_MODES or failures == _MOST_FAILURES:
            break
        if not _is_new(evaluate, modes, start.mean(axis=0)):
            continue
        least = max(one.log_mass for one in modes) + _LEAST_LOG_SHARE
        some = np.arange(max(count // 4, 32)) % len(start)
        fails = partial(_is_no_mode, evaluate, modes, least - _ROUGHNESS)
        mode = warm(start[some], main.centring, main.metric, main.stepping, False, fails)
        is_failure = fails(mode.normal, mode.log_mass)
        modes += [] if is_failure else [mode]
        failures = failures + 1 if is_failure else 0
    least = max(one.log_mass for one in modes) + _LEAST_LOG_SHARE
    return [one.plain() for one in modes if one.log_mass > least]


def _is_no_mode(
    evaluate: Evaluate, modes: list[Tuned], least_log_mass: float, fit: Metric, log_mass: float
) -> bool:
    return log_mass < least_log_mass or not _is_new(evaluate, modes, fit.mean)


def _is_new(evaluate: Evaluate, modes: list[Tuned], position: Floats) -> bool:
    is_apart = are_apart(evaluate, position, np.array([one.normal.mean for one in modes]))
    return all(
        x or _is_spike(evaluate, one, position) for x, one in zip(is_apart, modes, strict=True)
    )


def _is_spike(evaluate: Evaluate, mode: Tuned, position: Floats) -> bool:
    """Whether the posterior there is far higher than anywhere that the mode's chains go.

    A narrow peak on the flank of a wide one has hardly any valley, yet long steps never enter it.
    """
    heights = evaluate(np.vstack([position, mode.normal.mean, mode.positions])).restricted
    return bool(heights[0] > np.nanmax(heights[1:]) + MISSED)


def _unexplained(
    dynamics: Dynamics, main: Tuned, tops: Floats, spend: Spend, rng: Generator
) -> list[Floats]:
    """For each peak from which chains do not come back to the main mode, where they are then.

    Most peaks are ascents that stalled on a curved ridge, and this is far cheaper than a warm-up.
    """
    given = settings(POSTERIOR, main.centring)
    kernel = HamiltonianKernel(dynamics, given, main.metric, spend)
    own = _evaluated(dynamics, spend, main.centring, main.positions)
    usual = own.log_density - main.normal.log_density(own.positions)
    phase = _evaluated(dynamics, spend, main.centring, np.repeat(tops, _PROBES, axis=0))
    came_back = np.zeros(len(phase), dtype=bool)
    for turn in range(_PROBE_TRAJECTORIES):
        # Far from the mode the tuned steps may be too long to be accepted.
        stepping = Stepping(
            *(np.array([main.stepping.size, main.stepping.duration]) / 3 ** (turn % 2))
        )
        phase = kernel.apply(phase, stepping, rng).phase
        fit = main.normal.log_density(phase.positions)
        is_near = fit > main.normal.log_density(own.positions).min() - MISSED
        came_back |= is_near & (phase.log_density - fit < usual.max() + MISSED)
    ends = phase.positions.reshape(len(tops), _PROBES, -1)
    return list(ends[came_back.reshape(len(tops), _PROBES).mean(axis=1) <= 0.5])


def is_in_region(modes: list[Tuned], index: int, positions: Floats) -> Array:
    """The regions divide all positions among the modes, so their masses add up to the whole,
    however well or badly the borders follow the valleys."""
    scores = [one.normal.log_density(positions) + one.log_mass for one in modes]
    return np.argmax(scores, axis=0) == index
