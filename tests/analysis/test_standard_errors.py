import numpy as np
import pytest

from smcrun.analysis.active_limits import active_limits
from smcrun.analysis.standard_errors import uncertainty
from smcrun.parameters.options import ParameterOptions
from smcrun.parameters.space import Space


def measure(function, optimum, constraints=(), sizes=1.0, held=None, **settings):
    """Parameters are a, b, c, ...; `function` takes them in the user's units."""
    names = "abcdef"[: len(optimum)]
    space = Space({name: ParameterOptions(**settings.get(name, {})) for name in names}, constraints)

    def log_likelihood(points):
        with np.errstate(all="ignore"):
            values = function(*space.numbers(points).T)
        return np.where(space.feasible(points) & ~np.isnan(values), values, -np.inf)

    point = space.points(np.array([optimum], dtype=float))[0]
    sizes = np.broadcast_to(sizes, point.shape)
    return uncertainty(log_likelihood, space, point, sizes, np.random.default_rng(1), held=held)


def assert_errors(found, flags, rel=2e-3, **errors):
    assert found.flags == flags
    assert found.standard_errors == pytest.approx(errors, rel=rel, abs=0)


@pytest.mark.parametrize("correlation", [0.0, -0.9, 1 - 1e-6, 1 - 1e-11])
def test_badly_scaled_normal(correlation):
    def normal(a, b):
        x, y = (a - 3e-19) / 1e-20, (b - 5e29) / 1e28
        return -0.5 * x**2 - 0.5 * (y - correlation * x) ** 2 / (1 - correlation**2) - 1e4

    found = measure(normal, [3e-19, 5e29], sizes=[1e-18, 1e30])
    assert_errors(found, {}, rel=0.01, a=1e-20, b=1e28)
    assert found.correlations[0, 1] == pytest.approx(correlation, abs=1e-3)


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_skewed_likelihood_in_the_users_units(scale):
    found = measure(lambda a: 3 * np.log(a) - a, [3.0], a={"scale": scale})
    assert_errors(found, {}, a=3**0.5)


def test_estimate_of_zero_and_a_huge_constant():
    assert_errors(measure(lambda a: -1e10 - a**2 / 8, [0.0]), {}, rel=0.01, a=2)


def test_estimate_slightly_off_the_top():
    assert_errors(
        measure(lambda a, b: -(a**2) / 2 - (b - a) ** 2 / 2, [0.05, 0]), {}, a=1, b=2**0.5
    )


def test_likelihood_in_single_precision():
    found = measure(lambda a, b: np.float32(-100 - (a - 1) ** 2 / 2 - b**2 / 8) * 1.0, [1, 0])
    assert_errors(found, {}, rel=0.02, a=1, b=2)


@pytest.mark.parametrize("pull", [0.0, 1.0])
def test_on_a_bound_the_others_are_conditional(pull):
    found = measure(
        lambda a, b: -((a + pull) ** 2) / 2 - (b - a) ** 2 / 2, [0, 0], a={"bounds": [0, 9]}
    )
    assert_errors(found, {"a": "on_bound"}, b=1)


def test_near_a_bound_is_not_on_it():
    assert_errors(measure(lambda a: -((a - 0.02) ** 2) / 2, [0.02], a={"bounds": [0, 9]}), {}, a=1)


def test_edge_of_the_support():
    found = measure(lambda a, b: np.where(a >= 2, -9 * np.log(a), -np.inf) - b**2 / 2, [2, 0])
    assert_errors(found, {"a": "on_bound"}, b=1)


def test_scale_that_runs_to_zero():
    found = measure(lambda a, b: -(a**2) - b**2 / 2, [1e-9, 0], a={"scale": "log"})
    assert_errors(found, {"a": "on_bound"}, b=1)


@pytest.mark.parametrize("stopped_at", [8.0, 16.0, 40.0, 1e6])
def test_runs_to_infinity(stopped_at):
    found = measure(lambda a, b: -np.exp(-a + b) - b**2 / 2, [stopped_at, 0])
    assert_errors(found, {"a": "at_infinity"}, b=1)


def test_two_run_to_infinity_together():
    def oblique(a, b, c):
        return -np.logaddexp(0, a) - (a + b - c) ** 2 / 2 - c**2 / 8

    assert_errors(measure(oblique, [-30, 30, 0]), {"a": "at_infinity", "b": "at_infinity"}, c=2)


def test_complete_separation():
    def separated(a, b):
        return -np.logaddexp(0, a + b) - np.logaddexp(0, -a - 1.1 * b)

    assert_errors(measure(separated, [-1050, 1000]), {"a": "at_infinity", "b": "at_infinity"})


def test_levels_off_towards_a_bound():
    found = measure(lambda a, b: -np.exp(-a) - b**2 / 2, [29, 0], a={"bounds": [-30, 30]})
    assert_errors(found, {"a": "on_bound"}, b=1)


def test_parameter_without_effect():
    assert_errors(measure(lambda a, b: 0 * a - b**2 / 2, [0.3, 0]), {"a": "not_identified"}, b=1)


@pytest.mark.parametrize(
    ("combine", "optimum", "settings"),
    [
        (np.add, [2, 4, 6], {}),
        (np.add, [2, 4, 6], {"a": {"bounds": [2, 9]}}),
        (np.multiply, [2, 3, 6], {}),
        (np.multiply, [600, 0.01, 6], {"a": {"bounds": [0, 1e3]}, "b": {"bounds": [0, 10]}}),
    ],
)
def test_ridge_leaves_the_rest_right(combine, optimum, settings):
    def ridge(a, b, c):
        return -((combine(a, b) - 6) ** 2) / 2 - (c - combine(a, b)) ** 2 / 2 - 50

    found = measure(ridge, optimum, **settings)
    assert_errors(found, {"a": "not_identified", "b": "not_identified"}, c=2**0.5)


def test_a_lone_kink_is_flagged_and_no_other():
    found = measure(lambda a, b: -5 * abs(a - 1) - b**2, [1, 0])
    assert_errors(found, {"a": "not_smooth"}, b=0.5**0.5)


def test_a_held_coordinate_is_never_moved():
    def only_at_five(a, b):
        assert (a == 5).all()
        return -(b**2) / 8

    found = measure(only_at_five, [5, 0], held={0: "at_infinity"})
    assert_errors(found, {"a": "at_infinity"}, b=2)


@pytest.mark.parametrize("size", [1e-191, 1e196])
def test_a_bound_is_judged_at_any_magnitude(size):
    space = Space({"a": ParameterOptions(bounds=[0, np.inf])})
    cloud = size * np.linspace(0.9, 1.1, 20)[:, None]
    assert not active_limits(space, np.array([size]), cloud, True).bounds
    assert active_limits(space, np.array([1e-9 * size]), cloud, True).bounds


def test_an_active_constraint_leaves_the_other_directions_free():
    def pressed(a, b, c):
        return -((a - 1) ** 2) / 2 - (b - 1) ** 2 / 2 - (c - a + b) ** 2 / 2

    found = measure(pressed, [0.5, 0.5, 0], ["a + b <= 1"])
    assert_errors(found, {"a": "on_bound", "b": "on_bound"}, c=3**0.5)


def test_shares_that_sum_to_one():
    def multinomial(a, b, c):
        return 20 * np.log(a) + 30 * np.log(b) + 50 * np.log(c)

    unit = {name: {"bounds": [0, 1]} for name in "abc"}
    found = measure(multinomial, [0.2, 0.3, 0.5], ["a + b + c == 1"], **unit)
    assert_errors(found, {}, a=0.04, b=0.0021**0.5, c=0.05)


def test_curved_equation():
    found = measure(lambda a, b: 100 * (0.6 * a + 0.8 * b), [0.6, 0.8], ["a**2 + b**2 == 1"])
    assert_errors(found, {}, a=0.08, b=0.06)


def test_fixed_and_integer_parameters_have_no_standard_error():
    found = measure(
        lambda a, b, c: -((a - 2) ** 2) - b - c**2 / 2,
        [2, 1, 0],
        a={"type": "integer", "bounds": [0, 5]},
        b={"fixed": 1},
    )
    assert_errors(found, {}, c=1)
