"""Objectives of the kinds that break optimisers."""

import numpy as np
import pytest

import smcrun

UNIT = {"bounds": [0, 1]}
METHODS = pytest.mark.parametrize("method", ["auto", "cloning"])


def solve(formula, parameters, constraints=(), method="auto", out=None, **options):
    if method != "auto":
        options = {"particles": 300} | options
    config = {
        "problem": {"kind": "expression", "minimize": formula},
        "parameters": parameters,
        "constraints": constraints,
        "method": {"kind": method, **options},
        "seed": 1,
    }
    return smcrun.optimize(config, out).summary


def warnings_of(summary):
    return {one["code"]: one["message"] for one in summary["warnings"]}


def point_of(summary):
    return list(summary["optimum"]["parameters"].values())


@METHODS
def test_nan_on_half_the_box(method):
    summary = solve("(x - 0.7)**2 + 0*sqrt(x - 0.5)", {"x": UNIT}, method=method)
    assert point_of(summary) == pytest.approx([0.7], abs=1e-5)
    assert f"of {summary['evaluations']:,} points" in warnings_of(summary)["undefined_values"]


@METHODS
def test_a_box_of_absurd_scales(method):
    box = {"x": {"bounds": [1e-20, 1e-18]}, "y": {"bounds": [1e28, 1e30]}}
    summary = solve("(x/1e-19 - 3)**2 + (y/1e29 - 4)**2 + x*y/1e10", box, method=method)
    assert point_of(summary) == pytest.approx([4e-19 / 3, 1e30 / 3], rel=1e-4, abs=0)


@pytest.mark.parametrize("units", [1e-30, 1e30])
def test_the_objectives_units_do_not_matter(units):
    summary = solve(f"{units}*((x - 0.3)**2 + abs(y - x))", {"x": UNIT, "y": UNIT})
    assert point_of(summary) == pytest.approx([0.3, 0.3], abs=1e-5)


@METHODS
def test_a_ridge(method):
    summary = solve("1e12*(x - y)**2 + (x - 0.4)**2", {"x": UNIT, "y": UNIT}, method=method)
    assert point_of(summary) == pytest.approx([0.4, 0.4], abs=1e-4)


def test_five_particles_in_ten_dimensions_are_told_what_to_change():
    summary = solve("sum(x**2)", {"x": UNIT | {"size": 10}}, method="tempered", particles=5)
    assert "method.particles" in warnings_of(summary)["few_particles"]


@METHODS
def test_equal_bounds_hold_a_parameter_fixed(method):
    summary = solve("(x - y/4)**2", {"x": UNIT, "y": {"bounds": [2, 2]}}, method=method)
    assert point_of(summary) == [pytest.approx(0.5, abs=1e-5), 2]


def test_with_everything_fixed_the_objective_is_evaluated_once():
    summary = solve("sum(x)", {"x": {"size": 2, "fixed": [1, 3]}})
    assert (summary["optimum"]["value"], summary["evaluations"]) == (4, 1)


@METHODS
@pytest.mark.parametrize("formula", ["0*x + 1", "floor(abs(x)) + 1"])
def test_ties_stop_the_run_and_the_check_declines(method, formula, tmp_path):
    summary = solve(formula, {"x": {"bounds": [-5, 5]}}, method=method, out=tmp_path / "run")
    assert (summary["status"], summary["optimum"]["value"]) == ("converged", 1)
    assert "bound" not in summary
    assert "tie" in (tmp_path / "run" / "evt.json").read_text()


@METHODS
def test_a_feasible_set_of_one_millionth(method):
    inside = "(x - 0.3)**2 + (y - 0.6)**2 <= 1e-6/pi"
    summary = solve("x", {"x": UNIT, "y": UNIT}, [inside], method)
    assert summary["optimum"]["value"] == pytest.approx(0.3 - np.sqrt(1e-6 / np.pi), abs=1e-9)
    assert summary["optimum"]["active"] == [inside]


def test_constraints_that_nothing_satisfies_are_named():
    with pytest.raises(smcrun.RunError) as failure:
        solve("x", {"x": UNIT, "y": UNIT}, ["x > 0.7", "y <= 2", "x < 0.2"])
    assert all(text in str(failure.value) for text in ("x > 0.7", "x < 0.2"))
    assert "y <= 2" not in str(failure.value)


def test_a_start_is_not_a_limit():
    start = {"x": {"init": "uniform(0, 1)"}, "y": {"init": "normal(0, 1)"}}
    summary = solve("(x - 50)**2 + abs(y + 1e4)", start)
    assert point_of(summary) == pytest.approx([50, -1e4], abs=1e-3)


def test_a_published_method_says_when_there_is_no_finite_integral():
    with pytest.raises(smcrun.RunError, match="no finite integral"):
        solve("-exp(-x**2)", {"x": {"init": "normal(0, 3)"}}, method="tempered")
    assert point_of(solve("-exp(-x**2)", {"x": {"init": "normal(0, 3)"}})) == pytest.approx(
        [0], abs=1e-6
    )


def test_an_objective_without_an_optimum_fails():
    with pytest.raises(smcrun.RunError, match="without limit"):
        solve("x", {"x": {"init": "normal(0, 1)"}})


def test_a_cloud_that_loses_the_best_mode_says_so():
    config = {
        "problem": {"kind": "constrained"},
        "method": {"kind": "cloning", "reinitialize": True, "rounds": 6, "particles": 200},
    }
    runs = [smcrun.optimize(config | {"seed": seed}) for seed in range(8)]
    lost = [run.particles["value"].max() < 0.21 < run.summary["optimum"]["value"] for run in runs]
    assert any(lost)
    for run, is_lost in zip(runs, lost, strict=True):
        assert not is_lost or "left_best_mode" in warnings_of(run.summary)


def test_parameters_of_every_kind_mix():
    parameters = {
        "rate": {"bounds": [1e-9, 1e3], "scale": "log"},
        "k": {"type": "integer", "bounds": [-50, 50]},
        "shape": {"choices": ["round", "square", "flat"]},
        "v": {"size": 2, "bounds": [[0, 1], [5, 9]]},
        "c": {"fixed": 3},
    }
    formula = "log(rate/2e-7)**2 + (k - 17.4)**2 + (shape != 'flat') + sum((v - [0.5, 2*c])**2)"
    found = solve(formula, parameters)["optimum"]["parameters"]
    assert found.pop("shape") == "flat"
    expected = {"rate": 2e-7, "k": 17, "v[0]": 0.5, "v[1]": 6, "c": 3}
    assert found == pytest.approx(expected, rel=1e-5)
    assert isinstance(found["k"], int)


def test_weights_that_sum_to_one():
    weights = {"w": UNIT | {"size": 4}}
    summary = solve("sum((w - [0.7, 0.4, 0.2, -0.3])**2)", weights, ["sum(w) == 1"])
    assert point_of(summary) == pytest.approx([0.6, 0.3, 0.1, 0], abs=1e-6)
    assert sum(point_of(summary)) == pytest.approx(1, abs=1e-14)
    assert summary["optimum"]["active"] == ["w[3] >= 0"]


def test_an_ordering():
    summary = solve("sum((x - [0.1, 0.6, 0.4])**2)", {"x": UNIT | {"size": 3}}, ["diff(x) > 0"])
    assert point_of(summary) == pytest.approx([0.1, 0.5, 0.5], abs=1e-6)
    assert (np.diff(point_of(summary)) > 0).all()


def test_a_nonlinear_equation_holds_to_its_tolerance():
    box = {"x": {"size": 2, "bounds": [-2, 2]}}
    point = np.array(point_of(solve("3*x[0] + 4*x[1]", box, ["sum(x**2) == 1"])))
    assert point == pytest.approx([-0.6, -0.8], abs=1e-4)
    assert abs(point @ point - 1) <= 1e-8


def test_tied_and_lesser_optima_are_all_reported():
    summary = solve("min((x**2 - 4)**2, 1 + (x - 6)**2)", {"x": {"bounds": [-4, 9]}})
    others = [(one["tied"], abs(one["parameters"]["x"])) for one in summary["other_optima"]]
    assert others == [(True, pytest.approx(2)), (False, pytest.approx(6))]
    assert list(warnings_of(summary)) == ["tied_optima"]
    assert 1 < summary["optimum"]["found_by"] < summary["optimum"]["searches"]


def test_an_optimum_that_one_search_found_carries_a_warning():
    rough = "sum(x**2 - 10*cos(2*pi*(x + 0.7*sum(x))))"
    summary = solve(rough, {"x": {"size": 8, "bounds": [-5, 5]}}, max_evaluations=9000)
    assert summary["optimum"]["found_by"] == 1 < summary["optimum"]["searches"]
    assert "found_once" in warnings_of(summary)


def test_an_objective_that_is_defined_on_a_speck():
    summary = solve("where(hypot(x - 0.3, y - 0.6) < 0.015, x, inf)", {"x": UNIT, "y": UNIT})
    assert summary["optimum"]["value"] == pytest.approx(0.285, abs=1e-6)
