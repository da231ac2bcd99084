"""Terms that can swap places, as the peaks of a spectrum or the components of a mixture can.

Each optimum then has a copy for each order of the terms. Searches put the terms in one order, so
that they can agree, and so that the answer does not change with the seed.
"""

from dataclasses import replace

import numpy as np

from smcrun.execution.evaluator import failures_as_impossible
from smcrun.execution.job import Job
from smcrun.methods.auto_optimize.magnitudes import uncounted_failures
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.local_search.structure import Structure
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import Notice

_PROBES = 4


def swappable(
    problem: Objective, region: InitialRegion, structure: Structure | None, job: Job
) -> list[Array]:
    """For each set of such terms, a row for each term with the positions of its labels."""
    space, rng = problem.space, job.seed.rng()
    evaluator = problem.evaluator(job, problem.heights)
    found: list[Array] = []
    for terms in _candidates(space, structure):
        if not _are_alike(space, terms) or any(np.isin(terms, one).any() for one in found):
            continue
        points = space.settled(region.draw(rng, 50 * _PROBES))
        points = points[space.feasible(points)][:_PROBES]
        # A swap of the first two and a shift of all generate every order.
        count = np.arange(len(terms))
        orders = (count, np.r_[1, 0, count[2:]], np.roll(count, 1))
        moved = np.vstack([_reordered(space, points, terms, order) for order in orders])
        with uncounted_failures(job):
            heights = failures_as_impossible(lambda x: evaluator(x, rng), moved).reshape(3, -1)
        heights = heights[:, np.isfinite(heights[0])]
        # Where the heights hardly differ, their equality shows nothing.
        allowed = 1e-6 * np.ptp(heights[0]) if heights.shape[1] > 1 else 0.0
        if (np.abs(heights - heights[0]) < np.minimum(allowed, 1e-11 * np.abs(heights[0]))).all():
            found += [terms] * bool(allowed)
    return found


def _candidates(space: Space, structure: Structure | None) -> list[Array]:
    """Equally long vectors, and then the terms of a fit that have equally many parameters."""
    vectors: dict[int, list[Array]] = {}
    for one, span in zip(space.parameters, space.spans, strict=True):
        if one.size > 1:
            vectors.setdefault(one.size, []).append(np.arange(span.start, span.stop))
    terms: dict[tuple[int, int], list[Array]] = {}
    for axes, factors in zip(structure.terms, structure.factors, strict=True) if structure else ():
        terms.setdefault((len(axes), len(factors)), []).append(space.free[np.r_[axes, factors]])
    found = [np.array(one) for one in terms.values()]
    found += [np.column_stack(one) for one in vectors.values()]
    return [one for one in found if min(one.shape) > 1]


def _are_alike(space: Space, terms: Array) -> bool:
    """Bounds or a start that tell the terms apart also say which is meant to be which."""
    each = [
        (one.low[at], one.high[at], one.is_log, one.is_discrete, one.free[at])
        for one in space.parameters
        for at in range(one.size)
    ]
    settings = np.array(each, dtype=float)[terms]
    has_start = np.repeat(
        [one.start is not None or one.init is not None for one in space.parameters],
        [one.size for one in space.parameters],
    )
    return bool((settings == settings[0]).all() and not has_start[terms].any())


def _reordered(space: Space, points: Floats, terms: Array, order: Array) -> Floats:
    numbers = np.array(space.numbers(points))
    numbers[:, terms] = numbers[:, terms[order]]
    return np.clip(space.points(numbers), space.low, space.high)


def in_order(space: Space, swaps: list[Array], point: Floats, stage: Stage) -> tuple[Floats, Stage]:
    """The point with each set of terms sorted by its first parameter, and the cloud likewise."""
    for terms in swaps:
        order = np.argsort(space.numbers(point[None, :])[0, terms[:, 0]], kind="stable")
        moved = _reordered(space, np.vstack([point, stage.cloud.points]), terms, order)
        if space.feasible(moved[:1])[0]:
            point, stage = moved[0], replace(stage, cloud=replace(stage.cloud, points=moved[1:]))
    return point, stage


def swap_notices(space: Space, swaps: list[Array]) -> list[Notice]:
    notices = []
    for terms in swaps:
        first, last = (space.labels[at] for at in terms[[0, -1], 0])
        message = (
            f"{len(terms)} terms can swap places with no change in the value, so their order is "
            f"arbitrary. They are sorted from the least, {first}, to the greatest, {last}."
        )
        notices.append(Notice("swappable_terms", message))
    return notices
