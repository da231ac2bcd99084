"""A hidden state may follow any law."""

import numpy as np
import pytest
from scipy import stats

from smcrun.model.distributions import FAMILIES
from tests.filters.references import OfSystem, stated

COUNT = 20_000
QUICK = {
    "gamma(0.3, 2)": stats.gamma(0.3, scale=0.5),
    "poisson(10.5)": stats.poisson(10.5),
    "poisson(1e13)": stats.norm(1e13, 1e13**0.5),
    "binomial(25, 0.58)": stats.binom(25, 0.58),
    "binomial(12, 0.9)": stats.binom(12, 0.9),
    "truncated(normal(0, 1), low=1.2)": stats.truncnorm(1.2, np.inf),
    "categorical([0.2, 0.5, 0.3])": stats.rv_discrete(values=([0, 1, 2], [0.2, 0.5, 0.3])),
}
OTHERS = {
    "normal(1, 2)": stats.norm(1, 2),
    "half_normal(2)": stats.halfnorm(0, 2),
    "lognormal(1, 0.5)": stats.lognorm(0.5, 0, np.e),
    "skew_normal(1, 2, -3)": stats.skewnorm(-3, 1, 2),
    "uniform(1, 3)": stats.uniform(1, 2),
    "log_uniform(1, 30)": stats.loguniform(1, 30),
    "cauchy(1, 2)": stats.cauchy(1, 2),
    "half_cauchy(2)": stats.halfcauchy(0, 2),
    "student_t(3, 1, 2)": stats.t(3, 1, 2),
    "laplace(1, 2)": stats.laplace(1, 2),
    "exponential(2)": stats.expon(0, 0.5),
    "inverse_gamma(3, 2)": stats.invgamma(3, 0, 2),
    "beta(0.05, 3)": stats.beta(0.05, 3),
    "von_mises(0, 0.3)": stats.vonmises(0.3),
    "von_mises(0, 5)": stats.vonmises(5),
    "weibull(1.5, 2)": stats.weibull_min(1.5, 0, 2),
    "gumbel(1, 2)": stats.gumbel_r(1, 2),
    "gev(1, 2, 0.3)": stats.genextreme(-0.3, 1, 2),
    "generalized_pareto(1, 2, -0.3)": stats.genpareto(-0.3, 1, 2),
    "bernoulli(0.3)": stats.bernoulli(0.3),
    "negative_binomial(12, 3)": stats.nbinom(3, 0.2),
    "beta_binomial(40, 2, 3)": stats.betabinom(40, 2, 3),
    "truncated(normal(0, 1), low=-9, high=-8)": stats.truncnorm(-9, -8),
    "truncated(gamma(1, 2), low=1.5)": stats.expon(1.5, 0.5),
    "truncated(negative_binomial(1, 1), low=5)": stats.geom(0.5, loc=4),
    "zero_inflated(0.5, bernoulli(0.6))": stats.bernoulli(0.3),
    "mixture([0.25, 0.75], [uniform(0, 1), uniform(1, 4)])": stats.uniform(0, 4),
    "ordered_logistic(0.5, [0.5])": stats.bernoulli(0.5),
}


def first_states(laws, **parameters):
    lines = [f"x{at}[0] ~ {law}\nx{at}[t] = x{at}[t-1]" for at, law in enumerate(laws)]
    text = "\n".join([*lines, "y ~ normal(c*x0, 1)"])
    model = OfSystem(stated(text, y=[np.nan, 0, 1]), may_guide=False, c=0, **parameters)
    arguments, _, keys = model.arguments(1, COUNT)
    return model.filter.advance(model.blank(1, COUNT), arguments, keys, range(1)).states[0]


def test_every_family_is_covered():
    assert set(FAMILIES) <= {text.partition("(")[0] for text in QUICK | OTHERS}


@pytest.mark.parametrize("laws", [QUICK, pytest.param(OTHERS, marks=pytest.mark.slow)])
def test_states_follow_their_laws_independently(laws):
    draws = first_states(laws)
    for values, (text, law) in zip(draws, laws.items(), strict=True):
        cuts = law.ppf([0.002, 0.02, *np.arange(0.1, 1, 0.1), 0.98, 0.998])
        share = law.cdf(cuts)
        gaps = (values[:, None] <= cuts).mean(axis=0) - share
        assert (np.abs(gaps) <= 4.5 * np.sqrt(share * (1 - share) / COUNT) + 1e-12).all(), text
    correlations = stats.spearmanr(draws, axis=1).statistic - np.eye(len(draws))
    assert np.abs(correlations).max() < 4.5 / np.sqrt(COUNT)


def test_impossible_arguments_give_no_state():
    assert np.isnan(first_states(["normal(0, a)", "exponential(a)", "bernoulli(a)"], a=-1)).all()
