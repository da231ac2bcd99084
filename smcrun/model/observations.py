"""An observed column under its law: its coding, its support, and the rows that lack it."""

import ast
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from smcrun.data.binary_response import events
from smcrun.data.cells import fold, number_label, shown
from smcrun.model import graph
from smcrun.model.columns import sorted_labels
from smcrun.model.distributions.law import Law
from smcrun.model.distributions.markov import HiddenMarkov
from smcrun.model.evaluate import constant
from smcrun.model.graph import ROWS, Node, where
from smcrun.model.laws import arguments_of, read_law, signature
from smcrun.model.names import Names
from smcrun.model.scope import Scope
from smcrun.model.solutions import solutions_in
from smcrun.model.statements import Statement
from smcrun.model.syntax import SourceText, walk
from smcrun.model.values import COEFFICIENTS, Misuse, Text, Value, is_dates, real
from smcrun.support.arrays import Array
from smcrun.support.errors import Notice, first_few, nearest

if TYPE_CHECKING:
    from smcrun.data.table import Table

DATES_AS_RESPONSE = "this holds dates. To model days, subtract a date, as in end - '2024-01-01'"
_ACROSS_ROWS = ("sum", "prod", "mean", "all", "any", "min", "max", "cumsum", "diff", "len")


@dataclass(frozen=True)
class Observation:
    """`density` is the log density of each element, and zero for the rows that lack it.

    `value` is the response as `law` takes it, where it is `seen`, and `name` is its text.
    `levels` are the labels of its categories, if it has any, and `columns` are those that its law
    reads, apart from any that only say where it is censored.
    """

    text: str
    density: Node
    count: int
    name: str
    law: Law
    value: Node
    seen: Array
    levels: tuple[str, ...]
    columns: frozenset[str]

    @property
    def predictive_law(self) -> Law:
        """Of each row, given the rows before it."""
        return (
            self.law.given_earlier(self.value) if isinstance(self.law, HiddenMarkov) else self.law
        )


def excused_gaps(names: Names, table: "Table", needed: Collection[str]) -> dict[str, Array]:
    """For each column, the rows in which an empty cell does no harm.

    A row that lacks one of several observations counts for the others, a hidden chain passes
    through a gap, and an empty `upper` is no limit. `needed` must be there in every row.
    """
    roles, nowhere = names.roles, np.zeros(len(table), dtype=bool)
    plain = [x for x in (*roles.observations, *roles.definitions.values()) if not _looks_across(x)]
    others = [x for one in names.statements if one not in plain for x in (one.left, one.right)]
    wanted = dict.fromkeys({*needed, *names.columns_behind(others)}, ~nowhere)
    lefts: set[str] = set()
    any_seen = nowhere
    for statement in roles.observations:
        name, given = arguments_of(names.source, statement.right)
        left = names.columns_behind([statement.left])
        seen = ~np.any([nowhere, *map(table.is_missing, left)], axis=0) | (name == "hidden_markov")
        for column in names.columns_behind(tree for key, tree in given.items() if key != "upper"):
            wanted[column] = wanted.get(column, nowhere) | seen
        lefts, any_seen = lefts | left, any_seen | seen
    for column in lefts:
        wanted[column] = wanted.get(column, nowhere) | ~any_seen
    used = names.columns_behind(x for one in roles.observations for x in (one.left, one.right))
    return {column: ~wanted.get(column, nowhere) for column in used}


def _looks_across(statement: Statement) -> bool:
    for node in (*walk(statement.left), *walk(statement.right)):
        match node:
            case ast.Slice() | ast.Subscript(slice=ast.Constant(value=int())):
                return True
            case ast.Call(func=ast.Name(id=name), args=[inner]) if name in _ACROSS_ROWS:
                if not isinstance(inner, ast.GeneratorExp):
                    return True
    return False


def response(scope: Scope, tree: ast.expr) -> Value:
    """What is observed: a formula in columns alone."""
    value = scope.value(tree)
    if not scope.names.columns_behind([tree]):
        scope.source.refuse("what is observed must be a column, or a formula in columns", tree)
    if is_dates(value):
        scope.source.refuse(DATES_AS_RESPONSE, tree)
    parts = [value] if isinstance(value, Node) else []
    parts += [getattr(value, name) for name in ("real", "imag", "codes") if hasattr(value, name)]
    if solutions_in(parts):
        scope.source.refuse("the response cannot depend on the solution of an equation", tree)
    if used := graph.input_names(parts):
        if used[0] not in scope.names.parameters:
            scope.source.refuse("the response cannot depend on a hidden state", tree)
        scope.source.refuse(f"the response cannot depend on the parameter '{used[0]}'", tree)
    return value


def observe(scope: Scope, statement: Statement) -> Observation:
    table, left = scope.data.table, statement.left
    law = read_law(scope, statement.right, scope.data.position < 1)
    if law.name == "dirichlet":
        scope.source.refuse("dirichlet is a prior for shares, not for a column", statement.right)
    with scope.at(left):
        value = response(scope, left)
        x, levels = (
            _positions(scope, value, law) if law.categories else (_coded(scope, value, law), ())
        )
        if not x.length:
            raise Misuse(f"this leaves none of the {len(table):,} row(s)")
    needed = [left]
    if scope.names.hidden:
        # Such a row cannot be left out, since the states take a step in it.
        given = arguments_of(scope.source, statement.right)[1]
        needed += [tree for key, tree in given.items() if key != "upper"]
    lacking = [table.is_missing(one) for one in scope.names.columns_behind(needed)]
    seen = ~np.any(lacking, axis=0) if x.length == len(table) else np.ones(x.length, dtype=bool)
    if not seen.all():
        x = graph.data(np.where(seen, constant(x), np.nan), ROWS)
    with scope.at(statement.right):
        _check_shapes(law, x)
        _check_support(scope, statement, law, x, seen)
        density = law.checked_log_density(x)
    if not seen.all() and law.name != "hidden_markov":
        density = where(graph.data(seen, ROWS), density, 0)
    density = graph.spread(density, x.length, x.axis)
    text, name = scope.source.of(statement.span), scope.source.of(left)
    columns = frozenset(scope.names.columns_behind([uncensored(scope.source, statement.right)]))
    return Observation(text, density, int(seen.sum()), name, law, x, seen, levels, columns)


def uncensored(source: SourceText, tree: ast.expr) -> ast.expr:
    """The distribution of the true value."""
    name, given = arguments_of(source, tree)
    return given["dist"] if name == "censored" else tree


def _check_shapes(law: Law, x: Node) -> None:
    for part in law.parts:
        if part.axis not in (None, ROWS) and part.axis and part.axis.name != COEFFICIENTS:
            raise Misuse(
                f"an argument has one value for each {part.axis.name}. For each row's own, write "
                f"NAME[{part.axis.name}]"
            )
        if part.length not in (1, x.length):
            raise Misuse(
                f"the distribution needs one value, or one for each of the {x.length:,} rows, and "
                f"an argument has {part.length:,}. Index a vector parameter, as in b[0]"
            )


def _check_support(scope: Scope, statement: Statement, law: Law, x: Node, seen: Array) -> None:
    table, observed = scope.data.table, constant(x)
    # A response such as y[1:] or diff(y) has lost its first rows.
    skipped = max(len(table) - x.length, 0)
    rules = [(graph.data(np.isfinite(observed), x.axis), "a finite number"), *law.requirements(x)]
    for holds, words in rules:
        if holds.is_constant and (fails := seen & (constant(holds) == 0)).any():
            row = int(fails.argmax())
            scope.source.refuse(
                f"{table.place(min(row + skipped, len(table) - 1))}: "
                f"{scope.source.of(statement.left)} is {observed[row]:g}, but a {law.name} "
                f"response must be {words}",
                statement.left,
            )
    for valid in graph.ordered([law.valid], lambda one: one.op == "and"):
        if (
            valid.is_constant
            and valid.op != "and"
            and (fails := seen & (constant(valid) == 0)).any()
        ):
            place = f"{table.place(int(fails.argmax()))}: " if valid.axis == ROWS else ""
            raise Misuse(f"{place}these arguments are impossible for {signature(law.name)}")


def _coded(scope: Scope, value: Value, law: Law) -> Node:
    table, column = scope.data.table, scope.data.name_of(value)
    if column and _is_of_events(law):
        seen, coded = ~table.is_missing(column), np.full(len(table), np.nan)
        rows = table.select([column], seen)
        coded[seen] = events(rows, column, None, scope.source.key)
        table.notes += rows.notes[len(table.notes) :]
        return graph.data(coded, ROWS)
    # The table names the first cell that is not a number.
    return (
        graph.data(table.numeric(column), ROWS)
        if column and isinstance(value, Text)
        else real(value)
    )


def _is_of_events(law: Law) -> bool:
    inner = [*getattr(law, "components", ()), *getattr(law, "emissions", ())]
    return all(one.name == "bernoulli" for one in inner or [law])


def _positions(scope: Scope, value: Value, law: Law) -> tuple[Node, tuple[str, ...]]:
    """Of each row's category among the levels, which are given, or else are the sorted values."""
    assert law.categories
    (count, given), table = law.categories, scope.data.table
    column = scope.data.name_of(value)
    node = value.codes if isinstance(value, Text) else real(value)
    codes, at = np.unique(constant(node), return_inverse=True)
    if isinstance(value, Text):
        labels = [str(value.levels[int(code)]) for code in codes]
    else:
        labels = ["" if np.isnan(code) else _spelled(code) for code in codes.tolist()]
    present = list(dict.fromkeys(filter(None, labels)))
    levels = tuple(map(_spelled, given or sorted_labels(present, not isinstance(value, Text))))
    if len(levels) != count:
        raise Misuse(
            f"this has {len(levels):,} different values ({first_few(levels)}), but the "
            f"arguments are for {count} categories. If some never occur, list all as levels=[...]"
        )
    known = {fold(x): k for k, x in enumerate(levels)} | {x: k for k, x in enumerate(levels)}
    found = np.array([known.get(x, known.get(fold(x), np.nan)) for x in labels], dtype=float)
    for position, label in enumerate(labels):
        if label and np.isnan(found[position]):
            place = table.place(int((at == position).argmax()))
            raise Misuse(f"{place}: {shown(label)} is not among `levels`.{nearest(label, levels)}")
    if given is None and isinstance(value, Text):
        message = (
            f"The categories of {shown(column or 'the response')} are in this order: "
            f"{first_few(levels, 20)}. For another, write levels=[...]."
        )
        table.notes.append(Notice("category_order", message))
    return graph.data(found[at], node.axis), levels


def _spelled(level: object) -> str:
    return number_label(level) if isinstance(level, float) else str(level)
