"""Ascents from scattered points, to find modes that tempering lost.

At a low power a mode's mass goes by its width, so a cloud can abandon a narrow mode that holds
much of the posterior. An ascent finds a mode by the size of its basin instead.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from smcrun.smc.approximations.normal import NormalFit, needed_shrinkage
from smcrun.support.arrays import Array, Floats
from smcrun.support.finite_differences import around, both_sides, hessian_from

Heights = Callable[[Floats], Floats]
"""A log density, in coordinates in which the known mode has unit scale."""

# In units of the known mode, so it still resolves one that is far narrower.
_DIFFERENCE_STEP = 1e-3
_STEP_LENGTHS = np.array([0.06, 0.3, 1.0, 3.0])
# An ascent ends after so many steps in a row that gain less than this in log density.
_SMALLEST_GAIN = 0.02
_MOST_FAILURES = 3
# The cost of the cross terms grows with the square of the dimension.
_MOST_CURVED_DIMENSIONS = 60
# Beyond this, no basin that scattered ascents miss is large enough for a screening to meet.
MOST_SCREENED_DIMENSIONS = 30
# So many of the screened draws start an ascent.
SURPRISES = 16
# A place is missed where the posterior is this many times denser than what was fitted to it.
MISSED = math.log(20)
# Draws are compared with this many others that lie as far from the known posterior.
_NEIGHBOURS = 200
# In the posterior's sds. Its own draws have explored what is nearer.
_NEAREST = 1.5


def at_every_distance(known: Floats, scattered: Floats, rng: Generator) -> Floats:
    """The scattered points, each drawn toward a `known` one by a factor of its own.

    Another mode may lie at any distance from a few of the posterior's widths to the prior's.
    """
    gaps = scattered - (anchors := known[rng.integers(len(known), size=len(scattered))])
    ratio = np.median(known.std(axis=0) / np.maximum(np.nanmedian(np.abs(gaps), axis=0), 1e-300))
    least = np.clip(np.nan_to_num(_NEAREST * ratio, nan=1.0), 1e-6, 1.0)
    return anchors + gaps * least ** np.maximum(rng.uniform(-0.3, 1, (len(gaps), 1)), 0)


def most_surprising(known: Floats, points: Floats, heights: Floats, count: int) -> Array:
    """Which of the points are highest for their distance from the `known` draws of the posterior.

    A point in the basin of another mode stands out so, however low it is, and costs one evaluation
    where an ascent costs hundreds.
    """
    usable = np.flatnonzero(np.isfinite(heights) & np.isfinite(points).all(axis=1))
    fit = NormalFit.of(known, shrink=needed_shrinkage(known))
    by_distance = usable[np.argsort(-fit.log_density(points[usable]), kind="stable")]
    rings = by_distance[: len(usable) // _NEIGHBOURS * _NEIGHBOURS].reshape(-1, _NEIGHBOURS)
    if not len(rings):
        return usable[:0]
    middle, upper = np.quantile(heights[rings], [0.5, 0.85], axis=1, keepdims=True)
    scores = (heights[rings] - middle) / np.maximum(upper - middle, 1e-9)
    return rings.ravel()[np.argsort(-scores.ravel(), kind="stable")[:count]]


def step_cost(dimension: int) -> int:
    """Evaluations for one step of one ascent."""
    return dimension + len(_STEP_LENGTHS)


def ascend(
    heights: Heights, starts: Floats, is_known: Callable[[Floats, Floats], Array], budget: float
) -> tuple[Floats, Floats]:
    """Quasi-Newton (BFGS) ascents side by side. Returns the ends, with their heights, of those
    that never came to a known place."""
    points, values = starts.copy(), heights(starts)
    count, dimension = points.shape
    inverses = np.tile(np.eye(dimension), (count, 1, 1))
    slopes, steps, failures = np.zeros_like(points), np.zeros_like(points), np.zeros(count)
    is_new = np.isfinite(values)
    while True:
        is_new &= ~is_known(points, values)
        at = np.flatnonzero(is_new & (failures < _MOST_FAILURES))
        budget -= len(at) * step_cost(dimension)
        if not len(at) or budget < 0:
            return points[is_new], values[is_new]
        nudged = around(heights, points[at], _DIFFERENCE_STEP * np.eye(dimension))
        slope = np.nan_to_num((nudged - values[at, None]) / _DIFFERENCE_STEP, neginf=0.0)
        inverses[at] = _updated(inverses[at], steps[at], slopes[at] - slope)
        offers = _STEP_LENGTHS[:, None] * np.einsum("pij,pj->pi", inverses[at], slope)[:, None, :]
        reached = around(heights, points[at], offers)
        gain = reached.max(axis=1) - values[at]
        best = offers[np.arange(len(at)), reached.argmax(axis=1)]
        slopes[at], steps[at] = slope, np.where(gain[:, None] > 0, best, 0.0)
        points[at] += steps[at]
        values[at] = np.maximum(values[at], reached.max(axis=1))
        inverses[at[gain <= 0]] *= 0.02
        failures[at] = np.where(gain > _SMALLEST_GAIN, 0, failures[at] + 1)


def _updated(inverses: Floats, steps: Floats, changes: Floats) -> Floats:
    """The BFGS update (Nocedal and Wright 2006, equation 6.17), wherever the latest step met the
    curvature of a peak."""
    curvature = np.einsum("pi,pi->p", steps, changes)
    rate = np.where(curvature > 0, 1 / curvature, 0.0)[:, None, None]
    across = np.eye(steps.shape[1]) - rate * steps[:, :, None] * changes[:, None, :]
    return across @ inverses @ across.swapaxes(1, 2) + rate * steps[:, :, None] * steps[:, None, :]


def laplace_approximation(heights: Heights, top: Floats, height: float) -> NormalFit:
    """The normal with the peak's curvature; at an edge or a kink, with its width on each axis."""
    dimension = len(top)
    widths = np.ones(dimension)
    for _ in range(8):
        sides = both_sides(heights, top, np.diag(widths))
        drops = height - np.where(np.isfinite(sides).all(axis=0), sides.mean(0), sides.max(0))
        if ((drops > 0.2) & (drops < 1.2)).all():
            break
        widths *= np.clip(np.sqrt(0.5 / np.maximum(drops, 1e-9)), 0.05, 3.0)
    else:
        return NormalFit.around(top, np.diag(widths))
    precision = np.diag(2 * drops)
    if 1 < dimension <= _MOST_CURVED_DIMENSIONS:
        rows, columns = np.triu_indices(dimension, 1)
        corners = np.diag(widths)[rows] + np.diag(widths)[columns]
        falls = height - both_sides(heights, top, corners).mean(axis=0)
        precision = hessian_from(2 * drops, 2 * falls, rows, columns)
    if np.isfinite(precision).all():
        curvatures, axes = np.linalg.eigh(precision)
        if curvatures.min() > 0:
            return NormalFit.around(top, (axes / np.sqrt(curvatures)).T * widths)
    return NormalFit.around(top, np.diag(widths))
