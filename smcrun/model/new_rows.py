"""A fitted model at new rows, which may bring new groups or go on from the end of a series."""

import ast
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from smcrun.data import store
from smcrun.data.cells import distinct, shown
from smcrun.data.table import Table
from smcrun.model import graph
from smcrun.model.check import Checker, Model
from smcrun.model.columns import Columns, labels_of, with_series_together
from smcrun.model.distributions.law import Law
from smcrun.model.equations.reading import Inputs, solved
from smcrun.model.expressions import is_row_wise
from smcrun.model.graph import ROWS, Axis, Node
from smcrun.model.laws import read_law
from smcrun.model.names import patterns_of
from smcrun.model.observations import observe, uncensored
from smcrun.model.parameters import ParameterReader
from smcrun.model.scope import Scope
from smcrun.model.syntax import name_of, walk
from smcrun.model.values import Text, Value
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError, Notice, first_few, nearest

_SUMMARIES = ("sum", "prod", "mean", "all", "any", "min", "max", "len", "interp")
# Fewer rows may equal the first of a series by chance.
_FEWEST_REPEATED = 10


@dataclass(frozen=True)
class NewEffects:
    """The elements of the parameter `name` for new labels: the input `leaf`, and their law."""

    name: str
    leaf: Node
    law: Law


@dataclass(frozen=True)
class Forecast:
    """A column that later rows look back at, as the input `leaf`. `known` is NaN at the `gaps`,
    which are drawn from the law of observation number `response`."""

    leaf: Node
    known: Array
    gaps: Array
    response: int


class NewRows:
    """`laws` has the law of each observation, and `result` a curve's formula, over the rows of
    `table`. Each new row's place there is in `positions`, which is -1 if it lacks what it needs.

    Only the parameters in `drawn` may gain elements. Each comes with the law that the config gives
    it, unless a statement does. What was done is added to the notes of the `new` table.
    """

    def __init__(self, model: Model, new: Table, drawn: Mapping[str, Law | None]) -> None:
        assert model.table is not None
        self._checker = checker = Checker(model.request, model.table)
        self._model, self._new, self._drawn = checker.model(), new, drawn
        self._names, self._roles = checker.names, checker.roles
        self._responses = self._names.columns_behind(x.left for x in self._roles.observations)
        self.is_serial = is_serial(self._model)
        self.effects: list[NewEffects] = []
        self.forecasts: list[Forecast] = []
        self.laws: list[Law] = []
        self.result: Value | None = None
        self._unseen = {key: self._unseen_labels(key) for key in self._model.coding.axes}
        self._reached, self._columns = self._needs()
        self.table, self._is_new = self._rows()
        lines = self.table.lines[self._is_new].tolist()
        places = dict(zip(lines, np.flatnonzero(self._is_new).tolist(), strict=True))
        self.positions = np.array([places.get(line, -1) for line in new.lines.tolist()], dtype=int)
        if places:
            self._read()

    def _labels(self, name: str) -> Table:
        """One column of the new rows, as labels. A new group's may be a word among numbers."""
        fitted = self._checker.scope.data.table.select([name])
        with suppress(InputError):
            return store.like(fitted, self._new)
        return store.like(store.with_labels(fitted, [name]), self._new)

    def _unseen_labels(self, columns: tuple[str, ...]) -> tuple[str, ...]:
        known = {"", *self._model.coding.axes[columns].labels}
        given = (self._labels(name) for name in columns if self._new.find(name))
        labels = (label for table in given for label in distinct(table.text(table.columns[0])))
        return tuple(dict.fromkeys(label for label in labels if label not in known))

    def _groups_of(self, name: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._names.indexed.get(name, ())))

    def _needs(self) -> tuple[set[str], list[str]]:
        """The names that must be read again, and the columns that they take from the new rows."""
        names, roles, fitted = self._names, self._roles, self._checker.scope
        pending = [(uncensored(names.source, one.right), False) for one in roles.observations]
        pending += [(roles.result.right, False)] if roles.result else []
        pending += [(x.right, False) for name in roles.equations for x in names.lines_of(name)]
        reached, columns = set(roles.equations), {self._checker.series, self._checker.time}
        while pending:
            tree, recurs = pending.pop()
            kept = (x for x in walk(tree) if not (recurs and isinstance(x, ast.Subscript)))
            settled = {part for x in kept if _as_fitted(fitted, x) is not None for part in walk(x)}
            patterns = (patterns_of(x) for x in walk(tree) if x not in settled)
            columns.update(column for one in patterns if one for column in names.matching(one))
            for name, place, _ in names.references(tree):
                columns.add(None if place in settled else names.columns.get(name))
                if place in settled or name in reached or name not in fitted.defined:
                    continue
                is_parameter = name in names.parameters
                if is_parameter and not self._unseen.get(self._groups_of(name)):
                    continue
                if not _is_one_number(fitted.defined[name]):
                    reached.add(name)
                    columns.add(roles.groups.get(name))
                    pending += [(x.right, name in roles.recursions) for x in names.lines_of(name)]
        if any(one.law.name == "hidden_markov" for one in self._model.observations):
            columns.update(self._model.columns)
        return reached, [one for one in fitted.data.table.columns if one in columns]

    def _rows(self) -> tuple[Table, Array]:
        """The table to work on, and which of its rows are new."""
        new, checker = self._new, self._checker
        optional = self._responses if self.is_serial else set()
        grouping = {name for key in self._unseen for name in key if new.find(name)}
        worded = [x for x in self._columns if x in grouping and self._labels(x).kind(x) == "text"]
        old = store.with_labels(checker.scope.data.table.select(self._columns), worded)
        table = store.like(old, new, optional)
        new.notes += [one for one in table.notes if one not in new.notes]
        self._note_strange_labels(old, table, grouping)
        if checker.time:
            table = Inputs(self._names, checker.time, checker.series, self._responses).held(table)
        gaps = [table.is_missing(name) for name in self._columns if name not in optional]
        table = table.select(table.columns, ~np.any([np.zeros(len(table)), *gaps], axis=0))
        if self.is_serial and not self._repeats(old, table):
            message = "The model looks back at earlier rows, so these rows follow the fitted ones."
            new.notes.append(Notice("rows_follow", message))
            old.lines = np.full(len(old), -1)
            table = store.append(old, table)
        table = with_series_together(table, checker.series) if checker.series else table
        return table, table.lines >= 0

    def _repeats(self, old: Table, new: Table) -> bool:
        """Whether each series among the new rows starts from its own fitted start."""
        series = self._checker.series
        was, now = (x.text(series) if series else np.zeros(len(x)) for x in (old, new))
        before, after = store.row_digests(old), store.row_digests(new)
        pairs = ((before[was == label], after[now == label]) for label in np.unique(now))
        return bool(old.columns) and all(
            np.array_equal(a[: len(b)], b[: len(a)]) and len(b) >= min(len(a), _FEWEST_REPEATED)
            for a, b in pairs
        )

    def _note_strange_labels(self, old: Table, new: Table, grouping: set[str]) -> None:
        for name in set(old.columns) - grouping - {self._checker.series}:
            if old.kind(name) != "text":
                continue
            known = {"", *distinct(old.text(name))}
            if strange := [shown(one) for one in distinct(new.text(name)) if one not in known]:
                message = (
                    f"No fitted row had {first_few(strange, 5)} in {shown(name)}. Such a label "
                    "equals none of those that the run saw."
                )
                self._new.notes.append(Notice("unseen_level", message))

    def _read(self) -> None:
        checker, roles, coding = self._checker, self._roles, self._model.coding
        axes = {key: Axis(x.name, x.labels + self._unseen[key]) for key, x in coding.axes.items()}
        data = _NewColumns(
            self.table, replace(coding, axes=axes), checker.series, checker.source.key
        )
        self.starts = data.starts
        self._leave_gaps_open(data)
        scope = _NewScope(checker.scope, data)
        for name in self._names.parameters:
            if name in self._reached and name not in roles.priors:
                self._extend(scope, name)
        for members in self._names.in_order():
            if not self._reached.intersection(members):
                continue
            if members[0] in roles.priors and not members[1:]:
                self._extend(scope, members[0])
            else:
                checker.define(scope, members)
        if checker.time:
            solved(scope, checker.time, checker.request.solving)
        for statement, fitted in zip(roles.observations, self._model.observations, strict=True):
            if fitted.law.name == "hidden_markov":
                self.laws.append(observe(scope, statement).predictive_law)
            else:
                self.laws.append(read_law(scope, uncensored(scope.source, statement.right)))
        self.result = scope.value(roles.result.right) if roles.result else None

    def _leave_gaps_open(self, data: "_NewColumns") -> None:
        """A response that is still to come is simulated. If it cannot be, no later row is known."""
        pairs = zip(self._roles.observations, self._model.observations, strict=True)
        for at, (statement, fitted) in enumerate(pairs if self.is_serial else ()):
            left = statement.left
            whole = left.value if isinstance(left, ast.Subscript) else left
            for name in self._names.columns_behind([left]).intersection(self._columns):
                gaps = self.table.is_missing(name) & self._is_new
                if fitted.law.name == "hidden_markov" or not gaps.any():
                    continue
                is_plain = self._names.columns.get(name_of(whole) or "") == name
                if is_plain and self.table.kind(name) == "number" and not fitted.levels:
                    leaf = data.opened[name] = graph.given(f"column {name}", len(gaps), ROWS)
                    self.forecasts.append(Forecast(leaf, self.table.numeric(name), gaps, at))
                    continue
                earlier: Array = np.cumsum(gaps) - gaps
                self.positions[(earlier > earlier[data.starts])[self.positions]] = -1

    def _extend(self, scope: Scope, name: str) -> None:
        """Gives a parameter an element for each new label."""
        key, fitted = self._groups_of(name), self._checker.scope.defined[name]
        axis, unseen = scope.data.axis(key), self._unseen[key]
        count = len(axis.labels) - len(unseen)
        if name not in self._drawn or not isinstance(fitted, Node):
            raise self._no_such_label(name, key, axis.labels[:count])
        added = graph.data(np.arange(count, len(axis.labels)), Axis(axis.name, unseen))
        if (law := self._drawn[name]) is None:
            adjusted = partial(ParameterReader(scope, {}).for_prior, name, axis)
            law = read_law(scope, self._roles.priors[name].right, adjusted=adjusted)
        law = law.with_arguments(lambda x: x if x.length == 1 else graph.taken(x, added))
        leaf = graph.given(f"new {name}", len(unseen))
        self.effects.append(NewEffects(name, leaf, law))
        every = graph.data(np.arange(len(axis.labels)), axis)
        scope.defined[name] = graph.gather(graph.join([fitted, leaf]), every)
        message = (
            f"The run has not seen {axis.name} {first_few(map(shown, unseen), 5)}, so those rows "
            "are predicted as for a new group, with wider intervals."
        )
        if (notice := Notice("unseen_level", message)) not in self._new.notes:
            self._new.notes.append(notice)

    def _no_such_label(self, name: str, key: tuple[str, ...], known: Sequence[str]) -> InputError:
        label = self._unseen[key][0]
        tables = [self._labels(column) for column in key if self._new.find(column)]
        table = next(one for one in tables if label in distinct(one.text(one.columns[0])))
        place = table.place(int(np.argmax(table.text(table.columns[0]) == label)))
        return InputError(
            f"{place}: {shown(table.columns[0])} is {shown(label)}, which is not among the fitted "
            f"labels of {shown(key[0])}.{nearest(label, known)} A new group can be predicted only "
            f"if the model draws {name} from a distribution, as in {name}[{key[0]}] ~ normal(m, s)."
        )


def is_serial(model: Model) -> bool:
    """Whether a row's prediction depends on the rows before it."""
    roots = [part for one in model.observations for part in one.law.parts]
    roots += [] if model.result is None else model.parts(model.result)
    return any(one.law.name == "hidden_markov" for one in model.observations) or any(
        x.axis == ROWS
        and (x.op in ("scan", "lag", "cumsum") or (x.op == "gather" and x.operands[0].axis == ROWS))
        for x in graph.ordered(roots, lambda x: not _is_one_number(x))
    )


def has_independent_rows(model: Model) -> bool:
    """False where a row's likelihood may depend on what was observed in other rows."""
    has_chain = any(one.law.name == "hidden_markov" for one in model.observations)
    if has_chain or model.system or (model.reads_response and is_serial(model)):
        return False
    # Nothing says which column an added term is about.
    return is_row_wise([one for one in model.additions if one.axis == ROWS])


def _is_one_number(value: Value) -> bool:
    return isinstance(value, Node) and value.length == 1 and value.axis is None


def _as_fitted(fitted: Scope, tree: ast.AST) -> Value | None:
    """A summary such as mean(x) or x[0] keeps the value that it had in the fit."""
    match tree:
        case ast.Call(func=ast.Name(id=name)) if name in _SUMMARIES:
            pass
        case ast.Subscript(slice=ast.Constant() | ast.UnaryOp()):
            pass
        case _:
            return None
    with suppress(InputError):
        return value if _is_one_number(value := fitted.value(tree)) else None
    return None


class _NewScope(Scope):
    def __init__(self, fitted: Scope, data: Columns) -> None:
        super().__init__(fitted.names, data)
        self._fitted = fitted
        self.defined |= fitted.defined

    def value(self, tree: ast.expr) -> Value:
        is_own_series = self._rows is not None and isinstance(tree, ast.Subscript)
        found = None
        if not is_own_series and all(map(_is_one_number, self.counters.values())):
            self._fitted.counters = self.counters
            with self._fitted.within(self._rows):
                found = _as_fitted(self._fitted, tree)
        return super().value(tree) if found is None else found


class _NewColumns(Columns):
    """`opened` are the columns that are inputs."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.opened: dict[str, Node] = {}

    def __getitem__(self, name: str) -> Node | Text:
        return self.opened[name] if name in self.opened else super().__getitem__(name)

    def by_group(self, node: Node, name: str, axis: Axis) -> Node:
        """NaN for a label that none of these rows has."""
        if node.axis != ROWS:
            return node
        present = labels_of(self.table, [name])
        places = {label: at for at, label in enumerate(present.labels)}
        each = graph.join([super().by_group(node, name, present), graph.as_node(np.nan)])
        return graph.gather(
            each, graph.data([places.get(x, len(places)) for x in axis.labels], axis)
        )
