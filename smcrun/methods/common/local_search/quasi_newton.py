"""The polish of a general objective within bounds: BFGS (Nocedal and Wright 2006, chapter 6).

A gradient by differences costs an evaluation for each coordinate, and a trial along a line only
one. So each line is searched more closely than SciPy's methods do, which saves whole iterations.
"""

import numpy as np

from smcrun.methods.common.local_search.local_problem import LocalProblem, LocalSearchEnded
from smcrun.methods.common.local_search.slopes import Slopes
from smcrun.support.arrays import Floats
from smcrun.support.finite_differences import ROUNDING

_MOST_TRIALS = 12
# A trial is close enough if the parabola's lowest point is within this factor of it.
_CLOSE = 1.3
# The next trial is at most this many times further, or nearer.
_FURTHER, _NEARER = 8.0, 100.0
# No first trial moves a coordinate by more than its scale, or than this multiple of the last step.
_LONGEST = 10.0


def quasi_newton(local: LocalProblem, gap: float, is_first: bool) -> None:
    """`gap` is the gain to expect from a step of one scale. Only a polish that `is_first` at its
    point uses forward differences, or a gradient of the user's, since either may mislead."""
    slopes = Slopes(local, is_first)
    place, cost, scale = local.best, -local.height, local.scale
    gap = max(gap, 1e6 * ROUNDING * abs(cost), 1e-300)
    # In units of the scale and of the gap.
    inverse, gradient = np.eye(len(place)), slopes.at(place, cost) * scale / gap
    heights, longest = [-cost], 1.0
    for _ in range(local.most_steps or 100 + 20 * len(place)):
        direction = _direction(local, place, gradient, inverse)
        least = 2 * ROUNDING * abs(cost) + 1e-24 * gap
        promise = -gap * float(gradient @ direction)
        end, reached = place, cost
        if promise > least:
            share = min(1.0, longest / np.abs(direction).max())
            end, reached = _along(local, place, cost, share * scale * direction, share * promise)
        if not cost - reached > least:
            if slopes.is_precise:
                return
            gradient = slopes.at(end, reached, is_central=True) * scale / gap
            place, cost = end, reached
            continue
        heights.append(-reached)
        local.stop_if_behind(heights)
        step, before = (end - place) / scale, gradient
        # A gain far below its promise suggests that forward differences no longer suffice.
        is_in_doubt = cost - reached < 1e-3 * promise * (np.abs(step).max() < 1e-4)
        place, cost, longest = end, reached, max(_LONGEST * np.abs(step).max(), 1e-3)
        gradient = slopes.at(place, cost, is_in_doubt) * scale / gap
        stretch = np.abs(step).max() / np.abs(direction).max()
        inverse = _updated(inverse, step, gradient - before, stretch)


def _direction(local: LocalProblem, place: Floats, gradient: Floats, inverse: Floats) -> Floats:
    """The Newton step, with any coordinate held that it would take beyond a bound."""
    at_low, at_high = place <= local.low, place >= local.high
    held = (at_low & (gradient >= 0)) | (at_high & (gradient <= 0))
    free = -inverse @ np.where(held, 0.0, gradient)
    if not np.isfinite(free).all():
        raise LocalSearchEnded
    while True:
        direction = free
        if held.any():
            forces = np.linalg.lstsq(inverse[np.ix_(held, held)], free[held], rcond=None)[0]
            direction = np.where(held, 0.0, free - inverse[:, held] @ forces)
        if not (outward := (at_low & (direction < 0)) | (at_high & (direction > 0))).any():
            return direction
        held |= outward


def _along(
    local: LocalProblem, place: Floats, cost: float, step: Floats, fall: float
) -> tuple[Floats, float]:
    """The best point on a line, and its cost. `fall` is the gain that the slope gives to `step`."""
    best, least, share = place, cost, 1.0
    with np.errstate(divide="ignore", invalid="ignore"):
        # The line bends at the first bound, beyond which the slope says little.
        bend = np.nanmin(np.abs((np.where(step > 0, local.high, local.low) - place) / step))
    for _ in range(_MOST_TRIALS):
        trial = np.minimum(np.maximum(place + share * step, local.low), local.high)
        if (trial == best).all():
            break
        found, had_gain = float(local.costs(trial[None, :])[0]), least < cost
        is_gain = found < least
        if is_gain:
            best, least = trial, found
        excess = found - cost + share * fall
        factor = share * fall / (2 * excess) if excess > 0 else _FURTHER
        if (had_gain and not (is_gain and factor > 2)) or (
            is_gain and 1 / _CLOSE < factor < _CLOSE
        ):
            break
        factor = min(max(factor, 1 / _NEARER), _FURTHER) if found < np.inf else 0.25
        if not is_gain and share > 1.001 * bend > share * factor:
            share = 1.0001 * bend
        else:
            share *= factor
    return best, least


def _updated(inverse: Floats, step: Floats, change: Floats, stretch: float) -> Floats:
    """Where the line showed no curvature, later steps grow by its `stretch`."""
    curvature = float(step @ change)
    if not curvature > 1e-12 * np.sqrt((step @ step) * (change @ change)):
        return inverse * max(stretch, 1.0)
    image = inverse @ change / curvature
    half = np.outer((1 / curvature + image @ change / curvature) / 2 * step - image, step)
    return inverse + half + half.T
