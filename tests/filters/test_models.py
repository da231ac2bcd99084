"""Users' ways of writing a model: what is compiled, what falls back, and what is refused."""

import math
from math import exp

import numpy as np
import pytest
from scipy import special, stats

from smcrun.model.python.symbols import FUNCTIONS
from smcrun.support.errors import InputError
from tests.filters.references import Fixed, Walk, kalman, simulate_level

WALK = {"first_sd": 2.0, "sigma_obs": 1.0, "sigma_level": 0.5}
Y = simulate_level(6)


def first_states(model, count):
    parameters, particles, keys = model.arguments(1, count)
    filters = model.filter.advance(model.blank(1, particles), parameters, keys, range(1))
    return filters.states[0]


def helper(x):
    total = 0.0
    for power in range(3):
        total += exp(-abs(x)) * x**power
    return total


def formulas(x, a):
    if x > 1:
        piecewise = math.log(x)
    elif x > -1 and a > 0:
        piecewise = max(x, 0.2)
    else:
        piecewise = -x
    vector = np.array([[1, 2], [3, 4]]) @ np.array([x, a])
    vector += x
    return [
        *(piecewise, helper(x), np.sum(np.exp(-(vector**2))), np.clip(x, -0.5, a), np.sign(x)),
        *(special.expit(x), special.gammaln(x * x), special.ndtr(x), np.tanh(x), math.atan2(x, a)),
        *(abs(x) ** 1.7, a**x, x**-2, x % 0.7, np.floor(x), np.logaddexp(x, a), 2.0 * (x >= a)),
        *(np.where((x > 0) & ~(x > 1) | (x < -2), x, a), math.log(a, 2), x / a, np.minimum(x, a)),
    ]


def test_compiled_formulas_give_what_python_gives():
    class Formulas:
        states = {"x": None, "results": len(formulas(1.0, 1.0))}  # noqa: RUF012

        def initial(rng, a):
            x = rng.normal(0, 2)
            return x, formulas(x, a)

        def transition(x, results):
            return x, results

        def log_density():
            return 0

    model = Fixed(Formulas(), [0.0], a=1.3)
    assert model.filter.obstacle is None
    x, *results = first_states(model, 200)
    np.testing.assert_allclose(np.transpose(results), [formulas(v, 1.3) for v in x], rtol=1e-12)


UFUNCS = {
    name: getattr(special if not isinstance(getattr(np, name, None), np.ufunc) else np, name)
    for name in FUNCTIONS
    if name != "where"
}
# NumPy has these for whole numbers and booleans only.
ON_FLOATS = {"bitwise_and": np.logical_and, "bitwise_or": np.logical_or, "invert": np.logical_not}


def test_every_traced_function_gives_what_numpy_gives():
    class Applied:
        states = {"x": 2, "results": len(UFUNCS)}  # noqa: RUF012

        def initial():
            return [0, 0], [0] * len(UFUNCS)

        def transition(x):
            return x, [function(*x[: function.nin]) for function in UFUNCS.values()]

        def log_density():
            return 0

    values = [-math.inf, -30.5, -2.5, -1.0, -0.3, 0.0, 0.4, 1.0, 2.0, 7.3, math.inf, math.nan]
    pairs = np.array([(a, b) for a in values for b in values]).T
    model = Fixed(Applied(), [0.0, 0.0])
    assert model.filter.obstacle is None
    parameters, particles, keys = model.arguments(1, pairs.shape[1])
    filters = model.blank(1, particles)
    filters.states[0, :2] = pairs
    results = model.filter.advance(filters, parameters, keys, range(1, 2)).states[0, 2:]
    for (name, function), found in zip(UFUNCS.items(), results, strict=True):
        # SciPy's functions follow conventions of their own at the infinities and at NaN.
        kept = np.isfinite(pairs).all(axis=0) | (getattr(np, name, None) is function)
        with np.errstate(all="ignore"):
            expected = ON_FLOATS.get(name, function)(*pairs[: function.nin, kept])
        np.testing.assert_allclose(found[kept], expected, rtol=1e-12, atol=1e-300, err_msg=name)


LAWS = [
    *(stats.norm(1, 2), stats.norm(3, 2), stats.uniform(1, 2), stats.expon(0, 3)),
    *(stats.gamma(0.5, 0, 2), stats.beta(2, 5), stats.t(4), stats.lognorm(0.5, 0, np.e)),
    *(stats.poisson(3), stats.poisson(3), stats.binom(10, 0.3), stats.binom(100_000, 0.4)),
]


class Drawn:
    states = {"x": len(LAWS) + 1}  # noqa: RUF012

    def initial(self, rng, means):
        return [
            *(*rng.normal(means, 2), rng.uniform(1, 3), rng.exponential(3), rng.gamma(0.5, 2)),
            *(rng.beta(2, 5), rng.standard_t(4), rng.lognormal(1, 0.5), *rng.poisson(3, size=2)),
            *(rng.binomial(10, 0.3), rng.binomial(100_000, 0.4), rng.poisson(-1)),
        ]

    def transition(self, x):
        return x

    def log_density(self, x):
        return 0.0


class DrawnByNumpy(Drawn):
    def log_density(self, x):
        return 0 * stats.norm.cdf(x[0])


@pytest.mark.parametrize("definition", [Drawn, DrawnByNumpy])
def test_draws_follow_their_laws_independently(definition):
    model = Fixed(definition(), [0.0], means=[1.0, 3.0])
    assert (model.filter.obstacle is None) == (definition is Drawn)
    assert not model.filter.one_at_a_time
    *draws, impossible = first_states(model, 20_000)
    assert np.isnan(impossible).all()
    for values, law in zip(draws, LAWS, strict=True):
        cuts = law.ppf([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
        share = law.cdf(cuts)
        error = np.sqrt(share * (1 - share) / len(values))
        assert (np.abs((values[:, None] <= cuts).mean(axis=0) - share) < 4.5 * error).all()
    correlations = stats.spearmanr(draws, axis=1).statistic - np.eye(len(draws))
    assert np.abs(correlations).max() < 4.5 / np.sqrt(20_000)
    np.testing.assert_array_equal(first_states(model, 20_000)[:-1], draws)


class TwoWalks:
    """Two levels with a covariate, seen as a vector of which one element may be missing."""

    states = {"x": 2}  # noqa: RUF012

    def initial(self, rng):
        return rng.normal(0, 2, size=2)

    def transition(self, rng, x, sigmas):
        return rng.normal(x, sigmas)

    def log_density(self, y, x, push):
        each = -0.5 * (y - push - x) ** 2 - 0.5 * np.log(2 * np.pi)
        return sum(np.where(np.isnan(y[k]), 0, each[k]) for k in range(2))


class SummedWalks(TwoWalks):
    """On arrays, `np.nansum` would add up the particles."""

    def log_density(self, y, x, push):
        return np.nansum([-0.5 * float(gap) ** 2 - 0.5 * np.log(2 * np.pi) for gap in y - push - x])


@pytest.mark.parametrize("definition", [TwoWalks, SummedWalks])
def test_vector_states_observations_and_covariates(definition):
    y = np.array([[0.5, 1.0], [np.nan, 0.2], [1.5, -0.4]])
    push = np.array([3.0, -1.0, 2.0])
    model = Fixed(definition(), y + push[:, None], {"push": push}, sigmas=[0.5, 1.0])
    assert model.filter.one_at_a_time == (definition is SummedWalks)
    exact = sum(kalman(y[:, k], 1, s, first_sd=2).log_likelihood for k, s in enumerate([0.5, 1]))
    model.assert_unbiased(exact, count=60, particles=60)


def test_math_works_in_methods_and_on_arrays():
    class WithMethod(Walk):
        def spread(self, sigma_obs):
            return math.sqrt(sigma_obs)

        def log_density(self, y, level, sigma_obs):
            return -math.log(self.spread(sigma_obs)) - abs(y - level)

    class WithScipy(WithMethod):
        def log_density(self, y, level, sigma_obs):
            return stats.norm.logpdf(y, level, self.spread(sigma_obs))

    assert Fixed(WithMethod(), Y, **WALK).filter.obstacle is None
    assert not Fixed(WithScipy(), Y, **WALK).filter.one_at_a_time


def test_a_sum_over_particles_is_noticed():
    class Summed(Walk):
        def log_density(self, y, level):
            return np.sum(stats.norm.logpdf(y, level))

    assert Fixed(Summed(), Y, **WALK).filter.one_at_a_time


def test_the_obstacle_names_the_line():
    class WithScipy(Walk):
        def log_density(self, y, level):
            return stats.laplace.logpdf(y, level)

    obstacle = Fixed(WithScipy(), Y, **WALK).filter.obstacle
    assert "test_models.py, line" in obstacle and "stats.laplace.logpdf" in obstacle


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"transition": lambda level: level + np.random.default_rng().normal()},
            "from the argument `rng`",
        ),
        (
            {"transition": lambda level: np.random.default_rng().normal(level)},
            "from the argument `rng`",
        ),
        ({"transition": lambda levle: levle}, "Did you mean 'level'"),
        ({"transition": lambda y: y}, "asks for 'y'"),
        ({"transition": lambda level: (level, level)}, "one number for 'level'"),
        ({"transition": lambda level: None}, "one number for 'level'"),
        ({"log_density": lambda level: None}, "must return one number"),
        ({"log_density": None}, "no function 'log_density'"),
        ({"states": ["level", "slope"]}, "one value for each state"),
        ({"states": ["level", "sigma_obs"]}, "two meanings"),
        ({"states": 2}, "must list distinct names"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        Fixed(type("Mistaken", (Walk,), changes)(), Y, **WALK)
