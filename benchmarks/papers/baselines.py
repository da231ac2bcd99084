"""The methods that the papers compare against, and that smcrun does not offer."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from smcrun.smc.resampling import multinomial
from smcrun.smc.weights import normalised

RowCost = Callable[[np.ndarray, int], np.ndarray]
"""The cost of one row at each of some points."""


def parallel_sgd(
    gradient: Callable[[np.ndarray, np.ndarray], np.ndarray],
    starts: np.ndarray,
    rows: int,
    batch: int,
    passes: int,
    step: float,
    rng: Generator,
) -> np.ndarray:
    """Workers descend alone, each in its own order of the rows; the answer is their mean."""
    points = starts.copy()
    for _ in range(passes):
        orders = rng.permuted(np.tile(np.arange(rows), (len(points), 1)), axis=1)
        for first in range(0, rows, batch):
            points -= step * gradient(points, orders[:, first : first + batch])
    return points.mean(axis=0)


def pfsgo(
    cost: RowCost, points: np.ndarray, rows: int, sd: float, bound: float, rng: Generator
) -> np.ndarray:
    """The final cloud of a particle filter that perturbs every particle at every row."""
    for row in rng.permutation(rows):
        moved = points + sd * rng.standard_normal(points.shape)
        points = np.where((np.abs(moved) <= bound).all(axis=1)[:, None], moved, points)
        points = points[multinomial(normalised(-cost(points, row)), len(points), rng)]
    return points


def evolution_strategy(
    cost: RowCost,
    point: np.ndarray,
    rows: int,
    population: int,
    sd: float,
    step: float,
    rng: Generator,
) -> np.ndarray:
    """Descends a gradient estimated from pairs of opposite normal perturbations."""
    for row in rng.permutation(rows):
        half = rng.standard_normal((population // 2, len(point)))
        noise = np.vstack([half, -half])
        point = point - step * cost(point + sd * noise, row) @ noise / (population * sd)
    return point


def lasso_then_least_squares(matrix: np.ndarray, response: np.ndarray) -> tuple[int, float]:
    """The number of columns that 3-fold cross-validation keeps, and the R² of their refit."""
    from sklearn.linear_model import LassoCV, LinearRegression
    from sklearn.preprocessing import scale

    scaled = scale(matrix)
    lasso = LassoCV(cv=3, alphas=np.geomspace(1, 0.01, 25), max_iter=5000, tol=1e-3)
    kept = lasso.fit(scaled, scale(response)).coef_ != 0
    refit = LinearRegression().fit(scaled[:, kept], response)
    return int(kept.sum()), float(refit.score(scaled[:, kept], response))
