"""Walks away from a maximum along one coordinate, with other coordinates maximised out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from smcrun.inputs.arrays import Floats

LogLikelihood = Callable[[Floats], Floats]  # minus infinity where a point is not allowed

_WALK_STEPS = 60
_NEWTON_STEPS = 12
_FRACTIONS = np.array([[1.0], [0.5], [0.2], [0.05]])
# How far, in units of the coordinate's size, a level walk goes before it counts as endless.
_REACH = 1e3


@dataclass(frozen=True)
class Side:
    """How a walk ended. `offset` is where it fell, or else the last place where it was level."""

    end: Literal["falls", "wall", "endless"]
    offset: Floats
    drop: float


class Terrain:
    """A log-likelihood as drops below its value at `centre`, looked at to a given `depth`."""

    def __init__(
        self, function: LogLikelihood, centre: Floats, box: Floats, sizes: Floats, depth: float
    ) -> None:
        self.function, self.centre, self.box = function, centre, box
        self.sizes, self.depth = sizes, depth
        self.top = float(function(centre[None, :])[0])
        self._best = (centre, self.top)

    def drops(self, offsets: Floats) -> Floats:
        points = self.centre + offsets
        values = self.function(points)
        # Gains within rounding are ignored: they would drag the centre along a level ridge.
        if values.max() > self._best[1] + self.depth / 200:
            self._best = (points[values.argmax()], float(values.max()))
        return self.top - values

    def recentre(self) -> bool:
        """Moves to a higher point, if the walks have met one."""
        moved = self._best[1] > self.top
        self.centre, self.top = self._best
        return moved

    def profile(self, offset: Floats, steps: Floats) -> tuple[Floats, float]:
        """The least drop from `offset` along the rows of `steps`, which are nearly conjugate."""
        drop = float(self.drops(offset[None, :])[0])
        for _ in range(_NEWTON_STEPS if len(steps) and math.isfinite(drop) else 0):
            ahead, behind = self.drops(offset + np.vstack([steps, -steps])).reshape(2, -1)
            with np.errstate(invalid="ignore"):
                slopes, bends = (ahead - behind) / 2, ahead + behind - 2 * drop
            usable = np.isfinite(bends)
            slopes = np.where(usable, slopes, 0)
            moves = -slopes / np.where(usable & (bends > 0), bends, 2 * self.depth)
            if -slopes @ moves < 1e-3 * self.depth:
                break
            tried = offset + _FRACTIONS * (moves @ steps)
            found = self.drops(tried)
            if found.min() >= drop:
                break
            offset, drop = tried[found.argmin()], float(found.min())
        return offset, drop

    def walk(self, index: int, sign: int, length: float, steps: Floats) -> Side:
        """Seeks the distance at which the profile has fallen by about the depth."""
        here = self.centre[index]
        size = max(abs(here), self.sizes[index])
        room = abs(self.box[int(sign > 0), index] - here) * (1 - 1e-12)
        limit = min(room, _REACH * size)
        direction = sign * np.eye(len(self.centre))[index]
        level = Side("wall", 0 * direction, 0.0)
        fallen: Side | None = None
        near, far = 0.0, math.inf
        length = min(length, limit)
        for _ in range(_WALK_STEPS):
            if length <= 4 * np.spacing(abs(here)) + 1e-30 * size or far < 1.001 * near:
                break
            offset, drop = self.profile(direction * length, steps)
            if self.depth / 2 <= drop <= 2 * self.depth:
                return Side("falls", offset, drop)
            if drop < self.depth:
                near, level, direction = length, Side("wall", offset, drop), offset / length
                if length >= limit:
                    return level if room <= limit else Side("endless", offset, drop)
            else:
                far, fallen = length, Side("falls", offset, drop)
            length = min(self._next_length(length, drop, near, far), limit)
        if fallen and math.isfinite(fallen.drop):
            return fallen
        # Far out, a formula's overflow is no real edge.
        return Side("endless", level.offset, level.drop) if near > size else level

    def _next_length(self, length: float, drop: float, near: float, far: float) -> float:
        if near > 0 and far < math.inf:
            return math.sqrt(near * far)
        return length * float(np.clip(math.sqrt(self.depth / max(drop, 1e-300)), 1e-2, 30))

    def order(self, side: Side, steps: Floats) -> float:
        """The power of the distance by which a side falls: 2 at a smooth peak, 1 at a kink."""
        _, halfway = self.profile(side.offset / 2, steps)
        return math.log2(side.drop / min(max(halfway, 1e-3 * side.drop), 1e3 * side.drop))
