"""Whole runs of `optimize` on models with random effects."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

import smcrun
from tests.problems.effects.mixed import built, codes, config, fitted, grouped

D = grouped(300, 30)
INTERCEPTS = "u[g] ~ normal(0, p); y ~ normal(a + b*x + u[g], s)"
SLOPES = (
    "u[g] ~ normal(0, p); w[g] ~ normal(r*q/p*u[g], q*sqrt(1 - r**2)); "
    "y ~ normal(a + u[g] + (b + w[g])*x, s)"
)
BINARY = "u[g] ~ normal(0, p); hit ~ bernoulli(logistic(a + b*x + u[g]))"
POSITIVE = [0, np.inf]


def mixed_lm(frame, **more):
    api = pytest.importorskip("statsmodels.formula.api")
    return api.mixedlm("y ~ x", frame, **more).fit(reml=False, gtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["herds", "sleep"])
def test_reference_models(shared_data, name):
    exact = json.loads((shared_data / "models" / f"{name}.json").read_text())
    found = smcrun.optimize(shared_data / "models" / f"{name}.yaml").summary
    assert found["optimum"]["value"] == pytest.approx(exact["log_likelihood"], abs=1e-4)
    assert found["optimum"]["parameters"] == pytest.approx(exact["estimates"], rel=1e-4)
    assert found["standard_errors"] == pytest.approx(exact["standard_errors"], rel=1e-3)
    assert not codes(found)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("unit", [1.0, pytest.param(1e6, marks=pytest.mark.slow)])
def test_correlated_slopes_agree_with_statsmodels_in_any_units(tmp_path, unit):
    listed = {"a": {}, "b": {}, "p": POSITIVE, "q": POSITIVE, "s": POSITIVE, "r": [-1, 1]}
    found = fitted(tmp_path, SLOPES, D.assign(y=unit * D.y), parameters=listed)
    peer, best = mixed_lm(D, groups="g", re_formula="~x"), found["optimum"]["parameters"]
    assert found["optimum"]["value"] + len(D) * np.log(unit) == pytest.approx(peer.llf, abs=1e-5)
    p, q = np.diag(peer.cov_re) ** 0.5
    expected = [*peer.fe_params, p, q, peer.scale**0.5]
    assert [best[x] / unit for x in "abpqs"] == pytest.approx(expected, rel=1e-3)
    assert best["r"] == pytest.approx(peer.cov_re.iloc[0, 1] / p / q, abs=1e-3)
    errors = [found["standard_errors"][x] / unit for x in "ab"]
    assert errors == pytest.approx(list(peer.bse_fe), rel=1e-3)
    modes = [[found["effects"][f"{x}[{g}]"]["mode"] / unit for x in "uw"] for g in range(30)]
    assert modes == pytest.approx(np.array(list(peer.random_effects.values())), abs=1e-3)
    assert not codes(found)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_crossed_effects_agree_with_statsmodels(tmp_path):
    model = "u[g] ~ normal(0, p); v[h] ~ normal(0, q); y ~ normal(a + b*x + u[g] + v[h], s)"
    found = fitted(tmp_path, model, D)["optimum"]
    parts = {"g": "0 + C(g)", "h": "0 + C(h)"}
    peer = mixed_lm(D, groups=np.zeros(len(D)), re_formula="0", vc_formula=parts)
    assert found["value"] == pytest.approx(peer.llf, abs=1e-5)
    assert [found["parameters"][x] ** 2 for x in "pq"] == pytest.approx(peer.vcomp, rel=2e-3)


@pytest.mark.parametrize(
    "listed",
    [None, pytest.param({"a": {}, "b": {}, "p": POSITIVE, "s": POSITIVE}, marks=pytest.mark.slow)],
)
def test_a_variance_of_zero_is_flagged(tmp_path, listed):
    frame = D.assign(y=D.y - 0.95 * D.groupby("g").y.transform("mean"))
    found = fitted(tmp_path, INTERCEPTS, frame, parameters=listed)
    (slope, _), (squares,), *_ = np.polyfit(frame.x, frame.y, 1, full=True)
    assert found["flags"] == {"p": "on_bound"} and codes(found) == {"on_bound"}
    assert found["optimum"]["parameters"]["p"] < 1e-12
    assert found["optimum"]["parameters"]["b"] == pytest.approx(slope)
    assert found["standard_errors"]["s"] == pytest.approx((squares / 2) ** 0.5 / 300, rel=0.01)


@pytest.mark.slow
def test_a_small_variance_is_not_taken_for_zero(tmp_path):
    """In a balanced design, the maximum is known from the analysis of variance."""
    within = D.y - D.groupby("g").y.transform("mean")
    between, variance = D.y - within - D.y.mean(), (within**2).sum() / 270
    frame = D.assign(y=within + between * (1.01 * variance / 10 / (between**2).mean()) ** 0.5)
    listed = {"a": {}, "p": {"bounds": POSITIVE, "init": 0}, "s": POSITIVE}
    found = fitted(tmp_path, "u[g] ~ normal(a, p); y ~ normal(u[g], s)", frame, parameters=listed)
    assert found["optimum"]["parameters"]["p"] ** 2 == pytest.approx(variance / 1000, rel=0.01)
    assert found["optimum"]["found_by"] == found["optimum"]["searches"]


@pytest.mark.slow
def test_one_row_a_group_cannot_tell_the_variances_apart(tmp_path):
    found = fitted(tmp_path, INTERCEPTS, D.assign(g=D.index))
    assert {"p", "s"} <= set(found["flags"]) and {"a", "b"} <= set(found["standard_errors"])


@pytest.mark.slow
def test_constraints_and_fixed_values_hold(tmp_path):
    held = fitted(tmp_path, BINARY, D, constraints=["p <= 0.5"])["optimum"]
    fixed = fitted(tmp_path, BINARY, D, parameters={"a": {}, "b": {}, "p": {"fixed": 0.5}})
    assert held["value"] == pytest.approx(fixed["optimum"]["value"], abs=1e-6)
    assert held["active"] == ["p <= 0.5"]


@pytest.mark.slow
def test_a_limit_never_reports_the_value_of_a_cheaper_model(tmp_path):
    for limit in (60, 400):
        found = fitted(tmp_path, BINARY, D, method={"max_evaluations": limit})
        assert found["evaluations"] <= limit
        if best := found.get("optimum"):
            listed = {name: {"fixed": x} for name, x in best["parameters"].items()}
            again = fitted(tmp_path, BINARY, D, parameters=listed)
            assert again["optimum"]["value"] == pytest.approx(best["value"], abs=1e-9)
    assert best


@pytest.mark.slow
def test_the_commands_that_follow_a_run(cli, tmp_path):
    (tmp_path / "m.yaml").write_text(yaml.safe_dump(config(tmp_path, BINARY, D[D.g < 20])))
    reply = cli("optimize", "m.yaml", "--out", "first")
    assert "integrated out by adaptive quadrature" in reply.out
    assert list(pd.read_csv("first/effects.csv").label) == list(range(20))
    D[D.g >= 20].to_csv("more.csv", index=False)
    updated = cli("update", "first", "--data", "more.csv", "--json").json
    whole = fitted(tmp_path, BINARY, D)
    assert updated["optimum"]["value"] == pytest.approx(whole["optimum"]["value"], abs=1e-6)
    assert cli("report", "first").code == 0
    assert "adaptive quadrature" in (tmp_path / "first" / "report.html").read_text()


@pytest.mark.slow
def test_profiles_and_clustered_errors_match_closed_forms(tmp_path):
    """With equal groups and only a mean, all rests on the groups' means."""
    model, means = "u[g] ~ normal(a, p); y ~ normal(u[g], s)", D.groupby("g").y.mean()
    found = fitted(tmp_path, model, D, intervals="profile")
    reach = means.std(ddof=0) * np.expm1(stats.chi2.ppf(0.95, 1) / 30) ** 0.5
    assert found["intervals"]["a"] == pytest.approx(means.mean() + reach * np.r_[-1, 1], abs=1e-3)
    found = fitted(tmp_path, model, D, {"errors_by": "k"})
    sums = (means - means.mean()).groupby(means.index // 3).sum()
    assert found["standard_errors"]["a"] == pytest.approx((sums**2).sum() ** 0.5 / 30, rel=1e-3)


@pytest.mark.parametrize(
    ("effects", "key"), [("u[g]", {"errors_by": "h"}), ("u[g] + v[h]", {"errors": "robust"})]
)
def test_robust_errors_are_refused_where_effects_tie_the_clusters(tmp_path, effects, key):
    laws = "".join(f"{one} ~ normal(0, p); " for one in effects.split(" + "))
    with pytest.raises(smcrun.InputError, match="errors"):
        built(tmp_path, f"{laws}y ~ normal(a + {effects}, s)", D, key)


@pytest.mark.parametrize(("prior", "command"), [("", "optimize"), ("; p ~ gamma(2, 1)", "sample")])
def test_check_takes_effects_without_priors_for_a_maximum(cli, tmp_path, prior, command):
    (tmp_path / "m.yaml").write_text(yaml.safe_dump(config(tmp_path, INTERCEPTS + prior, D[:20])))
    said = cli("check", "m.yaml").out
    assert f"`smcrun {command}` would" in said
    assert ("Integrated out exactly" in said) == (command == "optimize")
