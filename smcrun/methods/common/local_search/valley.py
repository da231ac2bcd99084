"""Narrow curved valleys along which a parameter crosses many orders of magnitude.

In `a*exp(b*year)`, `a` falls by a factor of 500 million as `b` rises by 0.01. No step of a fixed
size follows that, but in the logarithm of `a` the valley is straight.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from smcrun.execution.evaluator import failures_as_impossible
from smcrun.methods.common.local_search.local_problem import LocalProblem
from smcrun.support.arrays import Array, Floats

# A coordinate this many times smaller or larger than its first range is out of that scale.
_OUT_OF_SCALE = 100.0
# One that a polish has changed by this factor is on its way there.
_TRAVELLED = 10.0
# Halving or doubling it must cost this share of the height, to be told from rounding.
_LEAST_COST = 1e-6
# Doubling a factor costs a few times what half of that way does; in an exponent, far more.
_BEYOND_PARABOLA, _EXPONENTIAL = 8.0, 30.0
# Up to these dimensions, Newton's method costs little beside one search, and beside a whole run.
CHEAP_IN_SEARCH, CHEAP_IN_RUN = 3, 6
# Costs of halving and of doubling within this ratio count as equal.
_SYMMETRIC = 1.3
# Beyond these, the parameter or the term that it multiplies is about to overflow.
_SMALLEST, _LARGEST = 1e-300, 1e300


class Valley(NamedTuple):
    """`axes` marks the coordinates that are out of scale and whose order of magnitude matters.

    `factors` are those among them that multiply a term, and are not in its exponent.
    """

    axes: Array
    factors: Array


def valley_at(local: LocalProblem, start: Floats, cheap: int = CHEAP_IN_SEARCH) -> Valley:
    """At the best point, to which a polish has come from `start`.

    In more than `cheap` dimensions, the valley must also show that it is curved.
    """
    point, space = local.point, local.space
    size = np.abs(point)
    is_far = _differ(size, local.width, _OUT_OF_SCALE) | _differ(size, np.abs(start), _TRAVELLED)
    axes = is_far & local.real & ~space.is_log & (size > 0)
    none = np.zeros_like(axes)
    evaluator = partial(local.problem.evaluator(local.job, local.problem.heights), rng=local.rng)

    @cache
    def drops(axis: int, factor: float) -> Floats:
        """From dividing and from multiplying the coordinate; NaN where that is not allowed."""
        probes = np.array([point, point])
        probes[:, axis] *= [1 / factor, factor]
        return np.where(
            space.feasible(probes), local.height - failures_as_impossible(evaluator, probes), np.nan
        )

    def is_in_exponent(axis: int, ratio: float = _BEYOND_PARABOLA) -> bool:
        far, near = drops(axis, 2.0), np.abs(drops(axis, np.sqrt(2)))
        return bool(((far >= ratio * near) & (far > least)).any())

    least, factors = _LEAST_COST * abs(local.height), none.copy()
    is_curved = bool(local.real.sum() <= cheap)
    for axis in np.flatnonzero(axes).tolist():
        far = drops(axis, 2.0)
        axes[axis] = not ((far <= least).any() or np.isnan(far).all())
        if axes[axis]:
            factors[axis] = not is_in_exponent(axis, _EXPONENTIAL)
            # Under a logarithm, halving and doubling cost the same; in a parabola, 1 to 4.
            is_curved |= bool(far.max() < _SYMMETRIC * far.min())
    # A coordinate that merely happens to be small is not worth the cost of following it.
    is_curved |= bool((axes & _differ(size, local.width, _OUT_OF_SCALE**3)).any())
    others = np.flatnonzero(local.real & ~space.is_log & ~factors).tolist()
    if axes.any() and (is_curved or any(map(is_in_exponent, others))):
        return Valley(axes, factors)
    return Valley(none, none)


def is_representable(numbers: Floats) -> Array:
    """Where false, a valley has left the range of floating point before its floor."""
    return (np.abs(numbers) > _SMALLEST) & (np.abs(numbers) < _LARGEST)


def _differ(sizes: Floats, others: Floats, factor: float) -> Array:
    return (sizes > factor * others) | (factor * sizes < others)
