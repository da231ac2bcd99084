"""What is wrong with a best point, if anything. A regular one costs a few evaluations an axis."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from smcrun.methods.common.examination.divergence import limit_of
from smcrun.methods.common.examination.lines import RESOLUTION, Line, Probe, swept
from smcrun.methods.common.examination.rounding import Cut, cut_of, even_noise
from smcrun.problems.common.trial import differ
from smcrun.support.arrays import Floats

_Shape = Literal["top", "slope", "abrupt"]

# As shares of a parameter's size.
_DISTANCES = (1e-3, 1e-6, 1e-9, 1e-12)
# From one distance to the next, a kink keeps 0.001 of its fall and a square root 0.03.
_ABRUPT = 0.15
# As shares of the change at the largest distance: a change and a gain that do not count.
_LEAST_CHANGE, _LEAST_GAIN = 1e-9, 1e-6
# Beyond this order of magnitude, a level objective may have lost the parameter to rounding.
_EXTREME = 1e8
_MOST_SWEEPS = 8
# Sweeps toward a regular top soon gain less than this share of the one before.
_SLOWING = 0.3


@dataclass(frozen=True)
class Diagnosis:
    """Of `point`, to which the examination moved.

    `limits` has, by axis, the value toward which the objective diverges. `cuts` are where rounding
    takes over, and `noise` is rounding that no cut avoids.
    """

    point: Floats
    height: float
    limits: dict[int, float] = field(default_factory=dict)
    cuts: list[Cut] = field(default_factory=list)
    noise: float = 0.0

    @property
    def is_regular(self) -> bool:
        return not (self.limits or self.cuts or self.noise)


def diagnose(probe: Probe, point: Floats, held: tuple[int, ...] = ()) -> Diagnosis:
    """The axes in `held` are left alone."""
    height = float(probe.heights(point[None, :])[0])
    if not math.isfinite(height):
        return Diagnosis(point, height)
    axes = [at for at in np.flatnonzero(~probe.space.is_discrete).tolist() if at not in held]
    shapes = _shapes(probe, point, height, axes)
    if not shapes or differ([height, *probe.heights(np.array([point, point]))]):
        return Diagnosis(point, height)
    probe.has_doubt |= "abrupt" in shapes.values()
    before = 0.0
    for _ in range(_MOST_SWEEPS):
        point, reached = swept(probe, point, height, list(shapes))
        gain, height = reached - height, reached
        if gain <= RESOLUTION * abs(height):
            break
        probe.has_doubt |= gain > _LEAST_GAIN * abs(height)
        shapes = _shapes(probe, point, height, axes)
        if "abrupt" not in shapes.values() and gain < _SLOWING * before:
            break
        before = gain
    lines = [Line(probe, point, height, at) for at, shape in shapes.items() if shape == "abrupt"]
    # Rounding comes first, since it can leave a perfect pole, as of (exp(x) - 1 - x) / x**2.
    cuts = [cut for line in lines if (cut := cut_of(line))]
    if artefacts := [cut for cut in cuts if not cut.diverges]:
        return Diagnosis(point, height, cuts=artefacts)
    limits = {line.axis: line.value for line in lines if any(c.axis == line.axis for c in cuts)}
    limits |= {line.axis: limit for line in lines if (limit := limit_of(line)) is not None}
    if limits or not lines:
        return Diagnosis(point, height, limits)
    return Diagnosis(point, height, noise=even_noise(probe, point, height))


def at_bounds(probe: Probe, top: Diagnosis) -> Diagnosis:
    """A logarithm can beat a regular top only so near a bound that no search lands there."""
    for axis in np.flatnonzero(~probe.space.is_discrete).tolist():
        line = Line(probe, top.point, top.height, axis)
        ends = np.array([end for end in line.bounds if math.isfinite(end) and end != line.value])
        if not len(ends):
            continue
        inside = np.nextafter(ends, line.value)
        heights = line.at(inside)
        if heights.max() - top.height > _LEAST_GAIN * abs(top.height):
            found = diagnose(probe, line.points(inside)[heights.argmax()])
            if found.limits:
                return found
    return top


def _shapes(probe: Probe, point: Floats, height: float, axes: list[int]) -> dict[int, _Shape]:
    """Of the axes along which the point is not plainly a top."""
    shapes = {axis: _shape(Line(probe, point, height, axis)) for axis in axes}
    return {axis: shape for axis, shape in shapes.items() if shape != "top"}


def _shape(line: Line) -> _Shape:
    """Abrupt where the change in height does not shrink with the distance from the point."""
    shape: _Shape = "top"
    changes: list[float] = []
    infinite = line.probe.job.tally.unbounded
    for distance in _DISTANCES:
        step = distance * line.size
        gains = line.at([line.value - step, line.value + step]) - line.height
        if not len(gains := gains[np.isfinite(gains)]):
            continue
        changes.append(float(np.abs(gains).max()))
        if changes[-1] <= max(RESOLUTION * abs(line.height), _LEAST_CHANGE * changes[0]):
            break
        if len(changes) > 1 and changes[-1] > _ABRUPT * changes[-2]:
            return "abrupt"
        if gains.max() > max(RESOLUTION * abs(line.height), _LEAST_GAIN * changes[0]):
            shape = "slope"
    size = abs(line.value)
    is_lost = len(changes) == 1 and (size > _EXTREME or (line.is_log and size < 1 / _EXTREME))
    return "abrupt" if is_lost or line.probe.job.tally.unbounded > infinite else shape
