import math

import numpy as np
import pytest
from scipy import integrate, stats

from smcrun.execution.job import Job
from smcrun.methods.auto_sample.prior_mass import prior_mass
from smcrun.model.stated import Distribution
from smcrun.parameters.options import ParameterOptions
from smcrun.parameters.priors import Prior
from smcrun.parameters.space import Space
from smcrun.smc.seeds import Seed
from smcrun.support.errors import InputError

INF = math.inf
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def prior_of(*constraints, **parameters):
    options = {name: ParameterOptions(**one) for name, one in parameters.items()}
    return Prior(Space(options, constraints))


def cut(text, low, high, is_whole=False):
    return Distribution(text).within(np.array([low], float), np.array([high], float), is_whole)


@pytest.mark.parametrize(
    ("text", "reference", "low", "high"),
    [
        ("normal(1, 2)", stats.norm(1, 2), 0, INF),
        ("normal(0, 1)", stats.norm(), 9, 10),
        ("normal(0, 1)", stats.norm(), -INF, -7),
        ("cauchy(0, 5)", stats.cauchy(0, 5), 1e4, INF),
        ("student_t(3, 1, 2)", stats.t(3, 1, 2), -40, -30),
        ("lognormal(0, 2)", stats.lognorm(2), 0, 1e-4),
        ("gamma(3, 2)", stats.gamma(3, scale=0.5), 8, 20),
        ("inverse_gamma(3, 2)", stats.invgamma(3, scale=2), 10, INF),
        ("exponential(2)", stats.expon(scale=0.5), 5, 6),
        ("beta(2, 5)", stats.beta(2, 5), 0.9, 2),
        ("uniform(0, 100)", stats.uniform(0, 100), -5, 1),
    ],
)
def test_a_truncated_distribution_has_the_right_draws_and_density(text, reference, low, high):
    part, mass = cut(text, low, high), reference.sf(low) - reference.sf(high)
    drawn = part.draw(np.random.default_rng(1), (500, 1), {})
    assert stats.kstest((reference.sf(low) - reference.sf(drawn[:, 0])) / mass, "uniform")[1] > 1e-4
    assert np.allclose(
        part.log_density(drawn, {}), reference.logpdf(drawn) - np.log(mass), atol=1e-3
    )


@pytest.mark.parametrize(
    ("text", "reference"),
    [("poisson(2)", stats.poisson(2)), ("binomial(12, 0.1)", stats.binom(12, 0.1))],
)
def test_truncated_counts(text, reference):
    part, levels = cut(text, 7, 10, is_whole=True), np.arange(7.0, 11)
    chances = reference.pmf(levels) / reference.pmf(levels).sum()
    assert np.allclose(np.exp(part.log_density(levels[:, None], {}))[:, 0], chances)
    share = np.mean(part.draw(np.random.default_rng(1), (2000, 1), {}) == 7)
    assert abs(share - chances[0]) < 4 * math.sqrt(chances[0] * (1 - chances[0]) / 2000)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": [0.5, 40], "scale": "log"},
        {"bounds": [1, 6], "type": "integer", "scale": "log"},
        {"bounds": [0, 5], "type": "integer", "prior": "normal(1, 2)"},
        {"bounds": [-3, 4], "prior": "normal(0, 1)", "init": "uniform(0, 1)"},
        {"choices": ["a", "b", "c"]},
    ],
)
def test_the_initial_sampler_is_normalised_and_draws_from_its_density(options):
    prior = prior_of(x=options)
    grid, step = np.linspace(prior.low[0], prior.high[0], 100_001, retstep=True)
    grid = grid[1:] - step / 2
    density = np.exp(prior.sampler.log_density(grid[:, None]))
    assert density.min() > 0
    assert density.sum() * step == pytest.approx(1, abs=1e-3)
    drawn = prior.sampler.draw(np.random.default_rng(1), 2000)[:, 0]
    assert stats.kstest(np.interp(drawn, grid, density.cumsum() * step), "uniform")[1] > 1e-4


def test_a_log_scale_does_not_change_a_prior():
    options = {"prior": "gamma(2, 1)", "bounds": [0.5, 9]}
    x = np.array([[0.7], [3.0]])
    logged = prior_of(x=options | {"scale": "log"}).log_density(np.log(x))
    assert np.allclose(logged - np.log(x[:, 0]), prior_of(x=options).log_density(x))


def hierarchical_mass():
    return integrate.quad(lambda mu: stats.norm.pdf(mu) * stats.norm.sf(1, mu) ** 2, -9, 9)[0]


@pytest.mark.parametrize(
    ("prior", "mass", "is_exact"),
    [
        (prior_of(x={"size": 60, "prior": "normal(0, 1)", "bounds": [0, INF]}), 0.5**60, True),
        (prior_of(x={"prior": "gamma(0.001, 0.001)"}), 1.0, True),
        (prior_of(x={"bounds": [2, 5]}, k={"type": "integer", "bounds": [0, 3]}), 12.0, True),
        (
            prior_of("a < b < c", **{name: {"prior": "normal(0, 1)"} for name in "abc"}),
            1 / 6,
            False,
        ),
        (prior_of("sum(w) == 1", w={"size": 3, "bounds": [0, 1]}), 0.5, False),
        (prior_of("x + y < 1e-3", x={"bounds": [0, 1]}, y={"bounds": [0, 1]}), 5e-7, False),
        (
            prior_of(
                x={"size": 2, "prior": "normal(mu, 1)", "bounds": [1, INF]},
                mu={"prior": "normal(0, 1)"},
            ),
            hierarchical_mass(),
            False,
        ),
    ],
)
@pytest.mark.slow
def test_the_joint_prior_is_normalised_with_an_error(prior, mass, is_exact):
    job = Job(Seed(1))
    found = prior_mass(prior, job)
    assert found.error == 0 if is_exact else found.error < 0.02
    assert abs(found.value - math.log(mass)) <= 4 * found.error + 1e-9
    assert job.tally.evaluations == 0


@pytest.mark.parametrize("options", [{"prior": "flat", "bounds": [0, 1]}, {"bounds": [0, INF]}])
def test_flat_and_unbounded_priors_are_improper(options):
    assert not prior_of(x=options).is_proper


@pytest.mark.parametrize(
    ("constraints", "parameters", "words"),
    [
        ((), {"x": {"prior": "poisson(3)"}}, "type: integer"),
        ((), {"x": {"prior": "gamma(2, 1)", "bounds": [-2, -1]}}, "no mass"),
        ((), {"x": {"prior": "normal([0, 1], 1)", "size": 3}}, "3 element"),
        ((), {"x": {"prior": "normal(y, 1)"}, "y": {"prior": "normal(x, 1)"}}, "circle"),
        ((), {"x": {"prior": "normal(nu, 1)"}, "mu": {}}, "'nu' is not"),
        (("x*y == 1",), {"x": {"bounds": [0, 2]}, "y": {"bounds": [0, 2]}}, "curved"),
    ],
)
def test_mistakes_are_named(constraints, parameters, words):
    with pytest.raises(InputError, match=words):
        prior_of(*constraints, **parameters)
