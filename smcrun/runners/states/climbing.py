"""The maximum of a noisy likelihood, from polynomials fitted in a moving trust region."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.analysis.surface import Surface, in_ball, monomials
from smcrun.errors import RunError
from smcrun.inputs.arrays import Floats
from smcrun.inputs.space import Space
from smcrun.runners.states.likelihood import Likelihood

# Work is counted in filters whose noise has an sd of one. Fewer, larger filters carry the same
# information, with less bias.
_ROUGH_WORK, _FINE_WORK = 400, 3500
# The region's sd, in standard errors.
_ROUGH_WIDTH, _FINE_WIDTH = 0.8, 0.6
_POINTS_PER_TERM = 5
_MOST_ROUNDS, _MOST_FINE_ROUNDS = 40, 3
# Gains in log-likelihood below which a rough round, and a fine one, has arrived.
_NEAR, _ARRIVED = 0.4, 0.15
_ON_BOUND = 0.005
_FLAT = 0.04


@dataclass(frozen=True)
class Summit:
    """Near `point`, the log-likelihood at `point + axes @ z` is lower by half of `z @ z`.

    `root` shapes the next region, and `flags` says by coordinate why there is no standard error.
    """

    point: Floats
    root: Floats
    axes: Floats
    flags: list[tuple[int, str]] = field(default_factory=list)
    gain: float = math.inf
    fits: bool = False
    is_inside: bool = False
    design: Floats | None = None
    values: Floats | None = None


def _margins(space: Space, point: Floats, sizes: Floats) -> Floats:
    """Not negative where the point is feasible."""
    gaps = np.r_[(point - space.low) / sizes, (space.high - point) / sizes]
    others = [gap[0] for _, gap in space.margins(point[None])] if space.is_constrained else []
    return np.concatenate([gaps[np.isfinite(gaps)], *others])


class _Round:
    """One region: filters at points within it, the surface through them, and that one's top."""

    def __init__(self, likelihood: Likelihood, around: Summit, width: float) -> None:
        self.likelihood, self.space = likelihood, likelihood.problem.space
        self.centre, self.root, self.width = around.point, around.root, width
        self.dimension = around.root.shape[1]
        self.radius = width * math.sqrt(self.dimension + 2)
        self.sizes = np.maximum(np.linalg.norm(self.root, axis=1), 1e-300)

    def _at(self, z: Floats) -> Floats:
        return self.centre + z @ self.root.T

    def _margins(self, z: Floats) -> Floats:
        return _margins(self.space, self._at(z), self.sizes)

    def run(self, work: float, unit: int, rng: Generator) -> Summit:
        terms = len(monomials(self.dimension))
        count = max(100, _POINTS_PER_TERM * terms)
        particles = int(unit * max(1, work / count))
        z = self.width * in_ball(rng, 200 * count, self.dimension)
        feasible = self.space.feasible(self._at(z))
        z = z[feasible][:count]
        twice = min(len(z), 16)
        values = self.likelihood.estimates(self._at(np.vstack([z, z[:twice]])), particles, rng)
        gaps, values = values[len(z) :] - values[:twice], values[: len(z)]
        alive = np.isfinite(values)
        if alive.sum() < 2 * terms:
            return Summit(self.centre, self.root / 2, self.root[:, :0])
        z, values = z[alive], values[alive]
        surface = Surface.fit(z, values)
        noise = math.sqrt(np.mean(np.nan_to_num(gaps, posinf=0, neginf=0) ** 2) / 2)
        if surface.scatter > 1.7 * noise + 0.15:
            # The region is too large for a polynomial.
            best = self._at(z[np.argsort(values)[-max(3, len(z) // 10) :]].mean(axis=0))
            point = best if self.space.feasible(best[None])[0] else self._at(z[values.argmax()])
            return Summit(
                point,
                self.root / 2,
                self.root[:, :0],
                [],
                math.inf,
                False,
                False,
                self._at(z),
                values,
            )

        top = surface.top(self.radius, self._margins)
        is_inside = bool(np.linalg.norm(top) < 0.99 * self.radius)
        axes, flags = self._shape(surface, top)
        gain = surface.height(top) - surface.height(np.zeros(self.dimension))
        root = self._next_root(surface, top, is_inside or gain < _NEAR, feasible.mean())
        point = self._possible(top, z.mean(axis=0), unit, rng)
        return Summit(point, root, axes, flags, gain, True, is_inside, self._at(z), values)

    def _next_root(self, surface: Surface, top: Floats, is_near: bool, room: float) -> Floats:
        if not is_near:
            return self.root * (1.5 if room > 0.1 else 1.0)
        # Against a bound it is the slope that sets the scale.
        slope = surface.slope(top)
        bends, directions = np.linalg.eigh(surface.curvature(top) + np.outer(slope, slope))
        return self.root @ directions / np.sqrt(np.clip(bends, 0.4 if room > 0.1 else 1, 16))

    def _possible(self, top: Floats, inner: Floats, particles: int, rng: Generator) -> Floats:
        """The top, exactly on any bound that it touches, unless the model breaks down there."""
        space, point = self.space, self._at(top)
        for bound in (space.low, space.high):
            point = np.where(np.abs(point - bound) < 1e-6 * self.sizes, bound, point)
        for inward in (0, 1e-6, 1e-3, 0.03, 0.3):
            tried = np.clip(point + inward * (self._at(inner) - point), space.low, space.high)
            if np.isfinite(self.likelihood.estimates(np.array([tried] * 2), particles, rng)).any():
                return tried
        return self.centre

    def _shape(self, surface: Surface, top: Floats) -> tuple[Floats, list[tuple[int, str]]]:
        """The axes of the peak within the limits that it touches, and what those leave out."""
        from scipy.linalg import null_space

        margins = self._margins(top)
        normals = np.array([self._margins(top + 1e-4 * e) - margins for e in np.eye(len(top))]).T
        lengths = np.linalg.norm(normals, axis=1) / 1e-4
        touched = normals[margins < math.sqrt(2 * _ON_BOUND) * lengths]
        unit_normals = touched / np.linalg.norm(touched, axis=1, keepdims=True)
        along = null_space(unit_normals, rcond=1e-6) if len(touched) else np.eye(len(top))
        bends, directions = np.linalg.eigh(along.T @ surface.curvature(top) @ along)
        directions = along @ directions
        errors = np.array([surface.curvature_error(top, one) for one in directions.T])
        floors = np.maximum(3 * errors, _FLAT)
        is_firm = bends > floors
        axes = self.root @ directions / np.sqrt(np.where(is_firm, bends, floors))
        loose, firm = ((axes[:, kind] ** 2).sum(axis=1) for kind in (~is_firm, is_firm))
        is_held = np.linalg.norm(self.root @ along, axis=1) < 1e-5 * self.sizes
        moves = self.root.any(axis=1)
        flags = [(int(at), "on_bound") for at in np.flatnonzero(is_held & moves)]
        flags += [
            (int(at), "not_identified") for at in np.flatnonzero((loose > firm / 3) & ~is_held)
        ]
        return axes[:, is_firm], flags


def climb(likelihood: Likelihood, point: Floats, root: Floats, unit: int) -> tuple[Summit, bool]:
    """From a point and a root of its covariance; `unit` particles give noise with an sd of one.

    Whole-number parameters stay where they are. The second result says whether the top was found.
    """
    summit = Summit(point, root, root[:, :0])
    if not root.size:
        return summit, True
    effort, fine_rounds, is_near = likelihood.effort(unit), 0, False
    for number in range(1, _MOST_ROUNDS + 1):
        work = effort * (_FINE_WORK if is_near else _ROUGH_WORK)
        width = _FINE_WIDTH / effort**0.25 if is_near else _ROUGH_WIDTH
        summit = _next(likelihood, f"surface {number}", summit, width, work, unit)
        fine_rounds += is_near
        if is_near and summit.gain < _ARRIVED:
            return summit, True
        if fine_rounds == _MOST_FINE_ROUNDS:
            break
        is_near = summit.gain < _NEAR or (is_near and summit.is_inside)
    if summit.design is None:
        raise RunError(
            "The likelihood was zero at most points near the best found. Raise "
            "method.state_particles."
        )
    return summit, False


def _next(
    likelihood: Likelihood, name: str, summit: Summit, width: float, work: float, unit: int
) -> Summit:
    def task(part: Likelihood) -> dict[str, Any]:
        return asdict(_Round(part, summit, width).run(work, unit, part.job.seed.rng()))

    return Summit(**likelihood.once(name, task))
