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
# That line may also move the end by only this share of its distance.
_RISE, _CLOSE = 0.35, 2e-3
# A step is at most this many times the one before.
_GROWTH = 4.0
# A bracket of this share of the distance walked has closed on a jump, or on the support's edge.
_CLOSED = 1e-6
# If a bracket has shrunk by this factor and still spans this share of the critical value, its far
# end may only have had a poor start.
_DOUBTED, _JUMP = 0.1, 0.1
# The walk goes on past the end by this share of its length, to see that the profile stays down.
_BEYOND = 0.3
# A profile has levelled off if its root rises by less than this, or this share of the rise before.
_LEVEL, _SLOWING = 1e-3, 0.7


@dataclass(frozen=True, eq=False)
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

    If it is `endless`, that is the bound or infinity, as it is if the end is `unknown`.
    `refits` go outward from the optimum.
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

    `refit` takes a position and earlier refits to start from, of which the last is nearest.
    """
    walk = _Walk(refit, top, limit, critical)
    for _ in range(_MOST_REFITS):
        if walk.outside:
            if side := walk.narrow(abs(step)):
                return side
            continue
        here = walk.inside[-1].position
        if here == limit:
            return walk.side("limit", limit)
        if walk.distance(here) >= reach:
            return walk.side("endless" if _has_levelled(walk.inside) else "unknown", limit)
        walk.visit(here + _next_step(walk.inside, step, critical))
    return walk.side("unknown", limit)


class _Walk:
    """The refits `inside` the interval and those `outside` it, each in order from the top."""

    def __init__(
        self,
        refit: Callable[[float, list[Refit]], Refit],
        top: Refit,
        limit: float,
        critical: float,
    ) -> None:
        self._refit, self._top, self._limit, self._critical = refit, top, limit, critical
        self.inside = [top]
        self.outside: list[Refit] = []
        self._latest = [top]
        self._doubted = 0.0

    def distance(self, position: float) -> float:
        return abs(position - self._top.position)

    def side(self, end: End, position: float) -> Side:
        return Side(end, position, [x for x in (*self.inside, *self.outside) if x.drop < math.inf])

    def visit(self, position: float) -> None:
        """A refit inside the interval overrules any before it that seemed to lie outside."""
        if self.distance(position) >= self.distance(self._limit):
            position = self._limit
        found = self._refit(position, self.inside)
        self._latest = [self._latest[-1], found]
        nearer = [x for x in self.outside if self.distance(x.position) < self.distance(position)]
        farther = [x for x in self.outside if self.distance(x.position) > self.distance(position)]
        if found.root >= self._critical:
            self.outside = [*nearer, found, *farther]
        else:
            self.inside.append(found)
            self.outside, self._doubted = farther, self._doubted if farther else 0.0

    def narrow(self, step: float) -> Side | None:
        """One more refit within the bracket, or else the end that it holds."""
        near, far = self.inside[-1], self.outside[0]
        width, critical = abs(far.position - near.position), self._critical
        earlier, miss = (abs(one.root - critical) for one in self._latest)
        # The secant method, and bisection wherever that leaves the bracket or stalls (Dekker 1969).
        position = _crossing(self._latest[0], self._latest[1], critical)
        is_between = (position - near.position) * (far.position - position) >= 0
        # Where the profile is nearly level, a small miss is still far from the end.
        is_near = abs(position - self._latest[1].position) < _CLOSE * self.distance(position)
        if is_between and is_near and miss < _CLOSE * critical:
            beyond = position + _BEYOND * (position - self._top.position)
            if self.distance(beyond) > self.distance(self.outside[-1].position):
                self.visit(beyond)
            return self.side("falls", position) if self.outside else None
        if width <= _CLOSED * max(self.distance(near.position), _CLOSED * step):
            if far.drop < math.inf:
                return self.side("falls", near.position)
            return self.side(
                "limit", far.position if far.position == self._limit else near.position
            )
        self._doubted = self._doubted or _DOUBTED * width
        if width < self._doubted and far.root - near.root > _JUMP * critical:
            self._doubted = _DOUBTED * width
            self.visit(far.position)
            return None
        is_stalled = miss > earlier / 2 and {*self._latest} != {near, far}
        self.visit(
            position if is_between and not is_stalled else (near.position + far.position) / 2
        )
        return None


def _next_step(inside: list[Refit], first: float, critical: float) -> float:
    if len(inside) == 1:
        return _RISE * critical * first
    before, last = inside[-2:]
    rise = last.root - before.root
    growth = min(_RISE * critical / rise, _GROWTH) if rise > 0 else _GROWTH
    return growth * (last.position - before.position)


def _has_levelled(inside: list[Refit]) -> bool:
    """Steps grow by a constant factor, so rises that do not shrink add up to any height."""
    if len(inside) < 3:
        return False
    first, second, third = (one.root for one in inside[-3:])
    return third - second < max(_LEVEL, _SLOWING * (second - first))


def _crossing(near: Refit, far: Refit, critical: float) -> float:
    """Where the line through two refits meets the critical value; NaN if there is no such line."""
    if not 0 < abs(far.root - near.root) < math.inf:
        return math.nan
    share = (critical - near.root) / (far.root - near.root)
    return near.position + share * (far.position - near.position)
