import numpy as np
import pytest

from smcrun.filters import smoothing
from tests.filters.references import Fixed, ScipyWalk, Walk, kalman, simulate_level

# Gaps within, and five steps of forecast.
Y = np.r_[np.where(np.arange(30) // 5 == 2, np.nan, simulate_level(30)), [np.nan] * 5]
SIGMAS = {"sigma_obs": 1.0, "sigma_level": 0.5}


@pytest.mark.parametrize(
    ("definition", "first"),
    [
        (Walk(), {"first_sd": 2}),
        (ScipyWalk(), {"first_sd": 2}),
    ],
)
def test_states_are_the_kalman_filters_and_smoothers(definition, first):
    model = Fixed(definition, Y, **first, **SIGMAS)
    found = smoothing.estimate_states(
        model.filter, np.tile(model.point, (300, 1)), 1, np.random.default_rng(0)
    )
    exact = kalman(Y, 1.0, 0.5, first_sd=2.0)
    assert list(found.filtered) == ["level"]
    # Eight draws come from each filter, worth at least four independent ones.
    error = 1 / np.sqrt(4 * found.filters)
    for band, mean, variance in (
        (found.filtered["level"], exact.filtered, exact.filtered_variance),
        (found.smoothed["level"], exact.smoothed, exact.smoothed_variance),
    ):
        sd = np.sqrt(variance)
        assert np.abs((band.mean - mean) / sd).max() < 4 * error
        assert np.abs(band.sd / sd - 1).max() < 4 * error / np.sqrt(2)
        assert np.abs((band.upper - mean) / sd - 1.96).max() < 4 * 2.7 * error
        assert np.abs((band.lower - mean) / sd + 1.96).max() < 4 * 2.7 * error


def test_bands_carry_the_parameters_uncertainty():
    model = Fixed(Walk(), Y, first_sd=2, **SIGMAS)
    points = np.array([[2, 1, 0.2], [2, 1, 1.5]])
    found = smoothing.estimate_states(
        model.filter, np.tile(points, (150, 1)), 1, np.random.default_rng(0)
    )
    exact = kalman(Y, 1.0, points[:, 2], first_sd=2.0)
    variance = exact.smoothed_variance.mean(axis=1) + exact.smoothed.var(axis=1)
    assert np.abs(found.smoothed["level"].sd / np.sqrt(variance) - 1).max() < 0.1
