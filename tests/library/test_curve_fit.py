"""`curve_fit` beside SciPy's."""

import numpy as np
import pytest
from scipy import optimize

import smcrun

RNG = np.random.default_rng(3)
X = np.linspace(0, 6, 40)


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


Y = decay(X, 3, 0.9, 0.4) + RNG.normal(0, 0.1, 40)
BARS = RNG.uniform(0.05, 0.2, 40)
CORRELATED = 0.01 * 0.6 ** np.abs(np.subtract.outer(np.arange(40), np.arange(40)))


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"p0": [1, 1, 1], "sigma": BARS},
        {"sigma": BARS, "absolute_sigma": True},
        {"sigma": CORRELATED, "absolute_sigma": True},
        {"bounds": (0, [5, 3, 2])},
    ],
    ids=["plain", "weights", "error bars", "covariance", "bounds"],
)
def test_the_values_and_covariance_are_scipys(keys):
    values, covariance = smcrun.curve_fit(decay, X, Y, seed=1, **keys)
    theirs = optimize.curve_fit(decay, X, Y, **keys)
    assert values == pytest.approx(theirs[0], rel=1e-4)
    assert covariance == pytest.approx(theirs[1], rel=2e-3)


def test_it_needs_no_start_where_scipy_does():
    def wave(t, height, frequency):
        return height * np.sin(frequency * t)

    y = wave(X, 2, 5.3) + Y - decay(X, 3, 0.9, 0.4)
    values, _ = smcrun.curve_fit(wave, X, y, bounds=(0, 15), seed=1)
    assert values == pytest.approx([2, 5.3], abs=0.1)
    assert abs(optimize.curve_fit(wave, X, y, bounds=(0, 15))[0][1] - 5.3) > 0.5


def test_several_predictors_gaps_and_unnamed_parameters():
    x, y = np.array([X, X**2]), np.where(X[3] == X, np.nan, Y)

    def plane(x, *p):
        return p[0] + p[1] * x[0] + p[2] * x[1]

    found = smcrun.curve_fit(plane, x, y, [0, 0, 0], nan_policy="omit", full_output=True, seed=1)
    assert found[0] == pytest.approx(np.polyfit(np.delete(X, 3), np.delete(Y, 3), 2)[::-1])
    assert len(found[2]["fvec"]) == 39
    with pytest.raises(smcrun.InputError, match=r"ydata\[3\] is not finite"):
        smcrun.curve_fit(plane, x, y, [0, 0, 0])
    with pytest.raises(smcrun.InputError, match="Give p0"):
        smcrun.curve_fit(plane, x, Y)


def test_a_parameter_on_its_bound_has_no_error_and_is_named():
    with pytest.warns(optimize.OptimizeWarning, match="rate"):
        values, covariance = smcrun.curve_fit(decay, X, Y, bounds=(0, [5, 0.5, 2]), seed=1)
    assert values[1] == pytest.approx(0.5)
    assert np.isinf(covariance[1, 1]) and np.isfinite(covariance[0, 0])
