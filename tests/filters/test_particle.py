from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from smcrun.problems.state_space.models import volatility_system
from tests.filters.references import (
    Fixed,
    OfSystem,
    ScipyWalk,
    Walk,
    assert_unbiased,
    grid_log_likelihood,
    kalman,
    simulate_level,
)

SIGMAS = {"sigma_obs": 1.0, "sigma_level": 0.5}
WITH_GAPS = np.where(np.isin(np.arange(30), [0, 7, 8, 9, 29]), np.nan, simulate_level(30))


def level_models(y):
    return {
        "compiled": lambda: Fixed(Walk(), y, first_sd=2.0, **SIGMAS),
        "numpy": lambda: Fixed(ScipyWalk(), y, first_sd=2.0, **SIGMAS),
    }


@pytest.mark.parametrize("path", ["compiled", "numpy"])
@pytest.mark.parametrize("y", [WITH_GAPS, [np.nan, 1, np.nan, 2]], ids=["gaps", "short"])
def test_likelihood_is_the_kalman_filters(path, y):
    model = level_models(y)[path]()
    assert (model.filter.obstacle is not None) == (path == "numpy")
    model.assert_unbiased(kalman(y, 1.0, 0.5, first_sd=2.0).log_likelihood)


@pytest.mark.parametrize("particles", [1, 2, 3, 9, 33])
def test_unbiased_with_very_few_particles(particles):
    y = WITH_GAPS[:6]
    exact = kalman(y, 1.0, 0.5, first_sd=2.0).log_likelihood
    level_models(y)["compiled"]().assert_unbiased(exact, 100_000, particles)


@pytest.mark.parametrize("path", ["compiled", "numpy"])
def test_threads_do_not_change_the_answer(path):
    model = level_models(WITH_GAPS)[path]()
    arguments = model.arguments(60, 5000 if path == "compiled" else 500)
    alone = model.filter.log_likelihood(*arguments)
    assert np.array_equal(alone, model.filter.log_likelihood(*arguments, threads=3))
    assert len(set(alone)) == len(alone)


def test_a_filter_resumed_in_pieces_is_unbiased():
    model = level_models(WITH_GAPS)["compiled"]()
    parameters, particles, keys = model.arguments(2000, 101)
    filters = model.blank(len(keys), particles)
    for steps in (range(1), range(1, 8), range(8, 30)):
        filters = model.filter.advance(filters, parameters, keys, steps)
    assert_unbiased(filters.log_likelihood, kalman(WITH_GAPS, 1, 0.5, first_sd=2).log_likelihood)
    np.testing.assert_allclose(np.exp(filters.log_weights).mean(axis=1), 1)


@pytest.mark.parametrize("path", ["compiled", "numpy"])
@pytest.mark.parametrize("outlier", [20, 1e6])
def test_outliers_leave_the_likelihood_finite(path, outlier):
    y = WITH_GAPS + outlier * (np.arange(30) == 15)
    assert np.isfinite(level_models(y)[path]().estimates(20, 100)).all()


class Boxed(Walk):
    def log_density(self, y, level, sigma_obs):
        return -np.log(2 * sigma_obs) if abs(y - level) < sigma_obs else -np.inf


def test_an_impossible_observation_is_likelihood_zero_for_that_value_alone():
    model = Fixed(Boxed(), [0, 50, 0], first_sd=1.0, **SIGMAS)
    parameters, particles, keys = model.arguments(3, 64)
    parameters[1, 1] = 100
    parameters[2, 1] = -1
    estimates = model.filter.log_likelihood(parameters, particles, keys)
    np.testing.assert_allclose(estimates, [-np.inf, -3 * np.log(200), -np.inf])


def test_a_density_that_is_nowhere_defined_gives_nan():
    model = Fixed(Walk(), [0.0, 1.0], first_sd=1.0, sigma_obs=-1.0, sigma_level=1.0)
    assert np.isnan(model.estimates(2, 16)).all()


RETURNS = np.r_[np.random.default_rng(1).standard_t(5, 14), 0.0, np.nan, -3.0, 1.0]
ALPHA, PHI, SIGMA = -0.1, 0.8, 0.5
VOLATILITY = {"alpha": ALPHA, "phi": PHI, "sigma_v": SIGMA}
GRID = np.linspace(-6, 5, 140)


def autoregression(h, y):
    return stats.norm(ALPHA + PHI * h, SIGMA)


def with_leverage(h, y):
    if np.isnan(y):
        return autoregression(h, y)
    return stats.norm(ALPHA + PHI * h - 0.6 * SIGMA * y * np.exp(-h / 2), 0.8 * SIGMA)


def normal_return(y, h):
    return stats.norm.pdf(y, 0, np.exp(h / 2))


@pytest.mark.parametrize(
    ("variant", "more", "transition", "density"),
    [
        ("basic", {}, autoregression, normal_return),
        ("leverage", {"rho": -0.6}, with_leverage, normal_return),
        (
            "student-t",
            {"nu": 4.0},
            autoregression,
            lambda y, h: stats.t.pdf(y, 4, 0, np.exp(h / 2)),
        ),
        (
            "skewed",
            {"skew": 0.5},
            autoregression,
            lambda y, h: normal_return(y - 0.5 * h, h),
        ),
    ],
)
def test_volatility_variants_match_quadrature(variant, more, transition, density):
    first = stats.norm(ALPHA / (1 - PHI), SIGMA / np.sqrt(1 - PHI**2))
    exact = grid_log_likelihood(RETURNS, GRID, first, transition, density)
    fixed = OfSystem(volatility_system(variant, RETURNS), **VOLATILITY, **more)
    fixed.assert_unbiased(exact, count=2000)


def test_second_order_volatility_starts_and_stays_stationary():
    phi, phi2, count = 1.1, -0.4, 10_000
    system = volatility_system("ar2", np.r_[[np.nan] * 4, 0.0])
    model = OfSystem(replace(system, observations=()), alpha=0.6, phi=phi, phi2=phi2, sigma_v=0.5)
    paths = model.filter.paths(*model.arguments(1, count), draws=count).smoothed[0, :, :, 0]
    variance = 0.25 * (1 - phi2) / ((1 + phi2) * ((1 - phi2) ** 2 - phi**2))
    assert np.abs(paths.mean(axis=0) - 2).max() < 4 * np.sqrt(variance / count)
    assert np.abs(paths.var(axis=0) / variance - 1).max() < 4 * np.sqrt(2 / count)
    correlation = np.corrcoef(paths[:, 0], paths[:, 1])[0, 1]
    assert correlation == pytest.approx(phi / (1 - phi2), abs=4 / np.sqrt(count))
