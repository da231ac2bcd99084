"""Walks away from a maximum along one coordinate, with other coordinates maximised out.

Following a profile by continuation is as in Bates and Watts (1988, chapter 6).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from smcrun.support.arrays import Floats
from smcrun.support.finite_differences import both_sides, hessian_from

LogLikelihood = Callable[[Floats], Floats]  # minus infinity where a point is not allowed

# Caps on loops that end sooner on any smooth likelihood.
_WALK_STEPS = 60
# A walk ends when it has bracketed a fall to this share of its length. A ridge that comes in from
# far out falls only at the very end.
_BRACKET, _RIDGE_BRACKET = 1e-3, 1e-7
_REFITS = 4
# A change is real only if it is this many times the rounding errors.
CLEARANCE = 30
_NEWTON_STEPS = 12
_FRACTIONS = np.array([[1.0], [0.5], [0.2], [0.05]])
# How far, in units of a coordinate's size, a level walk goes before it counts as endless.
_REACH = 1e3
# Relative nudges: wide enough to round differently, and too narrow to feel a real curvature.
# The second is a share of the distance walked, since far out a formula rounds more coarsely.
_NUDGE, _FAR_NUDGE = 1e-12, 1e-6
# A fall is a jump if it happens within this share of the coordinate's size.
_JUMP_WIDTH = 1e-11
# More halvings than a floating-point number has bits.
_BISECTIONS = 60
# A level walk carries a coordinate along if it moves it by this many of its own steps.
_CARRIED = 10


@dataclass(frozen=True)
class ProfileEnd:
    """How a walk ended. `offset` is where it fell, or else the last place where it was level.

    `carried` are the other coordinates that had to move far for it to stay level.
    """

    end: Literal["falls", "jumps", "limit", "endless"]
    offset: Floats
    drop: float
    carried: tuple[int, ...] = ()


class ProfileLikelihood:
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
        best, gain = points[values.argmax()], values.max() - self._best[1]
        # Gains within rounding are ignored: they would drag the centre along a level ridge.
        if gain > self.depth / 200 and self.rounding(best) < min(gain, self.depth) / CLEARANCE:
            self._best = (best, float(values.max()))
        return self.top - values

    def rounding(self, point: Floats) -> float:
        """The size of the rounding errors at a point. The median ignores one jump or one edge."""
        least = _NUDGE * np.maximum(np.abs(point), 1e-3 * self.sizes)
        nudges = np.outer(np.arange(-5, 6), least + _FAR_NUDGE * np.abs(point - self.centre))
        wiggles = np.nan_to_num(np.diff(self.function(point + nudges), 3), posinf=0, neginf=0)
        # Those of a steep but smooth function hardly change sign.
        if np.count_nonzero(np.diff(np.sign(wiggles[wiggles != 0]))) < 2:
            return 0.0
        # The median third difference of independent errors is three times their sd.
        return float(np.median(np.abs(wiggles))) / 3

    def recentre(self) -> bool:
        """Moves to a higher point, if the walks have met one."""
        moved = self._best[1] > self.top
        self.centre, self.top = self._best
        return moved

    def differences(self, offset: Floats, drop: float, steps: Floats) -> tuple[Floats, Floats]:
        """The drop's first and second differences along the rows of `steps`."""
        ahead, behind = both_sides(self.drops, offset, steps) - drop
        # A batch for each step, since all the pairs at once would take memory by the cube.
        paired = [
            (both_sides(self.drops, offset, steps[index] + steps[:index]) - drop).sum(axis=0)
            for index in range(1, len(steps))
        ]
        pairs = np.tril_indices(len(steps), -1)
        return (ahead - behind) / 2, hessian_from(ahead + behind, np.hstack([[], *paired]), *pairs)

    def profile(self, offset: Floats, steps: Floats) -> tuple[Floats, float]:
        """The least drop from `offset` along the rows of `steps`, which are nearly conjugate."""
        drop = float(self.drops(offset[None, :])[0])
        for _ in range(_NEWTON_STEPS if len(steps) and math.isfinite(drop) else 0):
            ahead, behind = both_sides(self.drops, offset, steps)
            slopes, second_differences = (ahead - behind) / 2, ahead + behind - 2 * drop
            usable = np.isfinite(second_differences)
            slopes = np.where(usable, slopes, 0)
            moves = -slopes / np.where(
                usable & (second_differences > 0), second_differences, 2 * self.depth
            )
            if -slopes @ moves < 1e-3 * self.depth:
                break
            tried = offset + _FRACTIONS * (moves @ steps)
            found = self.drops(tried)
            if found.min() >= drop:
                break
            offset, drop = tried[found.argmin()], float(found.min())
        return offset, drop

    def walk(self, index: int, sign: int, length: float, steps: Floats) -> ProfileEnd:
        """Seeks the distance at which the profile has fallen by about the depth.

        It follows a curved ridge by continuation: each guess extends the last two level points.
        """
        here, sizes = self.centre[index], np.maximum(np.abs(self.centre), self.sizes)
        size = sizes[index]
        room = abs(self.box[int(sign > 0), index] - here) * (1 - 1e-12)
        limit = min(room, _REACH * size)
        direction = sign * np.eye(len(self.centre))[index]
        level = ProfileEnd("limit", 0 * direction, 0.0)
        fallen: ProfileEnd | None = None
        near, far, gains = 0.0, math.inf, 0
        carried: tuple[int, ...] = ()
        own = np.linalg.norm(steps, axis=0)
        length = min(length, limit)
        for _ in range(_WALK_STEPS):
            is_closed = far < near * (1 + (_RIDGE_BRACKET if carried else _BRACKET))
            if is_closed or length <= 4 * np.spacing(abs(here)) + 1e-30 * size:
                break
            offset, drop = self.profile(level.offset + direction * (length - near), steps)
            is_sound = not (near > 0.01 * size and self._is_rounding(offset, drop))
            if carried and is_sound and self.depth / 2 <= drop <= 2 * self.depth:
                # On a ridge, steps that no longer fit it would also leave such a drop.
                across, is_sound = self._conjugate(offset, drop, steps)
                offset, drop = self.profile(offset, across)
            if is_sound and self.depth / 2 <= drop <= 2 * self.depth:
                return ProfileEnd("falls", offset, drop, carried)
            if is_sound and drop < self.depth:
                direction = (offset - level.offset) / (length - near)
                carried = tuple(sorted({*carried, *_carried(offset, own)}))
                near, level, gains = length, ProfileEnd("limit", offset, drop, carried), gains + 1
                if length >= room:
                    return level
                if length >= limit or (np.abs(offset) > _REACH * sizes).any():
                    return replace(level, end="endless")
                if carried:
                    steps = self._conjugate(offset, drop, steps)[0]
                if near >= far:
                    far, fallen = math.inf, None
            else:
                far, gains = length, 0
                fallen = ProfileEnd("falls", offset, drop, carried) if is_sound else None
            # What looked like a fall from a ridge may only have been a poor guess.
            is_doubted = carried and gains == 2 and far < math.inf
            length = far if is_doubted else min(self._next_length(length, drop, near, far), limit)
        if fallen and not carried and (near > 0 or math.isfinite(fallen.drop)):
            fallen = self._steep_fall(index, level, fallen)
            if math.isfinite(fallen.drop):
                return fallen
        # Far out, a formula's overflow is no real edge. Nor is rounding, or a ridge that was lost.
        is_edge = near == 0 or (fallen and math.isinf(fallen.drop))
        is_endless = near > size if is_edge else room > limit
        return replace(level, end="endless") if is_endless else level

    def _is_rounding(self, offset: Floats, drop: float) -> bool:
        if not self.depth / 2 < abs(drop) < math.inf:
            return False
        return self.rounding(self.centre + offset) > abs(drop) / CLEARANCE

    def _next_length(self, length: float, drop: float, near: float, far: float) -> float:
        if far < math.inf and near > 0:
            return math.sqrt(near) * math.sqrt(far)
        return length * float(np.clip(math.sqrt(self.depth / max(drop, 1e-300)), 1e-2, 30))

    def _conjugate(self, offset: Floats, drop: float, steps: Floats) -> tuple[Floats, bool]:
        """The steps, fitted afresh to the curvature across a ridge, and whether they now fit."""
        for _ in range(_REFITS):
            pairs = both_sides(self.drops, offset, steps) - drop
            if np.allclose(pairs.mean(axis=0), self.depth, rtol=0.2, atol=0):
                return steps, True
            second_differences = self.differences(offset, drop, steps)[1]
            if not np.isfinite(second_differences).all():
                break
            curvatures, directions = np.linalg.eigh(second_differences / (2 * self.depth))
            steps = (directions / np.sqrt(np.maximum(np.abs(curvatures), 1e-4))).T @ steps
        return steps, False

    def _steep_fall(self, index: int, level: ProfileEnd, fallen: ProfileEnd) -> ProfileEnd:
        """Bisects a steep fall. It is a jump if it stays as deep however short its run."""
        for _ in range(_BISECTIONS):
            middle = (level.offset + fallen.offset) / 2
            low, between, high = (
                self.centre[index] + np.array([level.offset, middle, fallen.offset])[:, index]
            )
            if between in (low, high):
                break
            side = ProfileEnd("falls", middle, float(self.drops(middle[None, :])[0]))
            if self.depth / 2 <= side.drop <= 2 * self.depth:
                return side
            level, fallen = (side, fallen) if side.drop < self.depth else (level, side)
        place = self.centre[index] + level.offset[index]
        width = max(abs(fallen.offset[index] - level.offset[index]), np.spacing(abs(middle[index])))
        is_sharp = width < _JUMP_WIDTH * max(abs(place), self.sizes[index])
        return ProfileEnd("jumps", level.offset, fallen.drop) if is_sharp else fallen

    def halfway(self, side: ProfileEnd, steps: Floats) -> float:
        """The share of a side's drop at half its distance: 1/4 at a smooth peak, 1/2 at a kink."""
        return self.profile(side.offset / 2, steps)[1] / side.drop


def _carried(offset: Floats, own: Floats) -> list[int]:
    return np.flatnonzero((own > 0) & (np.abs(offset) > _CARRIED * own)).tolist()
