"""Reads a model's text against its data, finds every fault that it can, and gives its graph."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from smcrun.model import graph
from smcrun.model.columns import Coding, Columns, with_series_together
from smcrun.model.equations.reading import Equations, Inputs, Solving, solved, stand_in, time_column
from smcrun.model.expressions import Expression, response_formula
from smcrun.model.graph import ROWS, Node
from smcrun.model.names import Names
from smcrun.model.observations import Observation, excused_gaps, observe
from smcrun.model.parameters import ParameterReader
from smcrun.model.roles import Roles
from smcrun.model.row_formulas import parts_by_row, require_finite
from smcrun.model.scope import Scope
from smcrun.model.statements import Statement, statements
from smcrun.model.states.gaps import require_known
from smcrun.model.states.reading import stated_system
from smcrun.model.states.system import StateSystem
from smcrun.model.syntax import Place, SourceText, walk
from smcrun.model.unknowns import Listed, Unknown
from smcrun.model.values import Complex, Items, Misuse, Value, real
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, Key, Notice, first_few, nearest

if TYPE_CHECKING:
    from smcrun.data.table import Table

MAX_PARAMETERS = 100_000
MAX_NODES = 200_000


@dataclass(frozen=True)
class Request:
    """A model's text, and what a config says beside it.

    `others` are formulas in columns alone, such as a response or weights, which must be known in
    every row. With `may_invent`, an unknown name is a parameter.
    """

    source: SourceText
    listed: Mapping[str, Listed]
    may_invent: bool = False
    others: Mapping[Key, str] = field(default_factory=dict)
    series: str | None = None
    solving: Solving = field(default_factory=Solving)


@dataclass
class Model:
    """`table` has the columns and rows in use. `result` is a last, bare formula, `additions` are
    the terms after `+=`, and `derived` the definitions that do not vary by row.

    With hidden states the likelihood is that of `system`, and the observations are given those.
    If it `reads_response`, a column that is observed also stands in a law or in the result.
    """

    request: Request
    table: "Table | None"
    coding: Coding
    parameters: dict[str, Unknown]
    observations: list[Observation]
    additions: list[Node]
    result: Value | None
    result_place: Place | None
    derived: dict[str, Node]
    others: dict[Key, Value]
    columns: list[str]
    notices: list[Notice]
    statements: list[Statement]
    system: StateSystem | None = None
    equations: Equations | None = None
    reads_response: bool = False

    @property
    def roots(self) -> list[Node]:
        """All that the objective is made of."""
        result = [] if self.result is None else self.parts(self.result)
        result += self.system.meanings.values() if self.system else []
        return [*result, *self.additions, *(one.density for one in self.observations)]

    def parts(self, value: Value) -> list[Node]:
        """Of the last formula or of a response: a real node, or the two of a complex number."""
        try:
            return [value.real, value.imag] if isinstance(value, Complex) else [real(value)]
        except Misuse as error:
            self.request.source.refuse(error, self.result_place)

    def formula(self, may_be_complex: bool) -> list[Node]:
        """The parts of the last formula, in a model that is no likelihood."""
        source = self.request.source
        if self.observations or self.additions:
            source.refuse("only a problem of kind 'model' has observations or a log-likelihood")
        if self.system:
            source.refuse("only a problem of kind 'model' has hidden states")
        if self.result is None:
            source.refuse("this must end in a formula with no name before it, such as a + b*x")
        if len(parts := self.parts(self.result)) > 1 and not may_be_complex:
            source.refuse(
                "this is complex, and needs to be real: take real(z), imag(z), abs(z) or angle(z)",
                self.result_place,
            )
        return parts

    def finite(self, key: Key, may_be_complex: bool = False) -> list[Floats]:
        """The parts of one of `others`, each with a finite number for each row."""
        value, text, table = self.others[key], self.request.others[key], self.table
        assert table is not None
        parts = parts_by_row(value, text, table, key, may_be_complex)
        return list(require_finite(parts, text, table, key))


def checked(request: Request, table: "Table | None") -> Model:
    return Checker(request, table).model()


class Checker:
    """Once `model` has run, `scope` has the meaning of every name."""

    def __init__(self, request: Request, table: "Table | None") -> None:
        self.request, self.source = request, request.source
        available = [] if table is None else table.columns
        find = (lambda name: None) if table is None else table.find
        lines = statements(self.source, find)
        self.roles = roles = Roles(self.source, lines, request.listed, available, find)
        self.others = {
            key: response_formula(text, _required(table, key), request.listed, key)
            for key, text in request.others.items()
        }
        key = ("problem", "series")
        self.series = request.series and _required(table, key).resolve(request.series, key)
        self._beside = {
            x for one in self.others.values() for x in one.columns_used((), available).values()
        }
        self._beside.update([self.series] if self.series else [])
        groups = {name: self._by(name, one, table) for name, one in request.listed.items()}
        self.names = Names(roles, groups, available, self._beside, request.may_invent)
        if roles.priors and not (roles.observations or roles.additions or roles.result):
            self._refuse_unobserved()
        self.used = self.names.columns_behind(
            [one.right for one in lines] + [one.left for one in roles.observations]
        )
        self.used.update(roles.groups.values(), *self.names.indexed.values())
        self.time = time_column(self.names, request.solving, table)
        self.used.update([self.time] if self.time else [])
        has_steps = bool(roles.recursions) or "hidden_markov" in self.source.text
        if self.series and not (has_steps or self.time):
            raise InputError("the model has no recursion, chain or equation to start afresh.", key)
        self.table = None if table is None else self._rows(table)
        self._has_lost_steps = has_steps and len(self.table or ()) < len(table or ())
        self.coding = Coding()
        data = partial(Columns, coding=self.coding, series=self.series, key=self.source.key)
        self.scope = Scope(self.names, None if self.table is None else data(self.table))

    def _refuse_unobserved(self) -> None:
        priors = self.roles.priors
        used = {x for one in self.names.statements for x, _, _ in self.names.references(one.right)}
        name = next((one for one in priors if one not in used), next(iter(priors)))
        hint = nearest(name, self.names.available)
        self.source.refuse(
            f"the model observes nothing, since '{name}' is no column.{hint}", priors[name].left
        )

    def _by(self, name: str, listed: Listed, table: "Table | None") -> str | None:
        key = ("parameters", name, "by")
        column = listed.by and _required(table, key).resolve(listed.by, key)
        if column and self.roles.groups.get(name, column) != column:
            raise InputError(f"the model gives {name} by {self.roles.groups[name]}.", key)
        return column

    def _rows(self, table: "Table") -> "Table":
        trees = [x for one in self.names.statements for x in (one.left, one.right)]
        texts = {x.value for tree in trees for x in walk(tree) if isinstance(x, ast.Constant)}
        texts.update(*(one.texts for one in self.others.values()))
        table.prefer({one for one in texts if isinstance(one, str)})
        if not (wanted := self.used | self._beside):
            raise InputError(f"nothing here uses a column of {table.source}.", ("data",))
        needed = {*self._beside, *self.roles.groups.values()}
        if self.names.hidden:
            table = table.select([one for one in table.columns if one in wanted])
            require_known(self.names, table, needed)
        elif self.time:
            table = self._timed_rows(
                table.select([x for x in table.columns if x in wanted]), needed
            )
        else:
            excused = excused_gaps(self.names, table, needed)
            table = table.complete([one for one in table.columns if one in wanted], excused)
        return with_series_together(table, self.series) if self.series else table

    def _timed_rows(self, table: "Table", needed: set[str]) -> "Table":
        assert self.time
        observed = self.names.columns_behind(one.left for one in self.roles.observations)
        inputs = Inputs(self.names, self.time, self.series, self._beside | observed)
        table = inputs.held(table)
        excused = excused_gaps(self.names, table, {*needed, self.time})
        return inputs.complete(table, excused, observed - needed)

    def define(self, scope: Scope, members: list[str]) -> None:
        """One step of `Names.in_order` that is no parameter."""
        if self.roles.recursions.keys() & members:
            scope.define_together(members)
        elif members[0] in self.roles.equations:
            scope.defined[members[0]] = stand_in(members[0], scope)
        else:
            scope.define(members[0])

    def model(self) -> Model:
        roles, scope = self.roles, self.scope
        reader = ParameterReader(scope, self.request.listed)
        found = {x: reader.read(x) for x in self.names.parameters if x not in roles.priors}
        for members in self.names.in_order():
            if members[0] in roles.priors and not roles.recursions.keys() & members:
                found[members[0]] = reader.read(members[0])
            else:
                self.define(scope, members)
        if sum(one.size or 1 for one in found.values()) > MAX_PARAMETERS:
            self.source.refuse(f"a model may have {MAX_PARAMETERS:,} parameter values")
        equations = solved(scope, self.time, self.request.solving) if self.time else None
        observations = [observe(scope, one) for one in roles.observations]
        model = Model(
            self.request,
            self.table,
            self.coding,
            {name: found[name] for name in self.names.parameters},
            observations,
            [scope.number(one.right) for one in roles.additions],
            scope.value(roles.result.right) if roles.result else None,
            roles.result.span if roles.result else None,
            self._derived(),
            {key: self._other(one) for key, one in self.others.items()},
            [one for one in self.names.available if one in self.used],
            self._notices(),
            self.names.statements,
            equations=equations,
            reads_response=self._reads_response(observations),
        )
        if self.names.hidden:
            model.system = stated_system(scope, observations, model.additions, model.parameters)
        if len(graph.ordered(model.roots)) > MAX_NODES:
            self.source.refuse(f"a model may have {MAX_NODES:,} operations; use vectors for fewer")
        return model

    def _reads_response(self, observations: list[Observation]) -> bool:
        behind, result = self.names.columns_behind, self.roles.result
        read = behind([result.right] if result else []).union(*(x.columns for x in observations))
        observed = self._beside if result else behind(x.left for x in self.roles.observations)
        return bool(read & observed - {self.series})

    def _other(self, formula: Expression) -> Value:
        assert self.table
        used = formula.columns_used((), self.table.columns)
        return formula.read({name: self.scope.data[column] for name, column in used.items()})

    def _derived(self) -> dict[str, Node]:
        found = {}
        for name in self.roles.definitions:
            value = self.scope.defined[name]
            entries = value.items if isinstance(value, Items) else [value]
            if name[0] != "_" and all(isinstance(x, Node) and x.axis != ROWS for x in entries):
                found[name] = real(value)
        return found

    def _notices(self) -> list[Notice]:
        notices = list({one.message: one for one in self.scope.doubts}.values())
        if self._has_lost_steps:
            message = (
                "The model steps from row to row, and takes the rows on either side of one that "
                "was left out as neighbours. If that is wrong, fill the empty cells."
            )
            notices.append(Notice("rows_dropped", message))
        if self.names.implicit:
            message = (
                f"These names are not columns, so they are parameters: "
                f"{first_few(self.names.implicit, 30)}."
            )
            notices.append(Notice("implicit_parameters", message))
        return notices


def _required(table: "Table | None", key: Key) -> "Table":
    if table is None:
        raise InputError("this needs data. Add data: FILE or pass --data FILE.", key)
    return table
