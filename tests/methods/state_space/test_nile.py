"""Every method against the Kalman filter's exact likelihood, on the Nile."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import optimize, stats

import smcrun
from smcrun.methods.state_space.likelihood import FilterLikelihood
from tests.filters.references import kalman

NILE = Path(__file__).parents[3] / "configs" / "data" / "nile.csv"
FRAME = pd.read_csv(NILE)
Y = FRAME["volume"].to_numpy(float)
PRIORS = {"sigma_obs": {"prior": "normal(0, 300)"}, "sigma_level": {"prior": "normal(0, 100)"}}
CHAINS = ("pmmh", "particle-gibbs")
FIXED = {"sigma_obs": {"fixed": 15099**0.5}, "sigma_level": {"fixed": 1469.1**0.5}}


@pytest.fixture(autouse=True)
def ordinary_effort(monkeypatch):
    """So cheap a model would get four times the work."""
    monkeypatch.setattr(FilterLikelihood, "effort", lambda *_: 0.5)
    monkeypatch.setattr("smcrun.filters.smoothing._MOST_FILTERS", 200)


def config(method=None, parameters=PRIORS, data=NILE):
    return {
        "problem": {
            "kind": "local-level",
            "response": "volume",
            "initial": "normal(0, sqrt(1e7))",
            "filter": "particle",
        },
        "parameters": parameters,
        "data": {"path": str(data)},
        "method": method or {},
        "seed": 1,
    }


@dataclass
class Exact:
    log_evidence: float
    moments: dict
    level: np.ndarray
    level_sd: np.ndarray


@pytest.fixture(scope="module")
def exact():
    noise, drift = np.meshgrid(np.arange(50, 220, 2.0), np.arange(1, 160, 2.0))
    found = kalman(Y, noise, drift)
    priors = stats.halfnorm(0, 300).pdf(noise) * stats.halfnorm(0, 100).pdf(drift)
    mass = np.exp(found.log_likelihood + 640) * priors * 4

    def mean(values):
        return (mass * values).sum(axis=(-2, -1)) / mass.sum()

    moments = {
        name: (mean(x), np.sqrt(mean(x**2) - mean(x) ** 2))
        for name, x in (("sigma_obs", noise), ("sigma_level", drift))
    }
    level = mean(found.smoothed)
    level_sd = np.sqrt(mean(found.smoothed_variance + found.smoothed**2) - level**2)
    return Exact(np.log(mass.sum()) - 640, moments, level, level_sd)


def assert_agrees(summary, exact):
    reach = stats.t.isf(1e-4, summary["mc_df"])
    for name, (mean, sd) in exact.moments.items():
        found = summary["posterior"][name]
        assert found["mc_error"] < 0.15 * sd
        assert abs(found["mean"] - mean) < reach * found["mc_error"]
        assert abs(found["sd"] - sd) < reach * found["sd_mc_error"]
    if summary["method"] not in CHAINS:
        evidence = summary["log_evidence"]
        assert evidence["mc_error"] < 0.3
        assert abs(evidence["value"] - exact.log_evidence) < reach * evidence["mc_error"]


SMALL = {"groups": 8, "particles": 100}
GIBBS = {"kind": "particle-gibbs", "chains": 48, "warmup": 100, "draws": 250}


@pytest.mark.parametrize(
    "method",
    [
        {"kind": "auto"},
        {"kind": "smc2", "state_particles": 50, **SMALL},
        {"kind": "expanding", "batch": 5, **SMALL},
        {"kind": "pmmh", "warmup": 100, "draws": 500},
        pytest.param(GIBBS, marks=pytest.mark.slow),
    ],
    ids=lambda method: method["kind"],
)
def test_posterior_evidence_and_states_are_exact(method, exact, tmp_path):
    summary = smcrun.sample(config(method), out=tmp_path).summary
    assert_agrees(summary, exact)
    assert ("log_evidence" in summary) == (method["kind"] not in CHAINS)
    states = pd.read_csv(tmp_path / "states.csv")
    assert states["time"].tolist() == list(range(1871, 1981))
    assert states["ahead"].tolist() == [0] * 100 + list(range(1, 11))
    past = states[:100]
    assert np.abs((past["level_smoothed"] - exact.level) / exact.level_sd).max() < 0.25
    assert np.abs(past["level_smoothed_sd"] / exact.level_sd - 1).max() < 0.2
    assert states["level_filtered_sd"].iloc[-1] > 1.5 * states["level_filtered_sd"].iloc[99]


def test_the_exchange_step_doubles_noisy_filters_and_stays_exact(exact, tmp_path):
    method = {"kind": "expanding", "state_particles": 6, "exchange_below": 0.3, "batch": 10}
    assert_agrees(smcrun.sample(config(method | SMALL), out=tmp_path).summary, exact)
    sizes = set(pd.read_csv(tmp_path / "history.csv")["state_particles"])
    assert {6, 12, 24} <= sizes <= {6 * 2**power for power in range(6)}
    assert pd.read_csv(tmp_path / "path.csv")["rows"].unique().tolist() == list(range(10, 101, 10))


def exact_maximum(y):
    found = optimize.minimize(lambda x: -kalman(y, *x).log_likelihood, [120, 40], method="Powell")
    steps = np.eye(2)

    def second(a, b):
        corners = [found.x + i * a + j * b for i in (1, -1) for j in (1, -1)]
        return [1, -1, -1, 1] @ kalman(y, *np.transpose(corners)).log_likelihood / 4

    curvature = [[-second(a, b) for a in steps] for b in steps]
    return -found.fun, np.sqrt(np.diag(np.linalg.inv(curvature)))


def assert_at_maximum(summary, y=Y):
    top, errors = exact_maximum(y)
    optimum = summary["optimum"]
    there = kalman(y, *optimum["parameters"].values()).log_likelihood
    assert top - there < 0.05
    assert abs(optimum["value"] - there) < 4 * optimum["mc_error"] < 0.3
    np.testing.assert_allclose(list(summary["standard_errors"].values()), errors, rtol=0.25)
    assert "bound" not in summary


CLONING = {"kind": "cloning", "particles": 150, "clones": 8, "state_particles": 40}


@pytest.mark.parametrize(
    "method",
    [{}, {"kind": "expanding", "particles": 64, "batch": 20}, CLONING | {"polish": False}],
    ids=["auto", "expanding", "cloning"],
)
def test_the_maximum_is_exact_and_not_a_lucky_draw(method):
    summary = smcrun.optimize(config(method)).summary
    assert_at_maximum(summary)
    if method.get("kind") == "cloning":
        assert summary["cloning"]["clones"] == 8
        assert summary["cloning"]["state_particles"] > 40


def test_a_maximum_on_a_bound_has_no_standard_error(tmp_path):
    y = 1000 + 100 * (-1.0) ** np.arange(40) + np.random.default_rng(0).normal(0, 30, 40)
    FRAME[:40].assign(volume=y).to_csv(tmp_path / "flat.csv", index=False)
    bounded = PRIORS | {"sigma_level": {"bounds": [10, 100]}}
    summary = smcrun.optimize(config({}, bounded, tmp_path / "flat.csv")).summary
    assert summary["optimum"]["parameters"]["sigma_level"] == pytest.approx(10, abs=0.5)
    assert summary["flags"] == {"sigma_level": "on_bound"}
    assert list(summary["standard_errors"]) == ["sigma_obs"]


@pytest.mark.parametrize("run", [smcrun.optimize, smcrun.sample])
def test_fixed_parameters_give_the_likelihood_and_states_with_gaps(run, tmp_path):
    y = np.where((np.arange(100) // 20) % 2, np.nan, Y)
    FRAME.assign(volume=y)[::-1].to_csv(tmp_path / "gaps.csv", index=False)
    summary = run(config({}, FIXED, tmp_path / "gaps.csv"), out=tmp_path / "run").summary
    found, optimum = kalman(y, 15099**0.5, 1469.1**0.5), summary["optimum"]
    assert abs(optimum["value"] - found.log_likelihood) < 4 * optimum["mc_error"] < 0.2
    codes = {warning["code"] for warning in summary["warnings"]}
    assert codes == {"rows_sorted", "missing_observations", "all_fixed"}
    states = pd.read_csv(tmp_path / "run" / "states.csv")[:100]
    for kind in ("filtered", "smoothed"):
        sd = np.sqrt(getattr(found, f"{kind}_variance"))
        assert np.abs((states[f"level_{kind}"] - getattr(found, kind)) / sd).max() < 0.15


def updated(cli, command, method, first, second):
    first.to_csv("first.csv", index=False)
    second.to_csv("second.csv", index=False)
    Path("nile.yaml").write_text(yaml.safe_dump(config(method, data="first.csv")))
    assert cli(command, "nile.yaml", "--out", "old", "--workers", 1).code == 0
    Path("first.csv").unlink()
    return cli("update", "old", "--data", "second.csv", "--json", "--workers", 1).json


def test_update_goes_on_from_the_stored_filters(cli, exact):
    summary = updated(cli, "sample", {}, FRAME[:75], FRAME[75:])
    assert_agrees(summary, exact)
    assert summary["warnings"] == []
    assert pd.read_csv(Path(summary["run"], "path.csv"))["rows"].min() == 76


def test_update_with_earlier_rows_filters_again(cli, exact):
    summary = updated(cli, "sample", {}, FRAME[25:], FRAME[:25])
    assert_agrees(summary, exact)
    assert "refitted" in {warning["code"] for warning in summary["warnings"]}


def test_update_of_a_maximum(cli, monkeypatch):
    monkeypatch.setattr(FilterLikelihood, "effort", lambda *_: 4.0)
    assert_at_maximum(updated(cli, "optimize", {}, FRAME[:75], FRAME[75:]))


def test_workers_do_not_change_the_numbers(cli):
    Path("nile.yaml").write_text(yaml.safe_dump(config({"groups": 2, "particles": 100})))
    one, three = (cli("sample", "nile.yaml", "--json", "--workers", n).json for n in (1, 3))
    assert one["posterior"] == three["posterior"]
    assert (
        Path(one["run"], "states.csv").read_text() == Path(three["run"], "states.csv").read_text()
    )


def test_a_search_that_is_cut_short_still_has_an_honest_value():
    summary = smcrun.optimize(config({"max_evaluations": 900})).summary
    optimum = summary["optimum"]
    assert summary["status"] == "limit" and summary["evaluations"] <= 900
    there = kalman(Y, *optimum["parameters"].values()).log_likelihood
    assert abs(optimum["value"] - there) < 4 * optimum["mc_error"]
    assert "standard_errors" not in summary


def test_filters_that_are_too_small_are_warned_of():
    summary = smcrun.sample(config({"state_particles": 3, "groups": 2, "particles": 50})).summary
    assert "noisy_likelihood" in {warning["code"] for warning in summary["warnings"]}
