"""Standard errors as m times the covariance of a cloud cloned m times.

See Duan, Li and Xu (2022), section 6.2. The cloud is drawn afresh around the maximum, as in their
footnote 11, and weighted by the cloned likelihood. Even weights show that it has become normal.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.analysis.faces import face_at
from smcrun.analysis.profiles import LogLikelihood, Terrain
from smcrun.analysis.survey import quadratic_peak, surveyed_peak
from smcrun.inputs.arrays import Floats
from smcrun.inputs.space import Space
from smcrun.problems.peak import Flag, Peak

# Drops in log-likelihood at which the peak is looked at, in turn. The shallowest is for a thin
# curved ridge, and the deeper ones see past numerical noise.
_DEPTHS = (1e-6, 1e-10, 3e-4, 2e-2)
_DUPLICATIONS = 3
_FOLD = 4
_RELATIVE_ERROR = 0.005


@dataclass(frozen=True)
class Uncertainty:
    """By label, in the user's units. A flagged or fixed element has NaN in `covariance`.

    `top` is the highest log-likelihood met, and `axes` are those of the peak, in coordinates.
    """

    labels: list[str]
    covariance: Floats
    flags: dict[str, Flag]
    top: float = -math.inf
    axes: Floats | None = None

    def times(self, factor: float) -> "Uncertainty":
        """With the covariance multiplied."""
        axes = None if self.axes is None else self.axes * math.sqrt(factor)
        return replace(self, covariance=self.covariance * factor, axes=axes)

    @property
    def standard_errors(self) -> dict[str, float]:
        errors = np.sqrt(np.diag(self.covariance)).tolist()
        return {label: one for label, one in zip(self.labels, errors, strict=True) if one > 0}

    @property
    def correlations(self) -> Floats:
        errors = np.sqrt(np.diag(self.covariance))
        return np.clip(self.covariance / errors[:, None] / errors, -1, 1)


def uncertainty(
    log_likelihood: LogLikelihood,
    space: Space,
    optimum: Floats,
    sizes: Floats,
    rng: Generator,
    known: Peak | None = None,
) -> Uncertainty:
    """The covariance of the estimates at `optimum`, with a flag for each that has none.

    `sizes` is the order of magnitude of each coordinate, such as its spread at the start of the
    search. `known` is the peak where the problem can work it out; it is checked like any other.
    """
    face = face_at(space, optimum, sizes)

    def on_face(points: Floats) -> Floats:
        return log_likelihood(face.onto(points))

    moving = [at for at in np.flatnonzero(~space.is_discrete).tolist() if at not in face.solved]
    box = np.array([space.low, space.high])
    best: Uncertainty | None = None
    pressed: dict[int, Flag] = dict.fromkeys(face.pressed, "on_bound")
    for peak, depth, is_final in _candidates(on_face, optimum, box, sizes, moving, known):
        cloud = None if "not_smooth" in peak.flags.values() else _clone(on_face, peak, depth, rng)
        if cloud is None:
            continue
        points, weights, power = cloud
        covariance = power * _covariance(space.numbers(face.onto(points)), weights)
        found = _labelled(space, covariance, peak.flags | pressed, optimum)
        found = replace(found, top=float(on_face(peak.point[None, :])[0]), axes=peak.axes)
        if best is None or len(found.flags) < len(best.flags):
            best = found
        if is_final or not peak.flags:
            break
    unknown = np.full((len(space.labels),) * 2, np.nan)
    rough: dict[int, Flag] = dict.fromkeys(moving, "not_smooth")
    return best or _labelled(space, unknown, rough | pressed, optimum)


def _candidates(
    function: LogLikelihood,
    optimum: Floats,
    box: Floats,
    sizes: Floats,
    moving: list[int],
    known: Peak | None,
) -> Iterator[tuple[Peak, float, bool]]:
    """Descriptions of the peak, cheapest first, each with its depth and whether to look further."""
    top = float(function(optimum[None, :])[0])
    if not math.isfinite(top):
        return
    depths = list(dict.fromkeys(max(depth, 1e-12 * abs(top)) for depth in _DEPTHS))
    if known or not moving:
        yield known or Peak(optimum, np.empty((len(optimum), 0))), depths[0], True
    for depth in depths:
        if peak := quadratic_peak(Terrain(function, optimum, box, sizes, depth), moving):
            yield peak, depth, True
        peak = surveyed_peak(Terrain(function, optimum, box, sizes, depth), moving)
        yield peak, depth, set(peak.flags.values()) == {"on_bound"}


def _clone(
    function: LogLikelihood, peak: Peak, depth: float, rng: Generator
) -> tuple[Floats, Floats, float] | None:
    """Points, weights and power of a cloned cloud; None if the peak is not as described."""
    dimension, power = peak.axes.shape[1], 0.5 / depth
    if dimension == 0:
        return peak.point[None, :], np.ones(1), power
    count = 64 + 4 * dimension
    for _ in range(_DUPLICATIONS + 1):
        draws = _balanced_normals(rng, count, dimension)
        points = peak.point + draws @ peak.axes.T / math.sqrt(power)
        values = function(points)
        if not np.isfinite(values).all():
            return None
        log_weights = power * (values - values.max()) + 0.5 * (draws**2).sum(axis=1)
        if log_weights.std() > 0.5:
            return None
        # Only the weights' unevenness adds error, since the draws' own moments are exact.
        if log_weights.std() < _RELATIVE_ERROR * math.sqrt(count):
            weights = np.exp(log_weights - log_weights.max())
            return points, weights / weights.sum(), power
        count *= _FOLD
    return None


def _balanced_normals(rng: Generator, count: int, dimension: int) -> Floats:
    """Normal draws in opposite pairs, with a covariance of exactly the identity."""
    half = np.linalg.qr(rng.standard_normal((count // 2, dimension)))[0] * math.sqrt(count // 2)
    return np.vstack([half, -half])


def _covariance(numbers: Floats, weights: Floats) -> Floats:
    centred = numbers - numbers[0]
    centred -= weights @ centred
    return (centred * weights[:, None]).T @ centred


def _labelled(
    space: Space, covariance: Floats, flags: dict[int, Flag], optimum: Floats
) -> Uncertainty:
    by_element: dict[int, Flag] = {}
    for at, flag in sorted(flags.items()):
        to_zero = flag == "at_infinity" and space.is_log[at] and optimum[at] < 0
        by_element[int(space.free[at])] = "on_bound" if to_zero else flag
    # An element that an equation ties to an undetermined one is undetermined with it.
    for at, flag in flags.items():
        nudged = np.array([optimum, optimum])
        nudged[:, at] += np.array([-1e-6, 1e-6]) * (abs(optimum[at]) or 1)
        if flag != "on_bound":
            for tied in np.flatnonzero(np.ptp(space.numbers(nudged), axis=0)).tolist():
                by_element.setdefault(tied, flag)
    lacking = ~(np.diag(covariance) > 0)
    lacking[list(by_element)] = True
    covariance = np.where(lacking[:, None] | lacking, np.nan, covariance)
    named = {space.labels[element]: flag for element, flag in by_element.items()}
    return Uncertainty(space.labels, covariance, named)
