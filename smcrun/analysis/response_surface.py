"""A polynomial fitted to noisy values of a log-likelihood: its top, and its curvature there.

This is a response surface (Box and Wilson 1951).
Regression averages the noise away, where the highest value drawn would only be the luckiest.
Coordinates are whitened, so that the log-likelihood falls by about half of `z @ z`.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smcrun.support.arrays import Array, Floats
from smcrun.support.finite_differences import central

# A cubic has 165 terms here, and each term costs several filters.
_MOST_CUBIC_DIMENSIONS = 8
# In standard errors. The polynomial has no noise, so a short step is safe.
_STEP = 1e-3
# The share of the points that lie on the ball's surface.
_ON_SURFACE = 0.6


def monomials(dimension: int) -> Array:
    """Each term as a row of factors, counted from one; zero stands for no factor."""
    degree = 3 if dimension <= _MOST_CUBIC_DIMENSIONS else 2
    return np.array(list(itertools.combinations_with_replacement(range(dimension + 1), degree)))


def _design(z: Floats, terms: Array) -> Floats:
    return np.column_stack([np.ones(len(z)), z])[:, terms].prod(axis=2)


def in_ball(rng: np.random.Generator, count: int, dimension: int) -> Floats:
    """Points in the unit ball. Curvature shows best between its surface and its middle."""
    normals = rng.standard_normal((count, dimension))
    radii = np.where(rng.random(count) < _ON_SURFACE, 1.0, rng.uniform(0, 0.8, count))
    return normals * (radii / np.linalg.norm(normals, axis=1))[:, None]


@dataclass(frozen=True)
class ResponseSurface:
    """`errors @ errors.T` is the coefficients' covariance; `scatter` is the residuals' sd."""

    terms: Array
    coefficients: Floats
    errors: Floats
    scatter: float

    @classmethod
    def fit(cls, z: Floats, values: Floats) -> "ResponseSurface":
        terms = monomials(z.shape[1])
        design, centred = _design(z, terms), values - values.mean()
        inverse = np.linalg.pinv(design)
        coefficients = inverse @ centred
        residuals = centred - design @ coefficients
        scatter = math.sqrt(residuals @ residuals / (len(z) - len(terms)))
        return cls(terms, coefficients, scatter * inverse, scatter)

    def height(self, z: Floats) -> float:
        return float((_design(z[None], self.terms) @ self.coefficients)[0])

    def slope(self, z: Floats) -> Floats:
        rows = central(lambda at: _design(at, self.terms), z, _STEP * np.eye(len(z)))
        return rows / (2 * _STEP) @ self.coefficients

    def curvature(self, z: Floats) -> Floats:
        """Minus the matrix of second derivatives."""
        rows = central(lambda at: np.apply_along_axis(self.slope, 1, at), z, np.eye(len(z)))
        return -(rows + rows.T) / 4

    def slope_error(self, z: Floats, direction: Floats) -> float:
        row = [-1, 1] @ _design(z + _STEP * np.outer([-1, 1], direction), self.terms)
        return float(np.linalg.norm(row @ self.errors)) / (2 * _STEP)

    def curvature_error(self, z: Floats, direction: Floats) -> float:
        row = [1, -2, 1] @ _design(z + np.outer([-1, 0, 1], direction), self.terms)
        return float(np.linalg.norm(row @ self.errors))

    def top(self, radius: float, margins: Callable[[Floats], Floats]) -> Floats:
        """The highest point within `radius` of the origin at which no margin is negative."""
        from scipy.optimize import minimize

        found = minimize(
            lambda z: -self.height(z),
            np.zeros(self.terms.max()),
            jac=lambda z: -self.slope(z),
            method="SLSQP",
            constraints={"type": "ineq", "fun": lambda z: np.r_[radius**2 - z @ z, margins(z)]},
            options={"ftol": 1e-10, "maxiter": 200},
        )
        z = np.nan_to_num(found.x)
        return z * radius / max(radius, float(np.linalg.norm(z)))
