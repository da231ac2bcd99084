"""A forward and a backward kernel for `method: {kind: sampler}`.

Points have a row for each particle and a column for each free parameter. A method that names
`power` is given the power of the current target.
"""

import numpy as np


class Autoregression:
    """Pulls each point toward zero and adds noise. It leaves normal(0, 1) unchanged."""

    memory = 0.9

    def draw(self, start: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(self.memory * start, np.sqrt(1 - self.memory**2))

    def log_density(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return log_normal(end, self.memory * start, 1 - self.memory**2)


class Reversal:
    """Where such a step probably began, if the cloud is near normal(0, 1 / (1 + power))."""

    def log_density(self, start: np.ndarray, end: np.ndarray, power: float) -> np.ndarray:
        memory, noise = Autoregression.memory, 1 - Autoregression.memory**2
        variance = 1 / (1 + power + memory**2 / noise)
        return log_normal(end, variance * memory / noise * start, variance)


def log_normal(x: np.ndarray, mean: np.ndarray, variance: float) -> np.ndarray:
    return -0.5 * ((x - mean) ** 2 / variance + np.log(2 * np.pi * variance)).sum(axis=1)
