"""Whether a best value comes from rounding, and where the values can still be believed.

Cancellation grows by degrees as a parameter nears the value that causes it. So the noise is
measured from afar, at each tenfold approach to the point. A real step or ripple shows no such rise.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from smcrun.methods.common.examination.divergence import is_undiminished
from smcrun.methods.common.examination.lines import Line, Probe
from smcrun.methods.common.local_search.noise import (
    LINE_POINTS,
    LUCK,
    line_beside,
    noise_at,
    scatter,
)
from smcrun.problems.common.peak import Flag
from smcrun.support.arrays import Array, Floats

# A value has lost half of its digits once its noise is this share of it.
_TOLERANCE = 1e-8
# Noise that is the same all around the optimum matters from this share of the objective's scale.
_EVEN_TOLERANCE = 1e-5
# As a share of the distance to the point. The odd digits keep it in step with no period.
_STEP = 1.2345e-4
# Noise is about the same at a step this much shorter, and a ripple is far smaller.
_SHORTER, _SAME_NOISE = 23.0, 6.0
# Noise within this many times the effect of the parameter's last digit is no cancellation.
_LAST_DIGITS = 100
# Cancellation is at most this many times smaller one decade further out.
_STEEPEST_RISE = 1e5
_MOST_DECADES = 24
# A value this many times above or below one is approached by orders of magnitude.
_EXTREME = 100.0
_BISECTIONS = 24


class _Station(NamedTuple):
    """`span` is the distance to the point or, on a way by orders of magnitude, to zero."""

    value: float
    span: float
    height: float = math.nan
    noise: float = 0.0


@dataclass(frozen=True)
class Cut:
    """Between `value` and the best point, the heights along `axis` are more noise than signal.

    `flag` is for an estimate that ends there. With `diverges`, the heights were still rising
    undiminished when the noise set in.
    """

    axis: int
    value: float
    coordinate: float
    noise: float
    flag: Flag
    diverges: bool

    def sets_aside(self, coordinates: Floats, best: float) -> Array:
        """Up to a bound or to infinity, or else as far beyond the best point as before it."""
        if self.flag == "not_smooth":
            return np.abs(coordinates - best) < abs(self.coordinate - best)
        return (coordinates > self.coordinate) == (best > self.coordinate)


def tolerance(probe: Probe, height: float) -> float:
    return _TOLERANCE * max(abs(height), 0.1 * probe.scale)


def cut_of(line: Line) -> Cut | None:
    for stations, flag in _ways(line):
        if cut := _cut_along(line, stations, flag):
            return cut
    return None


def _ways(line: Line) -> list[tuple[list[_Station], Flag]]:
    """Stations that lead to the point, each with what it means to get no further."""
    value, (low, high) = line.value, line.bounds
    ways: list[tuple[list[_Station], Flag]] = []
    home = float(np.clip(math.copysign(1.0, value), low, high))
    if abs(value) > _EXTREME * abs(home) > 0 or (line.is_log and 0 < _EXTREME * value < home):
        decades = math.log10(value / home)
        powers = np.sign(decades) * np.arange(0.5, min(abs(decades), _MOST_DECADES))
        stations = [_Station(one, abs(one)) for one in [*home * 10**powers, value * 0.999]]
        is_open = decades > 0 and math.isinf(high if value > 0 else low)
        ways.append((stations, "at_infinity" if is_open else "on_bound"))
    sign = 1 if high - value > value - low else -1
    spans = min(line.size, max(high - value, value - low)) * 0.5 * 0.1 ** np.arange(_MOST_DECADES)
    spans = spans[_STEP * spans > _SHORTER * line.spacing(value)]
    is_on_bound = min(high - value, value - low) < 1e-6 * line.size
    stations = [_Station(value + sign * span, span) for span in spans]
    return [*ways, (stations, "on_bound" if is_on_bound else "not_smooth")]


def _measured(line: Line, station: _Station, step: float = _STEP) -> _Station:
    heights = line.at(station.value + step * station.span * np.arange(LINE_POINTS))
    slope = abs(heights[-1] - heights[0]) / (step * station.span * (LINE_POINTS - 1))
    noise = scatter(heights)
    is_cancellation = noise > _LAST_DIGITS * slope * line.spacing(station.value)
    return station._replace(height=float(heights[0]), noise=noise * is_cancellation)


def _cut_along(line: Line, stations: list[_Station], flag: Flag) -> Cut | None:
    clean: list[_Station] = []
    for station in stations:
        noisy = _measured(line, station)
        if not math.isfinite(noisy.height):
            continue
        if noisy.noise > tolerance(line.probe, noisy.height) and _follows(line, clean, noisy):
            break
        clean.append(noisy)
    else:
        return None
    heights = [one.height for one in [*clean[-3:], noisy]]
    gains = np.diff(heights)[::-1]
    diverges = len(gains) == 3 and gains[0] > 100 * LUCK * noisy.noise and is_undiminished(gains)
    last = _last_gain(line, clean[-1], stations[stations.index(station) :])
    if last is None and not diverges:
        return None
    last = last or noisy
    coordinate = float(line.points(np.array([last.value]))[0, line.axis])
    return Cut(line.axis, last.value, coordinate, max(last.noise, clean[-1].noise), flag, diverges)


def _follows(line: Line, clean: list[_Station], noisy: _Station) -> bool:
    """Whether this is noise, and has grown out of less noise."""
    if not (clean and noisy.noise / _STEEPEST_RISE < clean[-1].noise < noisy.noise):
        return False
    if clean[-1].noise > tolerance(line.probe, clean[-1].height):
        return False
    return _measured(line, noisy, _STEP / _SHORTER).noise > noisy.noise / _SAME_NOISE


def _last_gain(line: Line, last: _Station, onward: list[_Station]) -> _Station | None:
    """The nearest station whose gain outweighs its noise; None if that is the point itself."""
    for station in onward:
        span = math.sqrt(last.span * station.span)
        share = (span - last.span) / (station.span - last.span)
        for one in (_Station(last.value + share * (station.value - last.value), span), station):
            one = _measured(line, one)
            is_quiet = one.noise <= tolerance(line.probe, one.height)
            is_gain = one.height - last.height > LUCK * one.noise > 0
            if not (one.noise > last.noise / _SAME_NOISE and (is_quiet or is_gain)):
                return last
            last = one
    return None


def even_noise(probe: Probe, point: Floats, height: float) -> float:
    """The noise at the point, if it is enough to have chosen that point; else zero."""
    noise = noise_at(probe.heights, probe.space, point)
    matters = noise > _TOLERANCE * abs(height) and noise > _EVEN_TOLERANCE * probe.scale > 0
    return noise if matters else 0.0


def centred(line: Line, noise: float) -> Line:
    """Midway between the places on either side where the heights fall clear of the noise."""
    ends = []
    for sign in (-1, 1):
        near, far = 1e-12 * line.size, line.size
        for _ in range(_BISECTIONS):
            middle = math.sqrt(near) * math.sqrt(far)
            is_clear = line.height - line.at([line.value + sign * middle])[0] > 4 * LUCK * noise
            near, far = (near, middle) if is_clear else (middle, far)
        ends.append(line.value + sign * near)
    # Against a bound or an undefined region there is no other side.
    if not np.isfinite(line.at([end + (end - line.value) / 100 for end in ends])).all():
        return line
    return replace(line, point=line.points(np.array([sum(ends) / 2]))[0])


def typical(probe: Probe, point: Floats) -> tuple[Floats, float]:
    """Of the points beside this one, that with the middle height."""
    points = line_beside(probe.space, point)
    heights = probe.heights(points)
    middle = np.argsort(heights)[len(heights) // 2]
    return points[middle], float(heights[middle])
