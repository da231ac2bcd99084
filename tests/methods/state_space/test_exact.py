"""Whole runs of a linear normal model, however it is written, against exact answers on the Nile."""

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import optimize

import smcrun
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from tests.filters.references import kalman, simulate_level
from tests.methods.state_space.test_nile import (
    FIXED,
    FRAME,
    NILE,
    PRIORS,
    SMALL,
    Y,
    assert_agrees,
    exact,  # noqa: F401
    ordinary_effort,  # noqa: F401
)

STATED = {
    "kind": "model",
    "model": "level[0] ~ normal(0, sqrt(1e7))\nlevel[t] ~ normal(level[t-1], sigma_level)\n"
    "volume ~ normal(level, sigma_obs)",
}
BUILT_IN = {"kind": "local-level", "response": "volume", "initial": "normal(0, sqrt(1e7))"}
POSITIVE = {name: one | {"bounds": [0, np.inf]} for name, one in PRIORS.items()}
CLASS = """
import numpy as np
class Walk:
    states, response = ("level",), "volume"
    def initial(self, rng):
        return rng.normal(0, 1e7**0.5)
    def transition(self, rng, level, sigma_level):
        return level + sigma_level * rng.normal()
    def log_density(self, y, level, sigma_obs):
        return -((y - level) ** 2) / (2 * sigma_obs**2) - 0.5 * np.log(2 * np.pi * sigma_obs**2)
    def derived(self, level):
        return {"twice": 2 * level}
"""


def config(problem=STATED, method=None, parameters=POSITIVE, data=NILE):
    return {
        "problem": problem,
        "parameters": parameters,
        "data": str(data),
        "method": method or {},
        "seed": 1,
    }


def maximum(y):
    """The height, the estimates and their standard errors."""

    def cost(sigmas):
        return -kalman(y, *sigmas).log_likelihood

    tight = {"xatol": 1e-7, "fatol": 1e-11}
    top = optimize.minimize(cost, [np.diff(y).std() / 2] * 2, method="Nelder-Mead", options=tight)
    steps = np.diag(1e-3 * top.x)
    bends = [
        [sum(i * j * cost(top.x + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diag(steps @ np.linalg.inv(np.array(bends) / 4) @ steps))
    return -top.fun, np.abs(top.x), errors


def assert_is_maximum(summary, y):
    value, estimates, errors = maximum(y)
    assert summary["states"]["filter"] == "kalman"
    assert summary["optimum"]["value"] == pytest.approx(value, abs=1e-7)
    assert list(summary["optimum"]["parameters"].values()) == pytest.approx(estimates, rel=1e-3)
    assert list(summary["standard_errors"].values()) == pytest.approx(errors, rel=0.01)


@pytest.mark.parametrize("form", ["statements", "built-in", "class"])
def test_every_form_has_the_exact_maximum(form, tmp_path):
    (tmp_path / "walk.py").write_text(CLASS)
    as_class = {"kind": "state-space", "file": str(tmp_path / "walk.py"), "model": "Walk"}
    problem = {"statements": STATED, "built-in": BUILT_IN, "class": as_class}[form]
    summary = smcrun.optimize(config(problem), out=tmp_path / "run").summary
    assert_is_maximum(summary, Y)
    assert summary["states"]["fitted"] == {"volume": "level"}
    assert (summary["optimum"]["mc_error"], summary["filter"]["noise"]) == (0, 0)
    states = pd.read_csv(tmp_path / "run" / "states.csv")
    assert states["time"].tolist() == list(range(1871, 1981))
    if form == "class":
        assert np.allclose(states["twice_smoothed_sd"], 2 * states["level_smoothed_sd"])


def test_precise_observations_have_right_errors(tmp_path):
    """Each value is seen twice, so the data tell the small noise from the large steps."""
    level = simulate_level(60, 0.0, 1.0)
    y = np.repeat(level, 2) + np.random.default_rng(1).normal(0, 1e-6, 120)
    pd.DataFrame({"day": np.arange(120) // 2, "y": y}).to_csv(tmp_path / "d.csv", index=False)
    text = "h[0] ~ normal(0, 1e3)\nh[t] ~ normal(h[t-1], a*sqrt(day - day[t-1]))\ny ~ normal(h, c)"
    found = smcrun.optimize(
        config({"kind": "model", "model": text}, None, None, tmp_path / "d.csv")
    )
    a, c = np.sqrt(np.mean(np.diff(level) ** 2)), np.sqrt(np.mean(np.diff(y)[::2] ** 2) / 2)
    assert found.summary["optimum"]["parameters"] == pytest.approx({"a": a, "c": c}, rel=1e-4)
    errors = {"a": a / np.sqrt(2 * 59), "c": c / np.sqrt(2 * 60)}
    assert found.summary["standard_errors"] == pytest.approx(errors, rel=1e-3)


def assert_states_agree(folder, exact, tolerance):  # noqa: F811
    past = pd.read_csv(folder / "states.csv")[:100]
    assert np.abs((past["level_smoothed"] - exact.level) / exact.level_sd).max() < tolerance
    assert np.abs(past["level_smoothed_sd"] / exact.level_sd - 1).max() < tolerance


SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("filter_", "method"),
    [
        pytest.param("auto", {}, marks=SLOW),
        pytest.param("kalman", {"kind": "expanding", "groups": 8, "particles": 200}, marks=SLOW),
        pytest.param("particle", {}, marks=SLOW),
        pytest.param("auto", {"kind": "smc2", **SMALL}, marks=SLOW),
        pytest.param("auto", {"kind": "expanding", "batch": 5, **SMALL}, marks=SLOW),
        pytest.param("auto", {"kind": "pmmh", "warmup": 100, "draws": 500}, marks=SLOW),
    ],
)
def test_posterior_evidence_and_states_are_exact(filter_, method, exact, tmp_path):  # noqa: F811
    summary = smcrun.sample(config(STATED | {"filter": filter_}, method), out=tmp_path).summary
    assert_agrees(summary, exact)
    assert_states_agree(tmp_path, exact, 0.25 if summary["filter"]["noise"] else 0.1)


@SLOW
@pytest.mark.parametrize("filter_", ["kalman", "particle"])
def test_an_update_reaches_the_posterior_of_all_the_rows(filter_, exact, cli):  # noqa: F811
    FRAME[:80].to_csv("old.csv", index=False)
    FRAME[80:].to_csv("new.csv", index=False)
    smcrun.sample(config(STATED | {"filter": filter_}, data="old.csv"), out="old")
    summary = cli("update", "old", "--data", "new.csv", "--json").json
    assert summary["states"]["filter"] == filter_
    assert "refitted" not in [one["code"] for one in summary["warnings"]]
    assert_agrees(summary, exact)


@SLOW
def test_a_maximum_is_updated_and_keeps_its_filter(cli):
    FRAME[:80].to_csv("old.csv", index=False)
    FRAME[80:].to_csv("new.csv", index=False)
    smcrun.optimize(config(data="old.csv"), out="old")
    assert_is_maximum(cli("update", "old", "--data", "new.csv", "--json").json, Y)
    refused = cli("update", "old", "--data", "new.csv", "--set", "method.state_particles=50")
    assert refused.code and "another filter" in refused.err


@SLOW
def test_cloning_finds_the_maximum_of_statements():
    found = smcrun.optimize(config(method={"kind": "cloning", "particles": 64})).summary["optimum"]
    assert abs(found["value"] - maximum(Y)[0]) < 0.05 + 4 * found["mc_error"]


def test_with_nothing_free_the_likelihood_is_the_evidence():
    summary = smcrun.sample(config(parameters=FIXED)).summary
    right = kalman(Y, *(one["fixed"] for one in FIXED.values())).log_likelihood
    assert summary["log_evidence"] == pytest.approx({"value": right, "mc_error": 0})
    assert summary["states"]["filters"] == 1


@pytest.mark.parametrize("problem", [STATED, BUILT_IN], ids=["statements", "built-in"])
@pytest.mark.parametrize(
    ("command", "method", "is_exact"),
    [
        ("optimize", {}, True),
        ("optimize", {"polish": "off"}, True),
        ("optimize", {"state_particles": 50}, False),
        ("optimize", {"kind": "cloning"}, False),
        ("sample", {"groups": 4, "max_seconds": 9}, True),
        ("sample", {"move": "hamiltonian"}, True),
        ("sample", {"kind": "sabl"}, True),
        ("sample", {"kind": "pmmh"}, False),
    ],
)
def test_the_method_can_ask_for_a_filter(problem, command, method, is_exact):
    spec = Spec.of(Source.of(config(problem, method)), command)
    stored = Spec.of(Source.of(yaml.safe_load(yaml.safe_dump(spec.resolved()))), command)
    for one in (spec, stored):
        built = one.build()
        suited = one.suited_to(built)
        assert (not built.is_noisy, suited.method_entry.family == "general") == (is_exact,) * 2
        assert all(getattr(suited.method, x) == method[x] for x in method if x != "kind")
