import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import smcrun
from smcrun.problems.subsets import terms

SLOPES = {1: 1.0, 2: -1.0, 5: 0.7, 6: -0.8, 9: 0.5}


def r_squared(columns, names):
    y = np.asarray(columns["y"], dtype=float)
    design = np.column_stack([np.ones(len(y)), *(columns[name] for name in names)])
    residuals = y - design @ np.linalg.lstsq(design, y, rcond=None)[0]
    return 1 - residuals @ residuals / (len(y) * y.var())


def ranked(columns, size):
    subsets = combinations([name for name in columns if name != "y"], size)
    return sorted(((r_squared(columns, one), one) for one in subsets), reverse=True)


def codes(summary):
    return {warning["code"] for warning in summary["warnings"]}


def test_diabetes_at_every_size(root, shared_data):
    reference = json.loads((shared_data / "reference.json").read_text())["diabetes"]
    for size, exact in reference["best_subsets"].items():
        config = {
            "problem": {"kind": "zero-norm", "response": "target", "size": int(size)},
            "data": {"path": root / "configs/data/diabetes.csv"},
            "seed": 1,
        }
        summary = smcrun.optimize(config).summary
        assert summary["selected"] == exact["terms"]
        assert summary["optimum"]["value"] == pytest.approx(exact["r2"], rel=1e-12)
    assert list(summary["optimum"]["parameters"].values()) == pytest.approx(
        list(reference["coef"].values()), rel=1e-9
    )


@pytest.mark.parametrize("size", range(1, 13))
def test_a_correlated_design_against_enumeration(selection, correlated, size):
    columns = correlated(40, 12, SLOPES, seed=size)
    summary, exact = smcrun.optimize(selection(columns, size=size)).summary, ranked(columns, size)
    assert summary["selected"] == list(exact[0][1])
    assert summary["optimum"]["found_by"] >= 2
    rivals = [one["r_squared"] for one in summary["selection"]["runners_up"]]
    assert rivals[:2] == pytest.approx([value for value, _ in exact[1:3]], rel=1e-10)


@pytest.mark.parametrize("size", [3, 6, 12])
def test_the_published_method_against_enumeration(selection, correlated, size):
    columns = correlated(40, 12, SLOPES, seed=size)
    config = selection(columns, {"kind": "tempered", "particles": 200}, size=size)
    assert smcrun.optimize(config).summary["selected"] == list(ranked(columns, size)[0][1])


def test_the_published_method_bounds_its_peak(selection, correlated, cli):
    config = selection(correlated(100, 60, SLOPES), {"kind": "tempered", "particles": 500}, size=8)
    summary = smcrun.optimize(config, out="run").summary
    best = smcrun.optimize(config | {"method": {}}).summary["optimum"]["value"]
    assert best <= summary["bound"]["value"] < 1
    assert cli("evt", "run", "--json").json["applies"]


@pytest.mark.parametrize("most_in_one_pool", [4000, 350])
def test_a_pair_that_helps_only_together_among_more_candidates_than_rows(
    selection, correlated, monkeypatch, most_in_one_pool
):
    monkeypatch.setattr(terms, "MOST_IN_ONE_POOL", most_in_one_pool)
    columns = correlated(120, 400, {10: 1.0, 200: 1.0}, noise=0.5)
    hidden = np.random.default_rng(1).standard_normal(120)
    columns |= {"twin": columns["x300"] + 0.01 * hidden, "y": columns["y"] + hidden}
    summary = smcrun.optimize(selection(columns, {"searches": 2}, size=4)).summary
    assert summary["selected"] == ["x10", "x200", "x300", "twin"]


def test_ames_reaches_the_best_known_fit(shared_data):
    config = {
        "problem": {"kind": "zero-norm", "response": "SalePrice", "size": 15},
        "data": {"path": shared_data / "ames_kaggle_encoded.csv"},
        "seed": 1,
    }
    assert smcrun.optimize(config).summary["optimum"]["value"] >= 0.843837
    config["problem"] |= {"text": "codes", "fill": "zero", "exclude": ["Id"]}
    config["data"]["path"] = shared_data / "ames_kaggle_train.csv"
    assert smcrun.optimize(config).summary["optimum"]["value"] == pytest.approx(0.843837254)


def test_raw_ames_keeps_every_row(shared_data):
    config = {
        "problem": {"kind": "zero-norm", "response": "log(SalePrice)", "size": 5},
        "data": {"path": shared_data / "ames_kaggle_train.csv"},
        "method": {"searches": 1},
        "seed": 1,
    }
    summary = smcrun.optimize(config).summary
    assert summary["data"]["rows"] == 1460
    assert {"OverallQual", "GrLivArea"} <= set(summary["selected"])
    assert {"cells_filled", "post_selection", "found_once"} <= codes(summary)


def test_the_tables_of_a_run(selection, correlated, tmp_path):
    columns = correlated(60, 8, {1: 1.0, 5: 0.5})
    result = smcrun.optimize(selection(columns, size=3), out=tmp_path / "run")
    subsets, exact = pd.read_csv(tmp_path / "run/subsets.csv"), ranked(columns, 3)
    assert subsets["terms"][:5].tolist() == [" + ".join(names) for _, names in exact[:5]]
    good = [names for value, names in exact if 1 - value <= 1.05 * (1 - exact[0][0])]
    shares = pd.read_csv(tmp_path / "run/terms.csv", index_col="term")["share_of_good_subsets"]
    for name, share in shares.items():
        assert share == pytest.approx(np.mean([name in names for names in good]))
    particle = result.particles.iloc[0]
    assert particle["value"] == pytest.approx(r_squared(columns, particle.iloc[:3]), abs=1e-6)


def test_cross_validation_finds_the_true_size(selection, correlated, tmp_path):
    columns = correlated(300, 30, {3: 2.0, 14: -2.0, 25: 2.0})
    summary = smcrun.optimize(selection(columns, max_size=8), out=tmp_path / "run").summary
    curve = pd.read_csv(tmp_path / "run/cross_validation.csv", index_col="size")
    assert summary["selection"]["size"] == curve["cv_r_squared"].idxmax()
    assert {"x3", "x14", "x25"} <= set(summary["selected"])
    assert curve["cv_r_squared"][3] > curve["cv_r_squared"][[1, 2, 8]].max()
    truth = 1 - 1 / columns["y"].var()
    assert abs(curve["cv_r_squared"][3] - truth) < 4 * curve["standard_error"][3]
    assert curve["fitted_r_squared"].is_monotonic_increasing


def test_cross_validation_is_not_fooled_by_noise(selection):
    """Selecting on all the rows and validating only the coefficients would score well here."""
    rng = np.random.default_rng(0)
    columns = {f"x{index}": rng.standard_normal(45) for index in range(200)}
    columns["y"] = rng.standard_normal(45)
    summary = smcrun.optimize(selection(columns, max_size=4)).summary
    assert summary["selection"]["cv_r_squared"] < 0.05 < summary["optimum"]["value"]


@pytest.mark.parametrize("size", [4, "cv"])
def test_a_limit_leaves_the_best_so_far(selection, correlated, size):
    config = selection(correlated(80, 40, SLOPES), {"max_evaluations": 20_000}, size=size)
    config["problem"]["max_size"] = 5
    summary = smcrun.optimize(config).summary
    assert summary["status"] == "limit"
    assert summary["evaluations"] <= 20_000
    fit = r_squared(correlated(80, 40, SLOPES), summary["selected"])
    assert summary["optimum"]["value"] == pytest.approx(fit)


def test_workers_change_no_number(selection, correlated, cli):
    config = selection(correlated(60, 25, SLOPES), {"searches": 2}, size=3, interactions=True)
    with open("config.yaml", "w") as file:
        json.dump(config, file)
    one, two = (cli("optimize", "config.yaml", "--json", "--workers", n).json for n in (1, 2))
    for part in ("optimum", "selection", "evaluations"):
        assert one[part] == two[part]


def test_a_budget_that_ends_after_a_search_found_the_best(selection, correlated):
    columns = correlated(80, 40, SLOPES)
    whole = smcrun.optimize(selection(columns, size=4)).summary
    budget = whole["evaluations"] // 2
    summary = smcrun.optimize(selection(columns, {"max_evaluations": budget}, size=4)).summary
    assert (summary["status"], summary["selected"]) == ("converged", whole["selected"])
    assert summary["optimum"]["searches"] < whole["optimum"]["searches"]


def test_a_stopped_run_resumes_to_the_same_answer(selection, correlated, cli):
    config = selection(correlated(60, 25, SLOPES), {"searches": 2}, size=3, interactions=True)
    whole = smcrun.optimize(config).summary
    config["method"]["max_evaluations"] = whole["evaluations"] // 10
    assert smcrun.optimize(config, out="run").summary["status"] == "limit"
    resumed = cli("resume", "run", "--set", "method.max_evaluations=1e9", "--json").json
    for part in ("optimum", "selection", "evaluations"):
        assert resumed[part] == whole[part]


@pytest.mark.parametrize("method", [{"searches": 1}, {"kind": "tempered", "particles": 16}])
def test_refining_duplicates_the_cloud_and_keeps_the_curve(selection, correlated, cli, method):
    config = selection(correlated(60, 10, SLOPES), method, max_size=2)
    parent = smcrun.optimize(config, out="run").summary
    child = cli("refine", "run", "--duplicate", 3, "--out", "child", "--json").json
    assert len(smcrun.load("child").particles) == 3 * 64
    assert child["optimum"]["value"] >= parent["optimum"]["value"]
    assert child["selection"]["cv_r_squared"] == parent["selection"]["cv_r_squared"]
    assert cli("refine", "run", "--clone", 1).code == 2
