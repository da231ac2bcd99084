"""`optimize` and `sample` on what a Python user has in memory, and what their result can do."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import smcrun
from smcrun.config.spec import Spec
from smcrun.library.configs import source_of
from smcrun.library.distributions import _SPELLINGS
from smcrun.parameters.priors import Prior

RNG = np.random.default_rng(1)
FRAME = pd.DataFrame(
    {
        "arm": pd.Categorical(RNG.choice(["low", "high"], 30)),
        "dose": pd.array([None, *RNG.integers(0, 9, 29)], "Int64"),
        "day": pd.date_range("2024-03-01", periods=30, tz="UTC"),
        "y": RNG.normal(5, 1, 30),
    }
)
MODEL = "y ~ normal(a + b*dose + c*(arm == 'low') + d*(day - '2024-03-01'), s)"
LINE = {"model": "a + b*x", "response": "y", "seed": 1}
POINTS = {"x": [0, 1, 2, 3, 4], "y": [1.1, 2.9, 5.2, 6.8, 9.1]}


def optimum(result):
    return result.summary["optimum"]["parameters"]


@pytest.fixture(scope="module")
def from_file(tmp_path_factory):
    FRAME.to_csv(path := tmp_path_factory.mktemp("file") / "d.csv", index=False)
    return smcrun.optimize(model=MODEL, data=path, seed=1)


@pytest.mark.parametrize(
    "data",
    [FRAME, FRAME.set_index(["day", "arm"]), pl.from_pandas(FRAME), pl.from_pandas(FRAME).lazy()],
    ids=["pandas", "index", "polars", "lazy"],
)
def test_a_frame_means_what_its_file_does(from_file, data):
    result = smcrun.optimize({"problem": {"model": MODEL}, "data": data}, seed=1)
    assert optimum(result) == optimum(from_file)
    assert "rows_dropped" in [one["code"] for one in result.summary["warnings"]]


def test_a_frame_takes_the_keys_of_data_and_the_place_of_a_configs_file(cli):
    with pytest.raises(smcrun.InputError, match="empty cell in 'dose'"):
        smcrun.optimize(model=MODEL, data={"path": FRAME, "missing": "error"})
    Path("c.yaml").write_text("problem: {response: y, model: a + b*x}\ndata: absent.csv")
    assert optimum(smcrun.optimize("c.yaml", data=POINTS))["b"] == pytest.approx(1.99)


def test_a_callable_curve_takes_columns_and_parameters_by_name():
    result = smcrun.optimize(model=lambda x, a, b: a + b * x, response="y", data=POINTS, seed=1)
    written = smcrun.optimize(**LINE, data=POINTS)
    assert result.estimates.iloc[:, :2].to_numpy() == pytest.approx(
        written.estimates.iloc[:, :2].to_numpy(), rel=1e-4
    )


def test_a_closure_with_scipy_priors_has_the_exact_posterior():
    seen = 4.0
    result = smcrun.sample(
        log_likelihood=lambda a, b: -0.5 * (seen - a) ** 2 + 3 * np.log(b) - b,
        parameters={"a": stats.norm(0, 3), "b": "gamma(2, 1)"},
        vectorized=True,
        seed=1,
    )
    table = result.estimates
    assert (abs(table["mean"] - [3.6, 2.5]) < 4.5 * table["mc_error"]).all()


LAWS = [
    *(stats.norm(1, 2), stats.t(4, 1, scale=2), stats.cauchy(1, 2), stats.laplace(1, 2)),
    *(stats.skewnorm(3, 1, 2), stats.halfnorm(scale=2), stats.halfcauchy(0, 2)),
    *(stats.lognorm(0.5, scale=3), stats.expon(scale=3), stats.gamma(2, scale=3), stats.chi2(5)),
    *(stats.invgamma(3, scale=2), stats.weibull_min(2, scale=3), stats.rayleigh(scale=2)),
    *(stats.uniform(1, 2), stats.loguniform(2, 50), stats.beta(2, 3), stats.gumbel_r(1, 2)),
    *(stats.genextreme(0.2, 1, 2), stats.genpareto(0.2, 1, 2), stats.truncnorm(-1, 2, 1, 2)),
    *(stats.bernoulli(0.3), stats.binom(9, 0.3), stats.betabinom(9, 2, 3), stats.poisson(4)),
    stats.nbinom(3, 0.4),
]
UNNAMED = [stats.triang(0.3, 1, 4), stats.gamma(2, loc=5), stats.geom(0.3)]


def test_every_spelling_is_tried():
    assert {law.dist.name for law in LAWS} == set(_SPELLINGS)


@pytest.mark.parametrize("law", LAWS + UNNAMED, ids=lambda law: law.dist.name)
def test_a_scipy_prior_keeps_its_density(law):
    keys = {"log_likelihood": lambda x: 0.0, "parameters": {"x": law}}
    problem = Spec.of(source_of(None, keys, "sample"), "sample").build()
    points = law.ppf([0.1, 0.5, 0.9])
    ours = Prior(problem.space, problem.prior_function).log_density(points[:, None])
    theirs = law.logpmf(points) if hasattr(law.dist, "pmf") else law.logpdf(points)
    assert np.diff(ours) == pytest.approx(np.diff(theirs), abs=1e-9)
    assert (problem.prior_function is not None) == (law in UNNAMED)


@pytest.mark.slow
def test_a_closure_gives_the_same_numbers_on_workers():
    centre = np.array([1.0, -2.0])
    keys = {"parameters": {"x": {"size": 2, "prior": stats.logistic(0, 3)}}, "seed": 1}
    keys |= {"method": {"kind": "tempered", "particles": 100, "groups": 2}}
    runs = [
        smcrun.sample(log_likelihood=lambda x: -((x - centre) ** 2).sum(), workers=count, **keys)
        for count in (1, 2)
    ]
    pd.testing.assert_frame_equal(runs[0].particles, runs[1].particles, check_exact=True)


def test_a_result_prints_as_the_terminal_does_and_saves_as_a_run(cli):
    result = smcrun.optimize(**LINE, data=POINTS)
    assert not list(Path().iterdir())
    result.save("kept")
    shown = cli("resume", "kept").out
    assert shown.startswith(str(result)) and "Saved in kept" in shown
    again = pickle.loads(pickle.dumps(result))
    for other in (smcrun.load("kept"), again):
        pd.testing.assert_frame_equal(other.estimates, result.estimates)
    pd.DataFrame({"x": [10]}).to_csv("new.csv", index=False)
    by_command = cli("predict", "kept", "--data", "new.csv", "--json").json["predictions"]
    predicted = result.predict(pd.DataFrame({"x": [10]}, index=["far"]))
    assert predicted.loc["far", "high"] == by_command["high"][0]
    with pytest.raises(smcrun.InputError, match="already in use"):
        result.save("kept")


def test_the_name_of_a_copy_keeps_no_file_out_of_it(cli):
    result = smcrun.optimize(**LINE, data=POINTS, out="run")
    Path("run/figures").mkdir()
    Path("run/figures/fit.png").write_bytes(b"picture")
    assert (result.save("paper/figures") / "figures/fit.png").exists()
    assert not (result.save("run/copy") / "copy").exists()


def test_a_seed_may_be_either_of_numpys_generators():
    for generator in (np.random.default_rng, np.random.RandomState):
        seeds = {source_of(None, {"seed": generator(1)}, "sample").content["seed"] for _ in "ab"}
        assert [type(one) for one in seeds] == [int]


def test_a_stopped_run_is_saved_with_its_work(cli):
    keys = {"minimize": "(x - 1)**2", "parameters": {"x": [-5, 5]}, "method": "tempered", "seed": 1}
    smcrun.optimize(**keys, max_evaluations=5000).save("cut")
    assert Path("cut/checkpoint.npz").exists()
    resumed = cli("resume", "cut", "--set", "method.max_evaluations=null", "--json").json
    assert resumed["optimum"] == smcrun.optimize(**keys).summary["optimum"]


def test_a_saved_run_says_what_needs_its_callable(cli):
    def bowl(x):
        return (x - 1) ** 2

    keys = {"minimize": bowl, "parameters": {"x": [-5, 5]}, "method": "tempered", "seed": 1}
    smcrun.optimize(**keys, max_evaluations=3000).save("cut")
    reply = cli("resume", "cut", "--set", "method.max_evaluations=9000")
    assert reply.code == 2 and "bowl" in reply.err and "does not store" in reply.err
    assert cli("export", "cut", "--to", "draws.csv").code == 0


def test_results_are_compared_and_plotted():
    models = ["y ~ normal(a + b*x, s)", "y ~ normal(a, s)"]
    line, flat = (smcrun.optimize(model=one, data=POINTS, seed=1) for one in models)
    compared = smcrun.compare(line, flat, df=1)
    assert (compared["a"], compared["b"]) == ("A", "B") and "smcrun-" not in str(compared)
    assert line.plot().axes
    with pytest.raises(smcrun.InputError, match="no figure 'nothing'"):
        line.plot("nothing")
    with pytest.raises(smcrun.InputError, match="no posterior"):
        line.to_arviz()


@pytest.mark.parametrize(
    ("arguments", "keys", "message"),
    [
        ((abs,), {}, "minimize="),
        ((), {"model": abs}, "say what the function is"),
        ((), {**LINE, "data": np.eye(2)}, "DataFrame"),
        ((), {**LINE, "data": POINTS, "respons": "y"}, "respons=.*response"),
        ((), {**LINE, "data": POINTS, "workers": 0}, "workers"),
        ((), {"minimize": "x", "parameters": {"x": stats.norm}}, "arguments given"),
    ],
)
def test_mistakes(arguments, keys, message):
    with pytest.raises(smcrun.InputError, match=message):
        smcrun.optimize(*arguments, **keys)
