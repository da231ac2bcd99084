"""Rates that jump at some time, as in `where(day < 20, a, b)`.

A step could pass over a short pulse unawares, and would have no slope in the time of a jump. So a
piece ends at each jump, and whatever jumps keeps the value that it has in the piece's middle.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from smcrun.model import graph
from smcrun.model.differentiate import gradient
from smcrun.model.equations.timeline import Pieces
from smcrun.model.evaluate import Interpreter, constant, positions
from smcrun.model.graph import Node, apply, where
from smcrun.model.solutions import CLOCK, PIECES
from smcrun.model.values import Misuse
from smcrun.support.arrays import Array, Floats

_ORDERINGS = ("less", "less_equal")
_EQUALITIES = ("equal", "not_equal")
_CORNERS = ("minimum", "maximum", "abs")
JUMPS = (*_ORDERINGS, *_EQUALITIES, "floor", "ceil", "round", "sign", "floor_divide")
_MOST_JUMPS, _MOST_MOVING_JUMPS = 200_000, 12
# Where a piece is examined: just inside its ends, and between at no regular spacing.
_SHARES = np.r_[1e-9, np.sort(np.arange(1, 32) * (np.sqrt(5) - 1) / 2 % 1), 1 - 1e-9]
_HALVINGS = 52
_MOMENT = "(moment)"


@dataclass(frozen=True)
class OnPieces:
    """Rates for each piece, in CLOCK and the states' leaves. `span` is each piece's length."""

    pieces: Pieces
    rates: list[Node]
    span: Node


def _passed_on(node: Node) -> Sequence[Node]:
    """The operands through which time reaches a node. A total over the rows is of the column."""
    if node.op == "gather":
        return node.operands[1:]
    return node.operands if node.is_elementwise else ()


def depending(roots: Sequence[Node], sources: Collection[Node]) -> dict[Node, None]:
    """The nodes that vary with these, each after its operands."""
    found: dict[Node, None] = {}
    for node in graph.ordered(roots):
        if node in sources or any(one in found for one in _passed_on(node)):
            found[node] = None
    return found


def _with_plain_jumps(time: Node, node: Node) -> Node:
    """A remainder by way of rounding, and a corner at a known time by way of a comparison."""
    if node.op == "remainder":
        return node.operands[0] - node.operands[1] * apply("floor_divide", *node.operands)
    if node.op in _CORNERS and node.is_constant and node in depending([node], {time}):
        a, b = node.operands[0], -node.operands[0] if node.op == "abs" else node.operands[1]
        return where(a < b, a, b) if node.op == "minimum" else where(a < b, b, a)
    return node


def _check_indices(rates: Sequence[Node]) -> None:
    """One that is right at every row may not be between them, or before the first."""
    for node in graph.ordered(rates):
        if node.op == "gather" and node.operands[1].is_constant:
            source, at = node.operands[0], constant(node.operands[1])
            if (wrong := positions(at, source.length) != at).any():
                raise IndexError(f"index {at[wrong][0]:g} is below 0")


class Rates:
    """Formulas of the rows, in which the column `time` runs and `states` stand for leaves."""

    def __init__(self, rates: Sequence[Node], time: Node, states: Mapping[Node, Node]) -> None:
        self._rates, self._time = graph.rewritten(rates, partial(_with_plain_jumps, time)), time
        self._states = states
        self._varying = depending(self._rates, {time, *states})
        self._fixed: list[Node] = []
        self._moving: list[Node] = []
        of_states, smooth = depending(self._rates, states), {time}
        for node in self._varying:
            if node in of_states or smooth.isdisjoint(_passed_on(node)):
                continue
            if node.op in _EQUALITIES or node.op == "gather":
                raise Misuse(
                    "time runs on between the rows, so it equals a value for an instant only. "
                    "Compare it with < or >=, or round it down with floor"
                )
            if node.op in JUMPS and node.is_constant:
                self._fixed.append(node)
            elif node.op in _ORDERINGS and self._is_linear(node):
                self._moving.append(node)
            else:
                smooth.add(node)
        if len(self._moving) > _MOST_MOVING_JUMPS:
            raise Misuse(f"at most {_MOST_MOVING_JUMPS} times of change may depend on parameters")

    def _is_linear(self, comparison: Node) -> bool:
        """Whether the gap between its sides is a straight line in time, within a piece."""
        rows, moment = np.zeros(2, dtype=int), graph.given(_MOMENT, 2, PIECES)
        gap = self._gap(comparison, rows, moment, graph.data(np.zeros(2), PIECES))
        changing = depending([gap], {moment})
        is_smooth = all(x.op not in (*JUMPS, *_CORNERS) for x in changing)
        return is_smooth and _MOMENT not in graph.input_names(gradient(gap, [moment]))

    def _gap(self, comparison: Node, rows: Array, time: Node, middle: Node) -> Node:
        held = dict(zip(self._fixed, self._at(self._fixed, rows, middle), strict=True))
        left, right = self._at(comparison.operands, rows, time, held)
        return left - right

    def _at(
        self,
        roots: Sequence[Node],
        rows: Array,
        time: Node,
        held: Mapping[Node, Node] | None = None,
    ) -> list[Node]:
        """With the columns of these rows, at these times."""
        new, index = {self._time: time, **self._states, **(held or {})}, graph.data(rows, PIECES)

        def is_entered(node: Node) -> bool:
            return node in self._varying and node not in new

        def steady(node: Node) -> Node:
            return node if node.length == 1 else graph.taken(node, index)

        for node in filter(is_entered, graph.ordered(roots, is_entered)):
            operands = [new[x] if x in new else steady(x) for x in _passed_on(node)]
            if node.op == "gather":
                new[node] = graph.gather(node.operands[0], operands[0])
            else:
                new[node] = operands[0] if node.op == "spread" else apply(node.op, *operands)
        return [new[x] if x in new else steady(x) for x in roots]

    def _values(self, jump: Node, rows: Array) -> Interpreter:
        return Interpreter(self._at([jump], rows, graph.given(_MOMENT, len(rows), PIECES)))

    def _jumps_within(self, jump: Node, pieces: Pieces) -> tuple[Array, Floats]:
        """Some of the times at which it changes, by bisection, each with its piece."""
        times = pieces.start + _SHARES[:, None] * (pieces.end - pieces.start)
        inside = np.nextafter(pieces.start, pieces.end), np.nextafter(pieces.end, pieces.start)
        times = np.clip(times, inside[0], np.maximum(*inside))
        (values,) = self._values(jump, pieces.held)({_MOMENT: times})
        cells, found = np.nonzero(np.abs(np.diff(values, axis=0)) > 0)
        low, high = times[cells, found], times[cells + 1, found]
        value_at = self._values(jump, pieces.held[found])
        for _ in range(_HALVINGS if len(found) else 0):
            middle = (low + high) / 2
            is_before = value_at({_MOMENT: middle[None]})[0][0] == values[cells, found]
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        return found, high

    def on(self, pieces: Pieces) -> OnPieces:
        most = len(pieces) + _MOST_JUMPS
        for jump in self._fixed:
            while (found := self._jumps_within(jump, pieces))[0].size:
                if len(pieces := pieces.split(*found)) > most:
                    raise Misuse(f"the rates jump more than {_MOST_JUMPS:,} times")
        cuts = _Cuts(pieces, len(self._moving))
        rows, middle = cuts.pieces.held, (cuts.low + cuts.high) / 2
        start, span = cuts.between([self._crossing(one, rows, middle) for one in self._moving])
        held = dict(zip(self._fixed, self._at(self._fixed, rows, middle), strict=True))
        within = self._at(self._moving, rows, start + span / 2, held)
        held |= zip(self._moving, within, strict=True)
        rates = self._at(self._rates, rows, start + CLOCK * span, held)
        _check_indices(rates)
        return OnPieces(cuts.pieces, [span * one for one in rates], span)

    def _crossing(self, comparison: Node, rows: Array, middle: Node) -> Node:
        moment = graph.given(_MOMENT, len(rows), PIECES)
        gap = self._gap(comparison, rows, moment, middle)
        (slope,), (at_middle,) = gradient(gap, [moment]), graph.substituted([gap], {moment: middle})
        return middle - at_middle / slope


@dataclass(frozen=True)
class _Cuts:
    """Each of the `whole` pieces in `count` + 1 parts, for jumps whose times are yet unknown. A
    jump that falls elsewhere leaves a part with no length."""

    whole: Pieces
    count: int

    @cached_property
    def pieces(self) -> Pieces:
        parents = np.repeat(np.arange(len(self.whole)), self.count)
        return self.whole.split(parents, self.whole.end[parents])

    @cached_property
    def low(self) -> Node:
        return graph.data(np.repeat(self.whole.start, self.count + 1), PIECES)

    @cached_property
    def high(self) -> Node:
        return graph.data(np.repeat(self.whole.end, self.count + 1), PIECES)

    def between(self, times: Sequence[Node]) -> tuple[Node, Node]:
        """The start and the length of each part."""
        low, high = self.low, self.high
        ends = [where(x > low, where(x < high, x, high), low) for x in times]
        for last in range(1, len(ends)):
            for at in reversed(range(last)):
                a, b = ends[at : at + 2]
                ends[at : at + 2] = where(b < a, b, a), where(b < a, a, b)
        part = graph.data(np.tile(np.arange(self.count + 1), len(self.whole)), PIECES)
        start, end = low, high
        for at, time in enumerate(ends):
            start = where(graph.equal(part, at + 1), time, start)
            end = where(graph.equal(part, at), time, end)
        return start, end - start
