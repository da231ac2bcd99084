"""Parameters that enter a curve linearly, which need no search: they can be solved for.

This is variable projection (Golub and Pereyra 1973).
A peak or a cycle in the wrong place then gets no weight instead of a ruinous one, so the cloud
is free to try other places for it.
"""

from functools import partial

import numpy as np
from numpy.random import Generator

from smcrun.execution.evaluator import Evaluator
from smcrun.execution.job import Job
from smcrun.parameters.initial import InitialSampler
from smcrun.problems.common.base import Objective
from smcrun.support.arrays import Array, Floats
from smcrun.support.finite_differences import around

# Random lines along all of which the residuals must be linear.
_PROBES = 8
# The fit at the bounds need only be near, since the polish ends with all parameters.
_BOUND_ROUNDS = 3
# Residuals held at once: 8 MB.
_MOST_CELLS = 2**20


def residuals_at(
    problem: Objective, evaluator: Evaluator, points: Floats, rng: Generator
) -> Floats:
    assert problem.least_squares
    return evaluator.vectors(points, problem.least_squares.residuals, rng)


def linear_axes(problem: Objective, job: Job) -> Array:
    """The coordinates in which the residuals are jointly linear, chosen first come first served."""
    space, rng = problem.space, job.seed.rng()
    chosen = np.zeros(space.dimension, dtype=bool)
    cost = 3 * _PROBES * space.dimension
    if not problem.least_squares or space.is_constrained or job.remaining < 20 * cost:
        return np.flatnonzero(chosen)
    evaluator, sampler = problem.evaluator(job), InitialSampler(space)
    start, end = sampler.draw(rng, _PROBES), sampler.draw(rng, _PROBES)
    for axis in np.flatnonzero(~(space.is_discrete | space.is_log)):
        chosen[axis] = True
        step = (end - start) * chosen
        near, middle, far = (
            residuals_at(problem, evaluator, start + share * step, rng) for share in (0, 0.5, 1)
        )
        change, curvature = (
            np.abs(one).max(axis=1) for one in (far - near, far - 2 * middle + near)
        )
        rounding = 1e-12 * (np.abs(near) + np.abs(far)).max(axis=1)
        known = np.isfinite(change + curvature)
        chosen[axis] = (change > 1e3 * rounding)[known].any() and (curvature <= rounding)[
            known
        ].all()
    # A wholly linear model leaves a cloud nothing to do, and the polish solves it at once.
    return np.flatnonzero(chosen & ~chosen.all())


def solved(
    problem: Objective,
    evaluator: Evaluator,
    points: Floats,
    axes: Array,
    width: Floats,
    rng: Generator,
) -> Floats:
    """The points with their linear coordinates at the least-squares values, within the bounds."""
    space, points = problem.space, points.copy()
    low, high = space.low[axes], space.high[axes]
    base = np.clip(0.0, low, high)
    steps = np.minimum(width[axes], (high - low) / 2)
    steps = np.where(base + steps <= high, steps, -steps)
    points[:, axes] = base
    inside = np.flatnonzero(space.in_bounds(points))
    room = low - base, high - base
    if problem.exact and len(inside):
        sums = problem.exact.normal_equations(space.values(points[inside]), space.free[axes])
        if sums is not None:
            # Sums that overflow or vanish are left to the differences, which rescale each term.
            sizes = np.einsum("pkk->pk", sums[0])
            is_safe = ((sizes > 1e-250) & (sizes < 1e250)).all(axis=1)
            evaluator.spend(int(is_safe.sum()))
            fit = _bounded_fit(sums[0][is_safe], sums[1][is_safe], np.ones(1), *room)
            points[np.ix_(inside[is_safe], axes)] += fit
            inside = inside[~is_safe]
    chunk = max(1, _MOST_CELLS // (problem.rows * (len(axes) + 1)))
    offsets = np.zeros((len(axes) + 1, space.dimension))
    offsets[1:, axes] = np.diag(steps)
    residuals = partial(residuals_at, problem, evaluator, rng=rng)
    for start in range(0, len(inside), chunk):
        at = inside[start : start + chunk]
        found = around(residuals, points[at], offsets)
        design = (found[:, :1] - found[:, 1:]) / steps[:, None]
        points[np.ix_(at, axes)] += _bounded_fit(*_normal_equations(design, found[:, 0]), *room)
    points[:, axes] = np.clip(points[:, axes], low, high)
    return points


def _normal_equations(design: Floats, target: Floats) -> tuple[Floats, Floats, Floats]:
    """Of the terms over their units, since one such as exp(b*year) may have no finite square."""
    units = np.abs(design).max(axis=2)
    units = np.where((units > 0) & (units < np.inf), units, 1.0)
    design = design / units[:, :, None]
    return design @ design.transpose(0, 2, 1), np.einsum("pkr,pr->pk", design, target), units


def _bounded_fit(gram: Floats, moments: Floats, units: Floats, low: Floats, high: Floats) -> Floats:
    """Nearly the best fit: a coefficient that passes a bound is held there, the rest refitted."""
    norms = np.sqrt(np.einsum("pkk->pk", gram))
    held = ~((norms > 0) & np.isfinite(norms * units) & np.isfinite(moments))
    norms = np.where(held, 1.0, norms)
    gram = np.where(
        held[:, :, None] | held[:, None, :], 0.0, gram / norms[:, :, None] / norms[:, None, :]
    )
    moments, fit = np.where(held, 0.0, moments / norms), np.zeros(held.shape)
    norms = np.where(held, 1.0, norms * units)
    identity = np.eye(held.shape[1])
    for _ in range(_BOUND_ROUNDS):
        system = np.where(held[:, :, None], identity, gram + 1e-13 * identity)
        free = np.linalg.solve(system, np.where(held, fit * norms, moments)[:, :, None])[:, :, 0]
        fit = np.clip(free / norms, low, high)
        passed = ~held & (fit != free / norms)
        if not passed.any():
            break
        held |= passed
    return fit
