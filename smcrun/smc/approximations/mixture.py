"""A mixture of normals or Student's t fitted to a cloud by EM (Dempster, Laird and Rubin 1977).

`fit_mixture` suits small, weighted clouds. clusters.py shares all but its start and its M step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from smcrun.smc.approximations.normal import NormalFit, needed_shrinkage
from smcrun.smc.weights import effective_size, normalised
from smcrun.support.arrays import Floats

# A proposal need not be the best fit, so EM is not run until it converges.
_ITERATIONS = 20
# A component needs this many effective points for each dimension, and one more.
_POINTS_PER_DIMENSION = 8


@dataclass(frozen=True)
class FittedMixture:
    """With a finite `df` each component is a Student's t with that scale. The density is
    normalised."""

    shares: Floats
    components: tuple[NormalFit, ...]
    df: float = math.inf

    def draw(self, rng: Generator, count: int) -> Floats:
        labels = rng.choice(len(self.shares), count, p=self.shares)
        points = rng.standard_normal((count, len(self.components[0].mean)))
        if math.isfinite(self.df):
            points *= np.sqrt(self.df / rng.chisquare(self.df, (count, 1)))
        for label, part in enumerate(self.components):
            points[labels == label] = part.mean + part.shape(points[labels == label])
        return points

    def log_parts(self, points: Floats) -> Floats:
        """Each component's share times its density: a row for each component."""
        return self.log_parts_at(self.squares(points))

    def squares(self, points: Floats) -> Floats:
        """Squared whitened distances from each component's mean: a row for each component."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.array([(one.whiten(points) ** 2).sum(axis=1) for one in self.components])

    def log_parts_at(self, squares: Floats) -> Floats:
        df, half = self.df, len(self.components[0].mean) / 2
        if math.isfinite(df):
            constant = (
                math.lgamma(df / 2 + half) - math.lgamma(df / 2) - half * math.log(df * np.pi)
            )
            shapes = constant - (df / 2 + half) * np.log1p(squares / df)
        else:
            shapes = -0.5 * squares - half * math.log(2 * np.pi)
        volumes = np.array([one.log_volume for one in self.components])
        return shapes + (np.log(self.shares) - volumes)[:, None]

    def log_density(self, points: Floats) -> Floats:
        return np.logaddexp.reduce(self.log_parts(points), axis=0)

    def joined(self, component: NormalFit, share: float) -> "FittedMixture":
        """With one more component, last, which takes its share from the others in proportion."""
        shares = np.append(self.shares * (1 - share), share)
        return FittedMixture(shares, (*self.components, component), self.df)


def merge_copies(points: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """The distinct finite points, with the weights of their copies added up; equal if not given.

    Only the first coordinate is sorted, so a copy can stay apart where other points tie in it.
    """
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    order = finite[np.argsort(points[finite, 0], kind="stable")]
    ordered = points[order]
    is_first = np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)]
    labels = np.cumsum(is_first) - 1
    if weights is None:
        return ordered[is_first], np.bincount(labels) / len(order)
    return ordered[is_first], np.bincount(labels, weights[order]).astype(float)


def memberships(log_parts: Floats) -> Floats:
    """The E step: the chance that each point, a column, came from each component, a row."""
    parts = np.exp(log_parts - log_parts.max(axis=0))
    return parts / parts.sum(axis=0)


def run_em(
    refit: Callable[[Floats], tuple[FittedMixture, Floats]], belongs: Floats, iterations: int
) -> FittedMixture:
    """EM from these memberships. `refit` is the M step: from memberships to a mixture, and the
    log parts by which the points are next shared out. It may drop components."""
    for _ in range(iterations):
        mixture, log_parts = refit(belongs)
        belongs = memberships(log_parts)
    return mixture


def fit_mixture(
    points: Floats,
    log_weights: Floats | None = None,
    most_components: int = 4,
    df: float = math.inf,
) -> FittedMixture:
    """By EM, with as many components as the distinct points can support. No randomness is used."""
    log_weights = np.zeros(len(points)) if log_weights is None else log_weights
    points, weights = merge_copies(points, normalised(log_weights))
    points, weights = points[weights > 0], weights[weights > 0]
    size, dimension = effective_size(np.log(weights)), points.shape[1]
    whole = NormalFit.of(points, weights, needed_shrinkage(points))
    needed = _POINTS_PER_DIMENSION * (dimension + 1)
    count = int(np.clip(size // needed, 1, most_components))
    if count == 1:
        return FittedMixture(np.ones(1), (whole,), df)
    belongs = _first_split(whole.whiten(points), weights, count)
    return replace(run_em(partial(_refitted, points, weights, whole), belongs, _ITERATIONS), df=df)


def _first_split(whitened: Floats, weights: Floats, count: int) -> Floats:
    """Halve the heaviest part again and again, along the coordinate most like two clusters."""
    labels = np.zeros(len(weights), dtype=int)
    for new in range(1, count):
        inside = labels == np.bincount(labels, weights).argmax()
        share = weights[inside] / weights[inside].sum()
        centred = whitened[inside] - share @ whitened[inside]
        variance = np.maximum(share @ centred**2, 1e-30)
        # Kurtosis less squared skewness is least, at one, for two separate points.
        clumping = share @ centred**4 / variance**2 - (share @ centred**3) ** 2 / variance**3
        labels[np.flatnonzero(inside)[centred[:, clumping.argmin()] > 0]] = new
    return (labels == np.arange(count)[:, None]).astype(float)


def _refitted(
    points: Floats, weights: Floats, whole: NormalFit, belongs: Floats
) -> tuple[FittedMixture, Floats]:
    """Each component is given one point's worth of the whole's spread, so none can collapse."""
    masses, one_point = weights * belongs, weights @ weights
    kept = masses[masses.sum(axis=1) > 2 * one_point]
    components = []
    for own in kept:
        mean = own @ points / own.sum()
        rows = np.vstack([(points - mean) * np.sqrt(own)[:, None], one_point**0.5 * whole.root.T])
        components.append(NormalFit.around(mean, rows / math.sqrt(own.sum() + one_point)))
    mixture = FittedMixture(kept.sum(axis=1) / kept.sum(), tuple(components))
    return mixture, mixture.log_parts(points)
