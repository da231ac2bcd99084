"""The objective along one parameter, in the user's units, down to the last digit."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from smcrun.execution.evaluator import failures_as_impossible
from smcrun.execution.job import Job
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.problems.common.base import Objective
from smcrun.support.arrays import Floats

# Heights that differ by less than this share are not told apart.
RESOLUTION = 1e-11
# The shorter part of a golden section (Kiefer 1953).
_GOLDEN = 0.382
_FIRST_STEP, _GROWTH, _MOST_EXPANSIONS = 1e-6, 4.0, 15
# Enough golden sections to take a whole range down to its last digit.
_MOST_SECTIONS = 90
# A rise ends once the heights in its bracket span this share of what they did.
_SETTLED = 1e-6
_TOWARD_ZERO = 10.0 ** -(2.0 ** np.arange(9))
_DRAWS = 16


class Probe:
    """Evaluations that count, but whose points never become the job's best.

    `has_doubt` says that something has been met which a regular optimum would not show.
    """

    def __init__(self, problem: Objective, region: InitialRegion, job: Job) -> None:
        self.space, self.region, self.job = problem.space, region, job
        self.has_doubt = False
        self._rng = job.seed.rng()
        self._evaluator = partial(problem.evaluator(job, problem.heights), rng=self._rng)
        self._recording_evaluator = partial(problem.evaluator(job), rng=self._rng)

    def heights(self, points: Floats) -> Floats:
        return failures_as_impossible(self._evaluator, points)

    def enter(self, point: Floats) -> float:
        """The height of a point that may become the job's best, for a polish to start from."""
        return float(failures_as_impossible(self._recording_evaluator, point[None, :])[0])

    @cached_property
    def scale(self) -> float:
        """How much the better starting points differ: a unit that no artefact has touched."""
        drawn = self.heights(self.region.sampler.draw(self._rng, _DRAWS))
        better = np.sort(drawn[np.isfinite(drawn)])[-_DRAWS // 4 :]
        return float(np.median(np.diff(better))) * len(better) if len(better) > 1 else 0.0


@dataclass(frozen=True)
class Line:
    """Through `point`, whose height is `height`, along the real coordinate `axis`."""

    probe: Probe
    point: Floats
    height: float
    axis: int

    @property
    def is_log(self) -> bool:
        return bool(self.probe.space.is_log[self.axis])

    @property
    def value(self) -> float:
        return self._number(self.point)

    @property
    def bounds(self) -> tuple[float, float]:
        return self._number(self.probe.space.low), self._number(self.probe.space.high)

    @property
    def size(self) -> float:
        """The order of magnitude of a large move."""
        width = float(self.probe.region.width[self.axis])
        return self.value if self.is_log else max(abs(self.value), width)

    def spacing(self, value: float) -> float:
        """The smallest move that can be made from this value."""
        digits = max(1.0, abs(math.log(value))) if self.is_log and value > 0 else 1.0
        return math.ulp(value) * digits

    def points(self, values: Floats) -> Floats:
        points = np.tile(self.point, (len(values), 1))
        points[:, self.axis] = np.log(values) if self.is_log else values
        return points

    def at(self, values: Floats | list[float]) -> Floats:
        return self.probe.heights(self.points(np.asarray(values)))

    def moved(self, value: float, height: float) -> "Line":
        return replace(self, point=self.points(np.array([value]))[0], height=float(height))

    def maximised(self) -> "Line":
        """At the nearest top, by golden sections, which need no smoothness and stop where values
        are undefined."""
        places, heights = self._bracket()
        widest = 0.0
        for _ in range(_MOST_SECTIONS):
            span = heights[1] - min(one for one in heights if one > -math.inf)
            widest = max(widest, span)
            if span <= max(_SETTLED * widest, RESOLUTION * abs(heights[1])):
                break
            side = 0 if abs(places[0] - places[1]) > abs(places[2] - places[1]) else 2
            place = places[1] + _GOLDEN * (places[side] - places[1])
            if place in places:
                break
            height = float(self.at([place])[0])
            if height > heights[1]:
                places[2 - side], heights[2 - side] = places[1], heights[1]
                side = 1
            places[side], heights[side] = place, height
        top = self.moved(places[1], heights[1]) if heights[1] > self.height else self
        is_beside_zero = abs(top.value) < _FIRST_STEP * self.size or self.is_log
        return top._toward_zero() if is_beside_zero else top

    def _bracket(self) -> tuple[list[float], list[float]]:
        """Three places in a row, of which the middle one is the highest."""
        step = _FIRST_STEP * self.size
        places = [self.value - step, self.value, self.value + step]
        below, above = self.at(places[::2]).tolist()
        heights = [below, self.height, above]
        if below > above:
            places, heights = places[::-1], heights[::-1]
        for _ in range(_MOST_EXPANSIONS):
            if heights[2] <= heights[1]:
                return places, heights
            further = places[2] + _GROWTH * (places[2] - places[1])
            places, heights = [*places[1:], further], [*heights[1:], float(self.at([further])[0])]
        return places, [*heights[:2], min(heights[1:])]

    def _toward_zero(self) -> "Line":
        """Floating point is dense near zero, so only ever larger factors get to its end."""
        line = self
        for _ in _TOWARD_ZERO:
            start = line
            for value in start.value * _TOWARD_ZERO:
                if not (height := line.at([value])[0]) > line.height:
                    break
                line = line.moved(value, height)
            if line is start:
                break
        return line

    def _number(self, coordinates: Floats) -> float:
        return float(np.exp(coordinates[self.axis]) if self.is_log else coordinates[self.axis])


def swept(probe: Probe, point: Floats, height: float, axes: list[int]) -> tuple[Floats, float]:
    """After a rise along each of the axes in turn."""
    for axis in axes:
        line = Line(probe, point, height, axis).maximised()
        point, height = line.point, line.height
    return point, height
