"""One formula outside a model, such as a covariate, a response or a hypothesis.

It learns the shapes of its names from the values that it is first given.
"""

import ast
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from smcrun.model import graph
from smcrun.model.formulas import CONSTANTS, Formulas
from smcrun.model.graph import ROWS, Node
from smcrun.model.names import column_meant, refuse_unknown
from smcrun.model.program import Program
from smcrun.model.syntax import SourceText, mentions, quoted_column, walk
from smcrun.model.values import Text, Value, as_input, levels_of, real
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Key

if TYPE_CHECKING:
    from smcrun.data.table import Table

NamedArrays = Mapping[str, Array]
"""Each name's values with two axes: particles, then the elements of a vector or the rows."""

# Each set of words that a cloud's choices happen to hold is a shape of its own.
_MOST_SHAPES = 64


def scope_of(parameters: NamedArrays, columns: NamedArrays | None = None) -> dict[str, Array]:
    """Give parameters (one entry per particle) and columns (one per row) their two axes."""
    scope = {name: column[None, :] for name, column in (columns or {}).items()}
    for name, value in parameters.items():
        scope[name] = value[:, None] if value.ndim == 1 else value
    return scope


class Expression:
    """A user's text, or the part of it that is `node`."""

    def __init__(self, text: str, key: Key = (), node: ast.expr | None = None) -> None:
        self.text, self.key, self.source = text, key, SourceText(text, key)
        self.node = self.source.parse() if node is None else node
        self._mentions = mentions(self.node)
        self._names = list(dict.fromkeys(name for name, _ in self._mentions))
        self._built: dict[tuple[Any, ...], Program] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_built": {}}

    @property
    def names(self) -> list[str]:
        """Every parameter and column mentioned, in order of appearance."""
        return [name for name in self._names if name not in CONSTANTS]

    @property
    def texts(self) -> set[str]:
        """The quoted texts in it, other than names of columns."""
        parts = list(walk(self.node))
        quoted = {one.value for one in parts if isinstance(one, ast.Constant)}
        return {one for one in quoted if isinstance(one, str)} - set(map(quoted_column, parts))

    def columns_used(
        self, parameters: Collection[str], columns: Collection[str] = ()
    ) -> dict[str, str]:
        """Check every name, and map each that means a column to that column's real name."""
        used = {}
        for name, tree in self._mentions:
            if column := column_meant(self.source, name, tree, parameters, columns):
                used[name] = column
            elif quoted_column(tree) is not None or not (name in parameters or name in CONSTANTS):
                refuse_unknown(self.source, name, tree, parameters, columns)
        return used

    def _for(self, scope: NamedArrays) -> tuple[Program, dict[str, Floats]]:
        """The program for names of these shapes, and the scope as it takes it."""
        given = [(x, scope[x], levels_of(scope[x])) for x in self._names if x in scope]
        shapes = tuple((name, value.shape[1], levels) for name, value, levels in given)
        if (built := self._built.get(shapes)) is None:
            known: dict[str, Value] = {}
            for name, length, levels in shapes:
                leaf = graph.given(name, length)
                known[name] = leaf if levels is None else Text(leaf, levels)
            if len(self._built) >= _MOST_SHAPES:
                self._built = {}
            node = Formulas(self.source, known).number(self.node)
            built = self._built[shapes] = Program([node], is_native=False)
        return built, {name: as_input(value, levels) for name, value, levels in given}

    def read(self, known: Mapping[str, Value]) -> Value:
        return Formulas(self.source, known).value(self.node)

    def numbers(self, scope: NamedArrays) -> Floats:
        """With two axes. A condition is 0 or 1."""
        program, inputs = self._for(scope)
        try:
            return program(inputs)[0]
        except IndexError as error:
            self.source.refuse(error, self.node)

    def is_row_wise(self, columns: NamedArrays) -> bool:
        """Of a formula in these columns alone."""
        known: dict[str, Value] = {}
        for name, column in columns.items():
            leaf, levels = graph.given(name, len(column), ROWS), levels_of(column)
            known[name] = leaf if levels is None else Text(leaf, levels)
        return is_row_wise([real(self.read(known))])


def is_row_wise(roots: Sequence[Node]) -> bool:
    """Whether each row's value depends on that row alone, so that more rows would not change it."""
    for node in graph.ordered(roots):
        if node.op == "solution":
            return False
        if node.is_elementwise:
            if node.axis == ROWS and any(x.length > 1 and x.axis != ROWS for x in node.operands):
                return False
        else:
            read = node.operands[:1] if node.op in ("gather", "product") else node.operands
            if any(one.axis == ROWS for one in read):
                return False
    return all(root.length == 1 or root.axis == ROWS for root in roots)


def column_formula(text: str, table: "Table", key: Key) -> Expression:
    """A column's name, however odd, comes before any reading as a formula."""
    column = table.resolve(text, key) if text.isidentifier() else table.find(text)
    return Expression(text if column is None else f"col({column!r})", key)


def response_formula(
    text: str, table: "Table", parameters: Collection[str], key: Key
) -> Expression:
    """A column, or else a formula in columns alone."""
    formula = column_formula(text, table, key)
    if table.find(text) is None and (used := set(formula.names) & set(parameters)):
        raise InputError(f"this cannot depend on the parameter '{min(used)}'.", key)
    if not formula.names:
        raise InputError(f"'{text}' names no column.", key)
    return formula
