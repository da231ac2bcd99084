import numpy as np
import pytest

from smcrun.model.native import fastmath
from tests.model.native.on_arrays import on_arrays

RNG = np.random.default_rng(0)
POSITIVE = np.exp(RNG.uniform(-744, 709, 100_000))
SMALL = RNG.uniform(-1, 1, 100_000) * 10.0 ** RNG.uniform(-20, 0, 100_000)
SPECIAL = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    -2.0,
    np.inf,
    -np.inf,
    np.nan,
    5e-324,
    1.7e308,
    -1e300,
    709.78,
    710,
]


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("exp", np.r_[RNG.uniform(-707, 709.78, 100_000), SMALL]),
        ("log", np.r_[POSITIVE, 1 + SMALL]),
        ("log1p", np.r_[POSITIVE, SMALL]),
    ],
)
def test_functions_match_numpy_over_their_whole_range(name, x):
    x = np.r_[x, SPECIAL]
    with np.errstate(all="ignore"):
        exact = getattr(np, name)(x)
    ours = on_arrays(getattr(fastmath, name))(x)
    np.testing.assert_allclose(ours, exact, rtol=2e-15, atol=1e-322)


def test_an_undefined_or_vanishing_log_weight_is_no_weight():
    weights = on_arrays(fastmath.weight)(np.array([0, np.nan, -np.inf, -800]))
    assert weights.tolist() == [1, 0, 0, 0]
