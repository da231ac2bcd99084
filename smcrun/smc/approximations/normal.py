"""The mean and covariance of a cloud, in a form that no scale or ridge can break."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from smcrun.support.arrays import Floats
from smcrun.support.finite_differences import ROUNDING


@dataclass(frozen=True)
class NormalFit:
    """`root` turns independent standard normals into the cloud's shape; `inverse` undoes that."""

    mean: Floats
    sd: Floats
    root: Floats
    inverse: Floats

    @classmethod
    def of(cls, points: Floats, weights: Floats | None = None, shrink: float = 0.0) -> "NormalFit":
        """`shrink` pulls the correlations toward zero, for a cloud too small to show them."""
        if weights is None:
            mean = points.mean(axis=0)
            centred = (points - mean) / np.sqrt(len(points))
        else:
            mean = weights @ points
            centred = (points - mean) * np.sqrt(weights)[:, None]
        return cls.around(mean, centred, shrink)

    @classmethod
    def around(cls, mean: Floats, centred: Floats, shrink: float = 0.0) -> "NormalFit":
        """From rows whose outer products add up to the covariance."""
        # Scaling before squaring keeps coordinates of any magnitude within range.
        unit = np.maximum(np.abs(centred).max(axis=0), np.maximum(ROUNDING * np.abs(mean), 1e-290))
        scaled = centred / unit
        products = scaled.T @ scaled
        norms = np.sqrt(products.diagonal())
        norms = np.where(norms > 1e-100, norms, 1.0)
        correlation = (1 - shrink) * products / norms / norms[:, None]
        np.fill_diagonal(correlation, 1.0)
        variances, axes = np.linalg.eigh(correlation)
        lengths = np.sqrt(np.maximum(variances, 4 * ROUNDING * len(mean)))
        return cls.along(mean, unit * norms, axes, lengths)

    @classmethod
    def along(cls, mean: Floats, sd: Floats, axes: Floats, lengths: Floats) -> "NormalFit":
        """From the principal axes of the correlations, a column each, and the sd along each."""
        # The symmetric root keeps each whitened coordinate as close as can be to a real one.
        root, inverse = (axes * lengths) @ axes.T, (axes / lengths) @ axes.T
        return cls(mean, sd, sd[:, None] * root, inverse / sd)

    def whiten(self, points: Floats) -> Floats:
        return (self.inverse @ (points - self.mean).T).T

    def shape(self, noise: Floats) -> Floats:
        """Whitened steps as steps in coordinates."""
        return (self.root @ noise.T).T

    def draw(self, rng: Generator, count: int) -> Floats:
        return self.mean + self.shape(rng.standard_normal((count, len(self.mean))))

    def log_density(self, points: Floats) -> Floats:
        """Up to a constant. With `draw`, it makes a fit a `Sampler`."""
        return -0.5 * (self.whiten(points) ** 2).sum(axis=1)

    @property
    def conditional_sd(self) -> Floats:
        """Each coordinate's sd given the others."""
        return 1 / np.hypot.reduce(self.inverse)

    @cached_property
    def log_volume(self) -> float:
        return float(np.log(self.sd).sum() + np.linalg.slogdet(self.root / self.sd[:, None])[1])


def needed_shrinkage(points: Floats) -> float:
    """A cloud with few distinct points lies in a subspace, which moves must be able to leave.

    It falls to zero at four distinct points for each dimension. With fifty points for each they
    are not counted, since resampling leaves far more than that.
    """
    count, dimension = points.shape
    if count >= 50 * dimension:
        return 0.0
    distinct = len(np.unique(points[:, 0]))
    return float(np.clip(1 - distinct / (4 * dimension), 0.0, 1.0))
