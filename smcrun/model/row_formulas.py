"""A formula in columns alone, such as a response or weights, as a number for each row."""

from typing import TYPE_CHECKING

import numpy as np

from smcrun.model.columns import Coding, Columns
from smcrun.model.evaluate import constant
from smcrun.model.expressions import column_formula
from smcrun.model.graph import Node
from smcrun.model.observations import DATES_AS_RESPONSE
from smcrun.model.values import Complex, Text, Value, is_dates
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, Key

if TYPE_CHECKING:
    from smcrun.data.table import Table


def row_numbers(text: str, table: "Table", key: Key, may_be_complex: bool = False) -> Floats:
    """As `parts_by_row`, from the text. A row with an empty cell that it uses has NaN."""
    formula, columns = column_formula(text, table, key), Columns(table, Coding(), None, key)
    used = formula.columns_used((), table.columns)
    for column in used.values() if formula.texts else ():
        table.prefer(formula.texts, column)
    value = formula.read({name: columns[column] for name, column in used.items()})
    gaps = np.any([np.zeros(len(table)), *map(table.is_missing, used.values())], axis=0)
    return np.where(gaps, np.nan, parts_by_row(value, text, table, key, may_be_complex))


def parts_by_row(value: Value, text: str, table: "Table", key: Key, may_be_complex: bool) -> Floats:
    """A column for each row of the table, with the real part and any imaginary part below it."""
    if isinstance(value, Text) and value.column:
        table.numeric(value.column)  # This names the first cell that is no number.
    if is_dates(value):
        raise InputError(f"{DATES_AS_RESPONSE}.", key)
    if isinstance(value, Node):
        parts = [constant(value)]
    elif may_be_complex and isinstance(value, Complex):
        parts = [constant(value.real), constant(value.imag)]
    else:
        raise InputError(f"'{text}' does not give a real number for each row.", key)
    if odd := [len(one) for one in parts if len(one) not in (1, len(table))]:
        raise InputError(f"'{text}' gives {odd[0]:,} values for {len(table):,} rows.", key)
    return np.array([np.broadcast_to(one, len(table)) for one in parts])


def require_finite(parts: Floats, text: str, table: "Table", key: Key) -> Floats:
    if not (is_finite := np.isfinite(parts).all(axis=0)).all():
        place = table.place(int(is_finite.argmin()))
        raise InputError(f"{place}: '{text}' is not a finite number.", key)
    return parts


def require_weights(weights: Floats, table: "Table", key: Key) -> Floats:
    if (weights < 0).any() or not weights.any():
        place = table.place(int(weights.argmin()))
        raise InputError(f"{place}: weights must be at least 0, and not all 0.", key)
    return weights
