"""The maximum of a noisy likelihood, from polynomials fitted in a moving trust region."""

import math
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.analysis.response_surface import ResponseSurface, in_ball, monomials
from smcrun.methods.state_space.likelihood import FEWEST_PARTICLES, FilterLikelihood
from smcrun.methods.state_space.options import MOST_STATE_PARTICLES
from smcrun.parameters.space import Space
from smcrun.support.arrays import Floats
from smcrun.support.finite_differences import forward

# Work is counted in filters whose noise has an sd of one. Fewer, larger filters carry the same
# information, with less bias.
_ROUGH_WORK, _FINE_WORK = 400, 1700
# A region's radius in standard errors, over the root of the dimension plus two.
_WIDTH = 0.75
# This leaves most points to measure the scatter about the polynomial.
_POINTS_PER_TERM = 4
_MOST_ROUNDS, _FEWEST_FINE_ROUNDS, _MOST_FINE_ROUNDS = 40, 2, 8
# Gains in log-likelihood below which a rough round, and a fine one, has arrived.
_NEAR, _ARRIVED = 0.6, 0.15
# A last gain, and an expected shortfall from the maximum, at which to stop.
_SETTLED = 0.025
# The relative error of each curvature at which to stop; a standard error has half of it.
_CURVATURE_ERROR = 0.15
# In standard errors, for the direction across a limit.
_NORMAL_STEP = 1e-4
# A limit is touched if the log-likelihood of a unit normal falls by less than this on the way.
_ON_BOUND = 0.005
# A curvature, and a fall across the region, below which a direction is not identified.
_FLAT, _LEVEL = 0.04, 0.25


@dataclass(frozen=True)
class SurfaceFit:
    """Near `point`, the log-likelihood at `point + axes @ z` is lower by half of `z @ z`.

    `root` shapes the next region, and `flags` says by coordinate why there is no standard error.
    `gain` is the rise from the region's middle, `blur` the largest relative error of a curvature,
    `shortfall` how far below the maximum the noise is expected to have left `point`, and `evidence`
    the points evaluated, each followed by its value.
    """

    point: Floats
    root: Floats
    axes: Floats
    flags: list[tuple[int, str]] = field(default_factory=list)
    gain: float = math.inf
    blur: float = math.inf
    evidence: Floats | None = None
    shortfall: float = math.inf


def size_for(work: float, unit: int, count: int) -> int:
    """The particles in each of `count` filters that do this much work together."""
    return int(np.clip(unit * max(1, work / count), FEWEST_PARTICLES, MOST_STATE_PARTICLES))


def _margins(space: Space, point: Floats, sizes: Floats) -> Floats:
    """Not negative where the point is feasible."""
    gaps = np.r_[(point - space.low) / sizes, (space.high - point) / sizes]
    others = [gap[0] for _, gap in space.margins(point[None])] if space.is_constrained else []
    return np.concatenate([gaps[np.isfinite(gaps)], *others])


def _level(surface: ResponseSurface, top: Floats, z: Floats) -> Floats:
    """The directions, as columns, in which the surface hardly falls as far as the points reach."""
    directions = np.linalg.eigh(surface.curvature(top))[1]
    reach = (z - top) @ directions
    lowest = [
        min(surface.height(top + end * one) for end in (along.min(), along.max()))
        for one, along in zip(directions.T, reach.T, strict=True)
    ]
    return directions[:, surface.height(top) - np.array(lowest) < _LEVEL]


class _Round:
    """One region: filters at points within it, the surface through them, and that one's top."""

    def __init__(self, likelihood: FilterLikelihood, around: SurfaceFit, width: float) -> None:
        self.likelihood, self.space = likelihood, likelihood.problem.space
        self.centre, self.root = around.point, around.root
        self.dimension = around.root.shape[1]
        self.radius = width * math.sqrt(self.dimension + 2)
        self.sizes = np.maximum(np.linalg.norm(self.root, axis=1), 1e-300)

    def _at(self, z: Floats) -> Floats:
        return self.centre + z @ self.root.T

    def _margins(self, z: Floats) -> Floats:
        return _margins(self.space, self._at(z), self.sizes)

    def run(self, work: float, unit: int, earlier: Floats | None, rng: Generator) -> SurfaceFit:
        """`earlier` is evidence from filters of the same size, used where it is in reach."""
        terms = len(monomials(self.dimension))
        count = max(100, _POINTS_PER_TERM * terms)
        particles = size_for(work, unit, count)
        points = self._at(self.radius * in_ball(rng, 200 * count, self.dimension))
        points = points[self.space.feasible(points)][:count]
        values = self.likelihood.estimates(np.vstack([points, points[:16]]), particles, rng)
        values, repeats = np.split(values, [len(points)])
        evidence = np.column_stack([points, values])[np.isfinite(values)]
        if len(evidence) < 2 * terms:
            return SurfaceFit(self.centre, self.root / 2, self.root[:, :0])
        evidence = evidence if earlier is None else np.vstack([evidence, earlier])
        z = self._whitened(evidence[:, :-1])
        in_reach = np.linalg.norm(z, axis=1) < 1.2 * self.radius
        z, heights = z[in_reach], evidence[in_reach, -1]
        surface = ResponseSurface.fit(z, heights)
        gaps = np.nan_to_num(repeats - values[: len(repeats)], posinf=0, neginf=0)
        if surface.scatter > 1.7 * math.sqrt(np.mean(gaps**2) / 2) + 0.15:
            return SurfaceFit(self._highest(z, heights), self.root / 2, self.root[:, :0])

        top = surface.top(self.radius, self._margins)
        gain = surface.height(top) - surface.height(np.zeros(self.dimension))
        is_near = bool(np.linalg.norm(top) < 0.99 * self.radius) or gain < _NEAR
        root = self._next_root(surface, top, is_near, z)
        axes, flags, blur, shortfall = self._shape(surface, top, z)
        point = self._possible(top, z.mean(axis=0), size_for(0, unit, 1), rng)
        return SurfaceFit(point, root, axes, flags, gain, blur, evidence, shortfall)

    def _whitened(self, points: Floats) -> Floats:
        scaled = self.root / self.sizes[:, None]
        return np.linalg.lstsq(scaled, ((points - self.centre) / self.sizes).T, rcond=None)[0].T

    def _highest(self, z: Floats, heights: Floats) -> Floats:
        """The middle of the best tenth, for a region too large for a polynomial."""
        best = self._at(z[np.argsort(heights)[-len(z) // 10 :]].mean(axis=0))
        return best if self.space.feasible(best[None])[0] else self._at(z[heights.argmax()])

    def _next_root(self, surface: ResponseSurface, top: Floats, is_near: bool, z: Floats) -> Floats:
        if not is_near:
            return 1.5 * self.root
        # Against a bound it is the slope that sets the scale.
        slope = surface.slope(top)
        curvatures, directions = np.linalg.eigh(surface.curvature(top) + np.outer(slope, slope))
        errors = np.array([surface.curvature_error(top, one) for one in directions.T])
        # The region changes only by what stands clear of the noise.
        curvatures = 1 + np.sign(curvatures - 1) * np.maximum(np.abs(curvatures - 1) - errors, 0)
        has_room = np.abs(z @ directions).max(axis=0) > 0.8 * self.radius
        return self.root @ directions / np.sqrt(np.clip(curvatures, np.where(has_room, 0.4, 1), 16))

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

    def _shape(
        self, surface: ResponseSurface, top: Floats, z: Floats
    ) -> tuple[Floats, list[tuple[int, str]], float, float]:
        """The axes of the peak within the limits that it touches, and what those leave out."""
        from scipy.linalg import null_space

        each = partial(np.apply_along_axis, self._margins, 1)
        margins, changes = forward(each, top, _NORMAL_STEP * np.eye(len(top)))
        normals, lengths = changes.T, np.linalg.norm(changes.T, axis=1) / _NORMAL_STEP
        touched = normals[margins < math.sqrt(2 * _ON_BOUND) * lengths]
        unit_normals = touched / np.linalg.norm(touched, axis=1, keepdims=True)
        # A level ridge ends at some limit, which is no reason to believe in that end.
        holding = unit_normals[np.linalg.norm(unit_normals @ _level(surface, top, z), axis=1) < 0.5]
        along = null_space(holding, rcond=1e-6) if len(holding) else np.eye(len(top))
        curvatures, directions = np.linalg.eigh(along.T @ surface.curvature(top) @ along)
        directions = along @ directions
        errors = np.array([surface.curvature_error(top, one) for one in directions.T])
        floors = np.maximum(3 * errors, _FLAT)
        is_firm = curvatures > floors
        axes = self.root @ directions / np.sqrt(np.where(is_firm, curvatures, floors))
        loose, firm = ((axes[:, kind] ** 2).sum(axis=1) for kind in (~is_firm, is_firm))
        is_held = np.linalg.norm(self.root @ along, axis=1) < 1e-5 * self.sizes
        moves = self.root.any(axis=1)
        flags = [(int(at), "on_bound") for at in np.flatnonzero(is_held & moves)]
        flags += [
            (int(at), "not_identified") for at in np.flatnonzero((loose > firm / 3) & ~is_held)
        ]
        blur = float(np.max(errors / np.maximum(curvatures, _FLAT / 10), initial=0))
        slopes = np.array([surface.slope_error(top, one) for one in directions.T])
        shortfall = float(np.sum(slopes**2 / np.maximum(curvatures, floors)) / 2)
        return axes[:, is_firm], flags, blur, shortfall


def trust_region_search(
    likelihood: FilterLikelihood, point: Floats, root: Floats, unit: int
) -> tuple[SurfaceFit, bool]:
    """From a point and a root of its covariance; `unit` particles give noise with an sd of one.

    Whole-number parameters stay where they are. The second result says whether the top was found.
    """
    surface_fit = SurfaceFit(point, root, root[:, :0])
    if not root.size:
        return surface_fit, True
    effort, fine_rounds, is_fine = likelihood.effort(unit, point[None]), 0, False
    arrived: SurfaceFit | None = None
    for number in range(1, _MOST_ROUNDS + 1):
        surface_fit = _next(likelihood, f"surface {number}", surface_fit, effort, unit, is_fine)
        fine_rounds += is_fine
        if is_fine and surface_fit.gain < _ARRIVED:
            arrived = surface_fit
            is_settled = (
                max(surface_fit.gain, 2 * surface_fit.shortfall) * min(effort, 1) < _SETTLED
            )
            is_sharp = surface_fit.blur * min(effort, 1) < _CURVATURE_ERROR
            if fine_rounds >= _FEWEST_FINE_ROUNDS and is_settled and is_sharp:
                break
        if fine_rounds == _MOST_FINE_ROUNDS:
            break
        surface_fit = surface_fit if is_fine else replace(surface_fit, evidence=None)
        is_fine = surface_fit.gain < _NEAR
    return arrived or surface_fit, arrived is not None


def _next(
    likelihood: FilterLikelihood,
    name: str,
    surface_fit: SurfaceFit,
    effort: float,
    unit: int,
    is_fine: bool,
) -> SurfaceFit:
    work, width = effort * (_FINE_WORK if is_fine else _ROUGH_WORK), _WIDTH / effort**0.15

    def task(part: FilterLikelihood) -> dict[str, Any]:
        earlier = surface_fit.evidence if is_fine else None
        return asdict(
            _Round(part, surface_fit, width).run(work, unit, earlier, part.job.seed.rng())
        )

    return SurfaceFit(**likelihood.once(name, task))
