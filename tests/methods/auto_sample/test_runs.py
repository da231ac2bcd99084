"""What `sample` writes, says and refuses."""

import math
from pathlib import Path

import pytest

import smcrun
from benchmarks import exact_posteriors as exact
from benchmarks.exact_posteriors import config_of
from smcrun.results.stored import StoredRun
from smcrun.support.errors import InputError, RunError

NORMAL = config_of("-0.5*(x - 2)**2", {"x": {"prior": "normal(0, 1)"}})
PRIORS = """
import math

def laplace(x):
    return 7 - abs(x)

def scale_free(x):
    return -math.log(x)

def broken(x):
    return 1 / 0

def misnamed(z):
    return 0.0
"""


def run(config, **method):
    return smcrun.sample(config | {"seed": 1, "method": method}).summary


def codes(summary):
    return {one["code"] for one in summary["warnings"]}


@pytest.fixture
def with_prior(tmp_path):
    (tmp_path / "priors.py").write_text(PRIORS)

    def config(name, log_likelihood="-0.5*x**2", x=None, **keys):
        prior = {"file": str(tmp_path / "priors.py"), "log_density": name, **keys}
        return config_of(log_likelihood, {"x": x or {}}) | {"prior": prior}

    return config


def test_the_shipped_config_from_the_command_line(cli, root):
    config = root / "configs" / "posterior.yaml"
    assert "log evidence" in cli("check", config).out
    reply = cli("sample", config, "--workers", 1)
    assert reply.code == 0
    assert "Log evidence: " in reply.out
    assert "Warning" not in reply.out
    stored = StoredRun("results/run1")
    estimates = stored.table("estimates").set_index("parameter")
    assert estimates.loc["spread", "mean"] == stored.summary["posterior"]["spread"]["mean"]
    prior = stored.arrays("prior")
    spread = prior["points"][:, prior["names"].tolist().index("spread")]
    assert spread.mean() == pytest.approx(math.sqrt(2 / math.pi), abs=0.06)
    assert {one.powers["value"] for one in stored.unpacked()["groups"]} == {1.0}
    assert smcrun.load("results/run1").particles["group"].nunique() == stored.summary["mc_df"] + 1


def test_the_bayes_factor_of_two_priors(cli):
    for sd in (1, 10):
        config = config_of("-0.5*(x - 2)**2", {"x": {"prior": f"normal(0, {sd})"}})
        smcrun.sample(config | {"seed": sd}, out=Path(f"sd{sd}"))
    found = cli("compare", "sd1", "sd10", "--json").json["log_bayes_factor"]
    exact_value = (-1 - 0.5 * math.log(2)) - (-2 / 101 - 0.5 * math.log(101))
    assert abs(found["value"] - exact_value) < 5 * found["mc_error"] < 0.03


def test_a_wanted_precision_is_met():
    summary = run(NORMAL, precision=0.003)
    found = summary["posterior"]["x"]
    assert abs(found["mean"] - 1) < 5 * found["mc_error"] <= 5 * 0.003 * found["sd"]
    assert summary["log_evidence"]["mc_error"] <= 0.003


def test_a_budget_is_kept_and_the_result_so_far_given():
    summary = run(NORMAL, precision=0.001, max_evaluations=20_000)
    assert summary["status"] == "limit"
    assert summary["evaluations"] <= 20_000
    assert summary["posterior"]["x"]["mean"] == pytest.approx(1, abs=0.1)


def test_a_cloud_short_of_power_one_is_no_posterior():
    summary = run(exact.random_walk().config, max_evaluations=500)
    assert summary["status"] == "limit"
    assert "posterior" not in summary


@pytest.mark.parametrize("kind", ["auto", "tempered"])
def test_duplication_enlarges_every_group(kind):
    method = {"kind": kind, "particles": 500, "groups": 8, "duplicate": {"fold": 3}}
    draws = smcrun.sample(NORMAL | {"seed": 1, "method": method}).particles
    assert len(draws) % (8 * 3) == 0
    assert draws["x"].nunique() > 2 * 8 * 500
    assert draws["x"].mean() == pytest.approx(1, abs=0.05)


def test_groups_in_different_modes_are_reported():
    summary = run(exact.two_modes(dimension=6).config, kind="tempered", particles=100, groups=12)
    assert "groups_disagree" in codes(summary)


def test_undefined_values_count_as_zero_likelihood():
    summary = run(config_of("0*sqrt(x)", {"x": {"bounds": [-1, 1]}}))
    assert "undefined_values" in codes(summary)
    assert summary["log_evidence"]["value"] == pytest.approx(math.log(0.5), abs=0.03)


@pytest.mark.parametrize("log_likelihood", ["-0.5*(a + b)**2", "-log1p(exp(-a)) - b**2"])
def test_an_improper_posterior_is_refused(log_likelihood):
    with pytest.raises(RunError, match="no finite integral"):
        run(config_of(log_likelihood, {"a": {"prior": "flat"}, "b": {"prior": "flat"}}))


def test_nothing_to_sample():
    with pytest.raises(InputError, match="no parameter is free"):
        run(config_of("x", {"x": {"bounds": [2, 2]}}))


def test_a_prior_function_is_normalised(with_prior):
    found = run(with_prior("laplace"))["log_evidence"]
    exact_value = 0.5 + math.log(math.sqrt(math.pi / 2) * math.erfc(math.sqrt(0.5)))
    assert abs(found["value"] - exact_value) < 5 * found["mc_error"] < 0.04


@pytest.mark.parametrize("keys", [{}, {"proper": False}])
def test_an_improper_function_gives_no_evidence_even_if_not_declared(with_prior, keys):
    summary = run(with_prior("scale_free", "3*log(x) - x", {"bounds": [0, math.inf]}, **keys))
    assert "log_evidence" not in summary
    assert "improper_prior" in codes(summary)
    assert summary["posterior"]["x"]["mean"] == pytest.approx(3, abs=0.1)


def test_faults_in_a_prior_function_are_placed(with_prior):
    with pytest.raises(RunError, match=r"priors.py, line 11: ZeroDivisionError"):
        run(with_prior("broken"))
    with pytest.raises(InputError, match="needs 'z'"):
        run(with_prior("misnamed"))


@pytest.mark.parametrize(("wants_mode", "answer"), [(False, 3.0), (True, 2.5)])
def test_optimize_uses_the_prior_only_when_asked(wants_mode, answer):
    config = config_of("3*log(x) - x", {"x": {"prior": "gamma(3, 1)", "scale": "log"}})
    summary = smcrun.optimize(config | {"posterior_mode": wants_mode, "seed": 1}).summary
    assert summary["optimum"]["parameters"]["x"] == pytest.approx(answer, abs=1e-4)


def test_a_posterior_with_no_mean_is_flagged():
    summary = run(config_of("0*x", {"x": {"prior": "cauchy(0, 1)"}}))
    assert "heavy_tails" in codes(summary)
    quartile = summary["posterior"]["x"]["quantiles"]["75%"]
    assert abs(quartile["value"] - 1) < 5 * quartile["mc_error"] < 0.25
