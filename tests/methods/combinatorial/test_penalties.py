"""A count in the objective alone, as in a zero-norm penalty."""

import pytest

import smcrun

FIT = "sum((w - [1, 0.1, 2, 0.2, 0.05])**2)"


@pytest.mark.parametrize(
    ("penalty", "low"),
    [("0.1*sum(w != 0)", -5), ("0.1*sum(w > 0)", 0), ("0.5 - sum(0.1*(w == 0))", -5)],
)
def test_the_elements_worth_less_than_their_cost_are_zero(penalty, low):
    parameters = {"w": {"size": 5, "bounds": [low, 5]}}
    summary = smcrun.optimize(minimize=f"{FIT} + {penalty}", parameters=parameters, seed=1).summary
    assert summary["optimum"]["value"] == pytest.approx(0.2525)
    assert summary["subset"]["selected"] == ["w[0]", "w[2]"]


@pytest.mark.parametrize("formula", ["where(x == 0, -1, -sin(x)/x)", "x**2 + (x > 1)"])
def test_a_guard_or_a_step_is_no_count(formula):
    summary = smcrun.optimize(minimize=formula, parameters={"x": [-3, 3]}, seed=1).summary
    assert "subset" not in summary
