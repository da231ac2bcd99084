"""A population that grows by Ricker's nonlinear law, and is surveyed with error."""

import numpy as np


class Ricker:
    states = ("log_size",)
    response = "log(survey)"

    def initial(self, rng, capacity):
        return rng.normal(np.log(capacity), 1)

    def transition(self, rng, log_size, rate, capacity, sigma_growth):
        crowding = np.exp(log_size) / capacity
        return rng.normal(log_size + rate * (1 - crowding), sigma_growth)

    def log_density(self, y, log_size, sigma_survey):
        error = (y - log_size) / sigma_survey
        return -0.5 * error**2 - np.log(sigma_survey * np.sqrt(2 * np.pi))

    def derived(self, log_size):
        return {"size": np.exp(log_size)}
