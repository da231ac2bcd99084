"""The distinct peaks of a density with gradients, from many ascents side by side."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smcrun.smc.hamiltonian.dynamics import Phase
from smcrun.support.arrays import Array, Floats

Evaluate = Callable[[Floats], Phase]

_MEMORY = 5
_MOST_ITERATIONS = 120
# An ascent ends after this many steps in a row that gain less than this in log density.
_PATIENCE, _SMALL_GAIN = 8, 0.02
# Chains cross a shallower valley than this, in log density, often enough to weigh both sides.
_VALLEY = 2.5
_ALONG = np.array([0.02, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.98])


@dataclass(frozen=True)
class LocalMaximum:
    """`members` are the ascents that led to it."""

    position: Floats
    height: float
    members: Array


def ascend(evaluate: Evaluate, start: Phase, scales: Floats) -> Phase:
    """L-BFGS (Nocedal 1980), in which a step that fails is shortened at the next evaluation."""
    size = start.positions.shape[1]
    end = Phase(*(np.array(one) for one in vars(start).values()))
    at = np.flatnonzero(np.isfinite(start.restricted) & np.isfinite(start.gradients).all(axis=1))
    moves, changes = np.zeros((2, _MEMORY, len(at), size))
    lengths, idle = np.ones(len(at)), np.zeros(len(at))
    for _ in range(_MOST_ITERATIONS):
        if not len(at):
            break
        slopes = end.gradients[at] * scales
        steps = lengths[:, None] * _direction(slopes, moves, changes)
        offered = evaluate(end.positions[at] + steps * scales)
        gains = offered.restricted - end.log_density[at]
        is_up = (gains > 0) & np.isfinite(offered.gradients).all(axis=1)
        for whole, part in zip(vars(end).values(), vars(offered).values(), strict=True):
            whole[at[is_up]] = part[is_up]
        change = slopes - offered.gradients * scales
        is_curved = is_up & (_dot(steps, change) > 0)
        for history, latest in ((moves, steps), (changes, change)):
            history[:, is_curved] = np.concatenate(
                [history[1:, is_curved], latest[None, is_curved]]
            )
        lengths = np.where(is_curved, np.minimum(4 * lengths, 1), lengths * np.where(is_up, 3, 0.2))
        idle = np.where(gains > _SMALL_GAIN, 0, idle + np.where(is_up & is_curved, 3, 1))
        if not (goes_on := idle < _PATIENCE).all():
            at, lengths, idle = at[goes_on], lengths[goes_on], idle[goes_on]
            moves, changes = moves[:, goes_on], changes[:, goes_on]
    return end


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("...d,...d->...", a, b)


def _direction(slopes: Floats, moves: Floats, changes: Floats) -> Floats:
    """The two-loop recursion. With no history yet, at most one unit along the slope."""
    curvatures = _dot(moves, changes)
    rates = np.where(curvatures > 0, 1 / curvatures, 0.0)
    direction, shares = slopes.copy(), np.empty(rates.shape)
    for back in reversed(range(_MEMORY)):
        shares[back] = rates[back] * _dot(moves[back], direction)
        direction -= shares[back, :, None] * changes[back]
    first = 1 / np.maximum(np.abs(slopes).max(axis=1), 1.0)
    direction *= np.where(rates[-1] > 0, curvatures[-1] / _dot(changes[-1], changes[-1]), first)[
        :, None
    ]
    for back in range(_MEMORY):
        direction += (shares[back] - rates[back] * _dot(changes[back], direction))[:, None] * moves[
            back
        ]
    return direction


def are_apart(evaluate: Evaluate, one: Floats, others: Floats) -> Array:
    """Whether a valley lies on the straight line from the one position to each of the others."""
    shares = np.r_[0, _ALONG, 1][:, None, None]
    line = (one + shares * (others - one)).reshape(-1, len(one))
    heights = evaluate(line).restricted.reshape(len(shares), -1)
    # The deepest fall below the highest ground on both sides.
    rims = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    return np.logical_or.reduce((heights < rims - _VALLEY) & np.isfinite(rims))


def distinct_peaks(
    evaluate: Evaluate, ends: Phase, is_wanted: Array, most: int
) -> list[LocalMaximum]:
    """The highest first, and at most one more than `most`."""
    left = np.flatnonzero(is_wanted & np.isfinite(ends.restricted))
    left = left[np.argsort(-ends.log_density[left], kind="stable")]
    peaks: list[LocalMaximum] = []
    while len(left) and len(peaks) <= most:
        top = ends.positions[left[0]]
        is_apart = are_apart(evaluate, top, ends.positions[left])
        peaks.append(LocalMaximum(top, float(ends.log_density[left[0]]), left[~is_apart]))
        left = left[is_apart]
    return peaks
