"""How the residuals of a fit depend on its coordinates, as found by probing them.

Probing serves a formula and a Python function alike. What it finds only guides the search: the
last polish moves every coordinate and assumes nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from smcrun.parameters.space import Space
from smcrun.support.arrays import Array, Floats

Residuals = Callable[[Floats], Floats]
"""From points to their residuals, a row for each."""

# Pairs of random points, along all of which a property must hold.
PROBES = 12
# A change below this share of the residuals may be rounding.
_ROUNDING = 1e-12
# Groups must hold this share of the rows. Narrow peaks also miss each other, but leave gaps.
_LEAST_COVER = 0.9
# Groups are padded to the largest, which must not multiply the rows by more than this.
_MOST_PADDING = 4


def _none(*shape: int) -> Array:
    return np.empty(shape, dtype=int)


@dataclass(frozen=True)
class Structure:
    """`linear` are the coordinates in which the residuals are jointly linear, and `size` is a
    step in those that shows above rounding.

    Each row of `members` holds the coordinates of one group, which affect only the residuals in
    that row of `rows`; -1 pads these. `terms` has, for each term of a sum, the coordinates that
    shape it, and `factors` the linear coordinate that multiplies it.
    """

    count: int
    size: float
    linear: Array = field(default_factory=lambda: _none(0))
    members: Array = field(default_factory=lambda: _none(1, 0))
    rows: Array = field(default_factory=lambda: _none(1, 0))
    terms: list[Array] = field(default_factory=list)
    factors: list[Array] = field(default_factory=list)

    def sets(self, axes: Array) -> list[Array]:
        """These coordinates, in sets that can move at once since they share no residual."""
        shared = np.setdiff1d(axes, self.members)
        return [*shared[:, None], *(one for one in self.members.T if one[0] in axes)]


def probed(residuals: Residuals, space: Space, start: Floats, end: Floats) -> Structure:
    """`start` and `end` are `PROBES` scattered points each."""
    near = residuals(start)
    sizes = np.abs(near).max(axis=1)
    found = Structure(near.shape[1], float(np.nan_to_num(np.fmin.reduce(sizes), posinf=1.0)))
    found = _with_groups(found, residuals, space, start[:4], end[:4])
    # Where nothing bounds it, a factor must move as far as the residuals are large to show.
    reach = np.where(np.isinf(space.high), found.size, 0.0)
    found = replace(found, linear=_linear(found, residuals, space, start, end, reach))
    reach[np.setdiff1d(np.arange(space.dimension), found.linear)] = 0.0
    return _with_terms(found, residuals, space, start, end + reach)


def _moved(start: Floats, end: Floats, axes: Array) -> Floats:
    points = start.copy()
    points[:, axes] = end[:, axes]
    return points


def _with_groups(
    found: Structure, residuals: Residuals, space: Space, start: Floats, end: Floats
) -> Structure:
    """The candidates are the elements in one position of equally long vectors."""
    vectors: dict[int, list[Array]] = {}
    for one, span in zip(space.parameters, space.spans, strict=True):
        axes = np.flatnonzero((space.free >= span.start) & (space.free < span.stop))
        if len(axes) == one.size > 1:
            vectors.setdefault(one.size, []).append(axes)
    for size in sorted(vectors, reverse=True):
        members, near = np.column_stack(vectors[size]), residuals(start)
        group_of_row = np.full(found.count, size)
        for group, axes in enumerate(members):
            is_moved = (np.abs(residuals(_moved(start, end, axes)) - near) > 0).any(axis=0)
            if (group_of_row[is_moved] < size).any():
                break
            group_of_row[is_moved] = group
        else:
            if np.mean(group_of_row < size) < _LEAST_COVER:
                continue
            # Rows that no group affects may lie in any.
            group_of_row %= size
            longest = np.bincount(group_of_row).max()
            if longest * size <= _MOST_PADDING * found.count:
                rows = np.full((size, longest), -1)
                for group in range(size):
                    own = np.flatnonzero(group_of_row == group)
                    rows[group, : len(own)] = own
                return replace(found, members=members, rows=rows)
    return found


def _linear(
    found: Structure, residuals: Residuals, space: Space, start: Floats, end: Floats, reach: Floats
) -> Array:
    """First come, first served."""
    chosen, near = np.zeros(space.dimension, dtype=bool), residuals(start)
    for axes in found.sets(np.flatnonzero(~(space.is_discrete | space.is_log))):
        alone = residuals(_moved(start, end + reach, axes))
        chosen[axes] = True
        step = (end + reach - start) * chosen
        middle, far = residuals(start + step / 2), residuals(start + step)
        change = np.abs(alone - near).max(axis=1)
        curvature = np.abs(far - 2 * middle + near).max(axis=1)
        rounding = _ROUNDING * (np.abs(near) + np.abs(far)).max(axis=1)
        known = np.isfinite(change + curvature)
        is_straight = (curvature <= rounding)[known].all()
        chosen[axes] = is_straight and (change > 1e3 * rounding)[known].any()
    # A wholly linear model leaves a cloud nothing to do, and the polish solves it at once.
    return np.flatnonzero(chosen & ~chosen.all())


def _with_terms(
    found: Structure, residuals: Residuals, space: Space, start: Floats, end: Floats
) -> Structure:
    """Coordinates belong to one term if they change the effects of the same linear ones."""
    shared = np.setdiff1d(np.flatnonzero(~space.is_discrete), found.members)
    factors, shapes = np.intersect1d(shared, found.linear), np.setdiff1d(shared, found.linear)
    start, end = start[:4], end[:4]

    def effects(points: Floats) -> tuple[Floats, Floats]:
        moved = [_moved(points, end, axis) for axis in factors[:, None]]
        both = residuals(np.vstack([points, *moved])).reshape(-1, len(points), found.count)
        return both[1:] - both[0], np.abs(both[1:]) + np.abs(both[0])

    terms: dict[tuple[int, ...], list[int]] = {}
    before, size = effects(start)
    for axis in shapes.tolist():
        after, other_size = effects(_moved(start, end, np.array([axis])))
        differs = np.abs(after - before) > 1e3 * _ROUNDING * (size + other_size)
        changed = tuple(factors[differs.any(axis=(1, 2))].tolist())
        terms.setdefault(changed or (-1 - axis,), []).append(axis)
    return replace(
        found,
        terms=[np.array(axes) for axes in terms.values()],
        factors=[np.intersect1d(key, factors) for key in terms],
    )
