"""A likelihood along the constraints that hold as equations at its maximum."""

from dataclasses import dataclass

import numpy as np

from smcrun.parameters.equations import project
from smcrun.parameters.space import Space
from smcrun.support.arrays import Array, Floats
from smcrun.support.finite_differences import forward

# A constraint is active if a step of this share of each coordinate's size could break it.
_NEAR = 1e-7
# The share of that step's effect by which a point stays inside an inequality, clear of rounding.
_INSIDE = 1e-4


@dataclass(frozen=True)
class ActiveSet:
    """The coordinates `solved` follow the others so that the active constraints stay active."""

    space: Space
    active: Array
    goal: Floats
    scales: Floats
    solved: list[int]
    pressed: list[int]  # the coordinates that an active inequality involves

    def onto(self, points: Floats) -> Floats:
        if not self.solved:
            return points
        steps = np.zeros(self.space.dimension)
        steps[self.solved] = self.scales[self.solved]
        tolerance = 1e-3 * np.abs(self.goal).max() or 1e-4 * self.space.tolerance
        moved = project(self._residuals, points, steps, self.space.low, self.space.high, tolerance)
        return np.where(steps > 0, moved, points)

    def _residuals(self, points: Floats) -> Floats:
        return self.space.residuals_and_margins(points)[:, self.active] - self.goal


def active_set_at(space: Space, point: Floats, sizes: Floats) -> ActiveSet:
    """The constraints that hold as equations at `point`; in the interior, none."""
    scales = np.maximum(np.abs(point), 1e-3 * sizes)
    if not space.is_constrained:
        return ActiveSet(space, np.zeros(0, bool), np.zeros(0), scales, [], [])
    nudges = _NEAR * scales * ~space.is_discrete
    values, changes = forward(space.residuals_and_margins, point, np.diag(nudges))
    changes = np.nan_to_num(changes, posinf=0, neginf=0)
    reach = np.abs(changes).sum(axis=0)
    is_equation = np.arange(len(reach)) < space.residuals(point[None, :]).shape[1]
    active = (reach > 0) & (is_equation | (np.abs(values) < reach))
    pressed = np.flatnonzero(changes[:, active & ~is_equation].any(axis=1)).tolist()
    room = np.minimum(point - space.low, space.high - point) > nudges
    normals = changes * room[:, None]
    solved = []
    for column in np.flatnonzero(active):
        normal = normals[:, column].copy()
        if np.abs(normal).max() < 1e-4 * reach[column]:
            active[column] = False
            continue
        solved.append(pivot := int(np.abs(normal).argmax()))
        normals -= np.outer(normal, normals[pivot] / normal[pivot])
    # Staying a hair inside keeps rounding from making a point infeasible.
    goal = np.where(is_equation, 0.0, _INSIDE * reach)[active]
    return ActiveSet(space, active, goal, scales, solved, pressed)
