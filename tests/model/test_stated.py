import numpy as np
import pytest
from scipy import stats

from smcrun.model.stated import Distribution
from smcrun.support.errors import InputError

EXACT = {
    "normal(1, 2)": stats.norm(1, 2),
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "cauchy(1, 2)": stats.cauchy(1, 2),
    "student_t(3, 1, scale=2)": stats.t(3, 1, 2),
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "gamma(3, 2)": stats.gamma(3, scale=0.5),
    "inverse_gamma(3, 2)": stats.invgamma(3, scale=2),
    "beta(2, 5)": stats.beta(2, 5),
    "exponential(4)": stats.expon(scale=0.25),
    "bernoulli(0.3)": stats.bernoulli(0.3),
    "binomial(7, 0.3)": stats.binom(7, 0.3),
    "poisson(2.5)": stats.poisson(2.5),
}


@pytest.mark.parametrize("text", EXACT)
def test_densities_and_draws_match_scipy(text):
    ours, exact = Distribution(text), EXACT[text]
    x = np.array([[-2, 0, 0.25, 1, 3, 9.0]])
    log_density = exact.logpmf if ours.discrete else exact.logpdf
    np.testing.assert_allclose(ours.log_density(x, {}), log_density(x), rtol=1e-12)
    drawn, cuts = ours.draw(np.random.default_rng(1), (5000, 1), {}), exact.ppf([0.1, 0.5, 0.69])
    shares = exact.cdf(cuts)
    errors = np.sqrt(shares * (1 - shares) / len(drawn))
    assert (np.abs((drawn <= cuts).mean(axis=0) - shares) < 4 * errors).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("norml(0, 1)", "Did you mean 'normal'"),
        ("normal(0)", r"normal\(mean, sd\)"),
        ("normal(0, -1)", "impossible"),
        ("3", "not a distribution"),
    ],
)
def test_mistakes(text, cause):
    with pytest.raises(InputError, match=cause):
        Distribution(text)
