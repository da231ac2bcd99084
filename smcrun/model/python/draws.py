"""The `rng` that a model draws from: the names of NumPy's Generator, one draw per particle."""

# Compiled code reaches numba's own generator, one for each thread, by NumPy's legacy names.
# ruff: noqa: NPY002

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

LARGEST_COUNT = 1e15
_LARGEST_INVERTED_MEAN = 30


class RandomSource(ABC):
    """Every distribution is built on five kinds of draw. `size` asks for a vector."""

    @abstractmethod
    def draw(self, kind: str, size: int | None, *arguments: Any) -> Any:
        """`normal`, `uniform`, or one of SCALAR_DRAWS. Impossible arguments give NaN."""

    @abstractmethod
    def length(self, *arguments: Any) -> int | None:
        """The length of the vectors among `arguments`, or None if all are scalars."""

    def standard_normal(self, size: int | None = None) -> Any:
        return self.draw("normal", size)

    def random(self, size: int | None = None) -> Any:
        return self.draw("uniform", size)

    def normal(self, loc: Any = None, scale: Any = None, size: int | None = None) -> Any:
        value = self.standard_normal(size or self.length(loc, scale))
        value = value if scale is None else scale * value
        return value if loc is None else loc + value

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: int | None = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: int | None = None) -> Any:
        return low + (high - low) * self.random(size or self.length(low, high))

    def exponential(self, scale: Any = 1.0, size: int | None = None) -> Any:
        return -scale * np.log(self.random(size or self.length(scale)))

    def gamma(self, shape: Any, scale: Any = 1.0, size: int | None = None) -> Any:
        return scale * self.draw("standard_gamma", size or self.length(shape, scale), shape)

    def beta(self, a: Any, b: Any, size: int | None = None) -> Any:
        size = size or self.length(a, b)
        first = self.gamma(a, size=size)
        return first / (first + self.gamma(b, size=size))

    def standard_t(self, df: Any, size: int | None = None) -> Any:
        size = size or self.length(df)
        return self.standard_normal(size) / np.sqrt(self.gamma(df / 2, 2 / df, size))

    def poisson(self, lam: Any = 1.0, size: int | None = None) -> Any:
        return self.draw("poisson", size, lam)

    def binomial(self, n: Any, p: Any, size: int | None = None) -> Any:
        return self.draw("binomial", size, n, p)


def _standard_gamma(shape: float) -> float:
    return np.random.standard_gamma(shape) if 0 < shape < math.inf else math.nan


def _poisson(mean: float) -> float:
    return float(np.random.poisson(mean)) if 0 <= mean <= LARGEST_COUNT else math.nan


def _binomial(trials: float, chance: float) -> float:
    if not (0 <= trials <= LARGEST_COUNT and 0 <= chance <= 1):
        return math.nan
    left, successes = int(trials), 0
    # Numba's sampler takes time in proportion to the mean. The median of the trials' uniforms
    # has a beta distribution, and settles half of the trials at once.
    while left * min(chance, 1 - chance) > _LARGEST_INVERTED_MEAN:
        rank = (left + 1) // 2
        median = np.random.beta(rank, left + 1 - rank)
        if median < chance:
            successes += rank
            left, chance = left - rank, (chance - median) / (1 - median)
        else:
            left, chance = rank - 1, chance / median
    return float(successes + np.random.binomial(left, chance))


SCALAR_DRAWS: dict[str, Callable[..., float]] = {
    "standard_gamma": _standard_gamma,
    "poisson": _poisson,
    "binomial": _binomial,
}
