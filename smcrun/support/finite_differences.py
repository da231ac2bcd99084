"""Finite differences (Nocedal and Wright 2006, section 8.1).

A function here takes a row for each point, and returns a number or a row for each. The caller
chooses the steps, since only it knows the scale. A difference is not divided by its step unless
that is said. The order of the points must stay, because a noisy function draws by position.
"""

from collections.abc import Callable

import numpy as np

from smcrun.support.arrays import Array, Floats

Function = Callable[[Floats], Floats]

# The relative spacing of floating-point numbers.
ROUNDING = 2.0**-52
# A step for the delta method, in standard errors: within it a function is as good as linear.
DELTA_STEP = 1e-4


def forward(function: Function, centre: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """The value at the centre, and the change from there along each row of `steps`."""
    values = function(np.vstack([centre, centre + steps]))
    return values[0], values[1:] - values[0]


def central(function: Function, centre: Floats, steps: Floats) -> Floats:
    """The change across the centre along each row of `steps`: twice the slope times the step."""
    return function(centre + steps) - function(centre - steps)


def both_sides(function: Function, centre: Floats, steps: Floats) -> Floats:
    """A scalar function, in one batch: a row of values ahead of the centre, and one behind it."""
    return function(centre + np.vstack([steps, -steps])).reshape(2, -1)


def around(function: Function, centres: Floats, offsets: Floats) -> Floats:
    """Values by centre and offset, in one batch. The offsets are shared, or given by centre."""
    values = function((centres[:, None, :] + offsets).reshape(-1, centres.shape[1]))
    return values.reshape(len(centres), -1, *values.shape[1:])


def hessian_from(own: Floats, paired: Floats, first: Array, second: Array) -> Floats:
    """The Hessian in units of the steps, from second differences f(x+s) - 2f(x) + f(x-s).

    `own` has those along each step, and `paired` those along the sum of steps `first` and `second`.
    """
    hessian = np.diag(own)
    hessian[first, second] = hessian[second, first] = (paired - own[first] - own[second]) / 2
    return hessian


def gradient_and_hessian(
    function: Function, centre: Floats, steps: Floats
) -> tuple[Floats, Floats]:
    """Of a scalar function, from one batch, in units of the rows of `steps`."""
    count, (first, second) = len(steps), np.triu_indices(len(steps), 1)
    offsets = np.vstack([steps, steps[first] + steps[second]])
    ahead, behind = forward(function, centre, np.vstack([offsets, -offsets]))[1].reshape(2, -1)
    own, paired = np.split(ahead + behind, [count])
    return (ahead - behind)[:count] / 2, hessian_from(own, paired, first, second)


def straddling(centre: Floats, steps: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """A point above the centre along each axis and then one below, and the distance between."""
    above, below = np.minimum(centre + steps, high), np.maximum(centre - steps, low)
    points = np.tile(centre, (2, len(centre), 1))
    np.fill_diagonal(points[0], above)
    np.fill_diagonal(points[1], below)
    return points.reshape(-1, len(centre)), above - below


def jacobian(
    function: Function, centre: Floats, steps: Floats, low: Floats, high: Floats
) -> Floats:
    """Derivatives within bounds: a row for each element of the result, zero where undefined."""
    points, spans = straddling(centre, steps, low, high)
    above, below = function(points).reshape(2, len(centre), -1)
    slopes = (above - below).T / spans
    return np.where(np.isfinite(slopes), slopes, 0.0)
