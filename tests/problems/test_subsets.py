from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smcrun
from smcrun.support.errors import InputError

ROWS = 80


@pytest.fixture
def columns():
    rng = np.random.default_rng(0)
    a, b, c, noise = rng.standard_normal((4, ROWS))
    return {"a": a, "b": b, "c": c, "y": 1 + 2 * a - b + 0.1 * noise}


@pytest.fixture
def select(cli):
    def run(columns, out=None, data=None, **problem):
        pd.DataFrame(columns).to_csv("table.csv", index=False)
        config = {
            "problem": {"kind": "zero-norm", "response": "y", **problem},
            "data": {"path": "table.csv", **(data or {})},
            "seed": 1,
        }
        return smcrun.optimize(config, out=out).summary

    return run


def said(summary, code):
    return " ".join(one["message"] for one in summary["warnings"] if one["code"] == code)


def test_constants_and_copies_are_removed_and_counted(select, columns):
    plain = select(columns, size=2)
    extra = {"seven": np.full(ROWS, 0.7), "zero": np.zeros(ROWS), "copy": 5 - 3 * columns["a"]}
    summary = select(columns | extra, size=2)
    assert summary["optimum"] == plain["optimum"]
    assert summary["selection"]["removed"] == {"constant": 2, "duplicate": 1}
    assert "'copy' (a copy of 'a')" in said(summary, "not_identified")
    assert "'zero' (constant)" in said(summary, "not_identified")


@pytest.mark.parametrize("size", [4, 5, 500])
def test_a_size_above_the_rank(select, columns, size):
    with pytest.raises(InputError, match="at most 3 of these 4"):
        select(columns | {"total": columns["a"] + columns["b"]}, size=size)


def test_a_size_at_the_rank_reports_its_ties(select, columns):
    summary = select(columns | {"total": columns["a"] + columns["b"]}, size=3)
    assert summary["selected"] == ["a", "b", "c"]
    assert summary["optimum"]["found_by"] == summary["optimum"]["searches"]
    assert "2 other" in said(summary, "tied_subsets")


@pytest.mark.parametrize("size", [1, "cv"])
def test_one_candidate(select, columns, size):
    summary = select(columns, predictors=["a"], size=size)
    assert summary["optimum"]["value"] == pytest.approx(
        np.corrcoef(columns["a"], columns["y"])[0, 1] ** 2
    )


def test_an_exact_fit(select, columns):
    summary = select(columns | {"y": 3 + columns["a"] * columns["c"]}, interactions=True)
    assert summary["optimum"]["parameters"] == pytest.approx({"intercept": 3, "a*c": 1})


def test_extreme_units(select, columns):
    scaled = {"a": 1e160 * columns["a"], "b": 1e-160 * columns["b"], "c": 1e9 + columns["c"]}
    summary = select(columns | scaled, size=2, interactions=True)
    assert summary["optimum"]["value"] >= select(columns, size=2)["optimum"]["value"] - 1e-12
    assert summary["optimum"]["value"] < 0.999


def test_rounding_between_near_copies_is_not_taken_for_signal(select, columns):
    """Their difference is the response itself, but lies far below what the data can resolve."""
    noise = np.random.default_rng(5).standard_normal(ROWS)
    near = {"y": noise, "near": columns["a"] + 1e-7 * noise}
    assert select(columns | near, size=2)["optimum"]["value"] < 0.3
    summary = select(columns | near | {"near": columns["a"] + 1e-4 * noise}, size=2)
    assert summary["optimum"]["value"] == pytest.approx(1, abs=1e-12)
    assert said(summary, "collinear")


def test_forcing_and_leaving_out(select, columns):
    assert select(columns, size=2, force=["c"])["selected"] == ["c", "a"]
    assert select(columns, size=2, exclude=["a"])["selected"] == ["b", "c"]
    assert select(columns, size=1, force=["c * b"])["selected"] == ["b*c"]
    assert select(columns, force=["c"])["selected"] == ["c", "a", "b"]


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"size": 0}, "whole number"),
        ({"size": "all"}, "or cv"),
        ({"size": 1, "force": ["a", "b"]}, "2 forced terms"),
        ({"force": ["aa"]}, "Did you mean 'a'"),
        ({"exclude": ["nothing"]}, "no column 'nothing'"),
        ({"exclude": ["a"], "force": ["a"]}, "both forced in and left out"),
        ({"exclude": ["a", "b", "c"]}, "left to choose from"),
        ({"predictors": ["a", "y"]}, "in the response"),
        ({"response": "log(y)"}, "line .* not a finite number"),
        ({"folds": 100}, "too few"),
    ],
)
def test_mistakes(select, columns, problem, message):
    with pytest.raises(InputError, match=message):
        select(columns, **problem)


@pytest.fixture
def untidy(columns):
    region = np.array(["east", "north", "south", None] * (ROWS // 4), dtype=object)
    gap = np.arange(ROWS) % 5 == 0
    y = np.where(gap, 9, 2 * columns["a"]) + 4 * (region == "east")
    y[1] = np.nan
    names = [f"row {row}" for row in range(ROWS)]
    a = np.where(gap, np.nan, columns["a"])
    return {"name": names, "a": a, "b": columns["b"], "region": region, "none": None, "y": y}


def test_a_raw_table(select, untidy):
    summary = select(untidy, size=3)
    assert summary["selected"] == ["a", "a=(missing)", "region=east"]
    assert summary["optimum"]["value"] == pytest.approx(1)
    assert summary["data"]["rows"] == ROWS - 1
    assert "'a' (16)" in said(summary, "cells_filled")
    assert "'region' (20)" in said(summary, "cells_filled")
    assert "1 of 80 rows" in said(summary, "rows_dropped")
    assert "'name'" in said(summary, "column_left_out")


def test_other_rules_for_empty_cells(select, untidy):
    assert select(untidy, size=2, fill="none")["data"]["rows"] == 47
    assert select(untidy, size=3, fill="zero", text="codes")["selected"] == ["a", "b", "region"]
    with pytest.raises(InputError, match="empty cell"):
        select(untidy, size=2, data={"missing": "error"})


def test_odd_names_stay_apart(select, columns):
    odd = {"intercept": columns["a"], "b*c": columns["a"] ** 3, "b": columns["b"]}
    odd |= {"c": columns["c"], "y": columns["a"] + columns["a"] ** 3 + columns["b"] * columns["c"]}
    estimates = select(odd, size=3, interactions=True)["optimum"]["parameters"]
    expected = {"intercept": 0, "intercept (column)": 1, "b*c (column)": 1, "b*c": 1}
    assert estimates == pytest.approx(expected)


def test_predictions_repeat_the_encoding(select, untidy, cli):
    select(untidy, out="run", size=3, exclude=["b"])
    Path("new.csv").write_text("region,a\nEast,1\nwest,2\n,3\nnorth,\n")
    reply = cli("predict", "run", "--data", "new.csv")
    predicted = pd.read_csv(StringIO(reply.out))["prediction"]
    assert predicted.tolist() == pytest.approx([6, 4, 6, 9])
    assert "'west'" in reply.err
    assert "indicators were 0" in reply.err
    Path("new.csv").write_text("a,b\n1,2\n")
    reply = cli("predict", "run", "--data", "new.csv")
    assert (reply.code, "'region'" in reply.err) == (2, True)


def test_a_response_of_yes_and_no(select, columns):
    summary = select(columns | {"y": np.where(columns["c"] > 0, "yes", "no")}, size=1)
    assert summary["optimum"]["parameters"]["c"] > 0
    assert "y = 'yes'" in said(summary, "event_level")


def test_a_term_that_only_fits_an_outlier_is_named(select, columns):
    columns["odd"] = np.arange(ROWS) == 7
    columns["y"][7] += 30
    assert "(1)" in said(select(columns, size=3), "rare_terms")
    assert not said(select(columns, size=2, exclude=["odd"]), "rare_terms")
