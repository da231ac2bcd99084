"""What all the companion methods owe: awkward spaces, limits, and their diagnostics."""

import json

import numpy as np
import pytest

import smcrun

SEARCHES = {
    "sabl": {"kind": "sabl", "groups": 4, "particles": 100},
    "sampler": {"kind": "sampler", "particles": 200},
    "walk": {"kind": "sampler", "particles": 200, "forward": "walk"},
    "annealing": {"kind": "annealing", "iterations": 500},
}
OTHERS = {
    "two passes": SEARCHES["sabl"] | {"two_pass": True, "duplicate": {"fold": 2}},
    "mcmc": {"kind": "mcmc", "warmup": 100, "draws": 100, "duplicate": {"fold": 2}},
    "psmco": {"kind": "psmco", "samplers": 2, "batch": 20},
}
METHODS = SEARCHES | OTHERS
every_search = pytest.mark.parametrize("method", SEARCHES.values(), ids=SEARCHES)
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@every_search
def test_a_badly_scaled_box(minimized, method):
    box = {"x": {"bounds": [1e-20, 1e-18]}, "y": {"bounds": [1e28, 1e30]}}
    found = minimized("(1e19*x - 3)**2 + (1e-29*y - 4)**2", box, **method)["optimum"]["parameters"]
    assert [found["x"] * 1e19, found["y"] * 1e-29] == pytest.approx([3, 4], abs=0.01)


@every_search
def test_integers_a_constraint_and_undefined_values(minimized, codes, method):
    box = {"x": {"bounds": [-4, 4]}, "k": {"type": "integer", "bounds": [0, 9]}}
    summary = minimized("(sqrt(x) - 2)**2 + abs(k - 3)", box, ["x <= 1"], **method)
    assert summary["optimum"]["parameters"] == pytest.approx({"x": 1, "k": 3}, abs=0.01)
    assert summary["optimum"]["parameters"]["x"] <= 1
    assert "undefined_values" in codes(summary)


@every_search
@pytest.mark.parametrize("formula", ["0 * x", "floor(abs(x))"])
def test_ties_end_the_search_with_no_bound(minimized, method, formula):
    summary = minimized(formula, {"x": {"bounds": [-9, 9]}}, **method)
    assert (summary["status"], summary["optimum"]["value"]) == ("converged", 0)
    assert "bound" not in summary


@pytest.mark.parametrize("name", ["sabl", "sampler"])
def test_an_objective_with_no_optimum_does_not_pass_for_converged(minimized, monkeypatch, name):
    monkeypatch.setattr("smcrun.smc.schedules.MOST_STAGES", 150)
    summary = minimized("x", {"x": {"init": "normal(0, 1)"}}, **SEARCHES[name])
    assert summary["status"] == "limit"
    assert "bound" not in summary


@pytest.mark.parametrize("kind", ["sabl", "sampler", "mcmc"])
def test_sampling_needs_a_free_parameter(edge, kind):
    edge.config["parameters"] = {"x": {"fixed": 1}}
    with pytest.raises(smcrun.InputError, match="no parameter is free"):
        edge.sample(kind=kind)


@every_method
def test_the_budget_holds(line, method):
    summary = smcrun.optimize(line | {"method": method | {"max_evaluations": 900}}).summary
    assert summary["status"] == "limit"
    assert summary["evaluations"] <= 900
    assert np.isfinite(summary["optimum"]["value"])


@pytest.mark.parametrize(
    ("name", "words"),
    [("sabl", "the power grew by"), ("mcmc", "Modified, lag 1"), ("psmco", "SD over the samplers")],
)
def test_the_terminal_shows_each_methods_diagnostics(cli, line, tmp_path, name, words):
    (tmp_path / "c.yaml").write_text(json.dumps(line | {"method": METHODS[name]}, default=str))
    reply = cli("optimize", "c.yaml")
    assert reply.code == 0
    assert words in reply.out
