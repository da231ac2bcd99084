"""Filtered and smoothed states with bands, pooled over draws of the parameters.

A smoothed path is one particle's line of ancestors, which needs no transition density. Lines from
one filter merge in the distant past, so few are taken from each of many filters. A forecast is the
filter run on through steps with no observation.
"""

import numpy as np

from smcrun.filters.bands import BAND, Band, StateEstimates
from smcrun.filters.particle import HISTORY_BYTES, ParticleFilter, new_keys
from smcrun.support.arrays import Array, Floats
from smcrun.support.clock import check_time
from smcrun.support.errors import RunError

_PARTICLE_STEPS = 4e8
_FEWEST_FILTERS, _MOST_FILTERS = 128, 2000
_FEWEST_PARTICLES, _MOST_PARTICLES = 500, 4000
_DRAWS_PER_FILTER = 8
# Values kept of the filtered draws, and again of the smoothed; and values handled at a time.
_KEPT_VALUES = 2**24
_BATCH_VALUES = 2**21
# Particle-steps between two looks at the clock.
_BATCH_STEPS = 1e8


class _SeriesDraws:
    """Draws of one series, in float32 about a centre so that long series fit in memory."""

    def __init__(self) -> None:
        self._parts: list[Array] = []

    def add(self, draws: Floats) -> None:
        if not self._parts:
            self._centre = np.median(draws, axis=0)
            deviation = np.abs(draws - self._centre).mean(axis=0)
            self._unit = np.where(deviation > 0, deviation, 1.0)
        self._parts.append(((draws - self._centre) / self._unit).astype(np.float32))

    def band(self) -> Band:
        figures = np.empty((4, len(self._centre)))
        width = max(1, _BATCH_VALUES // sum(len(part) for part in self._parts))
        for start in range(0, len(self._centre), width):
            steps = slice(start, start + width)
            draws = np.vstack([part[:, steps] for part in self._parts]).T.copy()
            figures[0, steps], figures[1, steps] = draws.mean(axis=1), draws.std(axis=1)
            figures[2:, steps] = np.quantile(draws, [(1 - BAND) / 2, (1 + BAND) / 2], axis=1)
        mean, sd, lower, upper = figures * self._unit
        return Band(mean + self._centre, sd, lower + self._centre, upper + self._centre)


def _reported(filter_: ParticleFilter, parameters: Floats, draws: Floats) -> dict[str, Floats]:
    """Each reported series as draw × step."""
    series = filter_.reported(parameters, draws)
    return {name: values.reshape(-1, filter_.steps) for name, values in series.items()}


def reported_names(filter_: ParticleFilter, example: Floats) -> list[str]:
    blank = np.ones((2, 1, filter_.steps, filter_.width))
    with np.errstate(all="ignore"):
        return list(_reported(filter_, np.tile(example, (2, 1)), blank))


def estimate_states(
    filter_: ParticleFilter,
    parameters: Floats,
    particles: int,
    rng: np.random.Generator,
    *,
    threads: int = 1,
) -> StateEstimates:
    """From a filter for each equally weighted draw of `parameters`, as far as time and memory
    allow. `particles` is what their likelihood needed."""
    steps, width = filter_.steps, filter_.width
    particles = int(np.clip(2 * particles, _FEWEST_PARTICLES, _MOST_PARTICLES))
    particles = max(2, min(particles, HISTORY_BYTES // filter_.history_bytes))
    cost = filter_.cost_at(parameters)
    affordable = _PARTICLE_STEPS / cost / (steps * particles)
    room = _KEPT_VALUES // (steps * max(1, len(reported_names(filter_, parameters[0]))))
    count = int(np.clip(min(affordable, room, len(parameters)), _FEWEST_FILTERS, _MOST_FILTERS))
    draws = int(np.clip(room // count, 1, _DRAWS_PER_FILTER))
    chosen = parameters[np.resize(rng.permutation(len(parameters)), count)]
    keys = new_keys(rng, count)

    pools: tuple[dict[str, _SeriesDraws], ...] = ({}, {})
    used = undefined = 0
    size = max(8, _BATCH_VALUES // (draws * steps * width))
    size = min(size, max(2, int(_BATCH_STEPS / cost / (steps * particles))))
    for start in range(0, count, size):
        check_time()
        part = slice(start, start + size)
        paths = filter_.paths(chosen[part], particles, keys[part], draws, threads=threads)
        alive = np.isfinite(paths.log_likelihood)
        used += int(alive.sum())
        undefined += int(paths.undefined.sum())
        if not alive.any():
            continue
        for pool, drawn in zip(pools, (paths.filtered, paths.smoothed), strict=True):
            with np.errstate(all="ignore"):
                for name, values in _reported(filter_, chosen[part][alive], drawn[alive]).items():
                    pool.setdefault(name, _SeriesDraws()).add(values)
    if not used:
        raise RunError("No filter got through the data, so the states cannot be estimated.")
    with np.errstate(all="ignore"):
        filtered, smoothed = ({name: p.band() for name, p in pool.items()} for pool in pools)
    return StateEstimates(filtered, smoothed, used, undefined / (count * particles * steps))
