"""Exact answers for state-space models, computed without particles."""

import inspect
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

from smcrun.data.options import DataOptions
from smcrun.data.table import Table
from smcrun.filters.classes import ClassFilter
from smcrun.filters.particle import Filters, ParticleFilter, new_keys
from smcrun.model.check import Request, SourceText, checked
from smcrun.model.python.state_space import Series, describe


@dataclass
class Kalman:
    log_likelihood: np.ndarray
    filtered: np.ndarray
    filtered_variance: np.ndarray
    smoothed: np.ndarray
    smoothed_variance: np.ndarray


def kalman(y, sigma_obs, sigma_level, first_mean=0.0, first_sd=1e7**0.5):
    """The local level's filter and Rauch-Tung-Striebel smoother; the sigmas may be arrays."""
    noise, drift = np.broadcast_arrays(np.square(sigma_obs), np.square(sigma_level))
    mean, variance = first_mean + 0.0 * noise, first_sd**2 + 0.0 * noise
    total, means, variances = 0.0, [], []
    for value in y:
        if not np.isnan(value):
            spread = variance + noise
            total = total - 0.5 * (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread)
            mean, variance = mean + variance / spread * (value - mean), variance * noise / spread
        means.append(mean)
        variances.append(variance)
        variance = variance + drift
    means, variances = np.array(means), np.array(variances)
    smoothed, smoothed_variance = means.copy(), variances.copy()
    for t in reversed(range(len(y) - 1)):
        gain = variances[t] / (variances[t] + drift)
        smoothed[t] += gain * (smoothed[t + 1] - means[t])
        smoothed_variance[t] += gain**2 * (smoothed_variance[t + 1] - variances[t] - drift)
    return Kalman(total, means, variances, smoothed, smoothed_variance)


def grid_log_likelihood(y, grid, first, transition, density):
    """A filter by quadrature. `transition(old, y)` and `first` are frozen SciPy distributions."""
    cell = grid[1] - grid[0]
    mass, total = first.pdf(grid) * cell, 0.0
    for value in y:
        if not np.isnan(value):
            mass = mass * density(value, grid)
            total += np.log(mass.sum())
            mass /= mass.sum()
        mass = mass @ transition(grid[:, None], value).pdf(grid) * cell
    return total


def simulate_level(steps, sigma_obs=1.0, sigma_level=0.5, seed=0):
    rng = np.random.default_rng(seed)
    return np.cumsum(rng.normal(0, sigma_level, steps)) + rng.normal(0, sigma_obs, steps)


class Walk:
    """The local level as a user would write it, for the plain bootstrap filter."""

    states = ("level",)

    def initial(self, rng, first_sd):
        return rng.normal(0, first_sd)

    def transition(self, rng, level, sigma_level):
        return level + sigma_level * rng.normal()

    def log_density(self, y, level, sigma_obs):
        return -0.5 * ((y - level) / sigma_obs) ** 2 - np.log(sigma_obs * np.sqrt(2 * np.pi))


class ScipyWalk(Walk):
    def log_density(self, y, level, sigma_obs):
        return stats.norm.logpdf(y, level, sigma_obs)


class Fixed:
    """A model on a series at one parameter value."""

    def __init__(self, definition, y, covariates=None, **parameters):
        sizes = {name: len(v) if np.ndim(v) else None for name, v in parameters.items()}
        self.point = np.hstack([[], *parameters.values()])
        y = np.asarray(y, dtype=float).reshape(len(y), -1)
        columns = np.column_stack([np.empty((len(y), 0)), *(covariates or {}).values()])
        model = describe(definition, sizes, y.shape[1], list(covariates or {}))
        self.filter = ClassFilter(model, Series(y, columns), self.point)

    def arguments(self, count, particles, seed=0):
        keys = new_keys(np.random.default_rng(seed), count)
        return np.tile(self.point, (count, 1)), particles, keys

    def blank(self, count, particles):
        """Filters that have taken no step."""
        states = np.zeros((count, self.filter.width, particles))
        return Filters(states, np.zeros((count, particles)), np.zeros(count))

    def estimates(self, count, particles):
        return self.filter.log_likelihood(*self.arguments(count, particles))

    def assert_unbiased(self, exact, count=400, particles=200):
        assert_unbiased(self.estimates(count, particles), exact)


class OfSystem(Fixed):
    def __init__(self, system, may_guide=True, **parameters):
        self.filter = ParticleFilter(system, may_guide)
        inputs = {name: np.atleast_2d(value).astype(float) for name, value in parameters.items()}
        self.point = self.filter.arguments(inputs)[0]


def stated(text, series=None, **columns):
    """The record of a model that is written in statements."""
    cells = {name: np.asarray(values, dtype=float) for name, values in columns.items()}
    lines = np.arange(len(next(iter(cells.values()))))
    table = Table(cells, lines, DataOptions(path=Path("t.csv")), "", is_read=True)
    request = Request(SourceText(inspect.cleandoc(text), ("model",)), {}, True, series=series)
    return checked(request, table).system


def assert_unbiased(estimates, exact):
    ratios = np.exp(estimates - exact)
    error = ratios.std(ddof=1) / np.sqrt(len(ratios))
    assert error < 0.1, "too noisy to show anything"
    assert abs(ratios.mean() - 1) < 4 * error + 1e-6
