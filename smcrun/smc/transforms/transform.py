"""Coordinates in which a posterior is closer to normal, chosen from a cloud.

Clouds stay in the space's own coordinates. Only proposals pass through a transform.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smcrun.parameters.priors import Prior
from smcrun.parameters.space import Space
from smcrun.smc.approximations.normal import NormalFit, needed_shrinkage
from smcrun.smc.transforms.reparameterisations import Reparameterisation, reparameterisations
from smcrun.support.arrays import Array, Floats

# Enough to choose among a few maps, each of which is tried on all of them.
_MOST_POINTS = 2000
# A map goes on straight beyond this many times the cloud's range.
_REACH = 10
# With more values than this, a discrete coordinate is as good as continuous.
_MOST_LEVELS = 32
# Spread evenly over a discrete coordinate's range, so that unseen values can be proposed.
_EVEN_SHARE = 0.01


@dataclass(frozen=True)
class _Bijection:
    """`forward` gives new coordinates and the log Jacobian. Both take two constants a
    coordinate."""

    forward: Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]
    inverse: Callable[[Floats, Floats, Floats], Floats]


def _log(x: Floats, end: Floats, sign: Floats) -> tuple[Floats, Floats]:
    z = np.log(sign * (x - end))
    return sign * z, -z


def _logit(x: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    above, below = np.log(x - low), np.log(high - x)
    return above - below, np.log(high - low) - above - below


def _logistic(z: Floats, low: Floats, high: Floats) -> Floats:
    gap = (high - low) / (1 + np.exp(np.abs(z)))
    return np.where(z < 0, low + gap, high - gap)


def _arcsinh(x: Floats, centre: Floats, scale: Floats) -> tuple[Floats, Floats]:
    return np.arcsinh((x - centre) / scale), -np.log(np.hypot(x - centre, scale))


_LOG = _Bijection(_log, lambda z, end, sign: end + sign * np.exp(sign * z))
_LOGIT = _Bijection(_logit, _logistic)
_ARCSINH = _Bijection(_arcsinh, lambda z, centre, scale: centre + scale * np.sinh(z))


@dataclass(frozen=True)
class _Elementwise:
    """A map of some columns, which goes on straight outside the two rows of `reach`.

    Otherwise a draw from the tail of a Student's t could be astronomically large.
    """

    shape: _Bijection
    columns: Array
    constants: tuple[Floats, Floats]
    reach: Floats

    def forward(self, x: Floats) -> tuple[Floats, Floats]:
        near = np.clip(x, *self.reach)
        z, log_slopes = self.shape.forward(near, *self.constants)
        return np.where(x == near, z, z + np.exp(log_slopes) * (x - near)), log_slopes

    def inverse(self, z: Floats) -> Floats:
        """NaN where rounding lands on a bound, at which many a density is undefined."""
        ends, (first, last) = self._ends
        near = np.clip(z, *ends)
        x = self.shape.inverse(near, *self.constants)
        x += np.where(z == near, 0.0, (z - near) * np.exp(-np.where(z < near, first, last)))
        return np.where((x == self.reach[0]) | (x == self.reach[1]), np.nan, x)

    @cached_property
    def _ends(self) -> tuple[Floats, Floats]:
        return self.shape.forward(self.reach, *self.constants)


@dataclass(frozen=True)
class _NormalScores:
    """Takes a discrete coordinate to a standard normal, through the shares of its values."""

    column: int
    edges: Floats
    below: Floats

    def forward(self, x: Floats) -> tuple[Floats, Floats]:
        from scipy.special import ndtri

        z = ndtri(np.interp(x, self.edges, self.below))
        densities = np.diff(self.below) / np.diff(self.edges)
        density = densities[np.searchsorted(self.edges[1:-1], x)]
        return z, np.log(density * np.sqrt(2 * np.pi)) + z**2 / 2

    def inverse(self, z: Floats) -> Floats:
        from scipy.special import ndtr

        return np.interp(ndtr(z), self.below, self.edges)


@dataclass(frozen=True)
class Transform:
    """First `joint_maps` undo funnels and simplices. Then `elementwise_maps` remove bounds and
    draw in heavy tails, and `levels` smooth the steps of discrete coordinates.

    Points are (particles, coordinates) on both sides. `inverse` undoes `forward`, and gives NaN
    where rounding would put a point on a bound.
    """

    space: Space
    levels: tuple[_NormalScores, ...] = ()
    joint_maps: tuple[Reparameterisation, ...] = ()
    elementwise_maps: tuple[_Elementwise, ...] = ()

    def forward(self, points: Floats) -> tuple[Floats, Floats]:
        """The points after the transform, and the log of the Jacobian determinant."""
        mapped, log_jacobian = points.copy(order="F"), np.zeros(len(points))
        for joint in self.joint_maps:
            mapped[:, joint.columns], slopes = joint.forward(points)
            log_jacobian += slopes
        for single in self.elementwise_maps:
            mapped[:, single.columns], slopes = single.forward(mapped[:, single.columns])
            log_jacobian += slopes.sum(axis=1)
        for one in self.levels:
            mapped[:, one.column], slopes = one.forward(points[:, one.column])
            log_jacobian += slopes
        return mapped, log_jacobian

    def inverse(self, mapped: Floats) -> Floats:
        points = mapped.copy(order="F")
        for one in self.levels:
            points[:, one.column] = one.inverse(mapped[:, one.column])
        for single in self.elementwise_maps:
            points[:, single.columns] = single.inverse(points[:, single.columns])
        for joint in self.joint_maps:
            points[:, joint.columns] = joint.inverse(points)
        return points


def fit_transform(prior: Prior, points: Floats) -> Transform:
    """The transform under which one normal gives these equally weighted points the highest
    density."""
    points = points[:: -(-len(points) // _MOST_POINTS)]
    transform, fit = _best_elementwise(
        Transform(prior.space, _levels(prior, points)), prior, points
    )
    for joint in reparameterisations(prior):
        if any(np.intersect1d(joint.columns, one.columns).size for one in transform.joint_maps):
            continue
        other = Transform(prior.space, transform.levels, (*transform.joint_maps, joint))
        other, other_fit = _best_elementwise(other, prior, points)
        if other_fit > fit:
            transform, fit = other, other_fit
    return transform


def _levels(prior: Prior, points: Floats) -> tuple[_NormalScores, ...]:
    """For bounded discrete coordinates that take few values. Every value keeps some share."""
    space, found = prior.space, []
    for column in np.flatnonzero(space.is_discrete & np.isfinite(prior.high - prior.low)):
        low, high, x = prior.low[column], prior.high[column], points[:, column]
        seen = np.unique(np.rint(np.exp(x) if space.is_log[column] else x))
        if len(seen) > _MOST_LEVELS:
            continue
        inner = np.unique(seen[:, None] + np.arange(-1.5, 2))
        inner = np.log(inner[inner > 0]) if space.is_log[column] else inner
        edges = np.r_[low, inner[(inner > low) & (inner < high)], high]
        counts = np.histogram(x, edges)[0] + 1
        shares = counts / counts.sum() + _EVEN_SHARE * np.diff(edges) / (high - low)
        found.append(_NormalScores(int(column), edges, np.r_[0, np.cumsum(shares) / shares.sum()]))
    return tuple(found)


def _best_elementwise(straight: Transform, prior: Prior, points: Floats) -> tuple[Transform, float]:
    """A map that suits each coordinate alone can curve a ridge, so the whole has the last word."""
    candidates = [straight]
    if maps := _elementwise_maps(straight, prior, points):
        candidates.append(replace(straight, elementwise_maps=maps))
    fits = [_normal_fit(*transform.forward(points)) for transform in candidates]
    return candidates[int(np.argmax(fits))], max(fits)


def _normal_fit(mapped: Floats, log_jacobian: Floats) -> float:
    """The points' mean log density under a normal fitted after the map, up to a constant."""
    if not np.isfinite(mapped).all():
        return -np.inf
    spread = NormalFit.of(mapped, shrink=needed_shrinkage(mapped))
    return float(log_jacobian.mean()) - spread.log_volume


def _elementwise_maps(
    straight: Transform, prior: Prior, points: Floats
) -> tuple[_Elementwise, ...]:
    points, low, high = straight.forward(points)[0], prior.low.copy(), prior.high.copy()
    for joint in straight.joint_maps:
        low[joint.columns], high[joint.columns] = -np.inf, np.inf
    lower, middle, upper = np.sort(points, axis=0)[len(points) * np.arange(1, 4) // 4]
    has_low, has_high, is_real = np.isfinite(low), np.isfinite(high), ~prior.space.is_discrete
    candidates = [
        (_LOG, has_low != has_high, np.where(has_low, low, high), np.where(has_low, 1.0, -1.0)),
        (_LOGIT, has_low & has_high, low, high),
        (_ARCSINH, ~(has_low & has_high), middle, 1.5 * (upper - lower)),
    ]
    # A map must gain more than chance would give it.
    fits = np.full((len(candidates) + 1, points.shape[1]), -np.inf)
    fits[0] = 0.005 + 2 / len(points) - _log_sd(points)
    for row, (single, applies, first, second) in enumerate(candidates, start=1):
        if (at := applies & is_real).any():
            mapped, slopes = single.forward(points[:, at], first[at], second[at])
            fits[row, at] = slopes.mean(axis=0) - _log_sd(mapped)
    best = np.where(np.isfinite(fits), fits, -np.inf).argmax(axis=0)
    margin = _REACH * np.ptp(points, axis=0)
    reach = np.clip([points.min(axis=0) - margin, points.max(axis=0) + margin], low, high)
    return tuple(
        _Elementwise(single, columns, (first[columns], second[columns]), reach[:, columns])
        for row, (single, _, first, second) in enumerate(candidates, start=1)
        if len(columns := np.flatnonzero(best == row))
    )


def _log_sd(points: Floats) -> Floats:
    width = np.ptp(points, axis=0)
    return np.log(width * ((points - points[0]) / width).std(axis=0))
