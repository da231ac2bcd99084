"""Finds where one side of a profile likelihood falls to the edge of a confidence interval.

The search is on the root of twice the drop, which is a straight line for a normal likelihood and
stays near one for most others (Bates and Watts 1988, section 6.1).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from smcrun.support.arrays import Floats

End = Literal["falls", "limit", "endless", "unknown"]

_MOST_REFITS = 80
# As shares of the critical value: the rise of each step, and the miss that a line then mends.
_RISE, _CLOSE = 0.35, 2e-3
# A step is at most this many times the one before.
_GROWTH = 4.0
# A bracket of this share of the distance walked has closed on a jump, or on the support's edge.
_CLOSED = 1e-6
# A fall within a bracket that has shrunk by this factor may only have been a poor start.
_DOUBTED = 0.1
# The walk goes on past the end by this share of its length, to see that the profile stays down.
_BEYOND = 0.3


@dataclass(frozen=True)
class Refit:
    """The best `point` with the quantity at `position`, and how far its log-likelihood is below
    the optimum's. That is infinite where no point is possible."""

    position: float
    drop: float
    point: Floats

    @property
    def root(self) -> float:
        return math.sqrt(2 * max(self.drop, 0.0))


@dataclass(frozen=True)
class Side:
    """At `position` the profile `falls` to the critical value, or meets a `limit` before it does.

    If it is `endless`, that is the bound or infinity. `refits` go outward from the optimum.
    """

    end: End
    position: float
    refits: list[Refit]


def follow_profile(
    refit: Callable[[float, list[Refit]], Refit],
    top: Refit,
    step: float,
    limit: float,
    reach: float,
    critical: float,
) -> Side:
    """Walk from `top` toward `limit`, the way of `step`, which is about one standard error.

    `refit` takes a position and the refits inside the interval, of which the last is nearest.
    """
    inside = [top]
    outside: list[Refit] = []
    doubted, latest, width = 0.0, top, math.inf

    def distance(position: float) -> float:
        return abs(position - top.position)

    def side(end: End, position: float) -> Side:
        refits = [one for one in (*inside, *outside) if one.drop < math.inf]
        return Side(end, position, sorted(refits, key=lambda one: distance(one.position)))

    def within_limit(position: float) -> float:
        return limit if distance(position) >= distance(limit) else position

    def enter(one: Refit) -> None:
        nonlocal outside, doubted
        if one.root >= critical:
            outside = [x for x in outside if x.position != one.position] + [one]
            outside.sort(key=lambda x: distance(x.position))
        else:
            inside.append(one)
            outside = [x for x in outside if distance(x.position) > distance(one.position)]
        doubted = doubted if outside else 0.0

    for _ in range(_MOST_REFITS):
        near = inside[-1]
        if not outside:
            if near.position == limit:
                return side("limit", limit)
            if distance(near.position) >= reach:
                return side("endless", limit)
            position = within_limit(near.position + _next_step(inside, step, critical))
        else:
            far, before = outside[0], width
            width = abs(far.position - near.position)
            doubted = doubted or _DOUBTED * width
            if abs(latest.root - critical) < _CLOSE * critical and far.drop < math.inf:
                end = _crossing(near, far, critical)
                position = within_limit(end + _BEYOND * (end - top.position))
                if distance(position) > distance(outside[-1].position):
                    enter(latest := refit(position, [*inside[:-1], near, far]))
                if outside:
                    return side("falls", end)
                continue
            if width <= _CLOSED * max(distance(near.position), _CLOSED * abs(step)):
                if far.drop < math.inf:
                    return side("falls", near.position)
                return side("limit", limit if far.position == limit else near.position)
            if width < doubted:
                position, doubted = far.position, _DOUBTED * width
            elif far.drop == math.inf or width > before / 2:
                position = (near.position + far.position) / 2
            else:
                position = _crossing(near, far, critical)
        enter(latest := refit(position, inside))
    return side("unknown", limit)


def _next_step(inside: list[Refit], first: float, critical: float) -> float:
    if len(inside) == 1:
        return _RISE * critical * first
    before, last = inside[-2:]
    rise = last.root - before.root
    growth = min(_RISE * critical / rise, _GROWTH) if rise > 0 else _GROWTH
    return growth * (last.position - before.position)


def _crossing(near: Refit, far: Refit, critical: float) -> float:
    share = (critical - near.root) / (far.root - near.root)
    return near.position + share * (far.position - near.position)
