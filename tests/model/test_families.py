"""Every family against SciPy, by NumPy and natively, and against 40 digits where SciPy fails."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import integrate, stats

from smcrun.model.differentiate import gradient
from smcrun.model.distributions import FAMILIES
from smcrun.model.graph import ROWS, apply, as_node, data, exp, given, reduced
from smcrun.model.program import Program
from smcrun.model.simplify import stable

# SciPy's distribution from our arguments, and some sets of those.
CASES = {
    "normal": (stats.norm, [(1, 2)]),
    "half_normal": (lambda sd: stats.halfnorm(0, sd), [(2,)]),
    "lognormal": (lambda mean, sd: stats.lognorm(sd, 0, math.exp(mean)), [(1, 0.7)]),
    "skew_normal": (
        lambda loc, scale, shape: stats.skewnorm(shape, loc, scale),
        [(1, 2, 4), (0, 1, -0.6), (0, 1, 0)],
    ),
    "uniform": (lambda low, high: stats.uniform(low, high - low), [(-1, 3)]),
    "log_uniform": (stats.loguniform, [(0.01, 30), (2, 3)]),
    "cauchy": (stats.cauchy, [(1, 2)]),
    "half_cauchy": (lambda scale: stats.halfcauchy(0, scale), [(2,)]),
    "student_t": (stats.t, [(3, 1, 2), (0.7, 0, 1), (900, 0, 1)]),
    "laplace": (stats.laplace, [(1, 2)]),
    "exponential": (lambda rate: stats.expon(0, 1 / rate), [(2,)]),
    "gamma": (lambda shape, rate: stats.gamma(shape, 0, 1 / rate), [(1, 2), (0.3, 1), (5e3, 3)]),
    "inverse_gamma": (lambda shape, scale: stats.invgamma(shape, 0, scale), [(3, 2), (0.4, 1)]),
    "beta": (stats.beta, [(2, 1), (0.4, 0.9), (700, 2000)]),
    "von_mises": (lambda mean, kappa: stats.vonmises(kappa, mean), [(3, 2), (0, 0.1), (-1, 40)]),
    "weibull": (lambda shape, scale: stats.weibull_min(shape, 0, scale), [(1, 2), (3.5, 2)]),
    "gumbel": (stats.gumbel_r, [(1, 2)]),
    "gev": (
        lambda loc, scale, shape: stats.genextreme(-shape, loc, scale),
        [(1, 2, 0), (1, 2, 0.3), (0, 1, -0.4), (0, 1, 2e-3)],
    ),
    "generalized_pareto": (
        lambda loc, scale, shape: stats.genpareto(shape, loc, scale),
        [(0, 2, 0), (1, 2, 0.3), (0, 1, -0.4), (0, 1, 2e-3)],
    ),
    "bernoulli": (stats.bernoulli, [(0.3,)]),
    "binomial": (stats.binom, [(12, 0.3), (5000, 0.98)]),
    "poisson": (stats.poisson, [(3.5,), (4000,)]),
    "negative_binomial": (
        lambda mean, size: stats.nbinom(size, size / (size + mean)),
        [(4, 1.5), (30, 0.2), (7, 900)],
    ),
    "beta_binomial": (stats.betabinom, [(12, 2, 3), (40, 0.3, 0.5)]),
}
SHARES = [1e-4, 0.02, 0.3, 0.5, 0.6, 0.97, 1 - 1e-4]
# The family, x, the arguments, which tail, and its logarithm by mpmath.
FAR_TAILS = [
    ("gamma", 2000, (2.5, 1), 1, -1988.8825792749567),
    ("gamma", 1, (400, 1), 0, -2001.4982011185896),
    ("inverse_gamma", 0.001, (3, 2), 0, -1985.4903422616424),
    ("beta", 0.001, (300, 2.5), 0, -2064.050852460901),
    ("beta", 0.9, (2.5, 900), 1, -2062.5634484279494),
    ("student_t", -1e200, (3, 0, 1), 0, -1381.4533323573828),
    ("student_t", 60, (1000000.0, 0, 1), 1, -1801.7795192273431),
    ("normal", -40, (0, 1), 0, -804.6084420137538),
    ("half_normal", 50, (1,), 1, -1254.13821395886),
    ("half_normal", 1e-30, (1,), 0, -69.3033441424661),
    ("lognormal", 1e-30, (0, 1), 0, -2391.008527534262),
    ("skew_normal", -10, (0, 1, 5), 0, -1310.6186021618687),
    ("skew_normal", 45, (0, 1, 0.5), 1, -1016.5329470613924),
    ("skew_normal", 1e-05, (0, 1, 1000000.0), 0, -11.738716817631623),
    ("von_mises", 2, (0, 900), 1, -1278.7567832212435),
    ("von_mises", 3, (0, 400), 1, -797.7679352776694),
    ("cauchy", 1e200, (0, 1), 1, -461.6617484846585),
    ("half_cauchy", 1e200, (1,), 1, -460.96860130409857),
    ("laplace", -2000, (0, 1), 0, -2000.69314718056),
    ("exponential", 1e-200, (2,), 0, -459.8238714182492),
    ("weibull", 1e-200, (3, 1), 0, -1381.5510557964274),
    ("gumbel", 2000, (0, 1), 1, -2000.0),
    ("gev", 1e200, (0, 1, 0.25), 1, -1836.522896950757),
    ("generalized_pareto", 1e200, (0, 1, 0.25), 1, -1836.522896950757),
    ("poisson", 500, (2,), 1, -2272.276335111247),
    ("poisson", 3, (2000,), 0, -1978.987551715977),
    ("binomial", 5, (3000, 0.5), 0, -2044.1988608588695),
    ("negative_binomial", 3000, (2, 3), 1, -2735.4884395539566),
    ("beta_binomial", 1995, (2000, 2, 900), 1, -1761.5840646987988),
]

either_way = pytest.mark.parametrize("is_native", [False, True], ids=["numpy", "native"])
each_family = pytest.mark.parametrize("name", FAMILIES)


def operands(name):
    return [given(f"operand {at}") for at in range(1 + len(FAMILIES[name].arguments))]


def formulas(name):
    family = FAMILIES[name]
    return stable([family.log_density(*operands(name)), *family.log_tails(*operands(name))])


def inputs(points):
    padded = np.zeros((len(points), 4))
    padded[:, : len(points[0])] = points
    return {f"operand {at}": padded[:, [at]] for at in range(4)}


@cache
def native_program():
    """One for all, since compiling is what takes the time. Each family has inputs of its own."""
    outputs = []
    for name, family in FAMILIES.items():
        own = [given(f"{name} {x.attribute}") for x in operands(name)]
        outputs += stable([family.log_density(*own), *family.log_tails(*own)])
    program = Program(outputs, True)
    assert program.is_native
    return program


def computed(name, points, is_native):
    """The log density and both log tails, at each x with its arguments."""
    values = inputs(points)
    if not is_native:
        return np.hstack(Program(formulas(name), False)(values)).T
    spread = {
        f"{other} {key}": x if other == name else np.ones_like(x)
        for other in FAMILIES
        for key, x in values.items()
    }
    start = 3 * list(FAMILIES).index(name)
    return np.hstack(native_program()(spread)[start : start + 3]).T


@cache
def within(name, arguments):
    reference = CASES[name][0](*arguments)
    x = np.unique(reference.ppf(SHARES))
    return x[x < reference.support()[1]]


def test_no_family_is_left_out():
    assert set(CASES) == set(FAMILIES)
    assert set(FAMILIES) - {one[0] for one in FAR_TAILS} == {"uniform", "log_uniform", "bernoulli"}


@either_way
@each_family
def test_density_and_tails_are_scipys(name, is_native):
    for arguments in CASES[name][1]:
        reference, x = CASES[name][0](*arguments), within(name, arguments)
        density = reference.logpmf(x) if FAMILIES[name].discrete else reference.logpdf(x)
        expected = [density, np.log(reference.cdf(x)), np.log(reference.sf(x))]
        found = computed(name, [(one, *arguments) for one in x], is_native)
        np.testing.assert_allclose(found, expected, rtol=2e-8, atol=1e-13)


@either_way
def test_far_tails(is_native):
    for name, x, arguments, side, expected in FAR_TAILS:
        tails = computed(name, [(x, *arguments)], is_native)[1:, 0]
        assert tails[side] == pytest.approx(expected, rel=1e-11), name
        assert tails[1 - side] == pytest.approx(math.log1p(-math.exp(expected)), 1e-9, 1e-300), name


@either_way
def test_limits_of_huge_arguments(is_native):
    for huge in (1e13, 1e16, 1e100):
        x = [-40, -3, -1e-8, 0, 0.5, 1.7, 1.8, 6]
        found = computed("student_t", [(one, huge, 0, 1) for one in x], is_native)
        expected = computed("normal", [(one, 0, 1) for one in x], False)
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-300)
        x = [0, 1, 3, 4, 9, 60]
        found = computed("negative_binomial", [(one, 3.5, huge) for one in x], is_native)
        np.testing.assert_allclose(found, computed("poisson", [(k, 3.5) for k in x], False), 1e-9)


@either_way
def test_densities_at_the_ends_of_the_support(is_native):
    for name, *point, expected in [
        ("gamma", 0, 1, 2, math.log(2)),
        ("gamma", 0, 2, 2, -math.inf),
        ("gamma", 0, 0.5, 2, math.inf),
        ("beta", 1, 3, 1, math.log(3)),
        ("beta", 0, 3, 1, -math.inf),
        ("lognormal", 0, 0, 1, -math.inf),
        ("inverse_gamma", 0, 2, 1, -math.inf),
        ("weibull", 0, 1, 2, -math.log(2)),
        ("gev", -2, 0, 1, 0.5, -math.inf),
        ("generalized_pareto", 2, 0, 2, -1, -math.log(2)),
        ("von_mises", 50, 0, 0, -math.log(2 * math.pi)),
        ("bernoulli", 0, 0, 0),
        ("binomial", 5, 5, 1, 0),
        ("binomial", 4, 5, 1, -math.inf),
        ("poisson", 0, 0, 0),
        ("negative_binomial", 0, 0, 2, 0),
        ("negative_binomial", 1, 0, 2, -math.inf),
    ]:
        assert computed(name, [point], is_native)[0, 0] == pytest.approx(expected, abs=1e-14), name
    for name, point in [("poisson", (2, 0)), ("negative_binomial", (2, 0, 3))]:
        assert computed(name, [point], is_native)[1:, 0].tolist() == [0, -math.inf]


@each_family
def test_slopes_equal_differences(name):
    """Among the points are medians, shapes of 0 and 1, and wherever else a formula changes."""
    family, outputs = FAMILIES[name], formulas(name)
    domains = [family.observed, *family.arguments.values()]
    points = np.array(
        [(x, *one) for one in CASES[name][1] for x in within(name, one)[1:-1]] or [[0, 0.3]]
    )
    for at in (at for at, domain in enumerate(domains) if not domain.is_whole):
        step = np.zeros(points.shape)
        size = np.abs(points[:, at])
        step[:, at] = 1e-6 * (size if domains[at].low == 0 else 1)
        both = computed(name, np.vstack([points + step, points - step]), False)
        up, down = np.split(both, 2, axis=1)
        slopes = [gradient(one, [operands(name)[at]])[0] for one in outputs]
        found = np.hstack(Program(slopes, False)(inputs(points))).T
        np.testing.assert_allclose(found * step[:, at], (up - down) / 2, rtol=1e-4, atol=2e-11)


@each_family
def test_draws_and_support_are_scipys(name):
    family, count = FAMILIES[name], 40_000
    for arguments in CASES[name][1]:
        reference, x = CASES[name][0](*arguments), within(name, arguments)
        drawn = family.draw(np.random.default_rng(3), (count, 1), *map(float, arguments))
        share = reference.cdf(x)
        error = np.abs((drawn <= x).mean(axis=0) - share)
        assert (error <= 4.5 * np.sqrt(share * (1 - share) / count)).all()
        ends = family.observed.low, family.observed.high
        if family.support:
            nodes = map(as_node, family.support(*operands(name)[1:]))
            ends = [one.item() for one in Program(list(nodes), False)(inputs([(0, *arguments)]))]
        assert ends[0] <= drawn.min() and drawn.max() <= ends[1]
        if name != "von_mises":
            assert list(ends) == pytest.approx(list(reference.support()))


def test_von_mises_is_periodic_and_has_unit_mass_on_one_turn():
    x = np.linspace(-math.pi, math.pi, 201)
    turns = [
        computed("von_mises", [(one + at, 3, 9) for one in x], False)[0]
        for at in (3, 3 + 8 * math.pi)
    ]
    np.testing.assert_allclose(*turns, atol=1e-12)
    assert integrate.trapezoid(np.exp(turns[0]), x) == pytest.approx(1, abs=1e-13)


def test_rows_of_data_give_the_same_density_as_inputs():
    """Data let a formula drop its guards, and a shape of exactly 1 must keep its slope."""
    x, shape = np.array([0.5, 2.0, 3.0]), given("shape")
    total = reduced("sum", FAMILIES["gamma"].log_density(data(x, ROWS), shape, as_node(1)))
    value, slope = Program([total, *gradient(total, [shape])])({"shape": np.ones((1, 1))})
    assert value.item() == pytest.approx(-x.sum())
    assert slope.item() == pytest.approx(np.log(x).sum() + 3 * np.euler_gamma)
    counts = FAMILIES["poisson"].log_density(data([0, 2], ROWS), shape)
    assert Program([counts])({"shape": np.zeros((1, 1))})[0].tolist() == [[0, -math.inf]]


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("bernoulli", lambda eta: [apply("logistic", eta)], -800),
        ("binomial", lambda eta: [as_node(3), apply("logistic", eta)], math.log(3) - 800),
        ("poisson", lambda eta: [exp(eta)], -800),
        ("negative_binomial", lambda eta: [exp(eta), as_node(2)], -800),
    ],
)
def test_a_link_that_underflows_keeps_its_density_and_slope(name, arguments, expected):
    eta = given("eta")
    (total,) = stable(
        [reduced("sum", FAMILIES[name].log_density(data([0, 1], ROWS), *arguments(eta)))]
    )
    found = Program([total, *gradient(total, [eta])])({"eta": np.full((1, 1), -800.0)})
    assert np.ravel(found) == pytest.approx([expected, 1])
