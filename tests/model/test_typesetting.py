"""A model that was pasted from a word processor, or typed as for Stan."""

import pytest

from smcrun.model.syntax import SourceText


@pytest.mark.parametrize(
    ("typeset", "typed"),
    [
        ("y ∼ normal(a − b×x·z, s);  # a − b", "y ~ normal(a - b*x*z, s)   # a − b"),
        ("m = (g == “Köln – Süd”) + (h == ‘b’)", "m = (g == \"Köln – Süd\") + (h == 'b')"),
        ("x’ = −k*x;\nx(0) = 1", "x' = -k*x \nx(0) = 1"),
        ("mass × 10 ~ normal(col('a − b;'), 1)", None),
        ("a = 1; b = 2", None),
    ],
)
def test_signs_are_read_as_typed_and_names_stay(typeset, typed):
    assert SourceText(typeset).text == (typed or typeset)
