"""Logistic and Poisson responses, against enumeration by statsmodels."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import smcrun
from smcrun.problems.subsets.design import TermDesign, all_factors
from smcrun.problems.subsets.families import FAMILIES
from smcrun.problems.subsets.generalized import terms_of
from smcrun.support.errors import InputError

SLOPES = {1: 1.0, 2: -1.0, 5: 0.7}


@pytest.fixture
def drawn(correlated):
    def columns(family, rows, count, slopes=SLOPES, seed=0):
        table, rng = correlated(rows, count, slopes, seed, noise=0), np.random.default_rng(seed + 1)
        linear = table["y"]
        y = (
            rng.random(rows) < expit(2 * linear)
            if family == "logistic"
            else rng.poisson(np.exp(linear))
        )
        return table | {"y": y.astype(int)}

    return columns


def fitted(columns, family, names):
    from statsmodels.discrete.discrete_model import Logit, Poisson

    design = np.column_stack([np.ones(len(columns["y"])), *(columns[name] for name in names)])
    return {"logistic": Logit, "poisson": Poisson}[family](columns["y"], design).fit(disp=False)


def said(summary, code):
    return " ".join(one["message"] for one in summary["warnings"] if one["code"] == code)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("method", "force"), [({}, []), ({}, ["x7"]), ({"kind": "tempered", "particles": 60}, [])]
)
def test_against_enumeration(selection, drawn, family, method, force):
    columns = drawn(family, 120, 8)
    config = selection(columns, method, size=3, family=family, force=force)
    summary = smcrun.optimize(config).summary
    free = [name for name in columns if name not in ("y", *force)]
    subsets = [(*force, *one) for one in combinations(free, 3 - len(force))]
    exact = sorted(((fitted(columns, family, one).llf, one) for one in subsets), reverse=True)
    assert summary["selected"] == list(exact[0][1])
    assert summary["optimum"]["value"] == pytest.approx(exact[0][0], rel=1e-10)
    assert list(summary["optimum"]["parameters"].values()) == pytest.approx(
        fitted(columns, family, exact[0][1]).params, rel=1e-6
    )
    assert summary["selection"]["runners_up"][0]["log_likelihood"] == pytest.approx(exact[1][0])
    assert not said(summary, "at_infinity")


def test_the_refits_keep_the_exact_target(drawn):
    """The quadratic alone would leave another distribution."""
    columns = drawn("logistic", 40, 6)
    x, none = np.array([columns[f"x{at}"] for at in range(6)]), np.zeros((0, 2), int)
    factors = all_factors(np.arange(6), False)
    pool = terms_of(TermDesign(x, columns["y"] * 1.0, factors, none, FAMILIES["logistic"])).whole
    subsets, power, rng = np.array(list(combinations(range(6), 2))), 12.0, np.random.default_rng(0)
    values = pool.values(subsets)
    chances = np.exp(power * values) / np.exp(power * values).sum()
    cloud = rng.choice(subsets, 4000, p=chances)
    start = cloud.copy()
    for _ in range(6):
        cloud = pool.sweep(cloud, power, 1, rng).subsets
    shares = (np.sort(cloud)[:, None] == subsets).all(axis=2).mean(axis=0)
    assert (np.sort(cloud) != start).any(axis=1).mean() > 0.3
    assert (np.abs(shares - chances) < 4 * np.sqrt(chances / len(cloud))).all()


@pytest.mark.slow
def test_a_pair_that_helps_only_together_among_many_candidates(selection, drawn):
    columns, rng = drawn("logistic", 300, 350, {10: 1.0}), np.random.default_rng(2)
    hidden = rng.standard_normal(300)
    y = rng.random(300) < expit(2 * columns["x10"] + 2 * hidden)
    columns |= {"twin": columns["x200"] + 0.3 * hidden, "y": y.astype(int)}
    summary = smcrun.optimize(selection(columns, size=3, family="logistic")).summary
    assert summary["selected"] == ["x10", "x200", "twin"]


@pytest.mark.parametrize("family", FAMILIES)
def test_cross_validation_and_prediction(selection, drawn, cli, family):
    columns = drawn(family, 400, 12, {1: 0.8, 9: -0.8})
    summary = smcrun.optimize(selection(columns, family=family, max_size=4), out="run").summary
    assert {"x1", "x9"} <= set(summary["selected"])
    curve = pd.read_csv("run/cross_validation.csv", index_col="size")
    assert curve["cv_r_squared"][2] > curve["cv_r_squared"][1] + 0.05
    assert abs(curve["cv_r_squared"][2] - curve["fitted_r_squared"][2]) < curve["standard_error"][2]
    pd.DataFrame(columns).drop(columns="y").to_csv("new.csv", index=False)
    cli("predict", "run", "--data", "new.csv", "--to", "predicted.csv")
    assert pd.read_csv("predicted.csv")["prediction"].to_numpy() == pytest.approx(
        fitted(columns, family, summary["selected"]).predict(), rel=1e-6
    )


def test_separation_is_named(selection, drawn):
    columns = drawn("logistic", 200, 4, {1: 0.5})
    columns["sure"] = (columns["y"] == 1) & (np.arange(200) < 60)
    columns["sure"] = columns["sure"].astype(int)
    summary = smcrun.optimize(selection(columns, size=2, family="logistic")).summary
    assert "of 'sure' run" in said(summary, "at_infinity")
    rest = {name: one[columns["sure"] == 0] for name, one in columns.items()}
    assert summary["optimum"]["value"] == pytest.approx(fitted(rest, "logistic", ["x1"]).llf)


def test_complete_separation_ties(selection, drawn):
    columns = drawn("logistic", 60, 4, {1: 0.5})
    columns["y"] = (columns["x2"] > 0).astype(int)
    summary = smcrun.optimize(selection(columns, size=2, family="logistic")).summary
    assert "x2" in summary["selected"]
    assert summary["optimum"]["value"] == 0
    assert said(summary, "at_infinity")
    assert "2 other" in said(summary, "tied_subsets")


def test_the_event_turns_the_signs(selection, drawn):
    columns = drawn("logistic", 80, 3, {1: 1.0})
    columns["y"] = np.where(columns["y"], "sick", "well")
    slopes = [
        smcrun.optimize(selection(columns, size=1, family="logistic", event=event)).summary[
            "optimum"
        ]["parameters"]["x1"]
        for event in ("sick", "well")
    ]
    assert slopes[0] == pytest.approx(-slopes[1])
    assert slopes[0] > 0


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"family": "logistic"}, "must have two values"),
        ({"family": "logistic", "response": "y + 0"}, "line .* must be 0 or 1"),
        ({"family": "poisson", "response": "y / 2"}, "line .* must be a count"),
        ({"family": "poisson", "response": "y - 1"}, "is -1, but"),
        ({"response": "y > 1", "event": "1"}, "one column"),
    ],
)
def test_a_response_that_does_not_suit(selection, drawn, problem, message):
    with pytest.raises(InputError, match=message):
        smcrun.optimize(selection(drawn("poisson", 50, 6), size=1, **problem))
