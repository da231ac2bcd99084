"""Whether one model is another with some parameters held, found by evaluating both."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.random import Generator

from smcrun.problems.common.base import Objective
from smcrun.support.arrays import Floats

# A term vanishes at 0, and a power or a factor at 1. With more extra parameters, only 0 is tried.
_NEUTRAL = (0.0, 1.0)
# The combinations of neutral values grow exponentially with the extra parameters.
_MOST_COMBINED = 4
_NUDGE = 1e-4


@dataclass(frozen=True)
class Nesting:
    """`held` is the restriction. Either list makes the chi-squared distribution wrong for it."""

    held: dict[str, float]
    on_bound: list[str]
    without_effect: list[str]


def nesting(large: Objective, small: Objective, numbers: Floats, rng: Generator) -> Nesting | None:
    """`numbers` are some values of the small model's parameters, a column for each label."""
    wide, narrow = large.space, small.space
    shared = [label for label in wide.labels if label in narrow.labels]
    extra = [label for label in wide.names if label not in narrow.labels]
    if not set(narrow.names) <= set(shared):
        return None
    wanted = _heights(small, narrow.points(numbers), rng)
    whole = np.tile(np.hstack([one.low for one in wide.parameters]), (len(numbers), 1))
    for label in shared:
        whole[:, wide.labels.index(label)] = numbers[:, narrow.labels.index(label)]
    neutral = _NEUTRAL if len(extra) <= _MOST_COMBINED else _NEUTRAL[:1]
    for values in product(neutral, repeat=len(extra)):
        whole[:, [wide.labels.index(label) for label in extra]] = values
        points = wide.points(whole)
        found = _heights(large, points, rng)
        if np.isfinite(wanted).any() and np.allclose(found, wanted, rtol=1e-11, atol=0):
            tested = [label for label in wide.names if label not in narrow.names]
            return _examined(large, points[np.argmax(wanted)], tested, rng)
    return None


def _heights(problem: Objective, points: Floats, rng: Generator) -> Floats:
    heights = problem.heights(problem.space.values(points), rng)
    return np.where(problem.space.feasible(points) & ~np.isnan(heights), heights, -np.inf)


def _examined(large: Objective, point: Floats, tested: list[str], rng: Generator) -> Nesting:
    space, on_bound, without_effect = large.space, [], []
    here = _heights(large, point[None, :], rng)[0]
    for label in tested:
        at = space.names.index(label)
        step = np.eye(len(point))[at] * (abs(point[at]) or min(space.widths[at], 1.0))
        near, far = (
            _heights(large, point + size * np.array([step, -step]), rng) for size in (1e-12, _NUDGE)
        )
        if space.is_discrete[at] or not np.isfinite(near).all():
            on_bound.append(label)
        elif (far == here).all():
            without_effect.append(label)
    held = space.describe(point)
    return Nesting({label: held[label] for label in tested}, on_bound, without_effect)
