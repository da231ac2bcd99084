"""Weekly cases: Poisson counts whose log rate is a regression plus a hidden autoregression."""

import math

from numpy.random import Generator


class Cases:
    states = ("excess",)
    response = "cases"

    # Each function is written for one particle, and takes what it needs by name: states,
    # parameters, columns of the data, the observation `y`, the step `t` and the generator `rng`.
    def initial(self, rng: Generator, phi: float, sigma: float) -> float:
        return rng.normal(0, sigma / math.sqrt(1 - phi**2))

    def transition(self, rng: Generator, excess: float, phi: float, sigma: float) -> float:
        return rng.normal(phi * excess, sigma)

    def log_density(
        self, y: float, excess: float, temperature: float, intercept: float, slope: float
    ) -> float:
        log_rate = intercept + slope * temperature + excess
        return y * log_rate - math.exp(log_rate) - math.lgamma(y + 1)
