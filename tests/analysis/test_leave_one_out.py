import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import logsumexp

from smcrun.analysis.leave_one_out import leave_one_out, total_and_error

Y = np.r_[np.random.default_rng(0).normal(size=7), 14.0]


def densities(seed, y=Y, draws=2000):
    """Under the posterior of a normal's mean, with a flat prior."""
    means = np.random.default_rng(seed).normal(y.mean(), len(y) ** -0.5, (draws, 1))
    return stats.norm.logpdf(y, means)


def found_from(logs):
    return leave_one_out(np.split(logs, 8), logs.shape[1], len(logs))


@pytest.mark.parametrize("offset", [0.0, -1e4])
def test_it_agrees_with_arviz(offset):
    logs = np.tile(densities(1), 70) + offset
    found = found_from(logs)
    weights, shapes = array_stats.psislw(logs.T, r_eff=1.0, axis=-1)
    assert found.shapes == pytest.approx(shapes, abs=1e-7)
    assert found.elpd == pytest.approx(logsumexp(weights + logs.T, axis=1), abs=1e-7)
    assert found.lpd == pytest.approx(logsumexp(logs, axis=0, b=1 / 2000))
    assert np.flatnonzero(found.is_unreliable[:8]).tolist() == [7]


def test_its_monte_carlo_error_is_the_scatter_about_the_exact_answer():
    y = np.random.default_rng(2).normal(size=30)
    exact = stats.norm.logpdf(y, (y.sum() - y) / 29, np.sqrt(1 + 1 / 29)).sum()
    runs = [found_from(densities(seed, y, 1000)) for seed in range(100)]
    misses = np.array([one.elpd.sum() - exact for one in runs])
    stated = np.sqrt(np.mean([one.mc_error(np.ones(30)) ** 2 for one in runs]))
    assert abs(misses.mean()) < 4 * stated / 10
    assert misses.std() == pytest.approx(stated, rel=4 / np.sqrt(200))


def test_ratios_with_no_tail_are_trusted_unless_one_draw_rules():
    logs = np.full((1000, 3), -1.0)
    logs[::2, 1], logs[7, 2] = -2.0, -900.0
    found = found_from(logs)
    assert found.elpd[:2] == pytest.approx([-1, -np.log((np.e + np.e**2) / 2)])
    assert found.is_unreliable.tolist() == [False, False, True]


def test_a_count_is_so_many_observations():
    terms, counts = np.array([-1.0, -3.0, -2.5]), np.array([2, 1, 4])
    each = np.repeat(terms, counts)
    assert total_and_error(terms, counts) == pytest.approx((each.sum(), np.sqrt(7) * each.std()))
