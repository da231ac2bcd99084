"""The last digits of an optimum, by local methods, and a test of whether they were reached."""

import contextlib
import warnings
from dataclasses import replace

import numpy as np

from smcrun.methods.common.local_search.constrained import ConstrainedPolish
from smcrun.methods.common.local_search.least_squares import BRIEF, LONG, least_squares, project
from smcrun.methods.common.local_search.local_problem import LocalProblem, LocalSearchEnded
from smcrun.methods.common.local_search.newton import newton
from smcrun.methods.common.local_search.quasi_newton import quasi_newton
from smcrun.methods.common.local_search.valley import CHEAP_IN_SEARCH, valley_at
from smcrun.support.arrays import Floats
from smcrun.support.finite_differences import ROUNDING, straddling

_PASSES = 3
_MOST_MOVES = 200
_SMOOTH_REACH = 1e-4
_VALLEY_ROUNDS = 12
_MANY = 12
# As a share of the height, the gain to expect after a first pass.
_NEAR_TOP = 1e-3
# A round that gains less than this share of the height is not followed by another.
_LEAST_GAIN = 1e-8
# As shares of a sum of squares: a lead that is none, and a lag that no other method would make up.
_SAME_HEIGHT, _FAR_BEHIND = 1e-11, 0.01


def polish(local: LocalProblem, gap: float, reach: float) -> bool:
    """`gap` is the gain to expect. Says whether the point is now a local optimum that is smooth
    out to `reach` times the scale, so that a closer search would add nothing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _descend_whole_numbers(local)
        is_top = _polish_reals(local, gap, reach)
        for _ in range(_PASSES):
            if not (local.real.any() and _descend_whole_numbers(local)):
                break
            is_top = _polish_reals(local, gap, reach)
    return is_top


def follow_valley(
    local: LocalProblem, start: Floats, gap: float, cheap: int = CHEAP_IN_SEARCH
) -> bool:
    """If the best point is in a valley, polish in the logarithms of its factors, which may change
    on the way. Says whether that ended at a floor."""
    is_floor = False
    for _ in range(_VALLEY_ROUNDS):
        valley, before = valley_at(local, start, cheap), local.height
        if not valley.axes.any():
            break
        # Such a valley starts far below the record, and falls slowly for most of its length.
        logged = tuple(np.flatnonzero(valley.factors).tolist())
        straight = replace(local, logged=logged, record=-np.inf, structure=None)
        with warnings.catch_warnings(), contextlib.suppress(LocalSearchEnded):
            warnings.simplefilter("ignore")
            is_floor = _descend_valley(straight, gap)
        least = max(_LEAST_GAIN * abs(before), (local.record - local.height) / _VALLEY_ROUNDS)
        if is_floor or local.height - before <= least:
            break
    return is_floor


def _descend_valley(local: LocalProblem, gap: float) -> bool:
    if local.space.is_constrained:
        return _quasi_newton_passes(local, gap, _SMOOTH_REACH)
    if local.problem.least_squares:
        least_squares(local, BRIEF)
    return newton(local)


def _polish_reals(local: LocalProblem, gap: float, reach: float) -> bool:
    if not local.real.any():
        return False
    start = local.point
    if local.problem.least_squares and not local.space.is_constrained:
        is_projected = project(local)
        lead = (local.height - local.record) / (abs(local.height) or 1.0)
        if is_projected and lead < -_FAR_BEHIND:
            return _is_smooth_top(local, min(reach, 1e-3))
        if not local.is_brief and follow_valley(local, start, gap):
            return True
        # Only a new record needs its last digits, which are dear where parameters are many.
        is_known = is_projected and local.height - local.record <= _SAME_HEIGHT * abs(local.height)
        if is_known and _is_smooth_top(local, min(reach, 1e-3)):
            return True
        if _fitted(local, gap) or _is_smooth_top(local, min(reach, 1e-3)):
            return True
    is_top = _quasi_newton_passes(local, gap, reach)
    # Among many parameters, some always look like a valley's. The examination tries the best point.
    if local.is_brief or (is_top and len(local.scale) > _MANY):
        return is_top
    return follow_valley(local, start, gap) or is_top


def _fitted(local: LocalProblem, gap: float) -> bool:
    """Says whether that led to the floor of a valley."""
    if local.is_brief:
        least_squares(local, BRIEF // 4)
        return False
    for trials in (BRIEF, LONG):
        start, is_done = local.point, least_squares(local, trials)
        if follow_valley(local, start, gap):
            return True
        if is_done:
            break
    return False


def _quasi_newton_passes(local: LocalProblem, gap: float, reach: float) -> bool:
    for number in range(1 if local.is_brief else _PASSES):
        before = local.height
        with contextlib.suppress(LocalSearchEnded):
            if local.space.is_constrained:
                ConstrainedPolish(local, gap, not number).run()
            else:
                quasi_newton(local, gap, not number)
        if local.most_steps or (local.is_brief and local.height < local.record - 1e-6 * gap):
            break
        if _is_smooth_top(local, reach):
            return True
        gain = local.height - before
        # With exact slopes a fresh start costs little, and forgets the curvature of a far place.
        is_cheap = local.problem.exact and not local.space.is_constrained
        least = _LEAST_GAIN * abs(local.height) if is_cheap else 0.1 * gap
        if gain <= max(least, local.record - local.height):
            break
        gap = min(gain, _NEAR_TOP * abs(local.height) or gain) if is_cheap else gain
    return False


def _descend_whole_numbers(local: LocalProblem) -> bool:
    """Move integers and choices one at a time while that helps; says whether any moved."""
    space, start = local.space, local.height
    axes = np.flatnonzero(space.is_discrete)
    for _ in range(_MOST_MOVES if len(axes) else 0):
        before, numbers = local.height, space.numbers(local.point[None, :])
        for axis in axes:
            steps = np.array([1, 2, 3, 8, 32, 256, 4096])
            nearby = np.repeat(numbers, 2 * len(steps), axis=0)
            nearby[:, space.free[axis]] += np.concatenate([steps, -steps])
            points = np.tile(local.point, (len(nearby), 1))
            points[:, axis] = space.points(nearby)[:, axis]
            local.evaluator(points, local.rng)
        if local.height == before:
            break
    return local.height > start


def _is_smooth_top(local: LocalProblem, reach: float) -> bool:
    """Along each free axis the cost is a parabola, whose lowest point is the best point."""
    centre, height = local.best, local.height
    steps = np.maximum(reach * local.scale, 1e4 * np.spacing(np.abs(centre)))
    free = (centre - 2 * steps >= local.low) & (centre + 2 * steps <= local.high)
    reals = [straddling(centre, k * steps, local.low, local.high)[0] for k in (1, 2)]
    rises = height - local.evaluator(local.whole(np.vstack(reals)), local.rng).reshape(2, 2, -1)
    noise = 100 * ROUNDING * abs(height)
    near, far = rises.sum(axis=1)
    is_parabola = np.abs(far - 4 * near) <= 0.3 * near + noise
    is_lowest = (rises >= -noise).all()
    return bool(is_lowest and is_parabola[free].all() and np.isfinite(far).all() and far.any())
