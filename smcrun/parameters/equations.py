"""Equality constraints: linear ones remove coordinates, and the rest are met by projection."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smcrun.support.arrays import Array, Floats

Residuals = Callable[[Floats], Floats]

_NEWTON_STEPS = 25


@dataclass(frozen=True)
class Elimination:
    """The coordinates `solved` are `offset + points @ slopes`, where points hold those `kept`."""

    kept: Array
    solved: Array
    slopes: Floats
    offset: Floats

    def expand(self, points: Floats) -> Floats:
        whole = np.empty((len(points), len(self.kept) + len(self.solved)), order="F")
        whole[:, self.kept] = points
        whole[:, self.solved] = self.offset + points @ self.slopes
        return whole


def linear_form(residuals: Residuals, probes: Floats, real: Array) -> tuple[Floats, Floats] | None:
    """`(matrix, constant)` if the residuals are linear in the `real` coordinates and no others."""
    base, steps = probes.min(axis=0), np.ptp(probes, axis=0)
    at = residuals(np.vstack([base, base + np.diag(steps * real)]))
    with np.errstate(all="ignore"):
        matrix = (at[1:] - at[0]) / steps[:, None]
        constant = at[0] - base @ matrix
        error = np.abs(residuals(probes) - probes @ matrix - constant)
        size = np.abs(probes).max(axis=0) @ np.abs(matrix)
        is_linear = (error <= 1e-13 * size).all() and (size > 0).all()
    return (matrix.T, constant) if is_linear else None


def eliminate(matrix: Floats, constant: Floats, widths: Floats) -> Elimination:
    """Solve for the coordinates with most room, leaving out equations that repeat others."""
    from scipy.linalg import qr

    scaled = matrix * widths
    norms = np.linalg.norm(scaled, axis=1)
    _, triangle, order = qr(scaled / norms[:, None], pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > 1e-10).sum())
    solved, kept = order[:rank], np.sort(order[rank:])
    inverse = widths[solved, None] * np.linalg.pinv(scaled[:, solved] / norms[:, None]) / norms
    return Elimination(kept, solved, -(inverse @ matrix[:, kept]).T, -inverse @ constant)


def project(
    residuals: Residuals, points: Floats, steps: Floats, low: Floats, high: Floats, goal: float
) -> Floats:
    """Carry each point to the nearest place where the residuals vanish, by Gauss-Newton steps.

    `steps` gives each coordinate's scale, and zero for one that may not move.
    """
    points = np.clip(points, low, high)
    dimension = points.shape[1]
    pending = np.arange(len(points))
    for _ in range(_NEWTON_STEPS):
        at = residuals(points[pending])
        unmet = np.isfinite(at).all(axis=1) & (np.abs(at).max(axis=1) > goal)
        pending, at = pending[unmet], at[unmet]
        if not len(pending):
            break
        here = points[pending]
        nudges = np.where(here + 1e-7 * steps > high, -1e-7, 1e-7)
        nearby = here[:, None, :] + nudges[:, None, :] * np.diag(steps)
        changes = residuals(nearby.reshape(-1, dimension)).reshape(len(here), dimension, -1)
        slopes = np.nan_to_num((changes - at[:, None, :]) / nudges[:, :, None], posinf=0, neginf=0)
        move = _least_move(slopes, at)
        blocked = ((here <= low) & (move < 0)) | ((here >= high) & (move > 0))
        if blocked.any():
            move = _least_move(slopes * ~blocked[:, :, None], at)
        points[pending] = np.clip(here + move * steps, low, high)
    return points


def _least_move(slopes: Floats, residuals: Floats) -> Floats:
    return -np.einsum("pe,ped->pd", residuals, np.linalg.pinv(slopes))
