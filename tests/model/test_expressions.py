import contextlib
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smcrun.model.expressions import Expression, scope_of
from smcrun.model.syntax import MAX_CHARACTERS
from smcrun.support.errors import InputError

SCOPE = scope_of(
    {
        "a": np.array([1.0, -2.0]),
        "k": np.array([2, 0]),
        "v": np.array([[1.0, 2, 4], [3, 5, 9]]),
        "kind": np.array(["red", "blue"]),
        "lambda": np.array([0.5, 4.0]),
    },
    {"my col": np.array([10.0, 20.0]), "group": np.array([2.0, 0.0])},
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sum(v)", [7, 17]),
        ("max(v) - min(v)", [3, 6]),
        ("max(a, 0, -1)", [1, 0]),
        ("v[k]", [4, 3]),
        ("v[-1] + [10, 20, 30][k]", [34, 19]),
        ("sum(v[1:] - v[:-1])", [3, 6]),
        ("sum(v[group] * col('my col'))", [60, 150]),
        ("-3 < a < 0 and not k", [0, 1]),
        ("(a > 0) + (k > 0)", [2, 0]),
        ("a if kind == 'red' else 7", [1, 7]),
        ("(k + 2)**-1 * lambda", [0.125, 2]),
        ("where(a > 0, logistic(0), cos(pi))", [0.5, -1]),
        ("9**9**9 + a", [np.inf, np.inf]),
        (" + ".join(["a"] * 500), [500, -1000]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_values(text, expected):
    assert Expression(text).numbers(SCOPE)[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a^2", r"write \*\*"),
        ("__import__('os')", "no function"),
        ("a.__class__", "dot"),
        ("np.exp(a)", r"write exp\(x\)"),
        ("{x for x in v}", "not allowed"),
        ("(lambda: 1)()", "cannot read"),
        ("f'{a}'", "not allowed"),
        ("sqr(a)", "Did you mean 'sqrt'"),
        ("exp(a, a)", "takes 1"),
        ("2a", "cannot read"),
        ("v[3]", "from 0 to 2"),
        ("v + col('my col')", "different lengths"),
        ("kind + 1", "text"),
        ("-" * 200 + "a", "nested"),
        ("a" * (MAX_CHARACTERS + 1), "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_their_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        Expression(text).numbers(SCOPE)


def test_names_are_checked_against_parameters_and_columns():
    assert Expression("a*Age + pi").columns_used(["a"], ["age"]) == {"Age": "age"}
    with pytest.raises(InputError, match="both a parameter and a column"):
        Expression("a").columns_used(["a"], ["a"])
    with pytest.raises(InputError, match="Did you mean 'rate'"):
        Expression("rat").columns_used(["rate"])


def test_an_expression_can_be_sent_to_a_worker():
    assert pickle.loads(pickle.dumps(Expression("2*a"))).numbers(SCOPE)[1, 0] == -4


formulas = st.recursive(
    st.sampled_from(["x", "y", "2.0", "0.5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "<", ">="]), inner)
        | st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner)
        | st.builds("abs(-{})".format, inner)
    ),
    max_leaves=12,
)


@settings(derandomize=True, deadline=None)
@given(formulas, st.floats(-9, 9), st.floats(-9, 9))
def test_a_formula_means_what_it_means_in_python(text, x, y):
    scope = scope_of({"x": np.array([x]), "y": np.array([y])})
    assert Expression(text).numbers(scope).item() == eval(text, {"x": x, "y": y})


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from([*"avk()[]:,+-*<.1'", "sum", "col", " if ", "kind"]), max_size=9))
def test_any_text_gives_two_axes_or_a_clear_error(tokens):
    with contextlib.suppress(InputError):
        expression = Expression("".join(tokens))
        expression.columns_used(["a", "v", "k", "kind"])
        assert expression.numbers(SCOPE).ndim == 2
