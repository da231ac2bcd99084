"""Posteriors and evidences against exact answers."""

import math

import numpy as np
import pytest
from scipy import stats

import smcrun
from benchmarks import exact_posteriors as exact
from benchmarks.exact_posteriors import HALF_LOG_TAU, Model, config_of
from benchmarks.reference_posteriors import EVIDENCES, POSTERIORS

UNIT = {"bounds": [0, 1]}
AWKWARD = {
    "a dead share of the prior": Model(
        config_of("where(x < 0.01, 0, -inf)", {"x": {"prior": "uniform(0, 1)"}}),
        {"x": 0.005},
        math.log(0.01),
    ),
    "a huge constant": Model(
        config_of("-0.5*(x - 1)**2 - 1e10", {"x": {"prior": "normal(0, 1)"}}),
        {"x": 0.5},
        -1e10 - 0.25 - 0.5 * math.log(2),
    ),
    "scales far apart": Model(
        config_of(
            "-0.5*((x - 5e-19)/1e-20)**2 - 0.5*((y - 5e29)/1e28)**2",
            {"x": {"bounds": [1e-20, 1e-18]}, "y": {"bounds": [1e28, 1e30]}},
        ),
        {"x": 5e-19, "y": 5e29},
        2 * (HALF_LOG_TAU - math.log(99)),
    ),
    "a ridge": Model(
        config_of("-1e12*(x - y)**2", {"x": UNIT, "y": UNIT}),
        {"x": 0.5},
        0.5 * math.log(math.pi / 1e12),
    ),
    "an init that covers too little": Model(
        config_of("-0.5*(x - 2)**2", {"x": {"prior": "normal(0, 1)", "init": "uniform(0, 1)"}}),
        {"x": 1.0},
        -1 - 0.5 * math.log(2),
    ),
    "a uniform prior searched in logs": Model(
        config_of("-x", {"x": {"bounds": [1e-9, 100], "scale": "log"}}), {"x": 1.0}, -math.log(100)
    ),
    "an unbounded count": Model(
        config_of("k*log(0.5)", {"k": {"type": "integer", "prior": "poisson(10)"}}),
        {"k": 5.0},
        -5.0,
    ),
}


def run(config, **method):
    return smcrun.sample(config | {"seed": 1, "method": method})


def assert_agrees(summary, model, largest_error):
    assert summary["status"] == "converged"
    # As rare as 4 sds of a normal.
    reach = stats.t.isf(stats.norm.sf(4), summary["mc_df"])
    for label, mean in model.means.items():
        found = summary["posterior"][label]
        assert abs(found["mean"] - mean) < reach * found["mc_error"], label
        assert found["mc_error"] < largest_error * found["sd"], label
    found = summary["log_evidence"]
    assert abs(found["value"] - model.log_evidence) < reach * found["mc_error"]
    assert found["mc_error"] < largest_error


@pytest.mark.parametrize("name", exact.MODELS)
def test_auto(name):
    model = exact.MODELS[name]()
    summary = run(model.config).summary
    assert_agrees(summary, model, 0.025)
    assert not summary["warnings"]
    assert ("modes" in summary) == (name == "two_modes")


@pytest.mark.parametrize("name", ["skewed", "ordered", "change_point", "simplex"])
def test_tempered(name):
    model = exact.MODELS[name]()
    assert_agrees(run(model.config, kind="tempered").summary, model, 0.1)


@pytest.mark.parametrize("kind", ["auto", "tempered"])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_targets(name, kind):
    assert_agrees(run(AWKWARD[name].config, kind=kind).summary, AWKWARD[name], 0.15)


@pytest.mark.parametrize("kind", ["auto", "tempered"])
def test_the_sd_and_quantiles_of_a_very_sharp_posterior(kind):
    config = config_of("-1e16*x**2", {"x": {"prior": "uniform(-1, 1)"}})
    found, sd = run(config, kind=kind).summary["posterior"]["x"], math.sqrt(0.5e-16)
    assert abs(found["sd"] - sd) < 6 * found["sd_mc_error"] < 0.15 * sd
    for percent, one in found["quantiles"].items():
        exact_value = stats.norm.ppf(float(percent[:-1]) / 100, scale=sd)
        assert abs(one["value"] - exact_value) < 6 * one["mc_error"] < 0.5 * sd


@pytest.mark.parametrize("sds", [(0.5, 0.5), (1.0, 0.5), (0.5, 1.0)])
def test_far_modes_keep_their_weights(sds):
    result = run(exact.two_modes(*sds).config)
    major, minor = result.summary["modes"]
    assert [major["probability"], minor["probability"]] == pytest.approx([0.9, 0.1], abs=0.03)
    assert minor["centre"]["x[0]"] == pytest.approx(-5, abs=0.2)
    assert np.mean(result.particles["x[0]"] > 0) == pytest.approx(major["probability"], abs=0.002)


def test_choices_and_the_ends_of_an_integer_range():
    parameters = {"k": {"type": "integer", "bounds": [0, 3]}, "c": {"choices": ["on", "=1+1"]}}
    posterior = run(config_of("0*k + log(where(c == 'on', 1, 3))", parameters)).summary["posterior"]
    assert "mean" not in posterior["c"]
    for one in (*posterior["k"]["probabilities"].values(), posterior["c"]["probabilities"]["on"]):
        assert abs(one["probability"] - 0.25) < 5 * one["mc_error"] < 0.04


def test_a_flat_prior_far_from_the_start():
    config = config_of("-0.5*((x - 1e6)/10)**2", {"x": {"prior": "flat"}})
    summary = run(config).summary
    assert (
        abs(summary["posterior"]["x"]["mean"] - 1e6) < 5 * summary["posterior"]["x"]["mc_error"] < 1
    )
    assert "log_evidence" not in summary
    assert [one["code"] for one in summary["warnings"]] == ["improper_prior"]


@pytest.mark.parametrize("name", EVIDENCES)
def test_published_evidences(name, shared_data):
    config, reference = EVIDENCES[name](shared_data)
    found = run(config).summary["log_evidence"]
    assert abs(found["value"] - reference) < 5 * math.hypot(found["mc_error"], 0.001) < 0.05


@pytest.mark.parametrize("name", POSTERIORS)
def test_posteriordb(name, shared_data, tmp_path):
    config, reference = POSTERIORS[name](shared_data, tmp_path)
    posterior = run(config, particles=400).summary["posterior"]
    for label, known in reference.items():
        found = posterior[label]
        # The reference is itself 10,000 draws.
        assert abs(found["mean"] - known["mean"]) < 4 * math.hypot(
            found["mc_error"], known["sd"] / 100
        )
        assert found["sd"] == pytest.approx(known["sd"], rel=0.1)
