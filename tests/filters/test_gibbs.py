"""The conditional filter must keep the exact law of a path, however few its particles."""

import numpy as np
import pytest
from scipy import stats

from smcrun.filters.gibbs import PathSampler
from smcrun.filters.particle import new_keys
from smcrun.support.errors import InputError
from tests.filters.references import Fixed, OfSystem, stated

Y = np.array([0.4, 2.0, np.nan, -1.0, 0.7, 1.5, -0.3])
SERIES = np.array([1, 1, 1, 1, 2, 2, 2])
SECOND_ORDER = """
    x[0:2] ~ normal(0, 1)
    x[t] ~ normal(0.5*x[t-1] - 0.7*x[t-2] + push[group], sd)
    push[group] ~ normal(0, 1)
    y ~ normal(x + 0.8*x[t-1], 0.7)
"""


class Autoregression:
    def initial(self, rng):
        return rng.normal(0.3, 1)

    def transition(self, rng, x, sd):
        return 0.9 * x - rng.normal() * sd + 0.2

    def log_density(self, y, x):
        return -0.5 * (y - x) ** 2 - 0.5 * np.log(2 * np.pi)


def first_order():
    """The model, and its states as `inverse(lags) @ (shift + sds * noise)`, seen through `seen`."""
    later = np.arange(7) > 0
    lags = np.eye(7) - 0.9 * np.eye(7, k=-1)
    prior = lags, np.where(later, 0.2, 0.3), np.where(later, 0.6, 1)
    return Fixed(Autoregression(), Y, sd=0.6), prior, np.eye(7), 1.0, np.zeros(7, int)


def second_order():
    position = np.array([0, 1, 2, 3, 0, 1, 2])
    later = position > 1
    lags = np.eye(7) - later[:, None] * (0.5 * np.eye(7, k=-1) - 0.7 * np.eye(7, k=-2))
    text = SECOND_ORDER.replace("x + 0.8*x[t-1]", "x + 0.8*z") + "z[0] = 0\n    z[t] = x[t-1]"
    model = OfSystem(stated(text, "group", y=Y, group=SERIES), sd=0.6, push=[0.5, -1])
    prior = lags, later * np.where(SERIES == 1, 0.5, -1), np.where(later, 0.6, 1)
    seen = np.eye(7) + 0.8 * (position > 0)[:, None] * np.eye(7, k=-1)
    return model, prior, seen, 0.7, None


def exact_posterior(prior, seen, noise):
    lags, shift, sds = prior
    known = ~np.isnan(Y)
    design = np.vstack([lags / sds[:, None], seen[known] / noise])
    covariance = np.linalg.inv(design.T @ design)
    return covariance @ design.T @ np.r_[shift / sds, Y[known] / noise], covariance


def states_of(paths, slots):
    """With two lines for a start, a row's state is the draw of its own line."""
    slots = np.array([0, 1, 0, 0, 0, 1, 0]) if slots is None else slots
    return paths[:, np.arange(7), slots]


@pytest.mark.parametrize("case", [first_order, second_order])
def test_three_particles_reach_the_exact_law_of_the_path(case):
    model, prior, seen, noise, slots = case()
    sampler, rng, count = PathSampler(model.filter.system), np.random.default_rng(0), 2000
    arguments, paths = np.tile(model.point, (count, 1)), sampler.blank(count)
    for particles in [50] + [3] * 12:
        paths, is_new = sampler.renewed(arguments, paths, particles, new_keys(rng, count))
    assert is_new.mean(axis=0).min() > 0.1
    mean, covariance = exact_posterior(prior, seen, noise)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (states_of(paths, slots) - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(7)).max() < 4 * np.sqrt(2 / count)


def test_the_joint_density_in_both_forms():
    model, (lags, shift, sds), *_ = first_order()
    sampler, x = PathSampler(model.filter.system), np.random.default_rng(0).normal(size=7)
    observed = np.nansum(stats.norm.logpdf(Y, x))
    density, noise = sampler.joint(model.point[None], x[None, :, None], is_centred=True)
    assert density == pytest.approx(observed + stats.norm.logpdf(lags @ x, shift, sds).sum())
    np.testing.assert_allclose(np.abs(noise.ravel()), np.abs(lags @ x - shift) / sds)
    density, back = sampler.joint(model.point[None], noise, is_centred=False)
    assert density == pytest.approx(observed - 0.5 * (noise**2).sum())
    np.testing.assert_allclose(back.ravel(), x)


def test_a_state_that_never_forgets_is_refused():
    text = """
        slope[0] ~ normal(0, 1)
        slope[t] ~ normal(slope[t-1], sd)
        level[0] ~ normal(0, 1)
        level[t] = level[t-1] + slope[t-1]
        y ~ poisson(exp(level))
    """
    with pytest.raises(InputError, match="'level' builds on all its earlier values"):
        PathSampler(stated(text, y=[1, 2, 3]))
