"""Swaps, insertions and reversals, for a whole cloud of orderings at once.

An *edit* is a row of integers (start, cut, end, first turns, second turns, is swap). It exchanges
the blocks before and after the cut, each reversed if it turns; a reversal has one empty block. A
swap exchanges the first and the last element instead.
"""

import numpy as np
from numpy.random import Generator

from smcrun.support.arrays import Array

SWAP, INSERTION, REVERSAL = range(3)
# The longest block that a neighbour moves (Or 1976).
_LONGEST = 3


def edited(orders: Array, edits: Array) -> Array:
    """Each ordering after its own edit."""
    count, size = orders.shape
    start, cut, end, first_turns, second_turns, is_swap = edits.astype(np.int32).T[:, :, None]
    places, joint = np.arange(size, dtype=np.int32), start + end - cut
    second = np.where(second_turns, end - 1 + start, cut - start) + (1 - 2 * second_turns) * places
    first = np.where(first_turns, cut - 1 + joint, start - joint) + (1 - 2 * first_turns) * places
    is_inside = (places >= start) & (places < np.where(is_swap, 0, end))
    sources = np.where(is_inside, np.where(places < joint, second, first), places)
    rows = np.flatnonzero(is_swap)
    left, right = start[rows, 0], end[rows, 0] - 1
    sources[rows, left], sources[rows, right] = right, left
    return np.ascontiguousarray(orders).take(sources + size * np.arange(count)[:, None])


def _edits(*columns: Array | int) -> Array:
    return np.column_stack(np.broadcast_arrays(*columns))


def _swaps(one: Array, other: Array) -> Array:
    return _edits(np.minimum(one, other), 0, np.maximum(one, other) + 1, 0, 0, 1)


def _reversals(start: Array, end: Array) -> Array:
    return _edits(start, start, end, 0, 1, 0)


def _insertions(start: Array, end: Array, gap: Array, turns: Array) -> Array:
    """Moves the block from `start` to `end` to just before the position `gap`."""
    is_back, gap = gap < end, np.where((gap > start) & (gap < end), start, gap)
    backward, forward = _edits(gap, start, end, 0, turns, 0), _edits(start, end, gap, turns, 0, 0)
    return np.where(is_back[:, None], backward, forward)


def drawn_edits(
    orders: Array, kinds: Array, is_guided: Array, donors: Array, rng: Generator
) -> Array:
    """One of its kind for each ordering. A guided edit copies something from one of the `donors`:
    a swap, which element has some position; the others, which two elements are side by side
    (Tao and Michalewicz 1998)."""
    count, size = orders.shape
    rows, here = np.arange(count), np.asarray(rng.integers(size, size=count))
    # Distances of every order of magnitude, since far moves fail once the cloud is cool.
    distance = (size ** rng.random(count)).astype(int)
    is_after, is_rightward, is_ahead = rng.random((3, count)) < 0.5
    there: Array = (here + np.where(is_ahead, distance, -distance)) % size
    donor = donors[rng.integers(len(donors), size=count)]
    beside = (donor == orders[rows, here, None]).argmax(axis=1) + np.where(is_ahead, 1, -1)
    wanted = donor[rows, np.where(kinds == SWAP, here, beside % size)]
    there = np.where(is_guided, (orders == wanted[:, None]).argmax(axis=1), there)
    low, high = np.minimum(here, there), np.maximum(here, there)
    reversals = _reversals(low + (is_guided & is_after), high + (~is_guided | is_after))
    length = ((size / 2 + 1) ** rng.random(count) ** 2).astype(int)
    start = np.where(is_rightward, there, np.maximum(there - length + 1, 0))
    end = np.where(is_rightward, np.minimum(there + length, size), there + 1)
    insertions = _insertions(start, end, here + is_after, is_after != is_rightward)
    return np.array([_swaps(here, there), insertions, reversals])[kinds, rows]


def neighbouring_edits(size: int, most: int, rng: Generator) -> Array:
    """Every swap, reversal and insertion of a short block, in random order; or `most` of them."""
    if is_whole_neighbourhood(size, most):
        one, other = np.indices((size, size + 1)).reshape(2, -1)
    else:
        one, other = rng.integers([size, size + 1], size=(most // (2 * _LONGEST), 2)).T
    is_pair = (one < other) & (other < size)
    low, high = one[is_pair], other[is_pair]
    parts = [_swaps(low, high), _reversals(low, high + 1)[high - low > 2]]
    for length in range(1, _LONGEST + 1):
        moves = (one + length <= size) & ((other < one) | (other > one + length))
        start, gap = one[moves], other[moves]
        for turns in range(min(length, 2)):
            parts.append(_insertions(start, start + length, gap, np.full(len(gap), turns)))
    return rng.permutation(np.vstack(parts))


def is_whole_neighbourhood(size: int, most: int) -> bool:
    return 2 * _LONGEST * size**2 <= most
