"""The normal equations of many small least-squares problems at once, and their solutions."""

import numpy as np

from smcrun.methods.common.local_search.structure import Residuals, Structure
from smcrun.support.arrays import Array, Floats

# The fit at the bounds need only be near, since the polish ends with all parameters.
_BOUND_ROUNDS = 3
# Numbers held at once: 2 MB.
_MOST_CELLS = 2**18


class Differences:
    """Forward differences of the residuals along `axes`.

    Coordinates of different groups move in one evaluation (Curtis, Powell and Reid 1974), so the
    cost does not grow with the number of groups. `chunk` points fit in memory at once.
    """

    def __init__(self, structure: Structure, axes: Array) -> None:
        self.axes, self.sets, self._rows = axes, structure.sets(axes), structure.rows
        groups = len(structure.members)
        # For each group and set, the position in `axes` of the coordinate that it sees move.
        self._positions = np.column_stack(
            [np.broadcast_to(np.searchsorted(axes, one), groups) for one in self.sets]
        )
        self._set_of = np.empty(len(axes), dtype=int)
        self._set_of[self._positions] = np.arange(len(self.sets))
        cells = structure.count * (len(self.sets) + 1) + len(axes) ** 2
        self.chunk = max(1, _MOST_CELLS // cells)

    def equations(
        self, residuals: Residuals, points: Floats, steps: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """At each point X'X and X'r, where X is the slope of the fitted values over the units that
        come last. Without those, a term such as exp(b*year) might have no finite square."""
        count, size = len(points), len(self.axes)
        moved = np.repeat(points[:, None, :], len(self.sets) + 1, axis=1)
        moved[:, self._set_of + 1, self.axes] += steps
        found = residuals(moved.reshape(-1, points.shape[1])).reshape(*moved.shape[:2], -1)
        design, target = found[:, :1] - found[:, 1:], found[:, 0]
        largest = np.maximum(design.max(axis=2), -design.min(axis=2))
        largest = np.where((largest > 0) & (largest < np.inf), largest, 1.0)
        design /= largest[:, :, None]
        units = largest[:, self._set_of] / steps
        if not self._rows.size:
            return design @ design.transpose(0, 2, 1), (design @ target[:, :, None])[..., 0], units
        by_group = (design[:, :, self._rows] * (self._rows >= 0)).transpose(0, 2, 1, 3)
        grams = by_group @ by_group.transpose(0, 1, 3, 2)
        moments = by_group @ target[:, self._rows, None]
        places = size * np.arange(count)[:, None, None] + self._positions
        pairs = size * places[..., None] + self._positions[:, None, :]
        gram = np.bincount(pairs.ravel(), grams.ravel(), count * size**2).astype(float, copy=False)
        sums = np.bincount(places.ravel(), moments.ravel(), count * size).astype(float, copy=False)
        return gram.reshape(count, size, size), sums.reshape(count, size), units


def bounded_solution(
    gram: Floats,
    moments: Floats,
    units: Floats,
    low: Floats,
    high: Floats,
    damping: Floats | float = 0.0,
) -> Floats:
    """Nearly the best fit: a coefficient that passes a bound is held there, the rest refitted.

    The square of `damping` times a coefficient is added to the sum of squares.
    """
    norms = np.sqrt(np.einsum("pkk->pk", gram))
    held = ~((norms > 0) & np.isfinite(norms * units) & np.isfinite(moments))
    norms = np.where(held, 1.0, norms)
    gram = gram / norms[:, :, None] / norms[:, None, :]
    if held.any():
        gram[held[:, :, None] | held[:, None, :]] = 0.0
    moments, fit = np.where(held, 0.0, moments / norms), np.zeros(held.shape)
    norms = np.where(held, 1.0, norms * units)
    np.einsum("pkk->pk", gram)[...] += 1e-14 + np.fmin((damping / norms) ** 2, 1e100)
    identity = np.eye(held.shape[1])
    for _ in range(_BOUND_ROUNDS):
        system = np.where(held[:, :, None], identity, gram) if held.any() else gram
        right = np.where(held, fit * norms, moments)[:, :, None]
        try:
            free = np.linalg.solve(system, right)[:, :, 0] / norms
        except np.linalg.LinAlgError:
            free = np.linalg.solve(system + 1e-9 * identity, right)[:, :, 0] / norms
        fit = np.minimum(np.maximum(free, low), high)
        passed = ~held & (fit != free)
        if not passed.any():
            break
        held |= passed
    return fit
