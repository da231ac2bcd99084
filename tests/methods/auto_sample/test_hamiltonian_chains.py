"""The default sampler on models with gradients, against exact posteriors and evidences."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import smcrun
from smcrun.analysis.monte_carlo_errors import Estimate
from smcrun.methods.auto_sample import rounds
from smcrun.methods.auto_sample.chains import measurement
from smcrun.support.errors import InputError, RunError


@pytest.fixture
def run(tmp_path):
    def run(model, columns=None, parameters=None, seed=1, **sections):
        pd.DataFrame(columns or {"y": [0.0]}).to_csv(tmp_path / "d.csv", index=False)
        config = {"problem": {"kind": "model", "model": model}, "parameters": parameters}
        config |= {"data": str(tmp_path / "d.csv"), "seed": seed, **sections}
        return smcrun.sample(config).summary

    return run


def codes(summary):
    return {one["code"] for one in summary["warnings"]} - {"implicit_parameters"}


def assert_near(entry, exact, key="mean"):
    assert abs(entry[key] - exact) < 4.5 * entry["mc_error"]


def group_means(rng, groups, rows):
    labels = np.repeat(np.arange(groups), rows)
    y = rng.normal(0, 0.6, groups)[labels] + rng.normal(size=len(labels))
    return {"g": labels, "y": y}, y.reshape(groups, rows)


@pytest.mark.parametrize("rows", [1, 40], ids=["weak data", "strong data"])
def test_a_hierarchy_written_in_the_centred_form(run, rows):
    columns, y = group_means(np.random.default_rng(2), 30, rows)
    means = y.mean(axis=1)
    within = stats.norm.logpdf(y, means[:, None]).sum() + 15 * math.log(2 * math.pi / rows)

    def weight(tau, power=0):
        marginal = stats.norm.logpdf(means, 0, math.sqrt(tau**2 + 1 / rows)).sum()
        return tau**power * math.exp(marginal + stats.halfcauchy.logpdf(tau))

    mass, first = (integrate.quad(weight, 0, 9, (k,), epsabs=0)[0] for k in (0, 1))
    summary = run("tau ~ half_cauchy(1)\nu[g] ~ normal(0, tau)\ny ~ normal(u[g], 1)", columns)
    assert_near(summary["posterior"]["tau"], first / mass)
    assert_near(summary["log_evidence"], math.log(mass) + within, "value")
    assert not codes(summary) and summary["hamiltonian"]["leapfrog_steps"] < 12


def test_a_simplex(run):
    counts = np.array([0, 1, 2, 3, 5, 8, 13, 0, 1, 4, 2, 9])
    model = f"w ~ dirichlet({[1] * 12})\ny ~ categorical(w)"
    problem = {"kind": "model", "model": model, "weights": "n"}
    summary = run(model, {"y": range(12), "n": counts}, problem=problem)
    exact = special.gammaln(counts + 1).sum() - special.gammaln(60) + special.gammaln(12)
    assert_near(summary["log_evidence"], exact, "value")
    for at, count in enumerate(counts):
        assert_near(summary["posterior"][f"w[{at}]"], (count + 1) / 60)


def test_bounds_a_log_scale_a_fixed_element_and_a_constraint(run):
    parameters = {
        "a": {"bounds": [1e-3, 50], "scale": "log"},
        "b": {"size": 3, "bounds": [[-math.inf, 0], [2, 2], [0, 1]], "prior": "normal(0, 1)"},
        "c": {"prior": "normal(0, 1)"},
    }
    model = "log_likelihood += 2*log(a) - a + 0*(y + sum(b) + c)"
    summary = run(model, None, parameters, constraints=["c > b[0] - 100", "c > 0.5"])
    assert "hamiltonian" in summary
    assert_near(summary["posterior"]["a"], 3)
    assert_near(summary["posterior"]["b[0]"], -math.sqrt(2 / math.pi))
    assert_near(summary["posterior"]["b[2]"], stats.truncnorm.mean(0, 1))
    assert_near(summary["posterior"]["c"], stats.truncnorm.mean(0.5, np.inf))
    assert_near(summary["log_evidence"], math.log(2 / 49.999), "value")


def test_a_discrete_parameter_beside_the_trajectories(run):
    model = "k ~ poisson(3)\nm ~ normal(k, 1)\ny ~ normal(m, 1)"
    summary = run(model, {"y": [6.0]}, method={"move": "hamiltonian", "particles": 300})
    k = np.arange(40)
    weights = stats.poisson.pmf(k, 3) * stats.norm.pdf(6, k, math.sqrt(2))
    assert_near(summary["posterior"]["k"], weights @ k / weights.sum())
    assert_near(summary["log_evidence"], math.log(weights.sum()), "value")


def two_normals(size, sd, share):
    def log_normal(centre, scale):
        return f"-sum((x - {centre})**2)/(2*{scale}**2) - {size}*log({scale}*sqrt(2*pi))"

    wide, narrow = log_normal(-2, 1), log_normal(3, sd)
    return f"log_likelihood += logaddexp(log({1 - share}) + {wide}, log({share}) + {narrow}) + 0*y"


@pytest.mark.parametrize(("size", "sd"), [(2, 0.05), (12, 0.5)])
def test_separate_modes_get_their_right_shares(run, size, sd):
    summary = run(two_normals(size, sd, 0.2), None, {"x": {"size": size, "bounds": [-9, 9]}})
    assert len(summary["modes"]) == 2 and not codes(summary)
    assert_near(summary["modes"][1], 0.2, "probability")
    assert_near(summary["posterior"]["x[0]"], -1)
    assert_near(summary["log_evidence"], -size * math.log(18), "value")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 4, 5])
def test_a_funnel_inside_the_likelihood_is_warned_of_by_name(run, seed):
    model = "log_likelihood += -v**2/18 - 4.5*v - sum(x**2)/(2*exp(v)) + 0*y"
    parameters = {"v": [-30, 30], "x": {"size": 9}}
    summary = run(model, None, parameters, seed, method={"move": "hamiltonian"})
    messages = " ".join(one["message"] for one in summary["warnings"])
    assert codes(summary) & {"divergences", "slow_mixing"}
    assert "v is low" in messages or "slowly in v" in messages


def test_auto_leaves_trajectories_where_steps_make_them_dear(run):
    model = "log_likelihood += -sum(floor(abs(x)*30)**2)/18 + 0*y"
    summary = run(model, None, {"x": {"size": 2, "bounds": [-50, 50]}})
    assert_near(summary["posterior"]["x[0]"], 0)
    mass = 2 * np.exp(-(np.arange(99.0) ** 2) / 18).sum() / 30
    assert_near(summary["log_evidence"], 2 * math.log(mass / 100), "value")


@pytest.mark.parametrize("kind", ["tempered", "sabl"])
def test_other_methods_can_ask_for_the_move(run, kind):
    method = {"kind": kind, "move": "hamiltonian", "particles": 300}
    summary = run("m ~ normal(0, 3)\ny ~ normal(m, 1)", {"y": [4.0]}, method=method)
    assert_near(summary["posterior"]["m"], 3.6)
    assert_near(summary["log_evidence"], stats.norm.logpdf(4, 0, math.sqrt(10)), "value")


FUNCTIONS = """
import numpy as np
def log_likelihood(x, s):
    return -0.5 * ((x - 2) ** 2).sum(axis=-1) - s
def right(x, s):
    return {"x": 2 - x, "s": -np.ones_like(s)}
def wrong(x, s):
    return x - 2, -np.ones_like(s)
"""


@pytest.fixture
def python_config(tmp_path):
    (tmp_path / "f.py").write_text(FUNCTIONS)
    problem = {"kind": "python", "file": tmp_path / "f.py", "log_likelihood": "log_likelihood"}
    parameters = {"x": {"size": 3, "prior": "normal(0, 1)"}, "s": {"prior": "exponential(1)"}}

    def config(method=None, **keys):
        return {"problem": problem | keys, "parameters": parameters, "method": method, "seed": 1}

    return config


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_python_function_with_a_gradient(python_config, vectorized):
    config = python_config({"particles": 100}, gradient="right", vectorized=vectorized)
    summary = smcrun.sample(config).summary
    assert "hamiltonian" in summary
    assert_near(summary["posterior"]["x[1]"], 1)
    assert_near(summary["posterior"]["s"], 0.5)


def test_a_wrong_or_missing_gradient_is_named(python_config):
    with pytest.raises(RunError, match=r"disagrees with the function in x\[0\]"):
        smcrun.sample(python_config(gradient="wrong"))
    with pytest.raises(InputError, match="need a gradient"):
        smcrun.sample(python_config({"move": "hamiltonian"}))


def test_derived_quantities_stay_with_their_draws_when_a_light_mode_is_thinned():
    keys = {"parameters": {"x": {"size": 2, "bounds": [-9, 9]}}, "derived": {"gap": "x[0] - x[1]"}}
    result = smcrun.sample(model=two_normals(2, 0.05, 0.2), data={"y": [0.0]}, seed=1, **keys)
    draws = result.particles
    assert len(result.summary["modes"]) == 2
    assert np.array_equal(draws["gap"], draws["x[0]"] - draws["x[1]"])


def test_a_precision_that_is_asked_for_also_holds_for_the_evidence(run, monkeypatch):
    monkeypatch.setattr(rounds, "evidence_of", lambda groups: Estimate(0.0, 0.1))
    monkeypatch.setattr(measurement, "_MOST_CELLS", 10_000)
    summary = run("a ~ normal(0, 1)\ny ~ normal(a, 1)", method={"precision": 0.08, "particles": 50})
    assert summary["status"] == "limit"


def test_a_fine_precision_keeps_more_draws_than_usual(run):
    """The usual 3,200 draws of such small groups would have an error of 0.018 at best."""
    summary = run(
        "a ~ normal(0, 1)\ny ~ normal(a, 1)", method={"precision": 0.007, "particles": 50}
    )
    a = summary["posterior"]["a"]
    assert summary["status"] == "converged" and a["mc_error"] <= 0.007 * a["sd"]
    assert_near(a, 0)


def test_a_spike_on_the_flank_of_a_wide_mode_is_weighed(run):
    wide, spike = "log(0.7) - sum(x**2)/2", "log(0.3/0.25**5) - 8*sum((x - 1.4)**2)"
    model = f"log_likelihood += logaddexp({wide}, {spike}) + 0*y"
    summary = run(model, None, {"x": {"size": 5, "bounds": [-8, 8]}})
    assert_near(summary["posterior"]["x[0]"], 0.3 * 1.4)
    assert_near(summary["log_evidence"], 5 * math.log(math.sqrt(2 * math.pi) / 16), "value")
