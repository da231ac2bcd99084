import numpy as np
import pytest

from smcrun.analysis.extreme_values import (
    UpperTail,
    extreme_value_check,
    tail_exponent,
    tie_obstacle,
)
from smcrun.analysis.weibull import fit_weibull

TRIALS = 150


@pytest.mark.parametrize(("dimension", "shape"), [(1, 0.5), (2, 1), (10, 5), (4, 4)])
def test_the_bound_covers_on_exact_draws_and_is_not_idle(dimension, shape):
    """The gap to a peak at power 1 is gamma, with shape 1/2 for a smooth axis and 1 for a kink."""
    rng, bounds, gaps = np.random.default_rng(1), [], []
    for _ in range(TRIALS):
        values = -rng.standard_gamma(shape, 1000)
        peak = UpperTail(values, values.max(), 1.0, tail_exponent(values, 1.0, dimension, 0))
        bounds.append(extreme_value_check(peak, 1, blocks=1000)["bound"]["value"])
        gaps.append(-values.max())
    assert np.mean(np.array(bounds) >= 0) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / TRIALS)
    assert np.median(np.add(bounds, gaps) / gaps) < (10 if dimension > 1 else 40)


def test_the_weibull_fit_recovers_exact_quantiles():
    maxima = 3 - 2 * (-np.log(np.arange(1, 21) / 21)) ** (1 / 1.7)
    fit = fit_weibull(maxima, maxima[-1])
    assert (fit.end, fit.shape, fit.scale) == pytest.approx((3, 1.7, 2), rel=0.01)
    assert fit.exceedance(maxima[-1]) == pytest.approx(1 / 21, rel=0.02)
    assert fit_weibull(maxima, 3.5).end >= 3.5


def test_copies_are_no_ties_but_a_plateau_is():
    points = np.repeat(np.random.default_rng(1).normal(size=(100, 1)), 3, axis=0)
    assert not tie_obstacle(points, -(points[:, 0] ** 2))
    assert "tie" in tie_obstacle(points, -np.maximum(points[:, 0] ** 2, 0.1))
    assert "only 10 distinct" in tie_obstacle(points[:30], -(points[:30, 0] ** 2))
