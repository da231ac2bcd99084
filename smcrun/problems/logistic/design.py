"""The predictors of a logistic regression, as a matrix that can be made again for new rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from smcrun.model.columns import column_values
from smcrun.model.expressions import Expression, response_formula
from smcrun.model.row_formulas import require_finite, row_numbers
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, nearest

if TYPE_CHECKING:
    from smcrun.data.encoding import Encoded
    from smcrun.data.table import Table

INTERCEPT = "intercept"
PREDICTORS, _REFERENCE = ("problem", "predictors"), ("problem", "reference")


@dataclass(frozen=True)
class Formula:
    """A predictor such as `log(income)`. Its text is the name of its coefficient."""

    text: str

    @property
    def names(self) -> list[str]:
        return [self.text]

    def numbers(self, table: "Table") -> Floats:
        return row_numbers(self.text, table, PREDICTORS).T


def columns_of(formula: Expression, table: "Table") -> dict[str, str]:
    """The columns that a formula uses, which will then spell their labels as it does."""
    used = formula.columns_used((), table.columns)
    for name in used.values():
        table.prefer(formula.texts, name)
    return used


class Design:
    """`terms` are columns of the table, or else formulas in them. The intercept comes first."""

    def __init__(self, table: "Table", terms: Sequence[str], references: Mapping[str, str]) -> None:
        from smcrun.data.encoding import Encoding

        columns = [one for one in terms if one in table.columns]
        chosen = {_text_column(x, table, columns): level for x, level in references.items()}
        encoding = Encoding.of(table, columns, PREDICTORS, references=chosen)
        encoded = {part.column: part for part in encoding.parts}
        self.texts, self.is_row_wise = encoding.texts, True
        self._parts: list[Encoded | Formula] = [encoded.get(one) or Formula(one) for one in terms]
        names = [name for part in self._parts for name in part.names]
        self.names = [INTERCEPT, *(f"{x} (column)" if x == INTERCEPT else x for x in names)]
        for text in [one for one in terms if one not in encoded]:
            require_finite(Formula(text).numbers(table).T, text, table, PREDICTORS)
            formula = response_formula(text, table, (), PREDICTORS)
            used = columns_of(formula, table).items()
            if all(table.kind(column) != "date" for _, column in used):
                values = {name: column_values(table, column) for name, column in used}
                self.is_row_wise &= formula.is_row_wise(values)

    def matrix(self, table: "Table") -> Floats:
        """A column for each of `names`, with NaN where a cell is empty."""
        return np.hstack([np.ones((len(table), 1)), *(one.numbers(table) for one in self._parts)])


def _text_column(name: str, table: "Table", columns: list[str]) -> str:
    if (column := table.find(name)) is None or column not in columns:
        raise InputError(f"'{name}' is no predictor.{nearest(name, columns)}", (*_REFERENCE, name))
    if table.kind(column) != "text":
        raise InputError(
            f"'{column}' has no levels, since it is not text. If its values are codes, list it "
            "under data.text.",
            (*_REFERENCE, name),
        )
    return column
