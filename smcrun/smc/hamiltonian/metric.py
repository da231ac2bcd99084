"""A normal with a diagonal and a low-rank part, fitted to positions and their gradients.

It minimises the Fisher divergence, as in Seyboldt, Carlson and Carpenter's sampler nutpie: the
covariance is the geometric mean of that of the positions and the inverse of that of the gradients.
For a normal target that is exact as soon as there are more points than dimensions.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from smcrun.smc.hamiltonian.coordinates import spread_of
from smcrun.support.arrays import Floats

# A row that is this many times as long as the usual one is shortened to that, as an outlier.
_LONGEST_ROW = 3.0
# Added to both covariances, so that a direction that the points do not show keeps its scale.
_RIDGE = 1e-7
# The eigenvectors of more dimensions than this take longer than they save.
_MOST_SPANNED = 600


@dataclass(frozen=True)
class Metric:
    """Divided by `scales`, the covariance is `variances` along the rows of `axes`, which are
    orthonormal, and one across them."""

    mean: Floats
    scales: Floats
    axes: Floats
    variances: Floats

    def stretched(self, vectors: Floats, power: float) -> Floats:
        """Each row times that power of the scaled covariance."""
        if not len(self.axes):
            return vectors
        return (
            vectors
            + (self.axes.T @ ((self.variances**power - 1)[:, None] * (self.axes @ vectors.T))).T
        )

    def whitened(self, positions: Floats) -> Floats:
        return self.stretched((positions - self.mean) / self.scales, -0.5)

    def draw(self, rng: Generator, count: int) -> tuple[Floats, Floats]:
        """Positions, and their log density."""
        noise = rng.standard_normal((len(self.mean), count)).T
        density = -0.5 * np.einsum("pd,pd->p", noise, noise) - self.log_volume
        return self.mean + self.scales * self.stretched(noise, 0.5), density

    @property
    def log_volume(self) -> float:
        """Minus the log density at the mean."""
        logs = np.log(self.scales).sum() + np.log(self.variances).sum() / 2
        return float(logs + len(self.mean) * math.log(2 * math.pi) / 2)

    def log_density(self, positions: Floats) -> Floats:
        white = self.whitened(positions)
        return -0.5 * np.einsum("pd,pd->p", white, white) - self.log_volume


def fit_cost(count: int, dimension: int) -> float:
    """Of a fit with axes, in the units of a program's work."""
    spanned = min(dimension, 2 * count, _MOST_SPANNED)
    return 40.0 * spanned**3 + 2.0 * count * dimension * spanned


def fitted(positions: Floats, gradients: Floats, most_axes: int, least_ratio: float) -> Metric:
    """An axis is kept if its variance is further from one than `least_ratio`."""
    is_known = np.isfinite(positions).all(axis=1) & np.isfinite(gradients).all(axis=1)
    if is_known.sum() > 1 and not is_known.all():
        positions, gradients = positions[is_known], gradients[is_known]
    wide, steep = spread_of(positions), spread_of(gradients)
    # Copies of one particle show no width, but their gradient still shows a scale.
    least = 1e-3 / np.maximum(np.abs(gradients).mean(axis=0), 1.0)
    wide = np.where(wide > 0, wide, np.maximum(least, 1e-12 * np.abs(positions[0])))
    # A smooth density is at least this steep. One that is held in by walls or steps is not.
    scales = np.nan_to_num(np.sqrt(wide / np.maximum(steep, 1 / wide)), nan=1.0)
    mean = positions.mean(axis=0)
    if not most_axes or len(mean) == 1:
        return Metric(mean, scales, np.empty((0, len(mean))), np.empty(0))
    x, g = _trimmed((positions - mean) / scales), _trimmed(gradients * scales)
    variances, axes = _geometric_mean(x, g)
    distances = np.abs(np.log(variances))
    kept = np.argsort(-distances)[: min(most_axes, (distances > math.log(least_ratio)).sum())]
    return Metric(mean, scales, np.ascontiguousarray(axes[kept]), variances[kept])


def _trimmed(rows: Floats) -> Floats:
    rows = rows - np.median(rows[:: max(1, len(rows) // 200)], axis=0)
    lengths = np.sqrt(np.einsum("pd,pd->p", rows, rows))
    longest = _LONGEST_ROW * (np.median(lengths) + 1)
    rows = np.nan_to_num(rows * (longest / np.maximum(lengths, longest))[:, None])
    return (rows - rows.mean(axis=0)) / math.sqrt(len(rows))


def _geometric_mean(x: Floats, g: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues, and eigenvectors as rows, within the span of the points if they are few."""
    basis = None
    if x.shape[1] > min(len(x) // 2, _MOST_SPANNED):
        count = max(1, min(len(x) // 8, _MOST_SPANNED // 8))
        basis = np.linalg.qr(np.hstack([_leading(x, count), _leading(g, count)]))[0]
        x, g = x @ basis, g @ basis
    ridge = _RIDGE * np.eye(x.shape[1])
    spread = x.T @ x + ridge
    values, vectors = np.linalg.eigh(g.T @ g + ridge)
    root = vectors * np.sqrt(np.maximum(values, _RIDGE))
    middle, turns = np.linalg.eigh(root.T @ spread @ root)
    half = (
        (vectors / np.sqrt(np.maximum(values, _RIDGE)))
        @ turns
        * np.maximum(middle, _RIDGE**2) ** 0.25
    )
    variances, axes = np.linalg.eigh(half @ half.T)
    variances = np.clip(variances, _RIDGE, np.einsum("dk,dk->k", axes, spread @ axes))
    return variances, (axes if basis is None else basis @ axes).T


def _leading(rows: Floats, count: int) -> Floats:
    """Columns that span the leading principal axes, by subspace iteration from the first rows."""
    basis = rows[:: max(1, len(rows) // count)][:count].T
    for _ in range(3):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    return basis
