"""Finds the shape of a maximum from values alone, and names the coordinates that lack one."""

import math

import numpy as np

from smcrun.analysis.profile_likelihood import ProfileEnd, ProfileLikelihood
from smcrun.problems.common.peak import Flag, Peak
from smcrun.support.arrays import Floats

# The axes of an ordinary peak settle in a few passes; any other is left to the profiles.
_PASSES = 6
# Walks begin again from a higher point only this often, since a slope may rise without end.
_RETRIES = 8
# At half the distance a parabola has a quarter of the drop. These are for powers of 2.4 and 1.6.
_FLAT_TOP, _KINK = 0.19, 0.33
# Sides whose curvatures differ by more than this factor belong to different parabolas.
_LOPSIDED = 1.25


def quadratic_peak(likelihood: ProfileLikelihood, moving: list[int]) -> Peak | None:
    """The peak from second differences, or None where it is plainly not an ordinary one."""
    none = np.empty((0, len(likelihood.centre)))
    sides = [likelihood.walk(index, 1, _first_length(likelihood, index), none) for index in moving]
    if any(side.end != "falls" for side in sides):
        return None
    steps = np.array([side.offset for side in sides])
    # Each pass is along the axes of the last, so a narrow ridge comes out as exactly as a ball.
    for passes in range(_PASSES):
        slopes, hessian = likelihood.differences(0 * likelihood.centre, 0.0, steps)
        if not np.isfinite(hessian).all():
            return None
        curvatures, directions = np.linalg.eigh(hessian)
        if curvatures[0] <= 1e-9 * curvatures[-1]:
            return None
        axes = steps.T @ directions / np.sqrt(curvatures)
        steps = axes.T * math.sqrt(2 * likelihood.depth)
        to_top = -(slopes @ directions) / np.sqrt(curvatures)
        # On a slope that only levels off, the curvature never settles from one pass to the next.
        is_settled = np.allclose(curvatures, 2 * likelihood.depth, rtol=0.2, atol=0)
        if passes and is_settled and to_top @ to_top < 1e-3:
            return Peak(likelihood.centre + axes @ to_top, axes)
        likelihood.drops(np.outer([1, 0.5, 0.1], axes @ to_top))
        if not likelihood.recentre() and passes > 1:
            break
    return None


def profiled_peak(likelihood: ProfileLikelihood, moving: list[int]) -> Peak:
    """The peak, built up one coordinate at a time from its profile likelihood.

    A coordinate whose profile is a parabola adds an axis, and any other is held where it is.
    Holding one coordinate of a level ridge leaves the curvature right for all that are off it.
    """
    steps = np.empty((0, len(likelihood.centre)))
    flags: dict[int, Flag] = {}
    intervals: dict[int, tuple[float, float]] = {}
    rough: dict[int, float] = {}
    alone = {}
    for index in moving:
        alone[index] = sides = _settled_sides(likelihood, index, steps, None)
        # A jump is the fault of this coordinate alone, however the others would answer it.
        if any(side.end == "jumps" for side in sides):
            flags[index], intervals[index] = "step", _level_interval(likelihood, index, sides)
    redundant = 0
    smooth = [at for at in moving if at not in flags]
    # Those at a limit come last, so that a ridge that merely ends at a bound is seen as a ridge.
    for index in sorted(smooth, key=lambda at: any(side.end == "limit" for side in alone[at])):
        down, up = sides = _settled_sides(likelihood, index, steps, alone[index])
        flag = _verdict(likelihood, sides, steps, index)
        if flag is None:
            step = (up.offset - down.offset) * math.sqrt(likelihood.depth)
            steps = np.vstack([steps, step / (math.sqrt(up.drop) + math.sqrt(down.drop))])
            continue
        is_ridge = flag in ("not_identified", "at_infinity")
        carried = [*down.carried, *up.carried] if is_ridge else []
        if down.end == up.end == "falls" and not carried:
            rough[index] = float(up.offset[index] - down.offset[index])
        elif flag == "not_identified":
            redundant += 1
        flags = dict.fromkeys([index, *carried], flag) | flags
    if _runs_outward(likelihood, [at for at, flag in flags.items() if flag == "not_identified"]):
        flags = {at: "at_infinity" if one == "not_identified" else one for at, one in flags.items()}
        redundant = 0
    axes = steps.T / math.sqrt(2 * likelihood.depth)
    return Peak(likelihood.centre, axes, flags, intervals, redundant, rough)


def _level_interval(
    likelihood: ProfileLikelihood, index: int, sides: list[ProfileEnd]
) -> tuple[float, float]:
    """A side that slopes from the top has no level stretch, and an endless one has no end."""
    ends, none = [], np.empty((0, len(likelihood.centre)))
    for side, bound in zip(sides, likelihood.box[:, index], strict=True):
        is_sloping = side.end == "falls" and likelihood.halfway(side, none) > _FLAT_TOP
        place = likelihood.centre[index] + (0 if is_sloping else side.offset[index])
        ends.append(float(bound if side.end == "endless" else place))
    return ends[0], ends[1]


def _runs_outward(likelihood: ProfileLikelihood, level: list[int]) -> bool:
    """Whether these lose nothing by growing in proportion but do by shrinking, as the
    coefficients of a perfect classifier do."""
    if len(level) < 2:
        return False
    points = np.tile(likelihood.centre, (3, 1))
    points[:, level] *= np.array([[2], [31], [1e-12]])
    *outward, inward = likelihood.top - likelihood.function(points)
    return bool(max(outward) < likelihood.depth < inward)


def _first_length(likelihood: ProfileLikelihood, index: int) -> float:
    return 1e-5 * float(abs(likelihood.centre[index]) or likelihood.sizes[index])


def _settled_sides(
    likelihood: ProfileLikelihood, index: int, steps: Floats, before: list[ProfileEnd] | None
) -> list[ProfileEnd]:
    """Both walks, repeated from any higher point that they meet."""
    for _ in range(_RETRIES):
        likelihood.recentre()
        sides = _sides(likelihood, index, steps, before)
        if not likelihood.recentre():
            break
    return sides


def _sides(
    likelihood: ProfileLikelihood, index: int, steps: Floats, before: list[ProfileEnd] | None
) -> list[ProfileEnd]:
    falls = [abs(side.offset[index]) for side in before or [] if side.end == "falls"]
    length = min(falls, default=_first_length(likelihood, index))
    down, up = (likelihood.walk(index, sign, length, steps) for sign in (-1, 1))
    if down.end == up.end == "falls":
        # Trying the top of the parabola through both sides mends a centre that is slightly off.
        low, high = math.sqrt(down.drop), math.sqrt(up.drop)
        likelihood.drops(((high * down.offset + low * up.offset) / (low + high))[None, :])
    return [down, up]


def _verdict(
    likelihood: ProfileLikelihood, sides: list[ProfileEnd], steps: Floats, index: int
) -> Flag | None:
    ends = sorted(side.end for side in sides)
    if ends == ["endless", "falls"]:
        return "at_infinity"
    if not any(side.offset[index] for side in sides):
        return "on_bound"
    if ends == ["falls", "limit"]:
        falling = next(side for side in sides if side.end == "falls")
        # A strong correlation also moves the others, but then the fall begins at once.
        is_ridge = (
            any(side.carried for side in sides) and likelihood.halfway(falling, steps) < _FLAT_TOP
        )
        return "not_identified" if is_ridge else "on_bound"
    if ends != ["falls", "falls"]:
        return "not_identified"
    shares = [likelihood.halfway(side, steps) for side in sides]
    if min(shares) < _FLAT_TOP:
        return "not_identified"
    if max(shares) > _KINK:
        return "not_smooth"
    # Second differences, which a centre that is slightly off does not change.
    down, up = (side.drop * (1 - 2 * share) for side, share in zip(sides, shares, strict=True))
    ratio = down / up * (sides[1].offset[index] / sides[0].offset[index]) ** 2
    return None if 1 / _LOPSIDED < ratio < _LOPSIDED else "not_smooth"
