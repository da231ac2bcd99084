"""Leave-one-out accuracy, residuals and simulated data, and `compare` and the figures on them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from smcrun.report.figures import checks, fits, vectors
from smcrun.report.run_data import RunData
from smcrun.results.stored import StoredRun

RNG = np.random.default_rng(3)
X = RNG.normal(size=40)
FRAME = pd.DataFrame({"x": X, "y": 1 + 2 * X + RNG.normal(size=40), "n": RNG.integers(0, 4, 40)})
LEVEL = "a ~ normal(0, 10)\ny ~ normal(a, 1)"
SLOPE = "a ~ normal(0, 10)\nb ~ normal(0, 10)\ny ~ normal(a + b*x, 1)"
QUICK = {"kind": "tempered", "particles": 500}


@pytest.fixture
def run(cli):
    def run(model, frame=FRAME, out="run", command="sample", parameters=None, **keys):
        frame.to_csv(f"{out}.csv", index=False)
        problem = ({"kind": "model", "model": model} if model else {}) | keys
        config = {"problem": problem, "parameters": parameters, "data": f"{out}.csv", "seed": 1}
        config |= {"method": QUICK} if command == "sample" else {}
        Path("config.yaml").write_text(json.dumps(config))
        reply = cli(command, "config.yaml", "--out", out, "--json", "--workers", 1)
        assert reply.code == 0, reply.err
        return reply.json

    return run


def left_out(frame, columns=()):
    """Each row's exact log density given the others, under LEVEL or SLOPE."""
    design = np.column_stack([np.ones(len(frame)), *(frame[one] for one in columns)])
    precision = np.linalg.inv(np.eye(len(frame)) + 100 * design @ design.T)
    variances = 1 / np.diag(precision)
    return stats.norm.logpdf(variances * (precision @ frame.y), 0, np.sqrt(variances))


def assert_accuracy(loo, exact):
    assert loo["elpd"] == pytest.approx(exact.sum(), abs=5 * loo["mc_error"])
    assert loo["mc_error"] < 0.1 * loo["se"]
    assert loo["se"] == pytest.approx(np.sqrt(len(exact)) * exact.std(), rel=0.02)


def test_accuracy_and_the_error_of_a_difference_are_the_exact_ones(run, cli):
    large, small = left_out(FRAME, "x"), left_out(FRAME)
    loo = run(SLOPE, out="a")["loo"]
    assert_accuracy(loo, large)
    assert loo["unreliable_lines"] == []
    run(LEVEL, FRAME[::-1], out="b")
    found = cli("compare", "a", "b", "--json").json["loo"]["difference"]
    assert_accuracy(found | {"elpd": found["value"]}, large - small)
    assert "a predicts a new row better" in cli("compare", "a", "b").out


@pytest.mark.slow
def test_a_row_with_a_weight_is_so_many_observations(run):
    repeated = FRAME.loc[FRAME.index.repeat(FRAME.n)]
    assert_accuracy(run(SLOPE, weights="n")["loo"], left_out(repeated, "x"))


@pytest.mark.slow
def test_a_curve_with_error_bars_is_the_same_model(run):
    priors = {name: {"prior": "normal(0, 10)"} for name in "ab"}
    summary = run("a + b*x", kind="curve", response="y", sigma="1", parameters=priors)
    assert_accuracy(summary["loo"], left_out(FRAME, "x"))


@pytest.mark.slow
def test_a_logistic_regression_is_the_same_model(run):
    frame = FRAME.assign(y=1 * (X + 2 * FRAME.n > 3))
    one = run(None, frame, kind="logistic", response="y", predictors=["x"], prior="normal(0, 10)")
    other = run(SLOPE.replace("normal(a + b*x, 1)", "bernoulli(logistic(a + b*x))"), frame, "b")
    error = np.hypot(one["loo"]["mc_error"], other["loo"]["mc_error"])
    assert one["loo"]["elpd"] == pytest.approx(other["loo"]["elpd"], abs=5 * error)


def test_a_row_that_sways_the_posterior_is_named(run, cli):
    frame = FRAME.copy()
    frame.loc[17, ["x", "y"]] = 30.0, 0.0
    assert run(SLOPE, frame)["loo"]["unreliable_lines"] == [19]
    assert "line 19" in cli("compare", "run", "run").out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observation", "has_accuracy"),
    [("y[1:] ~ normal(a*y[:-1], 1)", False), ("y ~ normal(a*cumsum(x), 1)", True)],
)
def test_only_independent_rows_can_be_left_out(run, observation, has_accuracy):
    assert ("loo" in run(f"a ~ normal(0, 1)\n{observation}")) == has_accuracy


def test_no_bayes_factor_from_an_evidence_that_cannot_be_trusted(run, cli):
    summary = run(LEVEL, out="a")
    run(SLOPE, out="b")
    assert "log_bayes_factor" in cli("compare", "b", "a", "--json").json
    summary["warnings"] = [{"code": "evidence_unreliable", "message": ""}]
    Path("a/summary.json").write_text(json.dumps(summary))
    found = cli("compare", "b", "a", "--json").json
    assert found.keys() == {"a", "b", "loo", "warnings"}
    assert found["warnings"][0]["code"] == "no_bayes_factor"
    assert "Bayes factor:" not in cli("compare", "b", "a").out


@pytest.mark.slow
def test_bic_counts_the_weights_and_other_observations_are_refused(run, cli):
    small = run("y ~ normal(a, 1)", out="a", command="optimize", weights="n")
    run("y ~ normal(a + b*x, 1)", out="b", command="optimize", weights="n")
    found = cli("compare", "a", "b", "--json").json["bic"]
    assert found["a"] == pytest.approx(np.log(FRAME.n.sum()) - 2 * small["optimum"]["value"])
    run("y ~ normal(a, 1)", out="c", command="optimize")
    run("z = y/2\nz ~ normal(a, 1)", out="d", command="optimize")
    assert "different weights" in cli("compare", "a", "c").err
    assert "one models y and the other y/2" in cli("compare", "c", "d").err


def test_quantile_residuals_of_a_normal_are_its_standardised_ones(run):
    frame = FRAME.assign(y=np.where(FRAME.index == 5, 60.0, FRAME.y))
    best = run("y ~ normal(a + b*x, 1)", frame, command="optimize")["optimum"]["parameters"]
    table = pd.read_csv("run/residuals.csv")
    exact = (frame.y - best["a"] - best["b"] * X).tolist()
    assert table.quantile_residual.tolist() == pytest.approx(exact)
    assert table.residual.tolist() == pytest.approx(exact)
    assert [one.name for one in fits.fit(RunData(StoredRun("run")))] == ["fit", "residuals"]


COUNTS = np.random.default_rng(0).poisson(0.8, 1500)
TIMES = np.random.default_rng(0).exponential(2, 1500)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "y", "is_right"),
    [
        ("y ~ poisson(m)", COUNTS, True),
        ("y ~ poisson(m)", 2 * COUNTS, False),
        ("y ~ censored(exponential(r), right=(y == 2))", TIMES.clip(max=2), True),
        ("y ~ zero_inflated(p, exponential(r))", TIMES * (COUNTS > 0), True),
    ],
)
def test_the_quantile_plot_is_straight_only_if_the_model_is_right(run, model, y, is_right):
    run(model, pd.DataFrame({"y": y}), command="optimize")
    (captioned,) = checks.quantiles(RunData(StoredRun("run")))
    expected, scores = captioned.figure.axes[0].lines[-1].get_data()
    assert expected == pytest.approx(stats.norm.ppf((np.arange(1500) + 0.5) / 1500))
    assert (stats.kstest(scores, "norm").pvalue > 1e-3) == is_right


def test_simulated_data_follow_the_posterior_and_show_what_the_model_misses(run):
    run(LEVEL)
    stored = StoredRun("run").arrays("simulated")
    assert stored["observed_0"] == pytest.approx(FRAME.y)
    simulated = stored["simulated_0"]
    assert simulated.mean() == pytest.approx(FRAME.y.mean(), abs=4 * np.sqrt(2 / 40 / 100))
    assert simulated.std(axis=1).max() < FRAME.y.std()
    (captioned,) = checks.simulated(RunData(StoredRun("run")))
    assert captioned.figure.axes[0].lines[-1].get_xdata()[1:] == pytest.approx(np.sort(FRAME.y))


@pytest.mark.slow
def test_a_long_vector_is_summarised_and_keeps_its_labels(cli):
    import xarray

    FRAME.assign(site=[f"s{at}" for at in range(40)]).to_csv("data.csv", index=False)
    model = "m ~ normal(0, 9)\nu[site] ~ normal(m, 2)\ny ~ normal(u[site], 1)\ntwice = 2*m"
    problem = {"kind": "model", "model": f"{model}\nroot = sqrt(m - 1)"}
    Path("c.yaml").write_text(json.dumps({"problem": problem, "data": "data.csv", "seed": 1}))
    shown = cli("sample", "c.yaml", "--out", "run", "--workers", 1).out
    assert ("u[" in shown, f"(s{FRAME.y.argmax()})" in shown, "twice" in shown) == (
        False,
        True,
        True,
    )
    assert "no posterior for root" in shown
    posterior = StoredRun("run").summary["posterior"]
    assert posterior["twice"]["sd"] == pytest.approx(2 * posterior["m"]["sd"])
    assert len(pd.read_csv("run/estimates.csv")) == 42

    (captioned,) = vectors.ranked(RunData(StoredRun("run")))
    assert captioned.figure.axes[0].get_xticklabels()[0].get_text() == f"s{FRAME.y.argmin()}"

    for name in ("draws.nc", "draws.csv"):
        assert cli("export", "run", "--to", name).code == 0
    draws = xarray.load_dataset("draws.nc", group="posterior")
    assert list(draws) == ["m", "u", "twice"]
    assert float(draws.u.sel(u_dim_0="s12").mean()) == pytest.approx(posterior["u[s12]"]["mean"])
    table = pd.read_csv("draws.csv")
    assert table.twice.tolist() == pytest.approx(2 * table.m)
