import numpy as np
import pytest
from scipy import stats

from smcrun.analysis.monte_carlo_errors import Moments, log_mean, quantiles
from smcrun.display.sections.posterior import with_error


def test_errors_of_means_and_sds_cover_at_their_nominal_rate():
    draws = np.random.default_rng(1).gamma(4.0, size=(8, 200, 2000))
    found = Moments.of(list(draws), [np.full(200, 1 / 200)] * 8)
    reach = stats.t.ppf(0.975, 7)
    assert 0.93 < np.mean(np.abs(found.mean - 4) < reach * found.mean_error) < 0.97
    assert 0.92 < np.mean(np.abs(found.sd - 2) < reach * found.sd_error) < 0.97


@pytest.mark.parametrize(("origin", "unit"), [(1e12, 1.0), (0.0, 1e-200), (0.0, 1e200)])
def test_moments_at_any_scale(origin, unit):
    draws = [origin + unit * np.array([[-1.0], [1.0], [50.0]])] * 2
    found = Moments.of(draws, [np.array([0.5, 0.5, 0.0])] * 2)
    assert found.sd[0] / unit == pytest.approx(1)


def test_the_evidence_is_a_mean_before_the_logarithm():
    found = log_mean((np.log([1.0, 1.02, 0.98, 1.04]) - 1e6).tolist())
    assert found.value + 1e6 == pytest.approx(np.log(1.01))
    assert found.error == pytest.approx(stats.sem([1.0, 1.02, 0.98, 1.04]) / 1.01, rel=0.01)


def test_quantiles_follow_the_weights():
    found = quantiles(np.array([3.0, 1.0, 2.0]), np.array([0.1, 0.6, 0.3]))
    assert found.tolist() == [1, 1, 1, 2, 3]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-257.23141, 0.0123, "-257.231 ± 0.012"),
        (-1e10 - 0.3466, 0.002, "-10000000000.3466 ± 0.0020"),
        (7.0712e-9, 5.1e-11, "7.071e-09 ± 5.1e-11"),
        (0.0, 0.0, "0 ± 0"),
    ],
)
def test_figures_are_shown_to_the_digits_of_their_error(value, error, text):
    assert with_error(value, error) == text
