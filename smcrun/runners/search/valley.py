"""Narrow curved valleys along which a parameter crosses many orders of magnitude.

In `a*exp(b*year)`, `a` falls by a factor of 500 million as `b` rises by 0.01. No step of a fixed
size follows that, but in the logarithm of `a` the valley is straight.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from smcrun.engine.gate import walled
from smcrun.inputs.arrays import Array, Floats
from smcrun.runners.search.local import Local

# A coordinate this many times smaller or larger than its first range is out of that scale.
_OUT_OF_SCALE = 100.0
# One that a polish has changed by this factor is on its way there.
_TRAVELLED = 10.0
# Halving or doubling it must cost this share of the height, to be told from rounding.
_LEAST_COST = 1e-6
# Doubling a factor costs a few times what half of that way does; in an exponent, far more.
_EXPONENTIAL = 30.0
# Beyond these, the parameter or the term that it multiplies is about to overflow.
_SMALLEST, _LARGEST = 1e-300, 1e300


class Valley(NamedTuple):
    """`axes` marks the coordinates that are out of scale and whose order of magnitude matters.

    `factors` are those among them that multiply a term, and are not in its exponent.
    """

    axes: Array
    factors: Array


def valley_at(local: Local, start: Floats) -> Valley:
    """At the best point, to which a polish has come from `start`."""
    point, space = local.point, local.space
    size = np.abs(point)
    is_far = _differ(size, local.width, _OUT_OF_SCALE) | _differ(size, np.abs(start), _TRAVELLED)
    axes = is_far & local.real & ~space.is_log & (size > 0)
    factors = np.zeros_like(axes)
    gate = partial(local.problem.gate(local.job, local.problem.heights), rng=local.rng)

    def drops(axis: int, factor: float) -> tuple[Floats, Array]:
        probes = np.array([point, point])
        probes[:, axis] *= [1 / factor, factor]
        return local.height - walled(gate, probes), space.feasible(probes)

    for axis in np.flatnonzero(axes):
        far, is_allowed = drops(axis, 2.0)
        axes[axis] = (far > _LEAST_COST * abs(local.height)).all() and is_allowed.any()
        if axes[axis]:
            near = np.abs(drops(axis, np.sqrt(2))[0])
            factors[axis] = (far < _EXPONENTIAL * near)[is_allowed].all()
    return Valley(axes, factors)


def is_representable(numbers: Floats) -> Array:
    """Where false, a valley has left the range of floating point before its floor."""
    return (np.abs(numbers) > _SMALLEST) & (np.abs(numbers) < _LARGEST)


def _differ(sizes: Floats, others: Floats, factor: float) -> Array:
    return (sizes > factor * others) | (factor * sizes < others)
