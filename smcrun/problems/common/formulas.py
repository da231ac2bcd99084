"""What the problems that are written as formulas share."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from smcrun.model.expressions import Expression
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Setting
from smcrun.support.errors import InputError, Key, Notice

if TYPE_CHECKING:
    from smcrun.data.table import Table


def column_formula(text: str, table: "Table", key: Key) -> Expression:
    """A column's name, however odd, comes before any reading as a formula."""
    column = table.resolve(text, key) if text.isidentifier() else table.find(text)
    return Expression(text if column is None else f"col({column!r})", key)


def response_formula(text: str, setting: Setting, key: Key = ("problem", "response")) -> Expression:
    """A column, or else a formula in columns alone."""
    table = setting.table()
    formula = column_formula(text, table, key)
    if table.find(text) is None and (used := set(formula.names) & set(setting.parameters)):
        raise InputError(f"the response cannot depend on the parameter '{min(used)}'.", key)
    if not formula.names:
        raise InputError(f"the response '{text}' names no column.", key)
    return formula


def are_row_wise(formulas: list[Expression], space: Space) -> bool:
    vectors = {one.name for one in space.parameters if one.is_vector}
    return all(formula.is_row_wise(vectors) for formula in formulas)


def unused_parameters(space: Space, mentioned: Iterable[str]) -> list[Notice]:
    used = {*mentioned, *space.constrained_names}
    used.update(name for one in space.parameters if one.prior for name in one.prior.names)
    unused = [one.name for one in space.parameters if one.free.any() and one.name not in used]
    if not unused:
        return []
    message = f"The formula does not use {', '.join(unused)}, so any value is as good as another."
    return [Notice("unused_parameter", message)]
