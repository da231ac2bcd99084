"""Finds the shape of a maximum from values alone, and names the coordinates that lack one."""

import math

import numpy as np

from smcrun.analysis.profiles import Side, Terrain
from smcrun.inputs.arrays import Floats
from smcrun.problems.peak import Flag, Peak

_PASSES = 6
_RETRIES = 8
_SMOOTH_ORDERS = (1.6, 2.4)
# A level walk carries a coordinate along if it moves it by this many of its own steps.
_CARRIED = 10


def quadratic_peak(terrain: Terrain, moving: list[int]) -> Peak | None:
    """The peak from second differences, or None where it is plainly not an ordinary one."""
    none = np.empty((0, len(terrain.centre)))
    sides = [terrain.walk(index, 1, _first_length(terrain, index), none) for index in moving]
    if any(side.end != "falls" for side in sides):
        return None
    steps = np.array([side.offset for side in sides])
    # Each pass is along the axes of the last, so a narrow ridge comes out as exactly as a ball.
    for passes in range(_PASSES):
        slopes, bends = _differences(terrain, steps)
        if not np.isfinite(bends).all():
            return None
        curvatures, directions = np.linalg.eigh(bends)
        if curvatures[0] <= 1e-9 * curvatures[-1]:
            return None
        axes = steps.T @ directions / np.sqrt(curvatures)
        steps = axes.T * math.sqrt(2 * terrain.depth)
        to_top = -(slopes @ directions) / np.sqrt(curvatures)
        # On a slope that only levels off, the curvature never settles from one pass to the next.
        is_settled = np.allclose(curvatures, 2 * terrain.depth, rtol=0.2, atol=0)
        if passes and is_settled and to_top @ to_top < 1e-3:
            return Peak(terrain.centre + axes @ to_top, axes)
        terrain.drops(np.outer([1, 0.5, 0.1], axes @ to_top))
        if not terrain.recentre() and passes > 1:
            break
    return None


def _differences(terrain: Terrain, steps: Floats) -> tuple[Floats, Floats]:
    ahead, behind = terrain.drops(np.vstack([steps, -steps])).reshape(2, -1)
    own = ahead + behind
    bends = np.diag(own)
    with np.errstate(invalid="ignore"):
        for index in range(1, len(steps)):
            pairs = steps[index] + steps[:index]
            both = terrain.drops(np.vstack([pairs, -pairs])).reshape(2, -1).sum(axis=0)
            bends[index, :index] = bends[:index, index] = (both - own[index] - own[:index]) / 2
        return (ahead - behind) / 2, bends


def surveyed_peak(terrain: Terrain, moving: list[int]) -> Peak:
    """The peak, built up one coordinate at a time from its profile likelihood.

    A coordinate whose profile is a parabola adds an axis, and any other is held where it is.
    Holding one coordinate of a level ridge leaves the curvature right for all that are off it.
    """
    steps = np.empty((0, len(terrain.centre)))
    alone = {index: _sides(terrain, index, steps, None) for index in moving}
    flags: dict[int, Flag] = {}
    # Those at a wall come last, so that a ridge that merely ends at a bound is seen as a ridge.
    for index in sorted(moving, key=lambda at: any(side.end == "wall" for side in alone[at])):
        for _ in range(_RETRIES):
            terrain.recentre()
            sides = _sides(terrain, index, steps, alone[index])
            if not terrain.recentre():
                break
        flag = _verdict(terrain, sides, steps, index)
        if flag is None:
            down, up = sides
            step = (up.offset - down.offset) * math.sqrt(terrain.depth)
            steps = np.vstack([steps, step / (math.sqrt(up.drop) + math.sqrt(down.drop))])
            continue
        own = np.linalg.norm(steps, axis=0)
        travel = np.abs([side.offset for side in sides]).max(axis=0)
        carried = np.flatnonzero((own > 0) & (travel > _CARRIED * own)).tolist()
        if carried and flag == "on_bound":
            flag = "not_identified"
        flags = dict.fromkeys([index, *carried], flag) | flags
    if _runs_outward(terrain, [at for at, flag in flags.items() if flag == "not_identified"]):
        flags = {at: "at_infinity" if one == "not_identified" else one for at, one in flags.items()}
    return Peak(terrain.centre, steps.T / math.sqrt(2 * terrain.depth), flags)


def _runs_outward(terrain: Terrain, level: list[int]) -> bool:
    """Whether these lose nothing by growing in proportion but do by shrinking, as the
    coefficients of a perfect classifier do."""
    if len(level) < 2:
        return False
    ray = np.zeros(len(terrain.centre))
    ray[level] = terrain.centre[level]
    *outward, inward = terrain.drops(np.outer([1, 30, -1 + 1e-12], ray))
    return bool(max(outward) < terrain.depth < inward)


def _first_length(terrain: Terrain, index: int) -> float:
    return 1e-5 * float(abs(terrain.centre[index]) or terrain.sizes[index])


def _sides(terrain: Terrain, index: int, steps: Floats, before: list[Side] | None) -> list[Side]:
    falls = [abs(side.offset[index]) for side in before or [] if side.end == "falls"]
    length = min(falls, default=_first_length(terrain, index))
    down, up = (terrain.walk(index, sign, length, steps) for sign in (-1, 1))
    if down.end == up.end == "falls":
        # Trying the top of the parabola through both sides mends a centre that is slightly off.
        low, high = math.sqrt(down.drop), math.sqrt(up.drop)
        terrain.drops(((high * down.offset + low * up.offset) / (low + high))[None, :])
    return [down, up]


def _verdict(terrain: Terrain, sides: list[Side], steps: Floats, index: int) -> Flag | None:
    ends = sorted(side.end for side in sides)
    if ends == ["endless", "falls"]:
        return "at_infinity"
    if ends == ["falls", "wall"] or not any(side.offset[index] for side in sides):
        return "on_bound"
    if ends != ["falls", "falls"]:
        return "not_identified"
    orders = [terrain.order(side, steps) for side in sides]
    if max(orders) > _SMOOTH_ORDERS[1]:
        return "not_identified"
    return "not_smooth" if min(orders) < _SMOOTH_ORDERS[0] else None
