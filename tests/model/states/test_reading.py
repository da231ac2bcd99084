"""Which filter a model in statements gets, how its rows are read, and what each mistake is told."""

import pickle

import numpy as np
import pytest
from scipy import stats

from smcrun.analysis.monte_carlo_errors import log_mean
from smcrun.support.errors import InputError
from tests.filters.references import grid_log_likelihood
from tests.model.building import height, problem_of
from tests.model.states.test_kalman import AT, DATA, MODELS

START = "h[0] ~ normal(0, 2)\n"
WALK = START + "h[t] ~ normal(h[t-1], a)\n"
SEEN = "\ny ~ normal(h, 1)"
SMALL = {"y": [1, 3, np.nan, 2], "x": [np.nan, 1, 2, 4], "w": [1, 2, 3, np.nan], "g": list("aabb")}


def codes(problem):
    return [one.code for one in problem.notices if one.code != "implicit_parameters"]


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (WALK + "y ~ poisson(exp(h))", "an observation is poisson"),
        (WALK + "y ~ normal(0, exp(h))", "an observation is not normal with a mean that is linear"),
        (WALK + "y ~ normal(h*h, 1)", "an observation is not normal with a mean that is linear"),
        (WALK + "y ~ truncated(normal(h, 1), low=0)", "an observation is not normal"),
        (START + "h[t] ~ normal(sin(h[t-1]), a)" + SEEN, "step is not linear"),
        (START + "h[t] ~ normal(h[t-1] if h[t-1] > 0 else 0, a)" + SEEN, "step is not linear"),
        (START + "h[t] ~ student_t(4, h[t-1], a)" + SEEN, "noise is student_t"),
        (START + "h[t] ~ normal(0, a*abs(h[t-1]))" + SEEN, "sd depends on the states"),
    ],
)
def test_a_model_that_is_not_linear_and_normal_is_told_why(model, cause):
    problem = problem_of(model, SMALL)
    assert problem.is_noisy and cause in problem.chosen
    with pytest.raises(InputError, match=f"needs a particle filter, because .*{cause}"):
        problem_of(model, SMALL, filter="kalman")


def assert_unbiased(problem, at, exact):
    values = {name: np.full(200, one) for name, one in at.items()}
    found = log_mean(problem.heights(values, np.random.default_rng(0)).tolist())
    assert found.error < 0.2 and abs(found.value - exact) < 4 * found.error


@pytest.mark.slow
@pytest.mark.parametrize("text", MODELS.values(), ids=[one.__name__ for one in MODELS])
def test_the_particle_filter_agrees_with_the_kalman_filter(text):
    data = {name: values[:12] for name, values in DATA.items()} | {"site": list("ab" * 6)}
    exact, noisy = (problem_of(text, data, series="site", filter=x) for x in ("auto", "particle"))
    assert_unbiased(pickle.loads(pickle.dumps(noisy)), AT, height(exact, **AT))


def test_counts_agree_with_quadrature():
    exact = grid_log_likelihood(
        SMALL["y"],
        np.linspace(-10, 10, 801),
        stats.norm(0, 2),
        lambda old, _: stats.norm(old, 0.5),
        lambda y, h: stats.poisson.pmf(y, np.exp(h)),
    )
    assert_unbiased(problem_of(WALK + "y ~ poisson(exp(h))", SMALL), {"a": 0.5}, exact)


def test_rows_are_sorted_within_their_series():
    data = {"y": [1, 5, 2, 7, 4.0], "year": [3, 2, 1, 1, 2], "g": list("ababa")}
    problem = problem_of(WALK + SEEN, data, series="g")
    assert problem.table.numeric("y").tolist() == [2, 4, 1, 7, 5]
    assert codes(problem) == ["rows_sorted"]
    as_given = problem_of(WALK + SEEN, data, series="g", time=False)
    assert as_given.table.numeric("y").tolist() == [1, 2, 4, 5, 7]
    with pytest.raises(InputError, match=r"repeats the 'year'.*problem\.series"):
        problem_of(WALK + SEEN, data, time="year")


def test_dates_written_as_numbers_are_days_apart():
    text = START + "h[t] ~ normal(h[t-1], a*sqrt(date - date[t-1]))" + SEEN
    compact, plain = (
        problem_of(text, {"y": [1, 3, 2], "date": dates})
        for dates in (["20210330", "20210331", "20210402"], [0, 1, 3])
    )
    assert height(compact, a=1) == height(plain, a=1)


def test_a_row_that_lacks_a_covariate_of_its_observation_is_still_a_step():
    problem = problem_of(WALK + "y ~ normal(h + x, 1)", SMALL)
    plain = problem_of(WALK + SEEN, {"y": np.subtract(SMALL["y"], SMALL["x"])})
    assert height(problem, a=1) == pytest.approx(height(plain, a=1))
    assert codes(problem) == ["missing_observations"]


@pytest.mark.parametrize(
    "model",
    [
        START + "h[t] ~ normal(h[t-1] + x, a)",
        START + "h[t] ~ normal(h[t-1] + w[t-1], a)",
        "h[0] ~ normal(y[0], 2)\nh[t] ~ normal(h[t-1], a)",
    ],
)
def test_an_empty_cell_that_no_step_reads_does_no_harm(model):
    assert np.isfinite(height(problem_of(model + SEEN, SMALL), a=1))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (START + "h[t] ~ normal(h[t-1] + w, a)" + SEEN, "line 5: 'w' is empty"),
        (START + "h[t] ~ normal(h[t-1] + (x[t-1] > 1), a)" + SEEN, "line 2: 'x' is empty"),
        ("h[0] ~ normal(mean(y), 2)\nh[t] ~ normal(h[t-1], a)" + SEEN, "line 4: 'y' is empty"),
        (WALK + "_c = w - mean(w)\ny ~ normal(h + _c, 1)", "line 5: 'w' is empty"),
        (START + "h[t] ~ normal(h[t-1], a*sqrt(1 - x))" + SEEN, "line 4: these arguments are imp"),
        (WALK + "u(0) = 1\nu' = -u\ny ~ normal(h + u, 1)", "or differential equations"),
        (START + SEEN, "also needs its step"),
        ("h[t] ~ normal(h[t-1], a)" + SEEN, "needs its start"),
        (START + "h[t] ~ normal(h[t-2], a)" + SEEN, "looks back 2 row"),
        (START + "h[t] ~ normal(h, a)" + SEEN, "in a circle"),
        ("y[0] ~ normal(0, 1)\ny[t] ~ normal(y[t-1], a)", "is a column, so it is no hidden state"),
        (WALK + "y ~ normal(h - mean(h), 1)", "one row at a time"),
        (WALK + "last = h[-1]" + SEEN, "one row at a time"),
        (WALK + "b ~ normal(sum(h), 1)\ny ~ normal(h + b, 1)", "prior cannot depend"),
        (WALK + "y - h ~ normal(0, 1)", "response cannot depend on a hidden state"),
        (WALK + "y ~ normal(a, 1)", "no observation depends on a hidden state"),
        ("h[0] ~ normal([0, 1], 1)\nh[t] ~ normal(h[t-1], a)" + SEEN, "one number a row"),
        ("h[0:900] ~ normal(0, 1)\nh[t] ~ normal(h[t-900], a)" + SEEN, "400 numbers in all"),
    ],
)
def test_a_mistake_is_named(model, words):
    with pytest.raises(InputError, match=words):
        problem_of(model, SMALL)


def test_what_has_no_meaning_beside_states_is_refused():
    with pytest.raises(InputError, match="counts once"):
        problem_of(WALK + SEEN, SMALL, weights="y")
    with pytest.raises(InputError, match="cannot be done beside hidden states"):
        problem_of(WALK + "u[g] ~ normal(0, s)\ny ~ normal(h + u[g], 1)", SMALL, command="optimize")
    with pytest.raises(InputError, match="only a problem of kind 'model' has hidden states"):
        problem_of(WALK + "h", {"y": [1, 2]}, kind="curve", response="y")
