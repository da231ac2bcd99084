"""Odd formulas that the first release read, with the values that it gave them."""

import numpy as np
import pytest
from scipy import stats

from smcrun.support.errors import InputError
from tests.model.building import height, problem_of

DATES = ["2024-01-01", "2024-02-29", "2024-03-01", "2025-01-01"]
Y = np.array([1.0, 2, 4, 8])
DATA = {"y": Y, "date": DATES, "flat": Y, "p#q": Y, "w~z": Y, "site": list("abab")}
PARAMETERS = {"a": {}, "u": {"size": 1}, "cut": {"choices": ["2024-02-01", "b"]}}


@pytest.mark.parametrize(
    ("formula", "wanted"),
    [
        ("sum(y*(date > '2024'))", 15),
        ("sum(y*(date <= '2024-03'))", 3),
        ("sum(y*(date <= '2024-02-31'))", 3),
        ("sum(y*('2024-02-29' <= date < '2025'))", 6),
        ("sum(y*(date >= cut))", 14),
        ("sum(y[1:]*(date[1:] < '2025'))", 6),
        ("sum(flat) + sum(diff(u)) + prod(u[1:]) + len(y[9:])", 16),
        ("y[0]*sum([u[1:], a])", 0.5),
        ("y[0]*sum(['2024-02-01', 'b'] == cut)", 1),
        ("sum(y if site else 0)", 15),
    ],
)
def test_formula(formula, wanted):
    problem = problem_of(formula, DATA, PARAMETERS, "optimize", "expression")
    values = {"a": np.array([0.5]), "u": np.ones((1, 1)), "cut": np.array(["2024-02-01"])}
    assert -problem.heights(values, None)[0] == wanted


@pytest.mark.parametrize("left", ["flat", "p#q", "w~z", "Y"])
def test_any_column_may_be_observed_and_an_unused_parameter_is_no_error(left):
    model = f"{left} ~ normal(a*mean(y), 1)"
    problem = problem_of(model, DATA, {"a": {}, "idle": {}}, kind="likelihood")
    assert height(problem, a=1, idle=0) == pytest.approx(stats.norm.logpdf(Y, Y.mean()).sum())


def test_dates_are_no_response():
    with pytest.raises(InputError, match="holds dates"):
        problem_of("a*y", DATA, {"a": {}}, "optimize", "curve", response="date")
