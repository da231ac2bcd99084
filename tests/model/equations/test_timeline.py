"""Series, times and inputs, in equations whose solutions are plain sums."""

import numpy as np
import pytest

from smcrun.model.check import Request, checked
from smcrun.model.equations.reading import Solving
from smcrun.model.solutions import solutions_in
from smcrun.model.syntax import SourceText
from smcrun.model.unknowns import Listed
from smcrun.support.errors import InputError
from tests.model.building import table_of
from tests.model.equations.solving import Solved, differences

NAN = np.nan


def by_line(solved, **values):
    """The first state, in the order of the file."""
    return solved.states(**values)[0, 0][np.argsort(solved.model.table.lines)]


def test_series_with_unsorted_and_repeated_times():
    columns = {"t": [3, 0, 1, 2, 1, 0.5], "g": list("abbaba"), "dose": [2, 5, 5, 2, 5, 2]}
    solved = Solved("x(0) = dose\nx' = -k[g]*x\nx", columns, series="g")
    rates = np.array([0.3, 0.8, 0.8, 0.3, 0.8, 0.3])
    exact = columns["dose"] * np.exp(-rates * columns["t"])
    assert by_line(solved, k=[[0.3, 0.8]]) == pytest.approx(exact, rel=1e-9)
    slopes = [-(exact * columns["t"])[rates == one].sum() for one in (0.3, 0.8)]
    assert solved.slopes(np.ones(6), k=[[0.3, 0.8]]) == pytest.approx(slopes, rel=1e-8)


def test_an_input_keeps_its_last_value():
    columns = {"t": [1, 2, 2, 4, 5, 7], "rate": [1, 9, 3, NAN, 0, 100]}
    solved = Solved("x(0) = 0\nx' = a*rate\nx", columns)
    assert by_line(solved, a=2) == pytest.approx([2, 4, 4, 16, 22, 22])
    assert [one.code for one in solved.model.table.notes] == ["input_held"]


def test_one_row_is_enough():
    assert by_line(Solved("x(0) = 1\nx' = a\nx", {"t": [3]}), a=2) == pytest.approx([7])


def test_dates_start_at_each_series_first_and_compare_with_dates():
    days = ["2020-03-01", "2020-03-11", "2020-03-04", "2020-03-08"]
    text = "x(0) = 0\nx' = where(t < '2020-03-06', a, 1)\nx"
    solved = Solved(text, {"t": days, "g": list("aabb")}, series="g")
    assert by_line(solved, a=3) == pytest.approx([0, 20, 0, 8])


def test_another_start_and_a_distant_one():
    columns = {"t": [1900, 1902]}
    assert by_line(Solved("x(1900) = 1\nx' = a\nx", columns), a=2) == pytest.approx([1, 5])
    notices = Solved("x(0) = 1\nx' = a\nx", columns).model.notices
    assert "distant_start" in [one.code for one in notices]


def test_definitions_may_use_the_states_and_the_running_time():
    text = "total = x + y\nx' = push\npush = a*t*total/(x + y)\n"
    text += "y' = 0\nx(0) = 0\ny(0) = 1\ntotal + push"
    solved = Solved(text, {"t": [1, 2]})
    assert by_line(solved, a=3) == pytest.approx([1.5, 6])
    assert solved.slopes(np.ones(2), a=3) == pytest.approx([0.5 + 2 + 1 + 2])


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("where(10 < t < 10.001, 1000, 0)", 1),
        ("where(t % 24 < 0.01, 100, 0)", 5),
        ("floor(t/30)", 30 + 60 + 30),
        ("interp(t, [40, 40.1, 40.3], [0, 10, 0])", 1.5),
    ],
)
def test_no_step_passes_over_a_short_pulse(rate, area):
    solved = Solved(f"x(0) = 1\nx' = a*{rate}\nx", {"t": [0, 100]}, 1e-6)
    assert by_line(solved, a=2)[1] == pytest.approx(1 + 2 * area, rel=1e-9)
    assert solved.equations.has_slopes


@pytest.mark.slow
def test_slopes_in_the_times_of_jumps():
    times = np.array([1.0, 4, 5, 9])
    solved = Solved("x(0) = 1\nx' = -where(t > on and t - on < lasts, k, 0.1)*x\nx", {"t": times})

    def exact(on, lasts, k):
        return np.exp(-0.1 * times - (k - 0.1) * np.clip(times - on, 0, lasts))

    for on, lasts in (1.5, 0.7), (0.2, 4.4):
        values = {"on": on, "lasts": lasts, "k": 0.6}
        assert by_line(solved, **values) == pytest.approx(exact(on, lasts, 0.6), rel=1e-9)
        slopes = differences(lambda p: exact(*p) @ times, [on, lasts, 0.6])
        assert solved.slopes(times, **values) == pytest.approx(slopes, rel=1e-7, abs=1e-9)


@pytest.mark.slow
def test_slopes_of_a_parameter_that_changes_within_a_series():
    columns = {"t": [1, 2, 4, 5, 1, 3, 4], "phase": list("pqqpqpp"), "g": list("aaaabbb")}
    text = "x(0) = a\ny(0) = 1\nx' = -k[phase]*x*y\ny' = c*x\nx + y"
    solved = Solved(text, columns, series="g")
    assert solutions_in([solved.result])[0].attribute[0].is_chained
    weights = np.arange(1.0, 8)

    def total(p):
        return solved.states(a=p[0], c=p[1], k=[p[2:]])[0].sum(axis=0) @ weights

    expected = differences(total, [2, 0.4, 0.3, 0.1])
    assert solved.slopes(weights, a=2, c=0.4, k=[[0.3, 0.1]]) == pytest.approx(expected, rel=1e-6)


def test_formulas_of_one_parameter_are_one_argument():
    text = "x(0) = 0\nx' = 15*k*exp(-k*t) - (a + b + c)*(1 - e*u)*x\nx"
    (found,) = solutions_in([Solved(text, {"t": [1, 2, 3], "u": [0, 1, 0]}).result])
    assert sum(one.has_input for one in found.operands) == 3
    assert not found.attribute[0].is_chained


GOOD = "x(0) = 1\nx' = -k*x\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x(0) = 1\nx", "needs its rate"),
        ("x(0) = 1\ndx/dt = -k*x\nx", "rate of change as x' ="),
        (GOOD + "x' = 2\nx", "already given"),
        (GOOD + "x = 2\nx", "already given"),
        (GOOD + "z(1) = 0\nz' = x\nz", "start at one time"),
        (GOOD + "z(0) = 1 - x\nz' = x\nz", "cannot use a state"),
        (GOOD + "z(0) = 0\nz' = mean(x)\nz", "at one moment"),
        (GOOD + "z(0) = 0\nz' = interp(x, [0, 1, 2], [1, 5, 2])\nz", "depend on a state"),
        (GOOD + "s ~ normal(max(x), 1)\ny ~ normal(x, s)", "a prior cannot"),
        (GOOD + "y - x ~ normal(0, 1)", "response cannot depend"),
        ("y(0) = 1\ny' = -y\ny", "is a column"),
        ("x[u]' = 1\nx", "for one name"),
        ("x(0) = [1, 2]\nx' = -k*x\nx", "one number at a time"),
        ("x(0) = 1\nx' = k*(day == 2)\nx", "an instant"),
        ("x(0) = 1\nx' = k*t\nx", "name of its column"),
        ("x(0) = 1\nx' = [1, 2, k][floor(day - 1)]\nx", "below 0"),
        ("x(2) = 1\nx' = k\nx", r"line 2: 'day' is 1, which is before"),
        ("k*u", "there are none"),
    ],
)
def test_faults_are_named(text, words):
    table = table_of({"day": [1, 2, 3], "y": [1, 2, 3], "u": [0, 1, 0]})
    with pytest.raises(InputError, match=words):
        checked(Request(SourceText(text), {}, True, solving=Solving("day", given=("time",))), table)


def test_a_row_that_changes_an_input_is_never_left_out():
    table = table_of({"t": [0, 1, 2, 3], "y": [0, NAN, NAN, 1], "rate": [0, 1, 1, 0]})
    text = "x(0) = 0\nx' = k*rate\n"
    listed = {"k": Listed()}
    with pytest.raises(InputError, match="line 3 is empty in 'y', but cannot be left out"):
        checked(
            Request(SourceText(text + "x"), listed, False, {("r",): "y"}, None, Solving("t")), table
        )
    model = checked(
        Request(SourceText(text + "y ~ normal(x, 1)"), listed, solving=Solving("t")), table
    )
    assert model.table.lines.tolist() == [2, 3, 5]
    assert model.observations[0].count == 2
