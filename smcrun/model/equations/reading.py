"""From the statements `x(0) = ...` and `x' = ...` to the solution at each row."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from smcrun.data.cells import shown
from smcrun.model import graph, values
from smcrun.model.differentiate import gradient
from smcrun.model.equations.arguments import separated
from smcrun.model.equations.jumps import JUMPS, Rates, depending
from smcrun.model.equations.timeline import (
    TIME,
    Pieces,
    pieces_of,
    require_kept,
    rows_that_drive,
    times_of,
    with_inputs_held,
)
from smcrun.model.expressions import is_row_wise
from smcrun.model.graph import ONE, ROWS, ZERO, Node
from smcrun.model.names import Names
from smcrun.model.scope import Scope
from smcrun.model.simplify import for_native
from smcrun.model.solutions import (
    CLOCK,
    PIECES,
    Component,
    Controls,
    System,
    leaf,
    solution,
    worst_status,
)
from smcrun.model.statements import Statement
from smcrun.model.values import Items, Misuse, Value
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError, Notice

if TYPE_CHECKING:
    from smcrun.data.table import Table

MAX_EQUATIONS = 100
# A first row this many times farther from the start than from the last row looks like a mistake.
_FAR = 5.0
# Below this tolerance, a method of higher order takes less time.
_PRECISE = 3e-7
_USUAL_NAMES_OF_TIME = ("t", "time")


@dataclass(frozen=True)
class Solving:
    """What a config says of the equations: the column of time, and how hard to try.

    `given` names the keys that the user set.
    """

    time: str | None = None
    tolerance: float = 1e-6
    max_steps: int = 10_000
    given: tuple[str, ...] = ()


@dataclass(frozen=True)
class Equations:
    """`states` has the solution at each row, and `status` the worst of all the series' solves.

    `pieces` lie between the rows. If the rates jump at a time that cannot be known beforehand, as
    where a state passes a threshold, the solution has no exact slopes. If it `looks_across`, a
    rate or a starting value uses the rows as a whole, as `mean(x)` does.
    """

    time: str
    states: dict[str, Node]
    status: Node
    pieces: Pieces
    has_slopes: bool
    looks_across: bool


class Inputs:
    """The columns that a model's equations read. `reserved` are never filled in."""

    def __init__(self, names: Names, time: str, series: str | None, reserved: set[str]) -> None:
        lines = names.roles.equations.values()
        self._keys = time, series
        self._in_rates, self._in_starts = (
            names.columns_behind([x.right for x in some if x], names.roles.equations) - {time}
            for some in ([one.rate for one in lines], [one.start for one in lines])
        )
        self._held = sorted((self._in_rates | self._in_starts) - reserved)

    def held(self, table: "Table") -> "Table":
        return with_inputs_held(table, self._held, *self._keys)

    def complete(self, table: "Table", excused: dict[str, Array], observed: set[str]) -> "Table":
        """As `Table.complete`, but a row that drives the equations needs nothing `observed`."""
        drives = rows_that_drive(table, self._in_rates, self._in_starts, *self._keys)
        spared = observed - self._in_rates - self._in_starts - set(self._keys)
        kept = table.complete(table.columns, excused | {x: excused[x] | drives for x in spared})
        require_kept(table, kept, drives)
        return kept


def time_column(names: Names, solving: Solving, table: "Table | None") -> str | None:
    """None, for a model that has no equations."""
    equations, refuse = names.roles.equations, names.source.refuse
    if not equations:
        for key in solving.given:
            hint = " A recursion goes down the rows, and needs no time." * (key == "time")
            message = "this is for differential equations, such as x' = -k*x, and there are none."
            raise InputError(message + hint, ("problem", key))
        return None
    first = names.roles.declared[next(iter(equations))].left
    if solving.time is None or table is None:
        refuse("an equation needs data with a column of times. Name it as problem.time", first)
    if len(equations) > MAX_EQUATIONS:
        refuse(f"a model may have {MAX_EQUATIONS} differential equations", first)
    if names.hidden:
        refuse("a model cannot have both differential equations and hidden states", first)
    for prior in names.roles.priors.values():
        if names.reached_from(prior.right) & equations.keys():
            refuse("a prior cannot depend on the solution of an equation", prior.right)
    column = table.resolve(solving.time, TIME)
    for name in names.implicit.keys() & _USUAL_NAMES_OF_TIME:
        cause = f"the running time goes by the name of its column, which is {shown(column)}"
        refuse(cause, names.implicit[name])
    return column


def stand_in(name: str, scope: Scope) -> Node:
    """What a state means until the equations have been read."""
    return graph.given(f"solution {name}", len(scope.data.table), ROWS)


def solved(scope: Scope, time: str, solving: Solving) -> Equations:
    """Also puts the solutions in place of their stand-ins, in all that the scope has defined."""
    equations = scope.names.roles.equations
    leaves = {stand_in(x, scope): leaf(Component(at)) for at, x in enumerate(equations)}
    starts = [_formula(scope, one.start, leaves, True) for one in equations.values()]
    rates = [_formula(scope, one.rate, leaves, False) for one in equations.values()]
    between_rows = _timeline(scope, time)
    with scope.at(next(iter(equations.values())).left):
        try:
            found = Rates(rates, values.real(scope.data[time]), leaves).on(between_rows)
        except IndexError as error:
            raise Misuse(f"between the rows, {error}") from None
        pieces, states = found.pieces, list(leaves.values())
        inner = depending(found.rates, {CLOCK, *states})
        if any(x.op == "gather" for x in inner):
            raise Misuse("in an equation, neither an index nor interp can depend on a state")
        system, arguments = separated(found.rates, states, pieces.begins)
        _require_native(system)
    system = replace(system, is_precise=solving.tolerance < _PRECISE)
    looks_across = not is_row_wise([*starts, *rates])
    spare, tolerance = graph.as_node(solving.max_steps), graph.as_node(solving.tolerance)
    controls = Controls(graph.data(pieces.begins, PIECES), found.span, tolerance, ONE, spare)
    first, rows = graph.data(pieces.first, PIECES), graph.data(pieces.of_row, ROWS)
    starts = [x if x.length == 1 else graph.taken(x, first) for x in starts]
    component = partial(solution, system, operands=[*controls, *starts, *arguments])
    at_rows = [graph.gather(component(one), rows) for one in system.states]
    meanings = dict(zip(leaves, at_rows, strict=True))
    scope.defined |= {name: _replaced(one, meanings) for name, one in scope.defined.items()}
    status = worst_status(component(system.states[0]))
    has_slopes = all(x.op not in JUMPS for x in inner)
    return Equations(
        time,
        dict(zip(equations, at_rows, strict=True)),
        status,
        between_rows,
        has_slopes,
        looks_across,
    )


def _formula(
    scope: Scope, line: Statement | None, states: dict[Node, Node], is_start: bool
) -> Node:
    assert line
    node = scope.number(line.right)
    with scope.at(line.right):
        if node.length != 1 and (node.axis, node.length) != (ROWS, len(scope.data.table)):
            raise Misuse(f"an equation takes one number at a time, and this has {node.length:,}")
        behind: set[Node] = set(states)
        for part in graph.ordered([node]):
            sources = behind.intersection(part.operands)
            if (sources or part in states) and is_start:
                raise Misuse(
                    "a starting value cannot use a state. Give the value a name of its own, and "
                    "use that in both places"
                )
            if sources and not part.is_elementwise and part.operands[0] in sources:
                raise Misuse(
                    "a rate uses the states at one moment, so it cannot list them, sum them over "
                    "the rows or look back at them"
                )
            behind.update([part] if sources else [])
    return node


def _timeline(scope: Scope, time: str) -> Pieces:
    data, start = scope.data, next(iter(scope.names.roles.equations.values()))
    table, origin = data.table, start.origin
    times = times_of(table, time)
    if table.kind(time) == "date":
        if origin:
            scope.source.refuse("with dates, write (0), which is each series' first", start.left)
        origins = data.first_dates(times)
    else:
        origins = np.full(len(table), origin)
    if (wrong := (times < origins) | np.isinf(times)).any():
        row = int(wrong.argmax())
        hint = f" To start earlier, write NAME({times.min():g}) = ..." * (
            table.kind(time) != "date"
        )
        cause = "not finite." if np.isinf(times[row]) else f"before the equations start.{hint}"
        raise InputError(
            f"{table.place(row)}: {shown(time)} is {table.text(time)[row]}, which is {cause}", TIME
        )
    # A new row may have no time, and then gets no prediction.
    times = np.where(np.isnan(times), origins, times)
    if table.kind(time) != "date" and times.min() - origin > _FAR * np.ptp(times) > 0:
        message = (
            f"The equations start at {shown(time)} = {origin:g}, long before the first row. To "
            f"start them there, write NAME({times.min():g}) = ... for each."
        )
        scope.doubts.append(Notice("distant_start", message))
    return pieces_of(times, data.starts, origins)


def _require_native(system: System) -> None:
    """A stiff step of the gradient needs the rates' second derivatives."""
    from smcrun.model.native.elementwise import has_form

    first = gradient(sum(system.rates, ZERO), [*system.variables, CLOCK])
    second = gradient(sum(first, ZERO), [*system.variables, CLOCK])
    parts = graph.ordered(for_native([*system.rates, *first, *second]), lambda x: x.has_input)
    if not all(has_form(x.op) for x in parts if x.has_input and x.is_elementwise):
        raise Misuse("the rates use a function whose slopes the solver lacks, such as voigt")


def _replaced(value: Value, meanings: dict[Node, Node]) -> Value:
    if isinstance(value, Items):
        return Items(tuple(_replaced(one, meanings) for one in value.items))
    if isinstance(value, values.Matrix):
        return values.Matrix(value.array, value.names, *graph.substituted([value.factor], meanings))
    if isinstance(value, values.Complex):
        return values.Complex(*graph.substituted([value.real, value.imag], meanings))
    return values.mapped(value, lambda node: graph.substituted([node], meanings)[0])
