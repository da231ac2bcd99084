"""Whole runs on differential equations, against the same models in closed form."""

import pickle

import numpy as np
import pandas as pd
import pytest

import smcrun
from tests.model.building import height, problem_of

RNG = np.random.default_rng(4)
TIMES = np.array([0.5, 1, 2, 3, 5, 8, 12])
DECAY = pd.DataFrame({"t": TIMES, "y": 5 * np.exp(-0.4 * TIMES) + RNG.normal(0, 0.05, 7)})
BOUNDS = {"a": [0, 20], "k": [0, 3]}
EQUATION = "x(0) = a\nx' = -k*x\n"


def run(model, data=DECAY, parameters=BOUNDS, command=smcrun.optimize, out=None, **keys):
    kind = {"kind": "model"} if "~" in model else {"kind": "curve", "response": "y"}
    keys |= {"time": "t"} if "'" in model else {}
    config = {"problem": {**kind, "model": model, **keys}, "parameters": parameters}
    return command(config, out, data=data, seed=1, workers=1)


def codes(result):
    return [one["code"] for one in result.summary["warnings"]]


def assert_same_fit(found, exact, rel=1e-5):
    found, exact = found.summary, exact.summary
    assert found["optimum"]["value"] == pytest.approx(exact["optimum"]["value"], rel=1e-6)
    assert found["optimum"]["parameters"] == pytest.approx(exact["optimum"]["parameters"], rel=rel)
    assert found["standard_errors"] == pytest.approx(exact["standard_errors"], rel=100 * rel)


def test_a_curve_its_trajectories_and_its_predictions(tmp_path):
    found, exact = run(EQUATION + "x", out=tmp_path / "run"), run("a*exp(-k*t)")
    assert_same_fit(found, exact)
    assert not codes(found)
    assert 0 < found.summary["equations"]["error"] < 1e-5
    table = pd.read_csv(tmp_path / "run" / "trajectories.csv")
    assert table["time"].is_monotonic_increasing and len(table) > 200
    assert table["y_observed"].dropna().tolist() == pytest.approx(DECAY["y"].tolist())
    new = pd.DataFrame({"t": table["time"][::20]})
    wanted, drawn = exact.predict(new), table[::20]
    assert drawn["y_expected"].tolist() == pytest.approx(wanted["prediction"].tolist(), rel=1e-5)
    # The band is normal, and the interval is Student's with 5 degrees of freedom.
    width = (wanted["high"] - wanted["low"]) * 1.96 / 2.571
    drawn_width = drawn["y_expected_high"] - drawn["y_expected_low"]
    assert drawn_width.tolist() == pytest.approx(width.tolist(), rel=0.2)
    assert found.predict(new)["high"].tolist() == pytest.approx(wanted["high"].tolist(), rel=1e-4)


def test_a_failed_solve_is_impossible_whatever_the_model_makes_of_it():
    text = "x(0) = 1\nx' = a*x**2\ny ~ normal(where(x > 0, x, 1), 1)"
    problem = problem_of(text, {"t": [1, 2], "y": [1, 1]}, {"a": [-1, 1]}, time="t")
    assert np.isfinite(height(problem, a=0.4)) and np.isnan(height(problem, a=0.6))


@pytest.mark.slow
def test_a_posterior():
    priors, seen = "a ~ normal(5, 2)\nk ~ lognormal(-1, 1)\n", "y ~ normal({}, 0.05)"
    found, exact = (
        run(priors + text, parameters=None, command=smcrun.sample)
        for text in (EQUATION + seen.format("x"), seen.format("a*exp(-k*t)"))
    )
    assert not codes(found)
    for name, one in found.summary["posterior"].items():
        other = exact.summary["posterior"][name]
        assert abs(one["mean"] - other["mean"]) < 4 * np.hypot(one["mc_error"], other["mc_error"])


@pytest.mark.slow
def test_a_loose_tolerance_is_found_out():
    times = np.arange(5.0, 60, 5)
    data = pd.DataFrame({"t": times, "y": np.cos(times) + RNG.normal(0, 1e-3, len(times))})
    text = "x(0) = 1\nv(0) = 0\nx' = v\nv' = -k*x\nx"
    assert codes(run(text, data, {"k": [0.98, 1.02]}, tolerance=1e-2)) == ["solver_error"]


@pytest.mark.slow
def test_failures_are_counted_and_only_those_near_the_answer_are_a_warning():
    data = pd.DataFrame({"t": TIMES, "y": 1 / (1 - 0.05 * TIMES) + RNG.normal(0, 0.01, 7)})
    far = run("x(0) = 1\nx' = k*x**2\nx", data, {"k": [0, 0.2]})
    assert far.summary["equations"]["failed"] > 10 and not codes(far)
    # The rate has no value above 0.04, short of where the data lead.
    near = run("x(0) = 1\nx' = (k + 1e-9*sqrt(0.04 - k))*x**2\nx", data, {"k": [0, 0.2]})
    assert "failed_solves" in codes(near)


@pytest.mark.slow
def test_a_rate_that_jumps_with_a_state_is_fitted_without_slopes():
    text = "x(0) = a\nx' = -where(x > 2, k, 0.1)*x\nx"
    closed = "on = log(a/2)/k\nwhere(t < on, a*exp(-k*t), 2*exp(-0.1*(t - on)))"
    data = DECAY.assign(y=[4.1, 3.3, 2.3, 1.85, 1.5, 1.15, 0.75])
    bounds = {"a": [2.5, 20], "k": [0.01, 3]}
    assert_same_fit(run(text, data, bounds), run(closed, data, bounds), rel=1e-4)


@pytest.mark.slow
def test_random_effects_in_a_rate_and_a_starting_value():
    group, times = np.repeat(np.arange(8), 4), np.tile([0.5, 1.5, 3, 6], 8)
    size, rate = np.exp(RNG.normal([[1.5], [-1]], 0.3, (2, 8)))[:, group]
    data = pd.DataFrame(
        {"g": group, "t": times, "y": RNG.normal(size * np.exp(-rate * times), 0.1)}
    )
    effects = "u[g] ~ normal(a, s)\nv[g] ~ normal(k, s)\n"
    bounds = {"a": [0, 3], "k": [-3, 1], "s": [0.01, 2]}
    text = "x(0) = exp(u[g])\nx' = -exp(v[g])*x\ny ~ normal(x, 0.1)"
    exact = run(effects + "y ~ normal(exp(u[g] - exp(v[g])*t), 0.1)", data, bounds)
    assert_same_fit(run(effects + text, data, bounds, series="g"), exact, rel=1e-4)


def test_a_problem_can_go_to_a_worker_and_knows_that_new_rows_may_change_old_ones():
    problem = problem_of(EQUATION + "y ~ normal(x, 1)", dict(DECAY), BOUNDS, time="t")
    assert height(pickle.loads(pickle.dumps(problem)), a=4, k=1) == height(problem, a=4, k=1)
    assert not problem.is_row_wise
