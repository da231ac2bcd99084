"""Damped Gauss-Newton steps (Levenberg 1944) for several points at once.

The linear coordinates are not damped, and are solved for again after each step (Kaufman 1975),
which straightens the long curved valleys that they cause.
"""

import numpy as np

from smcrun.methods.common.local_search.normal_equations import Differences, bounded_solution
from smcrun.methods.common.local_search.variable_projection import Projection
from smcrun.support.arrays import Array, Floats

_STEP = 1e-7
# The damping's factors after a gain and after a loss, and the value at which the descent ends.
_EASING, _STIFFENING, _MOST_DAMPING = 0.15, 10.0, 1e7
# A point is given up if so many steps like its last would leave it behind the best.
_HORIZON = 30
_STEPS_OF_GRACE = 6


def descended(
    fit: Projection, points: Floats, axes: Array, steps: int, tolerance: float, rival: float
) -> Floats:
    """The points after at most so many steps along `axes`, or as many as the job can afford.

    One stops when it gains less than the share `tolerance` of its sum of squares, or has no chance
    against the others and the sum of squares `rival`.
    """
    space, differences = fit.problem.space, Differences(fit.structure, axes)
    low, high, width = space.low[axes], space.high[axes], fit.width[axes]
    is_closed = np.isfinite(high - low) | space.is_log[axes]
    is_damped = ~np.isin(axes, fit.structure.linear)
    points, size = points.copy(), len(axes)
    costs = fit.sums_of_squares(points)
    damping, is_new = np.full(len(points), 0.3), np.ones(len(points), dtype=bool)
    gram = np.empty((len(points), size, size))
    moments, units = np.empty((2, len(points), size))
    going = np.flatnonzero(np.isfinite(costs))
    each = len(differences.sets) + fit.cost + 2
    for step in range(steps):
        if not len(going) or fit.evaluator.job.remaining < len(going) * each + len(points):
            break
        fresh = going[is_new[going]]
        for start in range(0, len(fresh), differences.chunk):
            at = fresh[start : start + differences.chunk]
            here = points[at][:, axes]
            lengths = _STEP * np.where(here == 0, width, np.abs(here) + 1e-4 * width * is_closed)
            lengths = np.where(here + lengths <= high, lengths, -lengths)
            gram[at], moments[at], units[at] = differences.equations(
                fit.residuals, points[at], lengths
            )
        trials, before = points[going], costs[going]
        here = trials[:, axes]
        # Where nothing gives a coordinate a scale, a large step is one that doubles it.
        reach = np.where(is_closed | (here == 0), width / 4, np.abs(here))
        stiffness = np.sqrt(damping[going] * before)[:, None] / reach * is_damped
        moves = bounded_solution(
            gram[going], moments[going], units[going], low - here, high - here, stiffness
        )
        trials[:, axes] = np.minimum(np.maximum(here + np.nan_to_num(moves), low), high)
        trials = fit.solved(trials)
        after = fit.sums_of_squares(trials)
        gains = before - after
        is_new[going] = is_better = gains > 0
        points[going[is_better]] = trials[is_better]
        costs[going[is_better]] = after[is_better]
        damping[going] *= np.where(is_better, _EASING, _STIFFENING)
        is_done = (np.abs(gains) <= tolerance * before) | (damping[going] > _MOST_DAMPING)
        if step >= _STEPS_OF_GRACE:
            is_done |= is_better & (costs[going] - _HORIZON * gains > min(costs.min(), rival))
        going = going[~is_done]
    return points
