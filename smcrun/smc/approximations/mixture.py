"""A mixture of normals or Student's t fitted to a cloud by EM."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from smcrun.smc.approximations.normal import NormalFit, needed_shrinkage
from smcrun.smc.weights import effective_size, normalised
from smcrun.support.arrays import Floats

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


def fit_mixture(
    points: Floats,
    log_weights: Floats | None = None,
    most_components: int = 4,
    df: float = math.inf,
) -> FittedMixture:
    """By EM, with as many components as the distinct points can support. No randomness is used."""
    log_weights = np.zeros(len(points)) if log_weights is None else log_weights
    points, copies = np.unique(points, axis=0, return_inverse=True)
    weights = np.bincount(copies.ravel(), normalised(log_weights)).astype(float)
    points, weights = points[weights > 0], weights[weights > 0]
    size, dimension = effective_size(np.log(weights)), points.shape[1]
    whole = NormalFit.of(points, weights, needed_shrinkage(points))
    needed = _POINTS_PER_DIMENSION * (dimension + 1)
    count = int(np.clip(size // needed, 1, most_components))
    mixture = FittedMixture(np.ones(1), (whole,))
    if count > 1:
        belongs = _first_split(whole.whiten(points), weights, count)
        for _ in range(_ITERATIONS):
            mixture = _refitted(points, weights * belongs, whole, 1 / size)
            parts = mixture.log_parts(points)
            belongs = np.exp(parts - np.logaddexp.reduce(parts, axis=0))
    return FittedMixture(mixture.shares, mixture.components, df)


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
    points: Floats, memberships: Floats, whole: NormalFit, one_point: float
) -> FittedMixture:
    """Each component is given one point's worth of the whole's spread, so none can collapse."""
    kept = memberships[memberships.sum(axis=1) > 2 * one_point]
    components = []
    for weights in kept:
        mean = weights @ points / weights.sum()
        rows = np.vstack(
            [(points - mean) * np.sqrt(weights)[:, None], math.sqrt(one_point) * whole.root.T]
        )
        components.append(NormalFit.around(mean, rows / math.sqrt(weights.sum() + one_point)))
    return FittedMixture(kept.sum(axis=1) / kept.sum(), tuple(components))
