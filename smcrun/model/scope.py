"""Formulas within a model, where names may be columns, groups and recursions."""

import ast
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from smcrun.model import graph, values
from smcrun.model.columns import Columns
from smcrun.model.evaluate import constant
from smcrun.model.formulas import Formulas
from smcrun.model.functions import pick
from smcrun.model.graph import ROWS, Node, where
from smcrun.model.names import Names, patterns_of
from smcrun.model.roles import Recursion, target
from smcrun.model.statements import Statement
from smcrun.model.syntax import name_of
from smcrun.model.values import Misuse, Text, Value, real
from smcrun.support.arrays import Floats
from smcrun.support.errors import Notice, nearest

PRIOR_ON_STATE = "a prior cannot depend on a hidden state"


class Scope(Formulas):
    """`defined` grows as parameters and definitions are read, each after those that it uses."""

    def __init__(self, names: Names, data: Columns | None) -> None:
        self.defined: dict[str, Value] = {}
        super().__init__(names.source, self.defined)
        self.names, self._data = names, data
        # While names that recur together are read: their states, and the line's rows in a series.
        self._states: dict[str, int] = {}
        self._rows: range | None = None

    @property
    def data(self) -> Columns:
        if self._data is None:
            raise Misuse("this works down the rows of `data`, and there is none")
        return self._data

    def name(self, name: str, tree: ast.expr) -> Value:
        if name in self.names.columns and not (isinstance(tree, ast.Name) and name in self.defined):
            return self.data[self.names.columns[name]]
        if name in self.names.steps and name not in self.defined:
            return self.data.position
        return super().name(name, tree)

    def columns(self, tree: ast.Call) -> Value:
        if (patterns := patterns_of(tree)) is None:
            raise Misuse('columns takes names or patterns in quotes, as in columns("x*", "age")')
        return self.matrix(patterns)

    def matrix(self, patterns: tuple[str, ...]) -> values.Matrix:
        for pattern in patterns:
            if not self.names.matching((pattern,)):
                hint = nearest(pattern, self.names.available)
                raise Misuse(f"no column matches '{pattern}'.{hint}")
        return self.data.matrix(self.names.matching(patterns))

    def subscript(self, tree: ast.Subscript) -> Value:
        step = self.names.step_of(tree)
        if step and step.id not in self.counters:
            return self._earlier(tree.value, self._steps_back(tree.slice))
        if self._rows and isinstance(tree.slice, ast.Constant) and self._is_by_row(tree.value):
            return self._in_own_series(tree.value, self.whole(tree.slice))
        return super().subscript(tree)

    def index(self, source: Node, tree: ast.Subscript) -> Node:
        column = self.names.columns.get(name_of(tree.slice) or "")
        name, axis = self.source.of(tree.value), source.axis
        if column and axis and axis.labels and axis.name != values.COEFFICIENTS:
            return self.data.index(column, axis)
        if column and isinstance(self.data[column], Text) and not axis:
            raise Misuse(
                f"for one {name} for each label, give it a prior as {name}[{column}] ~ ..., or "
                f"list it as {name}: {{by: {column}}}"
            )
        if not axis:
            self._check_is_sized(tree.value)
        index = super().index(source, tree)
        if index.is_constant and index.axis == ROWS:
            self._check_positions(source, constant(index), tree, column)
        return index

    def items(self, tree: ast.expr) -> list[Value]:
        self._check_is_sized(tree)
        return super().items(tree)

    def _check_is_sized(self, tree: ast.expr) -> None:
        name, names = name_of(tree), self.names
        if name in names.implicit and name not in {*names.indexed, *names.coefficients}:
            cause = f"say how long {name} is, under 'parameters', as in {name}: {{size: 3}}"
            self.source.refuse(cause, tree)

    def _check_positions(
        self, source: Node, at: Floats, tree: ast.Subscript, column: str | None
    ) -> None:
        name = self.source.of(tree.value)
        if column and source.axis != ROWS and (beyond := at >= source.length).any():
            raise Misuse(
                f"{self.data.table.place(int(beyond.argmax()))}: index {at[beyond][0]:g} is past "
                f"the {source.length:,} element(s) of {name}, which count from 0. For one for "
                f"each label, list it as {name}: {{by: {column}}}"
            )
        if source.axis == ROWS and at.min() < 0 <= at.max():
            message = (
                f"In {self.source.of(tree)}, a position below 0 counts from the last row. To look "
                f"back a row, use a recursion, or slices such as {name}[1:] and {name}[:-1]."
            )
            self.doubts.append(Notice("negative_index", message))

    def _steps_back(self, index: ast.expr) -> int:
        if not isinstance(index, ast.BinOp):
            return 0
        if not isinstance(index.op, ast.Sub) or (steps := self.whole(index.right)) < 1:
            raise Misuse("a recursion can look only back, as in x[t-1]")
        return steps

    def _is_by_row(self, tree: ast.expr) -> bool:
        if name_of(tree) in self._states:
            return True
        value = self.value(tree)
        return isinstance(value, Node) and value.axis == ROWS

    def _earlier(self, tree: ast.expr, steps: int) -> Value:
        if steps and self._rows is None:
            raise Misuse(
                "the first row has none before it. Look back in a recursion, whose line with [0] "
                "covers that row, or use slices, as in y[1:] ~ normal(a*y[:-1], s)"
            )
        if steps and self._rows is not None and steps > self._rows.start:
            raise Misuse(
                f"this looks back {steps} row(s), so the first {steps} need a line of their own, "
                f"as in NAME[0:{steps}] = ..."
            )
        if steps and (name := name_of(tree)) in self._states:
            return graph.carried(self._states[name or ""], steps, len(self.data.table), ROWS)
        return values.mapped(self.value(tree), partial(_moved, steps=steps))

    def _in_own_series(self, tree: ast.expr, position: int) -> Value:
        assert self._rows
        if name_of(tree) in (*self._states, *self.names.hidden):
            if len(self._rows) > 1 or position >= self._rows.start:
                raise Misuse("a recursion reads its own earlier rows as x[t-1], x[t-2] and so on")
            return self._earlier(tree, self._rows.start - position)
        starts = self.data.starts
        if not starts.any():
            return pick(self.number(tree), graph.as_node(position))
        if position >= np.unique(starts, return_counts=True)[1].min():
            raise Misuse(f"not every series has a row {position}, counted from 0")
        return pick(self.number(tree), graph.data(starts + position, ROWS))

    def define(self, name: str) -> None:
        statement = self.names.roles.definitions[name]
        value = self.value(statement.right)
        if column := self.names.roles.groups.get(name):
            with self.at(statement.right):
                axis = self.data.axis([column])
                each = self.data.by_group(real(value), column, axis)
                value = values.elementwise("add", each, graph.data([0.0] * len(axis.labels), axis))
        self.defined[name] = value

    def define_together(self, members: Sequence[str]) -> None:
        """Recursions, and the definitions that they use and that use them."""
        roles, bodies = self.names.roles, []
        if hidden := [name for name in members if name in self.names.hidden]:
            self._define_hidden(hidden, [name for name in members if name not in hidden])
            return
        self._states = {name: at for at, name in enumerate(members)}
        for name in members:
            with self.at(roles.declared[name].left):
                if name in roles.recursions:
                    body = self._body(roles.recursions[name])
                else:
                    body = self._line(roles.definitions[name], None)
                self.defined[name] = body = graph.spread(body, len(self.data.table), ROWS)
            bodies.append(body)
        self._states = {}
        if any(body.is_open for body in bodies):
            self.defined |= zip(members, graph.scan(bodies), strict=True)

    def _define_hidden(self, states: Sequence[str], others: Sequence[str]) -> None:
        """Each state is an input with an element for each row. `states/` reads its lines."""
        for name in states:
            with self.at(self.names.roles.declared[name].left):
                self.defined[name] = graph.given(f"hidden {name}", len(self.data.table), ROWS)
        for name in others:
            if name in self.names.roles.priors:
                self.source.refuse(PRIOR_ON_STATE, self.names.roles.priors[name].right)
            self.define(name)

    def _body(self, recursion: Recursion) -> Node:
        *starts, (rows, step) = self.spans(recursion)
        body = self._line(step, rows)
        for rows, line in reversed(starts):
            body = where(self.data.position < rows.stop, self._line(line, rows), body)
        return body

    def spans(self, recursion: Recursion) -> list[tuple[range, Statement]]:
        """Its lines in order, each with its rows in a series. The step's are only its first two."""
        assert recursion.step
        spans = sorted(
            ((self._span(one), one) for one in recursion.starts), key=lambda x: x[0].start
        )
        covered = 0
        for rows, line in spans:
            if rows.start != covered:
                cause = "twice" if rows.start < covered else "by no line"
                self.source.refuse(f"row {min(rows.start, covered)} is given {cause}", line.left)
            covered = rows.stop
        return [*spans, (range(covered, covered + 2), recursion.step)]

    def _span(self, line: Statement) -> range:
        index = target(line)[1]
        assert index
        if not isinstance(index, ast.Slice):
            return range(self.whole(index), self.whole(index) + 1)
        first = self.whole(index.lower) if index.lower else 0
        if index.step or not index.upper or not 0 <= first < self.whole(index.upper) < 2**31:
            self.source.refuse("write the first rows as [0] or [0:3]", line.left)
        return range(first, self.whole(index.upper))

    @contextmanager
    def within(self, rows: range | None) -> Iterator[None]:
        """Read a recursion's line for these rows of each series, so that it may look back."""
        self._rows = rows
        yield
        self._rows = None

    def _line(self, line: Statement, rows: range | None) -> Node:
        with self.within(rows):
            node = self.number(line.right)
        with self.at(line.right):
            parts = graph.ordered([node], lambda x: x.is_open)
            if any(x.is_open and not x.is_elementwise and x.op != "carried" for x in parts):
                raise Misuse(
                    "a recursion works one row at a time, so its own values cannot be summed, "
                    "listed or used as an index here"
                )
            return self.one_a_row(node, line, rows)

    def one_a_row(self, node: Node, line: Statement, rows: range | None) -> Node:
        """In a line for several first rows, a list has an element for each."""
        is_start = line in (x for one in self.names.roles.recursions.values() for x in one.starts)
        if is_start and rows and node.axis is None and node.length == len(rows) > 1:
            at = self.data.position - rows.start
            return pick(node, where((at >= 0) & (at < len(rows)), at, 0))
        if node.length != 1 and (node.axis, node.length) != (ROWS, len(self.data.table)):
            raise Misuse(f"a recursion takes one number a row, and this has {node.length:,}")
        return node


def _moved(node: Node, steps: int) -> Node:
    if node.axis != ROWS:
        raise Misuse("this does not vary by row, so it takes no [t]")
    if steps and node.is_open:
        raise Misuse("give this a name of its own, and look back at that")
    return graph.lag(node, steps) if steps else node
