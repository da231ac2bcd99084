"""Robust and clustered errors, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx

from smcrun.support.errors import InputError
from tests.fitting import built, config_of, errors, fitted, said

RNG = np.random.default_rng(8)
GROUP = RNG.permutation(np.repeat(np.arange(40), 5))
X = RNG.normal(size=200) + RNG.normal(size=40)[GROUP]
SHOCK = RNG.normal(size=40)[GROUP]
DATA = pd.DataFrame(
    {
        "x": X,
        "firm": [f"firm {one}" for one in GROUP],
        "y": 1 + X + SHOCK + np.abs(X) * RNG.normal(size=200),
        "count": RNG.poisson(np.exp(0.3 * X + 0.6 * SHOCK)),
        "yes": 1 * (X + SHOCK + RNG.logistic(size=200) > 0),
        "w": RNG.integers(0, 4, 200),
    }
)
DESIGN, START = sm.add_constant(X), {"a": 0.5, "b": 0.5}
LINE = {"kind": "curve", "response": "y", "model": "a + b*x"}
COUNTS = {"kind": "model", "model": "count ~ poisson(exp(a + b*x))"}
LOGISTIC = {"kind": "logistic", "response": "yes", "predictors": ["x"]}
CODE = """
def counts(a, b, data):
    eta = a + b * np.asarray(data["x"])
    return (np.asarray(data["count"]) * eta - np.exp(eta)).sum()

def averaged(a, b, data):
    return 200 * counts(a, b, data) / len(data)

def residuals(a, b, data):
    return np.asarray(data["y"]) - a - b * np.asarray(data["x"])
"""
MODELS = {
    "curve": (LINE, sm.OLS(DATA.y, DESIGN)),
    "weighted": (LINE | {"weights": "1 + w"}, sm.WLS(DATA.y, DESIGN, 1 + DATA.w)),
    "residuals": ({"residuals": "residuals"}, sm.OLS(DATA.y, DESIGN)),
    "model": (COUNTS, sm.Poisson(DATA["count"], DESIGN)),
    "python": ({"log_likelihood": "counts"}, sm.Poisson(DATA["count"], DESIGN)),
    "logistic": (LOGISTIC, sm.Logit(DATA.yes, DESIGN)),
}
KINDS = [{"errors": "robust"}, {"errors_by": "firm"}]


def fit(folder, problem, data=DATA, start=START, **sections):
    start = None if problem.get("kind") == "logistic" else start
    return fitted(folder, problem, data, start, "kind" not in problem and CODE, **sections)


@pytest.mark.parametrize("keys", KINDS)
@pytest.mark.parametrize("name", MODELS)
def test_errors_match_statsmodels(tmp_path, name, keys):
    problem, model = MODELS[name]
    by_firm = {"cov_type": "cluster", "cov_kwds": {"groups": GROUP, "use_correction": False}}
    peer = model.fit(**(by_firm if "errors_by" in keys else {"cov_type": "HC0"}))
    found = fit(tmp_path, problem | keys)
    assert found.arrays["covariance"]["covariance"] == approx(np.array(peer.cov_params()), rel=2e-3)
    assert list(found.summary["model_standard_errors"].values()) == approx(
        list(model.fit().bse), rel=1e-3
    )
    assert (found.summary.get("residual_df") == 39) == ("errors_by" in keys)


@pytest.mark.parametrize("keys", KINDS)
@pytest.mark.parametrize("problem", [COUNTS, LOGISTIC])
def test_a_weight_counts_a_row_that_many_times(tmp_path, problem, keys):
    repeated = fit(tmp_path, problem | keys, DATA.loc[DATA.index.repeat(DATA.w)])
    assert errors(fit(tmp_path, problem | keys | {"weights": "w"})) == approx(
        errors(repeated), rel=1e-4
    )


def test_a_robust_loss_has_its_own_sandwich(tmp_path):
    found = fit(tmp_path, LINE | {"loss": "soft_l1", "loss_scale": 1.5, "errors": "robust"})
    residuals = found.tables["residuals"]["residual"]
    shrink = (1 + (residuals / 1.5) ** 2) ** -0.5
    influences = np.linalg.solve((DESIGN.T * shrink**3) @ DESIGN, DESIGN.T * residuals * shrink)
    assert errors(found) == approx(np.linalg.norm(influences, axis=1), rel=1e-3)


def test_tests_and_derived_quantities_use_the_robust_errors(tmp_path):
    asked = {"derived": {"total": "a + b"}, "hypotheses": ["a + b == 0"]}
    summary = fit(tmp_path, LINE | {"errors": "robust"}, **asked).summary
    peer = MODELS["curve"][1].fit(cov_type="HC0").t_test([1, 1])
    assert summary["derived"]["total"]["standard_error"] == approx(peer.sd.item(), rel=1e-3)
    assert summary["wald_tests"][0]["statistic"] == approx(peer.tvalue.item() ** 2, rel=2e-3)


def test_an_estimate_that_few_clusters_decide_is_named(tmp_path):
    problem = LINE | {"errors_by": "firm"}
    assert not said(fit(tmp_path, problem))
    found = fit(tmp_path, problem, DATA.assign(x=1 * (GROUP < 3)))
    assert "clusters: b (3.5)." in said(found)["few_clusters"]


def test_the_effect_of_a_cluster_has_no_clustered_error(tmp_path):
    problem = LINE | {"model": "a*(x > 0) + b*(x <= 0)", "errors_by": "side"}
    found = fit(tmp_path, problem, DATA.assign(side=1 * (X > 0)))
    assert found.summary["flags"] == {"a": "one_cluster", "b": "one_cluster"}
    assert not errors(found)


def test_a_function_that_is_no_sum_over_rows_keeps_its_own_errors(tmp_path):
    found = fit(tmp_path, {"log_likelihood": "averaged", "errors_by": "firm"})
    assert "do not add up" in said(found)["no_robust_errors"]
    assert found.summary["standard_errors_from"] == "curvature"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"errors_by": "frim"}, "no column 'frim'"),
        ({"errors_by": "same"}, "has one label"),
        ({"errors_by": "firm", "errors": "model"}, "are `robust`"),
    ],
)
@pytest.mark.parametrize("problem", [LINE, COUNTS])
def test_wrong_clusters_are_refused_before_the_run(tmp_path, problem, keys, words):
    with pytest.raises(InputError, match=words):
        built(config_of(tmp_path, problem | keys, DATA.assign(same=1), START))


def test_random_effects_must_lie_within_clusters(tmp_path):
    model = "u[firm] ~ normal(0, tau)\ny ~ normal(a + u[firm], s)"
    with pytest.raises(InputError, match="within one cluster"):
        built(config_of(tmp_path, {"kind": "model", "model": model, "errors_by": "w"}, DATA))
