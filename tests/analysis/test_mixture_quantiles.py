import numpy as np
import pytest
from scipy import stats

from smcrun.analysis.mixture_quantiles import mixture_quantiles
from smcrun.model import graph
from smcrun.model.predictive import Predictive
from smcrun.model.stated import Distribution

EVEN = (np.arange(1024) + 0.5)[:, None] / 1024


def ends(text, draws):
    law, _ = Predictive.of(Distribution(text, (), {"a": graph.given("a")}).law)
    with np.errstate(all="ignore"):
        return np.array(mixture_quantiles(law, [draws], (0.025, 0.975), np.random.default_rng(0)))


def test_there_is_no_noise_of_simulation():
    scales = np.array([1e-9, 0.5, 3.0] * 20)
    exact = stats.norm.ppf([[0.025], [0.975]], 0, np.hypot(scales, 1))
    assert ends("normal(a, 1)", stats.norm.ppf(EVEN) * scales) == pytest.approx(exact, rel=2e-3)


def test_counts_are_whole():
    means = np.array([0.01, 0.7, 4.0, 30.0])
    exact = stats.nbinom.ppf([[0.025], [0.975]], 20, 20 / (20 + means))
    assert ends("poisson(a)", stats.gamma.ppf(EVEN, 20) * means / 20).tolist() == exact.tolist()


def test_a_mass_at_zero_is_hit_exactly():
    found = ends("zero_inflated(a, normal(9, 1))", np.tile([0.01, 0.03, 0.5, 0.99], (1024, 1)))
    assert found[0, 1:].tolist() == [0, 0, 0]
    assert found[0, 0] == pytest.approx(stats.norm.ppf(0.015 / 0.99, 9), abs=2e-3)
    assert found[1, 3] == 0


def test_senseless_draws_are_left_out():
    draws = np.where(EVEN < [0.3, 2.0], -1.0, 2.0)
    found = ends("exponential(a)", draws)
    assert found[:, 0] == pytest.approx(stats.expon.ppf([0.025, 0.975], 0, 0.5), rel=5e-3)
    assert np.isnan(found[:, 1]).all()
