"""From a table and a config to a series and a model."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy import stats

import smcrun
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.support.errors import InputError, RunError

PRICES = "date,close\n2024-01-02,100\n2024-01-03,101\n2024-01-04,101\n2024-01-05,99\n"
RETURNS = np.diff(np.log([100, 101, 101, 99]))
VOLATILITY = {"kind": "stochastic-volatility", "prices": "close"}
MODEL = """
import numpy as np

class Walk:
    states = ["x"]
    parameters = {"sigma": {"bounds": [0.1, 2]}}

    def initial(rng):
        return rng.normal()

    def transition(rng, x, sigma, push):
        return rng.normal(x + push, sigma)

    def log_density(y, x):
        return -0.5 * (y - x) ** 2
"""
WALK = {"kind": "state-space", "file": "model.py", "model": "Walk", "filter": "particle"}
WALK_DATA = "y,push\n1,0\n2,1\n,1\n"


@pytest.fixture
def build(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def built(problem, data, model=MODEL, **sections):
        Path("data.csv").write_text(data)
        Path("model.py").write_text(model)
        content = {"problem": problem, "data": {"path": "data.csv"}, **sections}
        Path("config.yaml").write_text(yaml.safe_dump(content))
        return Spec.of(Source.of(Path("config.yaml"))).build()

    return built


def codes(problem):
    return [notice.code for notice in problem.notices]


def test_prices_newest_first_are_sorted_and_a_zero_return_is_fine(build):
    heading, *rows = PRICES.splitlines()
    problem = build(VOLATILITY, "\n".join([heading, *reversed(rows)]))
    np.testing.assert_allclose(problem.observed["log return"], RETURNS)
    assert "newest first" in problem.notices[0].message
    rng = np.random.default_rng(0)
    point = np.array([[-0.5, 0.95, 0.2, -0.3]])
    assert np.isfinite(problem.heights(problem.space.values(point), rng)).all()
    states = problem.state_findings(point, 32, rng, 1).tables["states"]
    assert states["time"][:4] == ["2024-01-03", "2024-01-04", "2024-01-05", None]
    np.testing.assert_allclose(states["y"][:3], RETURNS)


def test_a_missing_price_leaves_two_returns_unobserved(build):
    problem = build(VOLATILITY, PRICES + "2024-01-08,\n2024-01-09,98\n")
    assert np.isnan(problem.observed["log return"]).tolist() == [False] * 3 + [True] * 2
    assert "missing_observations" in codes(problem)


def test_percent_is_converted_when_asked_and_suspected_when_not(build):
    data, problem = "r\n0.5\n-1.2\n0.3\n", {"kind": "stochastic-volatility", "returns": "r"}
    converted = build(problem | {"units": "percent"}, data)
    np.testing.assert_allclose(converted.observed["log return"], [0.005, -0.012, 0.003])
    assert "percent" in converted.assumed and codes(converted) == []
    as_given = build(problem, data)
    assert as_given.observed["log return"][0] == 0.5
    assert "fractions" in as_given.assumed and codes(as_given) == ["units"]


@pytest.mark.parametrize(
    ("problem", "data", "message"),
    [
        (VOLATILITY, PRICES.replace(",99", ",0"), "line 5: the price in 'close' is 0"),
        (VOLATILITY, PRICES.replace(",99", ",-99"), "line 5: the price"),
        (VOLATILITY, PRICES.replace("01-04", "01-03"), "line 4 repeats the 'date' of line 3"),
        (VOLATILITY, PRICES.replace("2024-01-04", ""), "line 4: 'date' is empty"),
        (VOLATILITY, "close\n5\n5\n5\n", "fewer than two different returns"),
        (VOLATILITY | {"returns": "close"}, PRICES, "name one column"),
        (VOLATILITY | {"prices": "clos"}, PRICES, "Did you mean 'close'"),
        ({"kind": "local-level", "response": "log(y)"}, "y\n1\n0\n", "line 3: log.y. is not a fin"),
        ({"kind": "local-level", "response": "y", "initial": "poisson(3)"}, "y\n1\n2\n", "contin"),
        (WALK, "y,push\n1,0\n2,\n", "line 3: 'push' is empty"),
        (WALK, "y,pish\n1,0\n2,1\n", "asks for 'push'.*Did you mean 'pish'"),
        (WALK | {"model": "Wolk"}, WALK_DATA, "Did you mean 'Walk'"),
    ],
)
def test_bad_input_is_named(build, problem, data, message):
    with pytest.raises(InputError, match=message):
        build(problem, data)


def test_skipped_years_are_noticed(build):
    data = "year,y\n2001,1\n2002,3\n2003,2\n2007,5\n2008,4\n"
    assert codes(build({"kind": "local-level", "response": "y"}, data)) == ["uneven_time"]


def test_a_users_model_gets_covariates_and_defaults_and_survives_pickling(build):
    problem = build(
        WALK | {"covariates": {"push": "2 * col('my col')"}}, "y,my col\n1,0\n2,1\n,3\n"
    )
    assert problem.series.covariates[:, 0].tolist() == [0, 2, 6]
    assert problem.space.high.tolist() == [2]
    values = {"sigma": np.array([1.0])}
    first, second = (
        one.heights(values, np.random.default_rng(0))
        for one in (problem, pickle.loads(pickle.dumps(problem)))
    )
    assert first == second


def test_a_parameter_that_the_model_never_asks_for_is_refused(build):
    with pytest.raises(InputError, match=r"asks for 'sigm'\. Did you mean 'sigma'"):
        build(WALK, WALK_DATA, parameters={"sigm": {"bounds": [0, 1]}})


def test_a_failure_in_the_model_names_its_line(build):
    with pytest.raises(RunError, match=r"model\.py, line 15: NameError"):
        build(WALK, WALK_DATA, MODEL.replace("(y - x)", "(y - z)"))


def test_a_model_that_cannot_be_compiled_says_why_and_runs(build):
    model = "from scipy import stats\n" + MODEL.replace(
        "-0.5 * (y - x) ** 2", "stats.norm.logpdf(y, x)"
    )
    build(WALK, WALK_DATA, model, parameters={"sigma": {"fixed": 1}}, seed=1)
    summary = smcrun.optimize("config.yaml").summary
    assert not summary["filter"]["compiled"]
    assert any("model.py, line 16" in warning["message"] for warning in summary["warnings"])
    exact = stats.multivariate_normal([0, 1], [[2, 1], [1, 3]]).logpdf([1, 2])
    assert abs(summary["optimum"]["value"] - exact) < 4 * summary["optimum"]["mc_error"]


def test_data_that_no_parameter_can_explain_is_an_error(build):
    build(WALK, WALK_DATA, MODEL.replace("-0.5 * (y - x) ** 2", "-np.inf"))
    with pytest.raises(RunError, match="zero or NaN at all"):
        smcrun.sample("config.yaml")


def test_a_python_prior_replaces_the_default_priors_that_it_covers(build):
    prior = {"file": "model.py", "log_density": "tilted"}
    problem = build(VOLATILITY, PRICES, "def tilted(phi):\n    return 3 * phi\n", prior=prior)
    low, high = problem.prior().log_density(np.array([[0, -0.5, 1, 0], [0, 0.5, 1, 0]]))
    assert high - low == pytest.approx(3)
    # The default prior, around 0.9, still says where to start. The bounds alone centre on 0.
    starts = problem.prior().sampler.draw(np.random.default_rng(0), 1000)
    assert starts[:, 1].mean() > 0.6


@pytest.mark.parametrize(
    "days", [(20240130, 20240131, 20240201, 20240202), (45321, 45322, 45323, 45324)]
)
def test_dates_written_as_numbers_are_dates(build, days):
    rows = [f"{day},{100 + at**2}" for at, day in enumerate(days)]
    problem = build(VOLATILITY, "\n".join(["date,close", *rows]))
    assert problem.timeline.labels(0)[1][1:3] == ["2024-01-31", "2024-02-01"]
    assert codes(problem) == ["numbers_as_dates"]


def test_a_bad_first_price_is_not_taken_for_the_header(build):
    with pytest.raises(InputError, match=r"line 2, column 'close'.*#DIV/0!"):
        build(VOLATILITY, PRICES.replace(",100", ",#DIV/0!"))
