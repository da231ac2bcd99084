"""The `rng` that a model draws from: the names of NumPy's Generator, one draw per particle."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

LARGEST_COUNT = 1e15


class RandomSource(ABC):
    """Every distribution is built on five kinds of draw. `size` asks for a vector."""

    @abstractmethod
    def draw(self, kind: str, size: int | None, *arguments: Any) -> Any:
        """`normal`, `uniform`, `standard_gamma`, `poisson` or `binomial`. NaN if impossible."""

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
