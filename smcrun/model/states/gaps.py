"""Empty cells in a model with hidden states, where no row can be left out."""

from collections.abc import Collection

import numpy as np

from smcrun.data.table import Table
from smcrun.model import graph
from smcrun.model.columns import Columns
from smcrun.model.evaluate import constant
from smcrun.model.graph import Node
from smcrun.model.names import Names, patterns_of
from smcrun.model.syntax import walk
from smcrun.model.values import Text
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError


def require_known(names: Names, table: Table, needed: Collection[str]) -> None:
    """Refuse an empty cell in `needed`, among labels, or in a recursion that is not hidden."""
    roles = names.roles
    lines = [
        x for name in roles.recursions if name not in names.hidden for x in names.lines_of(name)
    ]
    trees = [x for one in names.statements for x in walk(one.right) if patterns_of(x)]
    columns = names.columns_behind([*trees, *(one.right for one in lines)])
    columns.update(needed, *names.indexed.values())
    for column in table.columns:
        if column in columns and (empty := table.is_missing(column)).any():
            raise _unknown(table, column, empty)


def require_known_in(node: Node, rows: Array, data: Columns) -> None:
    """Refuse an empty cell on which the node depends in any of these rows."""
    for column in data.table.columns:
        if (empty := data.table.is_missing(column)).any():
            value = data[column]
            source = value.codes if isinstance(value, Text) else value
            reached = _reached(node, source, np.where(empty, np.arange(len(empty)), -1))
            if (causes := np.where(rows, reached, -1)).max() >= 0:
                raise _unknown(data.table, column, np.isin(np.arange(len(empty)), causes))


def _reached(root: Node, source: Node, empty: Array) -> Array:
    """For each element, one of the source's empty rows on which it depends, or else -1."""
    found = {source: empty}
    for node in graph.ordered([root]):
        if not (parts := [found[one] for one in node.operands if one in found]):
            continue
        if node.op == "lag":
            found[node] = np.r_[np.full(node.attribute, -1), parts[0]][: node.length]
        elif node.op == "gather" and node.operands[0] in found and node.operands[1].is_constant:
            found[node] = parts[0][constant(node.operands[1]).astype(int)]
        elif node.is_elementwise or (node.op == "gather" and node.operands[0] not in found):
            found[node] = np.max(np.broadcast_arrays(np.full(node.length, -1), *parts), axis=0)
        else:
            found[node] = np.full(node.length, max(one.max() for one in parts))
    return found.get(root, np.array([-1]))


def _unknown(table: Table, column: str, empty: Array) -> InputError:
    return InputError(
        f"{table.place(int(empty.argmax()))}: '{column}' is empty, and the model needs it there. "
        "Fill the cell: with hidden states a row cannot be left out, since each is a step.",
        ("data", "path"),
    )
