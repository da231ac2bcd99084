"""Guided filters against exact likelihoods, with observations far more precise than the steps."""

import numpy as np
import pytest
from scipy import special, stats

from tests.filters.references import Fixed, OfSystem, Walk, assert_unbiased, kalman, stated

RNG = np.random.default_rng(3)
STEPS = 12
X = np.zeros(STEPS)
for row in range(STEPS):
    X[row] = np.sin(X[row - 1]) + RNG.normal()
NOISE = RNG.normal(size=STEPS)
HIDDEN = "x[0] ~ normal(0, 1)\nx[t] ~ normal(sin(x[t-1]), 1)\n"
slow = pytest.mark.slow


def by_quadrature(y, log_density):
    """On a grid that is fine wherever an observation has any weight."""
    fine = np.linspace(-8, 8, 160_001)
    points, logs = np.zeros(1), np.zeros(1)
    for value in y:
        with np.errstate(all="ignore"):
            heights = np.zeros(len(fine)) if np.isnan(value) else log_density(value, fine)
        masses = np.exp(heights - heights.max())[:-1].reshape(400, -1)
        kept = masses.sum(axis=1) > 1e-250
        cells = (masses * fine[:-1].reshape(400, -1)).sum(axis=1)[kept] / masses.sum(axis=1)[kept]
        reached = special.logsumexp(
            logs + stats.norm.logpdf(cells[:, None], np.sin(points)), axis=1
        )
        points, logs = cells, reached + np.log(masses.sum(axis=1)[kept] * 1e-4) + heights.max()
    return special.logsumexp(logs)


def assert_quiet_and_unbiased(model, exact, particles=64):
    estimates = model.estimates(400, particles)
    assert estimates.std() < 0.6
    assert_unbiased(estimates, exact)


OBSERVED = {
    "normal(x, 0.001)": (X + 1e-3 * NOISE, lambda y, x: stats.norm.logpdf(y, x, 1e-3)),
    "normal(x**2, 0.01)": (X**2 + 0.01 * NOISE, lambda y, x: stats.norm.logpdf(y, x**2, 0.01)),
    "poisson(1e4*exp(x))": (
        RNG.poisson(1e4 * np.exp(X)),
        lambda y, x: stats.poisson.logpmf(y, 1e4 * np.exp(x)),
    ),
    "normal(exp(x), 0.002)": (
        np.exp(X) + 0.002 * NOISE,
        lambda y, x: stats.norm.logpdf(y, np.exp(x), 0.002),
    ),
    "student_t(3, x, 0.002)": (
        X + 0.002 * NOISE + 30 * (np.arange(STEPS) == 7),
        lambda y, x: stats.t.logpdf(y, 3, x, 0.002),
    ),
    "binomial(1e5, logistic(x))": (
        RNG.binomial(100_000, special.expit(X)),
        lambda y, x: stats.binom.logpmf(y, 100_000, special.expit(x)),
    ),
    "gamma(1e5, 1e5/exp(x))": (
        np.exp(X + 0.003 * NOISE),
        lambda y, x: stats.gamma.logpdf(y, 1e5, scale=np.exp(x) / 1e5),
    ),
    "truncated(normal(x, 0.001), low=-9)": (X, lambda y, x: stats.norm.logpdf(y, x, 1e-3)),
}


@pytest.mark.parametrize(
    "law", [x if at < 2 else pytest.param(x, marks=slow) for at, x in enumerate(OBSERVED)]
)
def test_precise_observations_of_a_nonlinear_state(law):
    y, log_density = OBSERVED[law]
    y = np.where(np.arange(STEPS) == 4, np.nan, y)
    model = OfSystem(stated(f"{HIDDEN}y ~ {law}", y=y))
    assert_quiet_and_unbiased(model, by_quadrature(y, log_density), particles=128)


def test_without_the_guide_the_same_filter_starves():
    y, _ = OBSERVED["normal(x, 0.001)"]
    model = OfSystem(stated(f"{HIDDEN}y ~ normal(x, 0.001)", y=y), may_guide=False)
    assert model.estimates(20, 128).std() > 100


@pytest.mark.parametrize("sigma_obs", [1e-9, 0.01, 5])
def test_a_class_is_guided_by_the_terms_of_its_density(sigma_obs):
    model = Fixed(Walk(), X, first_sd=2.0, sigma_obs=sigma_obs, sigma_level=0.5)
    assert_quiet_and_unbiased(model, kalman(X, sigma_obs, 0.5, first_sd=2.0).log_likelihood)


class Counted:
    def initial(self, rng):
        return rng.normal()

    def transition(self, rng, x):
        return rng.normal(np.sin(x), 1)

    def log_density(self, y, x):
        mean = 1e4 * np.exp(x)
        return y * np.log(mean) - mean - special.gammaln(y + 1)


class Outlying(Counted):
    def log_density(self, y, x):
        return stats.t.logpdf(0, 3, 0, 0.002) - 2 * np.log(1 + ((y - x) / 0.002) ** 2 / 3)


@slow
@pytest.mark.parametrize(
    ("definition", "law"), [(Counted, "poisson(1e4*exp(x))"), (Outlying, "student_t(3, x, 0.002)")]
)
def test_counts_and_heavy_tails_are_recognised_in_a_class(definition, law):
    y, log_density = OBSERVED[law]
    assert_quiet_and_unbiased(Fixed(definition(), y), by_quadrature(y, log_density), particles=128)


def test_several_states_series_and_responses_with_a_covariate_and_gaps():
    text = """
        a[0] ~ normal(0, 3)
        a[t] ~ normal(a[t-1] + push[group]*u, 1)
        b[0] ~ normal(0, 1)
        b[t] ~ normal(0.5*a, 2)
        push[group] ~ normal(0, 1)
        y ~ normal(a + b, 0.001)
        w ~ normal(a - b, 0.002)
    """
    group, u = np.repeat([0, 1], 6), NOISE
    y, w = np.where(u > 1, np.nan, X), np.where(np.arange(STEPS) % 5, X[::-1], np.nan)
    model = OfSystem(stated(text, "group", y=y, w=w, u=u, group=group), push=[0.5, -1])
    is_later, one = np.arange(STEPS) % 6 > 0, np.eye(STEPS)
    sums = np.tril(group[:, None] == group)
    a = np.hstack([sums * np.where(is_later, 1, 3), 0 * one])
    b = 0.5 * is_later[:, None] * a + np.hstack([0 * one, one * np.where(is_later, 2, 1)])
    mean = sums @ (is_later * np.where(group, -1, 0.5) * u)
    means = np.r_[mean * (1 + 0.5 * is_later), mean * (1 - 0.5 * is_later)]
    seen = ~np.isnan(np.r_[y, w])
    design, noise = np.vstack([a + b, a - b])[seen], np.repeat([1e-6, 4e-6], STEPS)[seen]
    law = stats.multivariate_normal(means[seen], design @ design.T + np.diag(noise))
    assert_quiet_and_unbiased(model, law.logpdf(np.r_[y, w][seen]), particles=256)


@slow
def test_a_curved_function_of_two_states():
    """The length of a standard normal vector has a known density."""
    lines = [f"{name}[{row}] ~ normal(0, 1)" for name in "ab" for row in "0t"]
    y = np.array([1.2, 2.0, 0.9, 1.6])
    model = OfSystem(stated("\n".join([*lines, "y ~ normal(sqrt(a**2 + b**2), 1e-4)"]), y=y))
    assert_quiet_and_unbiased(model, stats.rayleigh.logpdf(y).sum(), particles=256)


@slow
def test_heavy_tailed_steps_are_guided_too():
    text = "x[0] ~ normal(0, 1)\nx[t] ~ student_t(4, x[t-1], 1)\ny ~ normal(x, 1e-6)"
    exact = stats.norm.logpdf(X[0]) + stats.t.logpdf(np.diff(X), 4).sum()
    assert_quiet_and_unbiased(OfSystem(stated(text, y=X)), exact)


def test_an_angle_that_may_lie_on_any_turn_is_left_unguided():
    text = "x[0] ~ normal(0, 9)\nx[t] ~ normal(0, 9)\ny ~ normal(sin(x), 0.1)"
    y, turn = np.array([0.3, -0.5]), np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    exact = np.log(stats.norm.pdf(y[:, None], np.sin(turn), 0.1).mean(axis=1)).sum()
    assert_quiet_and_unbiased(OfSystem(stated(text, y=y)), exact, particles=256)


@slow
def test_a_discrete_state_with_a_censored_observation():
    text = """
        s[0] ~ bernoulli(0.5)
        s[t] ~ bernoulli(0.2 + 0.6*s[t-1])
        y ~ censored(gamma(2, 1 + 2*s), right=y >= 1.5)
    """
    y, mass, exact = np.minimum(np.abs(X), 1.5), np.array([0.5, 0.5]), 0.0
    law = stats.gamma(2, scale=[1, 1 / 3])
    for value in y:
        mass = mass * (law.sf(value) if value == 1.5 else law.pdf(value))
        exact, mass = exact + np.log(mass.sum()), mass / mass.sum() @ [[0.8, 0.2], [0.2, 0.8]]
    assert_quiet_and_unbiased(OfSystem(stated(text, y=y)), exact)
