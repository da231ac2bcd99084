"""Zero-norm limits and switches, against enumeration."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import smcrun
from smcrun.support.errors import InputError, RunError

BETA = np.array([1.2, 0.4, -0.5, 0.9, 0.6, 1.4, -0.2, 0.8])
RISK = np.array([0.1, 0.3, 0.5, 0.15, 0.2, 0.12, 0.45, 0.25])
COVARIANCE = 0.04 * np.outer(BETA, BETA) + np.diag(RISK**2)
VARIANCE = f"0.04*sum(w*{BETA.tolist()})**2 + sum((w*{RISK.tolist()})**2)"
SWITCHES = {"z": {"size": 8, "type": "integer", "bounds": [0, 1]}}
LONG, SHORT = {"bounds": [0, 1]}, {"bounds": [-2, 2]}


def config(formula, w, constraints, others=None, **sections):
    return {
        "problem": {"kind": "expression", "minimize": formula},
        "parameters": {"w": {"size": 8} | w} | (others or {}),
        "constraints": constraints,
        "seed": 1,
    } | sections


def least_variance(most, is_long, allows=lambda subset: True):
    found = []
    for subset in (x for size in range(most) for x in combinations(range(8), size + 1)):
        weights = np.linalg.solve(COVARIANCE[np.ix_(subset, subset)], np.ones(len(subset)))
        if allows(subset) and not (is_long and weights.min() < 0):
            found.append((1 / weights.sum(), [f"w[{at}]" for at in subset]))
    return sorted(found)


def codes(summary):
    return [one["code"] for one in summary["warnings"]]


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("w", "limit", "others"),
    [
        (LONG, ["sum(w > 0) <= 3"], None),
        (LONG, ["w <= z", "sum(z) <= 3"], SWITCHES),
        slow(SHORT, ["sum(w != 0) < 4"], None),
        slow(SHORT, ["abs(w) <= 2*z", "sum(z) == 3"], SWITCHES),
        slow(SHORT, ["w*z == 0", "sum(z) >= 5"], SWITCHES),
        slow({}, ["w >= 0", "sum(w == 0) >= 5"], None),
    ],
)
def test_each_way_to_write_a_limit(w, limit, others):
    summary = smcrun.optimize(config(VARIANCE, w, ["sum(w) == 1", *limit], others)).summary
    exact = least_variance(3, w is not SHORT)
    assert summary["optimum"]["value"] == pytest.approx(exact[0][0], rel=1e-9)
    weights = {x: one for x, one in summary["optimum"]["parameters"].items() if x[0] == "w" and one}
    assert list(weights) == summary["subset"]["selected"] == exact[0][1]
    assert sum(weights.values()) == pytest.approx(1, abs=1e-10)
    assert summary["subset"]["runners_up"][0]["value"] == pytest.approx(exact[1][0])
    assert summary["status"] == "converged"
    assert "found_once" not in codes(summary)


@pytest.mark.slow
def test_limits_by_sector():
    limits = ["sum(w) == 1", "sum(w[0:5] > 0) <= 1", "sum(w[5:8] > 0) <= 2"]
    summary = smcrun.optimize(config(VARIANCE, LONG, limits)).summary
    exact = least_variance(3, True, lambda x: sum(at < 5 for at in x) <= 1 and x[-3:] != (5, 6, 7))
    assert summary["subset"]["selected"] == exact[0][1] != least_variance(3, True)[0][1]


@pytest.mark.slow
def test_a_least_holding_and_changes_from_a_present_one():
    goal = np.array([0.02, 0.09, 0.5, 0.04, 0.3, 0.06, 0.0, 0.7])
    formula = f"sum((w - {goal.tolist()})**2)"
    found = smcrun.optimize(config(formula, LONG, ["w == 0 or w >= 0.1"])).summary["optimum"]
    assert list(found["parameters"].values()) == pytest.approx([0, 0.1, 0.5, 0, 0.3, 0.1, 0, 0.7])
    found = smcrun.optimize(config(formula, LONG, ["sum(w != 0.4) <= 2"])).summary["optimum"]
    assert list(found["parameters"].values()) == pytest.approx([0.02, *[0.4] * 5, 0, 0.4], abs=1e-6)


@pytest.mark.slow
def test_one_feasible_subset_among_many_and_a_curved_constraint():
    """Only the three largest of 14 gains reach the floor on the unit ball."""
    gains = np.random.default_rng(0).permutation(np.linspace(1, 2, 14))
    top = np.sort(gains)[-3:]
    floor = 0.999 * np.linalg.norm(top)
    limits = ["sum(w**2) <= 1", f"sum(w*{gains.tolist()}) >= {floor}", "sum(w != 0) <= 3"]
    summary = smcrun.optimize(config("sum(w**2)", SHORT | {"size": 14}, limits)).summary
    assert summary["optimum"]["value"] == pytest.approx(0.999**2, rel=1e-8)


@pytest.mark.slow
def test_a_subset_with_several_optima_beside_an_integer():
    goal = np.array([1.0, -3, 0, 2, 0, 4])
    shifted = f"(w - {goal.tolist()})"
    formula = f"sum({shifted}**2 + 3 - 3*cos(2*pi*{shifted})) + (k - 7)**2"
    others = {"k": {"type": "integer", "bounds": [0, 20]}}
    limit, method = ["sum(w != 0) <= 2"], {"max_evaluations": 40_000}
    settings = config(formula, {"size": 6, "bounds": [-5, 5]}, limit, others, method=method)
    assert smcrun.optimize(settings).summary["optimum"]["value"] == pytest.approx(5)


@pytest.mark.slow
def test_a_sparse_likelihood_has_errors_within_its_subset(cli):
    from statsmodels.discrete.discrete_model import Poisson

    rng = np.random.default_rng(0)
    x = rng.standard_normal((150, 5)) * [1, 100, 1, 0.01, 1]
    y = rng.poisson(np.exp(0.5 + 0.005 * x[:, 1] - 40 * x[:, 3]))
    pd.DataFrame(x).add_prefix("x").assign(y=y).to_csv("counts.csv", index=False)
    model = {"kind": "model", "model": 'y ~ poisson(exp(a + columns("x*") @ b))'}
    settings = {"problem": model, "data": {"path": "counts.csv"}, "seed": 1}
    summary = smcrun.optimize(settings | {"constraints": ["sum(b != 0) <= 2"]}, out="run").summary
    exact = Poisson(y, np.column_stack([np.ones(150), x[:, [1, 3]]])).fit(disp=False)
    assert summary["optimum"]["value"] == pytest.approx(exact.llf, rel=1e-9)
    errors = dict(zip(["a", "b[x1]", "b[x3]"], exact.bse, strict=True))
    assert summary["standard_errors"] == pytest.approx(errors, rel=1e-3)
    assert "post_selection" in codes(summary)
    assert cli("report", "run").code == 0
    assert "no cloud to refine" in cli("refine", "run", "--clone", "1").err


def test_a_stopped_run_keeps_the_limit_and_resumes_to_the_same_answer(cli):
    settings = config(VARIANCE, LONG, ["sum(w) == 1", "sum(w > 0) <= 2"])
    stopped = smcrun.optimize(settings | {"method": {"max_evaluations": 400}}, out="run").summary
    assert stopped["status"] == "limit"
    assert stopped["evaluations"] <= 400
    assert np.count_nonzero(list(stopped["optimum"]["parameters"].values())) == 2
    cli("resume", "run", "--set", "method.max_evaluations=1000000")
    resumed, whole = smcrun.load("run").summary, smcrun.optimize(settings).summary
    assert (resumed["optimum"], resumed["evaluations"]) == (whole["optimum"], whole["evaluations"])


def test_constraints_that_no_subset_meets_are_named():
    limits = ["sum(w) == 1", "sum(w > 0) <= 1"]
    with pytest.raises(RunError, match=r"No subset .* 'sum\(w\) == 1'"):
        smcrun.optimize(config(VARIANCE, {"bounds": [0, 0.6]}, limits))


def test_only_the_default_method_takes_a_limit(cli):
    settings = config(VARIANCE, LONG, ["sum(w) == 1", "sum(w > 0) <= 2"])
    with pytest.raises(InputError, match="Only `optimize` with method auto"):
        smcrun.optimize(settings | {"method": {"kind": "tempered"}})
    with pytest.raises(InputError, match="must be `on`"):
        smcrun.optimize(settings | {"method": {"polish": "feasible"}})
    with open("config.yaml", "w") as file:
        file.write(repr(settings))
    assert "a choice among 8 element" in cli("check", "config.yaml").out


def test_a_python_function_under_a_limit(tmp_path):
    (file := tmp_path / "f.py").write_text("def f(w): return ((w - [1, -3, 2])**2).sum()")
    settings = config("", {"size": 3, "bounds": [-5, 5]}, ["sum(w != 0) <= 1"])
    settings["problem"] = {"kind": "python", "file": str(file), "minimize": "f"}
    found = smcrun.optimize(settings).summary["optimum"]["parameters"]
    assert list(found.values()) == [0, pytest.approx(-3), 0]


def test_a_ratio_that_is_undefined_only_outside_the_constraints():
    ratio = "-sum(w*[1, 3, 2]) / sqrt(sum(w**2))"
    settings = config(ratio, LONG | {"size": 3}, ["sum(w) == 1", "sum(w > 0) <= 2"])
    summary = smcrun.optimize(settings).summary
    assert summary["optimum"]["value"] == pytest.approx(-np.sqrt(13))
    assert "undefined_values" not in codes(summary)
