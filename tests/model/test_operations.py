"""Every row of the table of operations: native code against NumPy, slopes against differences."""

import itertools
import math
from functools import cache

import numpy as np
import pytest
from scipy import special

from smcrun.model.differentiate import gradient
from smcrun.model.evaluate import computing
from smcrun.model.graph import apply, given
from smcrun.model.operations import OPERATIONS
from smcrun.model.operations.sums import SUMS
from smcrun.model.program import Program

COUNT = 1500
EDGES = [np.nan, np.inf, -np.inf, 0.0, 1.0, -1.0, 2.0, -2.5, 0.5, -0.0, -3.0, 40.0, -40.0, 1e9]
# These appear only in second derivatives. Their leading operands are literal orders.
ORDERS = {"polygamma": [2], "polygamma_rise": [1], "voigt_derivative": [2, 1]}
NATIVE = [name for name in OPERATIONS if name not in ORDERS]
# No derivative passes through these: they are steps, constants, or parts of other operations.
FLAT = {
    *("less", "less_equal", "equal", "not_equal", "and", "or", "not", "sign", "floor", "ceil"),
    *("round", "floor_divide", "held", "fmod", "exp_of_negative", "log1p_of_share", *SUMS),
}
SMOOTH = [name for name in OPERATIONS if name not in FLAT]


def operands(name):
    return [
        given(f"{name} {at}") for at in range(OPERATIONS[name].arity - len(ORDERS.get(name, [])))
    ]


def call(name):
    return apply(name, *ORDERS.get(name, []), *operands(name))


def inputs(name, points):
    return {x.attribute: points[:, [at]] for at, x in enumerate(operands(name))}


@cache
def anywhere(name):
    rng, arity = np.random.default_rng(0), OPERATIONS[name].arity
    points = np.exp(rng.normal(0, 2, (COUNT, arity))) * rng.choice([1, 1, -1], (COUNT, arity))
    edges = list(itertools.product(EDGES[: {3: 9, 4: 5}.get(arity)], repeat=arity))
    points[: len(edges)] = edges
    if name == "exp_of_negative":
        points = -np.abs(points)
    if name == "beta_fraction":
        points[:, 2:] = special.expit(points[:, [2]] * [1, -1])
    if "beta_binomial" in name:
        points[:, :2] = np.floor(points[:, :2])
    if name == "von_mises_integral":
        points[len(edges) :] = rng.uniform(0, 1.5, (COUNT - len(edges), 3)) * [1, 1, 20]
    return points


@pytest.fixture(scope="module")
def natively():
    program = Program([call(name) for name in NATIVE], True)
    assert program.is_native
    values = {key: x for name in NATIVE for key, x in inputs(name, anywhere(name)).items()}
    return program, values, dict(zip(NATIVE, program(values), strict=True))


@pytest.mark.parametrize("name", NATIVE)
def test_native_code_equals_numpy(name, natively):
    points = anywhere(name)
    with np.errstate(all="ignore"):
        expected = computing(name)(*points.T)
    # These are differences, or cross zero away from the origin. SciPy's phase of J is rounded.
    crossing = ("lgamma", "digamma", "digamma_rise", "log_rising", "j0", "j1", "logit", "logaddexp")
    is_loose = name.startswith(("voigt_", "log_")) or name in ("j0", "j1", "trigamma")
    np.testing.assert_allclose(
        natively[2][name][:, 0],
        expected,
        rtol=1e-7 if name in ("j0", "j1") else 1e-9 if is_loose else 1e-12,
        atol=1e-12 if name in crossing else 1e-15 if name == "voigt_x" else 1e-300,
    )


def test_a_value_does_not_depend_on_its_neighbours(natively):
    program, values, results = natively
    order = np.random.default_rng(1).permutation(COUNT)
    shuffled = program({key: x[order] for key, x in values.items()})
    for name, result in zip(NATIVE, shuffled, strict=True):
        np.testing.assert_array_equal(result, results[name][order], err_msg=name)


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "sin", "cos", "arctan", "erf"])
def test_the_basic_functions_are_right_to_a_few_last_places(name, natively):
    x = anywhere(name)[:, 0]
    with np.errstate(all="ignore"):
        expected = computing(name)(x)
    kept = np.isfinite(expected) & (np.abs(expected) > 1e-300)
    np.testing.assert_array_max_ulp(natively[2][name][kept, 0], expected[kept], 4)


def test_only_flat_operations_lack_slopes():
    assert {name for name, one in OPERATIONS.items() if not one.slopes} == FLAT | {"where"}


def smooth_points(name):
    rng, shape = np.random.default_rng(2), (60, len(operands(name)))
    points = np.exp(rng.uniform(-3, 3, shape))
    if name in ("arcsin", "arccos", "arctanh", "logit", "tan"):
        return rng.uniform(0.05, 0.95, shape)
    if name in ("sinc", "j0", "j1", "i0", "i1", "erf", "log_normal_cdf", "log_skew_normal_cdf"):
        return np.vstack([points * rng.choice([-1, 1], shape), np.zeros(shape[1])])
    if name in ("log_rising", "digamma_rise", "polygamma_rise"):
        return points * np.exp(rng.uniform(0, 5, (60, 1)))
    if name == "log_normal_cdf_slope":
        return -20 * points
    if "beta_binomial" in name:
        points[:, 0], points[:, 1] = rng.integers(0, 12, 60), 12
    if name == "log_von_mises_mass":
        points[:, 0] = rng.uniform(0, 3, 60)
    return {"arccosh": 1.1 + points, "log1m_exp": -points}.get(name, points)


@pytest.mark.parametrize("name", SMOOTH)
def test_slopes_of_both_orders_equal_differences(name):
    points, nodes = smooth_points(name), operands(name)
    first = 2 if "beta_binomial" in name else 0
    slopes = gradient(call(name), nodes[first:])
    program = Program([call(name), *slopes], False)
    here = np.hstack(program(inputs(name, points)))
    assert np.isfinite(here).all()
    for at, slope in enumerate(slopes, first):
        step = np.zeros(points.shape)
        step[:, at] = 1e-4 * np.where(points[:, at], np.abs(points[:, at]), 1)
        moved = np.vstack([points + count * step for count in (1, -1, 2, -2)])
        up, down, far_up, far_down = np.split(np.hstack(program(inputs(name, moved))), 4)
        expected = (8 * (up - down) - (far_up - far_down)) / (12 * step[:, [at]])
        exact = Program([slope, *gradient(slope, nodes[first:])], False)(inputs(name, points))
        # Rounding in a value, or in a slope that is itself a difference, grows by 1 / step.
        # Each derivative of the Voigt profile costs up to two digits, in its recurrence.
        rounding = 1e-9 if name in ("voigt_xx", "voigt_derivative") else 1e-11
        noise = rounding * (np.abs(here) + np.abs(here[:, :1]) + 1e-3) / step[:, [at]]
        assert (np.abs(np.hstack(exact) - expected) <= 1e-6 * np.abs(expected) + noise).all()


def test_a_gradient_of_any_smooth_operation_is_native():
    for name in set(SMOOTH) - {*ORDERS, "trigamma", "digamma_rise"}:
        if not name.startswith("voigt_"):
            outputs = [call(name), *gradient(call(name), operands(name))]
            assert Program(outputs, True).is_native, name


def computed(name, *values):
    """The value, then each slope."""
    program = Program([call(name), *gradient(call(name), operands(name))], False)
    return [x.item() for x in program(inputs(name, np.array([values], dtype=float)))]


def test_a_rising_factorial_keeps_its_digits_and_slopes_at_a_huge_start():
    expected = [3 * math.log(1e16), 3e-16, math.log(1e16)]
    np.testing.assert_allclose(computed("log_rising", 1e16, 3), expected, rtol=1e-14)
    np.testing.assert_allclose(computed("digamma_rise", 1e16, 3), [3e-16, -3e-32, 1e-16])
    for start in (0.3, 199.0, 201.0, 1e5):
        steps = start + np.arange(7)
        expected = [np.log(steps).sum(), (1 / steps).sum()]
        np.testing.assert_allclose(computed("log_rising", start, 7)[:2], expected, rtol=1e-12)


def test_voigt_is_scipys_even_where_a_width_is_zero():
    axes = [0, 0.3, -2, 9, 13, -30, 1e4], [0, 1e-9, 1, 50], [0, 1e-9, 0.5, 50]
    x, sigma, gamma = np.array(list(itertools.product(*axes))).T
    with np.errstate(all="ignore"):
        found = computing("voigt")(x, sigma, gamma)
    np.testing.assert_allclose(found, special.voigt_profile(x, sigma, gamma), rtol=1e-11)
    lorentz = np.array([2, -4 / 5, 0, -3 / 5]) / (5 * math.pi)
    np.testing.assert_allclose(computed("voigt", 1, 0, 2), lorentz, rtol=1e-13)


def test_values_at_the_ends():
    assert computed("log_normal_cdf", -40)[0] == pytest.approx(-804.6084420137538, rel=1e-14)
    assert computed("log_normal_cdf_slope", -1e9) == pytest.approx([1e9, -1])
    assert computed("lambertw", -1 / math.e)[0] == -1
    assert math.isnan(computed("lambertw", -0.368)[0])
    assert computed("lambertw", math.e) == pytest.approx([1, 0.5 / math.e])
    assert computed("i1", -3)[0] == pytest.approx(special.i1(-3), rel=1e-14)
    assert computed("trigamma", -1.5)[0] == pytest.approx(math.pi**2 / 2 + 4 + 4 / 9, rel=1e-14)
