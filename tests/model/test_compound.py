"""Laws that are made of others, as priors: their draws and tails against SciPy."""

from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

from smcrun.model import graph
from smcrun.model.stated import Distribution

DRAWS = 4000
NORMAL, POISSON = stats.norm, stats.poisson(3)
# P(X > x), and points at which to compare it.
LAWS = {
    "truncated(normal(0, 1), low=-1, high=2)": (stats.truncnorm(-1, 2).sf, [-0.9, 0, 1.9]),
    "truncated(normal(0, 1), low=20)": (stats.truncnorm(20, np.inf).sf, [20.01, 20.1, 25]),
    "truncated(poisson(3), low=12)": (lambda x: POISSON.sf(x) / POISSON.sf(11), [12, 13, 60]),
    "zero_inflated(0.3, poisson(3))": (lambda x: 0.7 * POISSON.sf(x), [0, 3, 60]),
    "zero_inflated(0.3, exponential(2))": (lambda x: 0.7 * np.exp(-2 * x), [0, 1, 200]),
    "mixture([1, 3], [normal(-2, 1), normal(1, 2)])": (
        lambda x: (NORMAL.sf(x, -2) + 3 * NORMAL.sf(x, 1, 2)) / 4,
        [-2, 1, 50],
    ),
    "truncated(mixture([1, 1], [normal(0, 1), normal(3, 1)]), low=8)": (
        lambda x: (NORMAL.sf(x) + NORMAL.sf(x, 3)) / (NORMAL.sf(8) + NORMAL.sf(5)),
        [8.05, 8.3, 20],
    ),
    "categorical([2, 3, 5])": (lambda x: np.array([0.8, 0.5]), [0, 1]),
    "ordered_logistic(0.5, [-1, 1])": (lambda x: special.expit([1.5, -0.5]), [0, 1]),
}


@pytest.mark.parametrize("text", LAWS)
def test_tails_and_draws(text):
    prior, points = Distribution(text), np.array(LAWS[text][1], float)
    wanted = LAWS[text][0](points)
    below, above = prior.compute(
        {"x": points[None]}, prior.law.log_tails(graph.given("x", len(points)))
    )
    assert above[0] == pytest.approx(np.log(wanted), rel=1e-8)
    assert np.exp(below[0]) == pytest.approx(1 - wanted, rel=1e-8)
    shares = (prior.draw(np.random.default_rng(1), (DRAWS, 1), {}) > points).mean(axis=0)
    assert (abs(shares - wanted) <= 4.5 * np.sqrt(wanted * (1 - wanted) / DRAWS)).all()


def test_dirichlet_draws_and_density():
    prior, law = Distribution("dirichlet([0.5, 2, 4])"), stats.dirichlet([0.5, 2, 4])
    drawn = prior.draw(np.random.default_rng(1), (DRAWS, 3), {})
    assert (abs(drawn.mean(axis=0) - law.mean()) < 4.5 * np.sqrt(law.var() / DRAWS)).all()
    assert prior.log_density(drawn, {}).sum(axis=1) == pytest.approx(law.logpdf(drawn.T))


@pytest.mark.slow
def test_shares_under_both_commands(cli):
    prior, counts = np.array([0.5, 2, 3]), np.array([4, 11, 5])
    Path("d.csv").write_text("party,votes\na,4\nb,11\nc,5\n")
    Path("m.yaml").write_text(
        'problem: {kind: model, weights: votes, model: "p ~ dirichlet([0.5, 2, 3])\\n'
        'party ~ categorical(p)"}\ndata: d.csv\nseed: 1\n'
    )
    best, shares = cli("optimize", "m.yaml", "--workers", 1, "--json").json, counts / 20
    assert list(best["optimum"]["parameters"].values()) == pytest.approx(shares, abs=1e-5)
    errors = np.sqrt(shares * (1 - shares) / 20)
    assert list(best["standard_errors"].values()) == pytest.approx(errors, rel=0.02)

    summary = cli("sample", "m.yaml", "--workers", 1, "--json").json
    means = stats.dirichlet.mean(prior + counts)
    for found, wanted in zip(summary["posterior"].values(), means, strict=True):
        assert found["mean"] == pytest.approx(wanted, abs=5 * found["mc_error"])
    rising = special.gammaln(prior + counts) - special.gammaln(prior)
    wanted = rising.sum() - special.gammaln(prior.sum() + 20) + special.gammaln(prior.sum())
    found = summary["log_evidence"]
    assert found["value"] == pytest.approx(wanted, abs=5 * found["mc_error"])
