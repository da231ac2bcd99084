"""A quadratic model of the latest heights, which screens proposals where evaluations are dear.

Proposals are evaluated from the most promising down, until the model ranks the latest heights
nearly as they are; the rest then go by its prediction (Hansen 2019).
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from smcrun.support.arrays import Array, Floats

# Kendall's rank correlation that the model must reach, on so many of the latest points.
_LEAST_CORRELATION, _COMPARED = 0.85, 15
# Above this dimension, fitting the cross terms takes longer than most objectives do.
_MOST_WITH_CROSS_TERMS = 24
# A model needs this many points for each coefficient, and remembers this many.
_LEAST_POINTS, _MOST_POINTS = 1.1, 2.0
# The worst points are left out if they can be spared, and the best counts this much more.
_KEPT_SHARE, _TOP_WEIGHT = 0.75, 20.0


@cache
def _pairs(dimension: int) -> tuple[Array, Array]:
    """The factors of each quadratic term, with the squares first."""
    first, second = np.triu_indices(dimension * (dimension <= _MOST_WITH_CROSS_TERMS), 1)
    return np.r_[np.arange(dimension), first], np.r_[np.arange(dimension), second]


def _features(points: Floats) -> Floats:
    first, second = _pairs(points.shape[1])
    return np.hstack([np.ones((len(points), 1)), points, points[:, first] * points[:, second]])


def memory(dimension: int) -> int:
    """How many of the latest points a model rests on."""
    return max(int(_MOST_POINTS * (1 + dimension + len(_pairs(dimension)[0]))), _COMPARED)


class Surrogate:
    """Points are in coordinates in which the proposals are standard normal."""

    def __init__(self, points: Floats, heights: Floats) -> None:
        self._dimension = points.shape[1]
        self._features, self._heights = _features(points), heights
        self._fit()

    def _fit(self) -> None:
        from scipy.linalg.lapack import dposv

        count, full = self._features.shape
        sizes = (self._dimension + 1, 2 * self._dimension + 1, full)
        size = max((one for one in sizes if _LEAST_POINTS * one <= count), default=sizes[0])
        kept = max(int(_KEPT_SHARE * count), math.ceil(_LEAST_POINTS * size))
        best = np.argsort(-self._heights)[:kept]
        weights = _TOP_WEIGHT - (_TOP_WEIGHT - 1) / len(best) * np.arange(len(best))
        design = self._features[best, :size] * weights[:, None]
        gram = design.T @ design
        gram.flat[:: size + 1] *= 1 + 1e-13
        self._top = self._heights[best[0]]
        _, found, failure = dposv(gram, ((self._heights[best] - self._top) * weights) @ design)
        self._coefficients = np.zeros(full)
        if not failure and np.isfinite(found).all():
            self._coefficients[:size] = found

    def _is_trusted(self) -> bool:
        heights = self._heights[-_COMPARED:]
        predicted = self._features[-_COMPARED:] @ self._coefficients
        agreement = np.sign(heights - heights[:, None]) * np.sign(predicted - predicted[:, None])
        return bool(agreement.sum() > _LEAST_CORRELATION * len(heights) * (len(heights) - 1))

    def peak(self) -> Floats:
        """The model's top, or the way to it, no further out than a proposal might lie."""
        size = self._dimension
        slopes, bends = self._coefficients[1 : size + 1], np.zeros((size, size))
        bends[_pairs(size)] = -self._coefficients[size + 1 :]
        curvatures, axes = np.linalg.eigh(bends + bends.T)
        reach = math.sqrt(size) + 2 * size / (size + 2)
        least = math.hypot(*slopes) / (10 * reach) + 1e-300
        step = axes @ (slopes @ axes / np.where(curvatures > 0, curvatures + 1e-9 * least, least))
        return step * min(1.0, reach / (math.hypot(*step) + 1e-300))

    def screened(self, proposals: Floats, heights_of: Callable[[Array], Floats]) -> Floats:
        """A height for each proposal. `heights_of` evaluates those at some positions."""
        features, heights = _features(proposals), np.full(len(proposals), np.nan)
        while len(waiting := np.flatnonzero(np.isnan(heights))):
            count = max((len(proposals) - len(waiting) + 1) // 2, 1)
            chosen = waiting[np.argsort(-features[waiting] @ self._coefficients)[:count]]
            heights[chosen] = heights_of(chosen)
            chosen = chosen[np.isfinite(heights[chosen])]
            self._features = np.vstack([self._features, features[chosen]])
            self._heights = np.concatenate([self._heights, heights[chosen]])
            if len(waiting) > count:
                self._fit()
                if len(chosen) and self._is_trusted():
                    predicted = self._top + features @ self._coefficients
                    return np.where(heights == -np.inf, heights, predicted)
        return heights
