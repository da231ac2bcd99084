import textwrap
from pathlib import Path

import numpy as np
import pytest

import smcrun

UNIT = {"x": {"bounds": [0, 1]}}


@pytest.fixture
def solve(tmp_path):
    def run(code, parameters=UNIT, extra=None, **problem):
        (tmp_path / "model.py").write_text(textwrap.dedent(code).lstrip())
        problem = {"kind": "python", "file": tmp_path / "model.py", "minimize": "cost", **problem}
        config = {"problem": problem, "parameters": parameters, "seed": 1, **(extra or {})}
        return smcrun.optimize(config).summary

    return run


def test_the_objective_is_never_called_outside_its_bounds(solve):
    summary = solve("import math\ndef cost(x):\n    return math.sqrt(x)")
    assert summary["optimum"]["parameters"]["x"] < 1e-15
    assert [one["code"] for one in summary["warnings"]] == ["on_bound"]


def test_each_parameter_arrives_as_its_own_type(solve):
    code = """
    def cost(x, k, shape, v):
        assert (type(x), type(k), type(shape), v.shape) == (float, int, str, (2,))
        v -= 0.25
        return [3, 1, 2][k] + (shape == "a") + (x - 0.5) ** 2 + v @ v
    """
    parameters = UNIT | {
        "k": {"type": "integer", "bounds": [0, 2]},
        "shape": {"choices": ["a", "b"]},
        "v": {"size": 2, "bounds": [0, 1]},
    }
    found = list(solve(code, parameters)["optimum"]["parameters"].values())
    assert found == pytest.approx([0.5, 1, "b", 0.25, 0.25], abs=1e-6)


def test_data_arrives_as_a_frame(solve, tmp_path):
    (tmp_path / "d.csv").write_text("y\n0.2\n0.3\n0.9\n")
    code = "def cost(x, data):\n    return abs(data['y'].to_numpy() - x[:, None]).sum(axis=1)"
    summary = solve(code, extra={"data": {"path": tmp_path / "d.csv"}}, vectorized=True)
    assert summary["optimum"]["parameters"]["x"] == pytest.approx(0.3)


RAISING = """
import numpy as np
def cost(x):
    if np.any(x > 0.8):
        raise ValueError("too far")
    return (x - 0.4) ** 2
"""


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_exception_gives_the_line_and_the_point(solve, vectorized):
    with pytest.raises(
        smcrun.RunError, match=r"model.py, line 4: ValueError: too far\n.*x = 0.[89]"
    ):
        solve(RAISING, vectorized=vectorized)
    summary = solve(RAISING, vectorized=vectorized, on_error="infeasible")
    assert summary["optimum"]["parameters"]["x"] == pytest.approx(0.4)
    assert summary["warnings"][0]["code"] == "undefined_values"


@pytest.mark.parametrize(
    ("result", "vectorized", "words"),
    [("[x, x]", False, r"shape \(2,\)"), ("None", False, "None"), ("x.sum()", True, "each of")],
)
def test_a_result_of_the_wrong_shape(solve, result, vectorized, words):
    with pytest.raises(smcrun.RunError, match=f"model.py, line 1: cost returned .*{words}"):
        solve(f"def cost(x):\n    return {result}", vectorized=vectorized)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("def costs(x): ...", "Did you mean 'costs'"),
        ("def cost(x, y): ...", "needs 'y'"),
        ("def cost(z): ...", "no argument 'x'"),
        ("x = 1\ndef cost(x) ...", "line 2: SyntaxError"),
        ("import absent_module", "line 1: ModuleNotFoundError"),
    ],
)
def test_a_file_that_does_not_fit_the_config(solve, code, words):
    with pytest.raises(smcrun.InputError, match=words):
        solve(code)


@pytest.mark.parametrize("polish", ["on", "feasible"])
def test_a_failure_beyond_a_constraint_only_ends_the_polish(solve, polish):
    stop = "raise ValueError" if polish == "on" else "raise KeyboardInterrupt"
    code = f"def cost(x):\n    if x < 0.3:\n        {stop}\n    return x"
    summary = solve(code, extra={"constraints": ["x >= 0.3"], "method": {"polish": polish}})
    assert 0.3 <= summary["optimum"]["value"] < 0.3 + 1e-8


@pytest.mark.parametrize("method", ["auto", "tempered"])
def test_a_noisy_optimum_is_measured_afresh(solve, method):
    code = "def cost(x, rng):\n    return 20*((x - 0.3)**2).sum(axis=1) + rng.normal(size=len(x))"
    box = {"x": {"size": 3, "bounds": [-2, 2]}}
    summary = solve(code, box, {"method": {"kind": method}}, noisy=True, vectorized=True)
    optimum = summary["optimum"]
    true_value = 20 * ((np.array(list(optimum["parameters"].values())) - 0.3) ** 2).sum()
    assert abs(optimum["value"] - true_value) < 4 * optimum["mc_error"] < 0.2
    # At power 1 a typical particle lies half a unit above the minimum for each dimension.
    assert true_value < (0.1 if method == "auto" else 1.5)
    assert "bound" not in summary


RANDOM = "def cost(x, rng):\n    return (x - 0.5) ** 2 + rng.normal(0, 0.01)"


@pytest.mark.parametrize(
    "method", [{"max_evaluations": 2000}, {"kind": "tempered", "particles": 100}]
)
def test_a_random_objective_that_is_not_called_noisy_gets_a_warning_and_no_bound(solve, method):
    summary = solve(RANDOM, extra={"method": method})
    assert summary["warnings"][0]["code"] == "unrepeatable"
    assert "bound" not in summary
    assert summary["evaluations"] <= 2000


def test_the_terminal_shows_a_noisy_optimum_and_check_finds_the_noise(cli):
    Path("model.py").write_text(RANDOM)
    Path("c.yaml").write_text(
        "problem: {kind: python, file: model.py, minimize: cost}\n"
        "parameters: {x: {bounds: [0, 1]}}\nmethod: {max_evaluations: 8000}\nseed: 1"
    )
    assert "two values at one point" in cli("check", "c.yaml").out
    reply = cli("optimize", "c.yaml", "--set", "problem.noisy=true", "--report")
    assert "measured afresh" in reply.out


def test_searches_under_a_budget_go_on_under_a_higher_one(cli):
    Path("model.py").write_text(
        "import numpy as np\ndef cost(x):\n    return (x**2 - 10 * np.cos(2 * np.pi * x)).sum()"
    )
    Path("c.yaml").write_text(
        "problem: {kind: python, file: model.py, minimize: cost}\n"
        "parameters: {x: {size: 3, bounds: [-5, 4]}}\nmethod: {max_evaluations: 40}\nseed: 1"
    )
    assert cli("optimize", "c.yaml", "--out", "run").code == 3
    summary = cli("resume", "run", "--set", "method.max_evaluations=20000", "--json").json
    assert summary["optimum"]["value"] == pytest.approx(-30)
    assert summary["evaluations"] <= 20000
