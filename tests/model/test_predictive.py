"""The law of a new observation, against SciPy's."""

import numpy as np
import pytest
from scipy import stats

from smcrun.model import graph
from smcrun.model.distributions import FAMILIES
from smcrun.model.evaluate import Interpreter
from smcrun.model.predictive import Predictive
from smcrun.model.stated import Distribution

LAWS = {
    "normal(a, 3)": stats.norm(2, 3),
    "half_normal(a)": stats.halfnorm(0, 2),
    "lognormal(a, 0.5)": stats.lognorm(0.5, 0, np.exp(2)),
    "skew_normal(1, a, -3)": stats.skewnorm(-3, 1, 2),
    "uniform(a, 7)": stats.uniform(2, 5),
    "log_uniform(a, 7)": stats.loguniform(2, 7),
    "student_t(4, a, 3)": stats.t(4, 2, 3),
    "cauchy(a, 3)": stats.cauchy(2, 3),
    "half_cauchy(a)": stats.halfcauchy(0, 2),
    "laplace(a, 3)": stats.laplace(2, 3),
    "exponential(a)": stats.expon(0, 0.5),
    "gamma(3, a)": stats.gamma(3, 0, 0.5),
    "inverse_gamma(4, a)": stats.invgamma(4, 0, 2),
    "beta(a, 5)": stats.beta(2, 5),
    "von_mises(a, 3)": stats.vonmises(3, 2),
    "weibull(1.5, a)": stats.weibull_min(1.5, 0, 2),
    "gumbel(a, 3)": stats.gumbel_r(2, 3),
    "gev(1, 3, a/10)": stats.genextreme(-0.2, 1, 3),
    "gev(1, 3, a - 2)": stats.gumbel_r(1, 3),
    "generalized_pareto(1, 3, a/10)": stats.genpareto(0.2, 1, 3),
    "bernoulli(logistic(a))": stats.bernoulli(1 / (1 + np.exp(-2))),
    "binomial(9, a/5)": stats.binom(9, 0.4),
    "poisson(exp(a))": stats.poisson(np.exp(2)),
    "negative_binomial(6, a)": stats.nbinom(2, 0.25),
    "beta_binomial(9, a, 3)": stats.betabinom(9, 2, 3),
    "truncated(normal(a, 3), low=1)": stats.truncnorm(-1 / 3, np.inf, 2, 3),
    "truncated(normal(0, 1), low=-1, high=a)": stats.truncnorm(-1, 2),
    "truncated(exponential(a), high=1)": stats.truncexpon(2, 0, 0.5),
}


def at_two(text):
    law, nodes = Predictive.of(Distribution(text, (), {"a": graph.given("a")}).law)
    return law, Interpreter(nodes)({"a": np.full((1, 1), 2.0)})


def test_every_family_is_covered():
    assert FAMILIES.keys() <= {text.partition("(")[0] for text in LAWS}


@pytest.mark.parametrize("text", LAWS)
def test_centre_and_quantiles(text):
    (law, arguments), exact = at_two(text), LAWS[text]
    has_mean = law.has_mean and not text.startswith("cauchy")
    centre = exact.mean() if has_mean else exact.median()
    assert law.centre(arguments).item() == pytest.approx(centre, rel=1e-7)
    assert law.unlinked(law.linked(arguments), arguments).item() == pytest.approx(centre, rel=1e-7)
    shares = np.array([[0.03], [0.9]])
    assert law.quantiles(shares, arguments) == pytest.approx(exact.ppf(shares), rel=1e-6)


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("truncated(poisson(a), low=3)", stats.poisson(2).expect(lb=3, conditional=True)),
        ("zero_inflated(0.25, gamma(a, 4))", 0.375),
        ("mixture([a, 6], [normal(-4, 1), gamma(a, 1)])", 0.5),
        ("inverse_gamma(1/a, 1)", np.inf),
    ],
)
def test_mean_of_a_compound_law(text, mean):
    law, arguments = at_two(text)
    assert law.centre(arguments).item() == pytest.approx(mean)


def test_senseless_arguments_give_nan():
    law, _ = at_two("poisson(a)")
    arguments = [np.array([[-1.0, np.nan, 3.0]])]
    rng, one = np.random.default_rng(0), np.ones(1)
    for found in (law.centre(arguments), law.below(one, arguments), law.draw(rng, arguments)):
        assert np.isnan(found).tolist() == [[True, True, False]]
