"""Reverse-mode differentiation, from graph to graph (Griewank and Walther 2008).

A derivative is a graph like any other, so it can be differentiated again.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, and_

import numpy as np

from smcrun.model import graph
from smcrun.model.graph import ONE, ZERO, Node, equal, ordered, reduced, spread, where
from smcrun.model.operations import OPERATIONS
from smcrun.model.solutions import CONTROL_COUNT, STATUS, Component, beside


@dataclass(frozen=True)
class _Adjoint:
    """`factor * elements` where all `conditions` hold, and zero elsewhere.

    The conditions stay apart until the last moment, since the branch that `where` did not take
    may have a NaN slope. The factor has one element, so it can stay outside loops over rows.
    """

    factor: Node = ONE
    elements: Node = ONE
    conditions: tuple[Node, ...] = ()

    def times(self, slope: Node) -> "_Adjoint":
        factor, elements = _factors(slope)
        return replace(self, factor=self.factor * factor, elements=self.elements * elements)

    def only_if(self, condition: Node) -> "_Adjoint":
        return replace(self, conditions=tuple(dict.fromkeys((*self.conditions, condition))))

    def resolved(self, kept: Sequence[Node] = ()) -> Node:
        """As one node, under all its conditions but those `kept`."""
        left = [one for one in self.conditions if one not in kept]
        value = self.factor * self.elements
        return where(reduce(and_, left), value, 0) if left else value

    def across(self, like: Node) -> tuple["_Adjoint", Node]:
        """What can stay outside a sum over the elements of `like`, and what cannot."""
        outside = tuple(one for one in self.conditions if one.length == 1)
        inside = replace(self, factor=ONE).resolved(outside)
        return _Adjoint(self.factor, ONE, outside), spread(inside, like.length, like.axis)


def _factors(node: Node) -> tuple[Node, Node]:
    """As a product of one number and a vector."""
    factor = ONE
    while node.length != 1:
        short = [one for one in node.operands if one.length == 1]
        if node.op == "negative":
            factor, node = -factor, node.operands[0]
        elif node.op == "spread":
            node = node.operands[0]
        elif node.op == "multiply" and short:
            factor, node = factor * short[0], next(x for x in node.operands if x.length != 1)
        else:
            return factor, node
    return factor * node, ONE


def _merged(parts: Sequence[_Adjoint]) -> _Adjoint:
    if len(parts) == 1:
        return parts[0]
    shared = tuple(c for c in parts[0].conditions if all(c in one.conditions for one in parts))
    factor = parts[0].factor if all(one.factor is parts[0].factor for one in parts) else ONE
    terms = [replace(one, factor=ONE) if one.factor is factor else one for one in parts]
    total = reduce(add, [one.resolved(shared) for one in terms])
    return _Adjoint(factor, ONE, shared).times(total)


class _Sweep:
    """Carries adjoints from results back to the nodes in `sources`."""

    def __init__(self, roots: Sequence[Node], sources: Sequence[Node]) -> None:
        self.sources = set(sources)
        self.order = ordered(roots, lambda x: not x.is_constant and x not in self.sources)
        self.active = set(self.sources)
        for node in self.order:
            if not self.active.isdisjoint(node.operands) and not _is_flat(node):
                self.active.add(node)
        self.parts: defaultdict[Node, list[_Adjoint]] = defaultdict(list)
        self.gathered: defaultdict[Node, list[tuple[_Adjoint, Node, Node]]] = defaultdict(list)
        self.states: defaultdict[Node, dict[int, _Adjoint]] = defaultdict(dict)

    def run(self, seeds: Sequence[tuple[Node, _Adjoint]]) -> dict[Node, _Adjoint]:
        for node, seed in seeds:
            self._send(node, seed)
        found = {}
        for node in reversed(self.order):
            if node in self.states:
                self._through_scan(node, self.states.pop(node))
            elif parts := self.parts.pop(node, []) + self._scattered(node):
                if node in self.sources:
                    found[node] = _merged(parts)
                else:
                    self._through(node, _merged(parts))
        return found

    def _send(self, node: Node, adjoint: _Adjoint, user: Node | None = None) -> None:
        """An operand that was spread over its user's elements gets the sum over them."""
        if node not in self.active:
            return
        if user is not None and node.length == 1 != user.length:
            outside, inside = adjoint.across(user)
            adjoint = outside.times(reduced("sum", inside))
        self.parts[node].append(adjoint)

    def _scattered(self, node: Node) -> list[_Adjoint]:
        """All that was gathered from the node under the same factor goes back in one scatter."""
        alike: defaultdict[_Adjoint, list[Node]] = defaultdict(list)
        for outside, values, index in self.gathered.pop(node, []):
            if index.length == 1:
                outside, values = _Adjoint(), outside.times(values).resolved()
            alike[outside] += [values, index]
        return [
            outside.times(graph.make("scatter", pairs, None, node.length, node.axis))
            for outside, pairs in alike.items()
        ]

    def _through(self, node: Node, adjoint: _Adjoint) -> None:
        first = node.operands[0]
        match node.op:
            case "where":
                self._send(node.operands[1], adjoint.only_if(first), node)
                self._send(node.operands[2], adjoint.only_if(~first), node)
            case "minimum" | "maximum":
                self._send(first, adjoint.only_if(equal(node, first)), node)
                self._send(node.operands[1], adjoint.only_if(~equal(node, first)), node)
            case "spread":
                self._send(first, adjoint, node)
            case "sum" | "prod" | "min" | "max":
                self._send(first, _through_reduction(node, _Adjoint(*_scalar(adjoint))))
            case "state":
                self.states[first][node.attribute] = adjoint
            case "solution":
                self._through_solution(node, adjoint)
            case _ if node.is_elementwise:
                slopes = OPERATIONS[node.op].slopes
                assert slopes
                for operand, slope in zip(node.operands, slopes(node, *node.operands), strict=True):
                    self._send(operand, adjoint.times(graph.as_node(slope)), node)
            case _:
                self._through_linear(node, *adjoint.across(node))

    def _through_linear(self, node: Node, outside: _Adjoint, inside: Node) -> None:
        """A linear map's adjoint is its transpose."""
        first = node.operands[0]
        match node.op:
            case "gather" if first in self.active:
                self.gathered[first].append((outside, inside, node.operands[1]))
            case "scatter":
                for values, index in zip(node.operands[::2], node.operands[1::2], strict=True):
                    self._send(values, outside.times(graph.gather(inside, index)))
            case "join":
                ends = np.cumsum([one.length for one in node.operands])
                for part, end in zip(node.operands, ends, strict=True):
                    index = graph.data(np.arange(end - part.length, end))
                    self._send(part, outside.times(graph.gather(inside, index)))
            case "lag":
                self._send(first, outside.times(graph.lag(inside, -node.attribute)))
            case "cumsum":
                back = graph.make("cumsum", [inside], not node.attribute, node.length, node.axis)
                self._send(first, outside.times(back))
            case "product" | "transposed_product":
                other = "product" if node.op != "product" else "transposed_product"
                operands = [inside, node.operands[1]]
                back = graph.make(other, operands, node.attribute, first.length, first.axis)
                self._send(first, outside.times(back))

    def _through_solution(self, node: Node, adjoint: _Adjoint) -> None:
        """Its slopes are further components of the same solve (forward sensitivities)."""
        (system, component), operands = node.attribute, node.operands[CONTROL_COUNT:]
        first = system.size if system.is_chained else 0
        sources = [(component, adjoint)]
        if system.is_chained:
            outside, inside = adjoint.across(node)
            ends, starts = _chained(node, inside)
            sources += zip(system.states, map(outside.times, ends), strict=True)
            for operand, start in zip(operands, starts, strict=False):
                self._send(operand, outside.times(start), node)
        for variable, operand in list(enumerate(operands))[first:]:
            for source, weight in sources:
                if not system.is_zero(slope := source.slope(variable)):
                    self._send(operand, weight.times(beside(node, slope)), node)

    def _through_scan(self, node: Node, direct: Mapping[int, _Adjoint]) -> None:
        """The states' adjoints follow a recursion of their own, in the other direction."""
        length, axis, direction = node.length, node.axis, -1 if node.attribute else 1
        body = ordered(node.operands, lambda x: x.is_open)
        # Stand-ins keep this sweep within one step: each is an input that is put back afterwards.
        outer = [x for x in body if x.op == "carried" or (not x.is_open and x in self.active)]
        stand_ins = {x: graph.given(f"{id(node)} {at}", x.length) for at, x in enumerate(outer)}
        steps = _substituted(node.operands, stand_ins, lambda x: x.is_open)
        meanings = {stand_in: x for x, stand_in in stand_ins.items()}
        carries = [x for x in outer if x.op == "carried"]
        for x in carries:
            state = graph.make("state", [node], x.attribute[0], length, axis)
            meanings[stand_ins[x]] = graph.lag(state, direction * x.attribute[1])

        def one_step(seeds: Sequence[Node], wanted: Sequence[Node]) -> list[_Adjoint | None]:
            names = [graph.given(f"{id(node)} seed {at}", length) for at in range(len(seeds))]
            sweep = _Sweep(steps, [stand_ins[x] for x in wanted])
            found = sweep.run([(x, _Adjoint(ONE, y)) for x, y in zip(steps, names, strict=True)])
            known = meanings | dict(zip(names, seeds, strict=True))
            return _put_back([found.get(stand_ins[x]) for x in wanted], known)

        # A condition on the whole result stays outside, or this scan would have to wait for it.
        whole = [c for one in direct.values() for c in one.conditions if c.length == 1]
        shared = tuple(c for c in whole if all(c in one.conditions for one in direct.values()))
        totals = [direct[k].resolved(shared) if k in direct else ZERO for k in range(len(steps))]
        for at, x in enumerate(carries):
            state, back = x.attribute
            totals[state] = totals[state] + graph.carried(at, back, length, axis)
        passed = [one.resolved() if one else ZERO for one in one_step(totals, carries)]
        bodies = [spread(one, length, axis) for one in (*passed, *totals)]
        totals = graph.scan(bodies, not node.attribute)[len(carries) :]
        others = [x for x in outer if x.op != "carried"]
        for x, adjoint in zip(others, one_step(totals, others), strict=True):
            if adjoint:
                self._send(x, reduce(_Adjoint.only_if, shared, adjoint))


def _chained(node: Node, weights: Node) -> tuple[list[Node], list[Node]]:
    """Of a solution whose slopes start afresh in each piece: the adjoints that later pieces give to
    the states at the end of each, and those of the series' starting values."""
    (system, component), begins = node.attribute, node.operands[0]
    goes_on = graph.lag(~begins, -1)

    def through(source: Component, weight: Node, state: int) -> Node:
        slope = source.slope(state)
        return ZERO if system.is_zero(slope) else weight * beside(node, slope)

    later = [graph.carried(at, 1, node.length, node.axis) for at in range(system.size)]
    bodies = [
        through(component, weights, at)
        + where(goes_on, sum((through(x, later[x.state], at) for x in system.states), ZERO), 0)
        for at in range(system.size)
    ]
    totals = graph.scan(bodies, True)
    ends = [where(goes_on, graph.lag(one, -1), 0) for one in totals]
    return ends, [where(begins, one, 0) for one in totals]


def _put_back(
    adjoints: Sequence[_Adjoint | None], meanings: Mapping[Node, Node]
) -> list[_Adjoint | None]:
    """All in one pass, since they share most of their nodes."""
    parts = [x for one in adjoints if one for x in (one.factor, one.elements, *one.conditions)]
    new = dict(zip(parts, _substituted(parts, meanings, lambda x: x.has_input), strict=True))
    return [
        one and _Adjoint(new[one.factor], new[one.elements], tuple(new[x] for x in one.conditions))
        for one in adjoints
    ]


def _substituted(
    roots: Sequence[Node], new: Mapping[Node, Node], enter: Callable[[Node], bool]
) -> list[Node]:
    return graph.rewritten(roots, lambda x: new.get(x, x), lambda x: x not in new and enter(x))


def _scalar(adjoint: _Adjoint) -> tuple[Node, Node, tuple[Node, ...]]:
    return adjoint.factor * adjoint.elements, ONE, adjoint.conditions


def _through_reduction(node: Node, adjoint: _Adjoint) -> _Adjoint:
    (x,) = node.operands
    if node.op == "sum":
        return adjoint
    if node.op != "prod":
        # Elements that tie share the slope.
        is_it = equal(x, node)
        return adjoint.times(1 / reduced("sum", is_it)).only_if(is_it)
    # The product of the others, which no division gives where an element is zero.
    before, after = (
        graph.lag(graph.scan([x * (graph.carried(0, 1, x.length) + first)], back)[0], step) + first
        for back, step, first in ((False, 1, _only(0, x)), (True, -1, _only(-1, x)))
    )
    return adjoint.times(before * after) if x.length != 1 else adjoint


def _only(position: int, like: Node) -> Node:
    marks = np.zeros(like.length)
    marks[position] = 1.0
    return graph.data(marks)


def _is_flat(node: Node) -> bool:
    if node.op == "solution":
        return bool(node.attribute[1] == STATUS)
    has_rule = not node.is_elementwise or node.op in ("where", "spread")
    return not has_rule and OPERATIONS[node.op].slopes is None


def gradient(result: Node, inputs: Sequence[Node], weights: Node = ONE) -> list[Node]:
    """The slope of `sum(weights * result)` in each element of each input, `weights` held still."""
    found = _Sweep([result], inputs).run([(result, _Adjoint().times(weights))])
    return [spread(found[x].resolved() if x in found else ZERO, x.length, x.axis) for x in inputs]


def directional(result: Node, inputs: Sequence[Node], directions: Sequence[Node]) -> Node:
    """The slope of each element of `result` as the inputs move along `directions`.

    A gradient is linear in its weights, so differentiating it in them transposes it back.
    """
    weights = graph.given("weights of a gradient", result.length)
    slopes = gradient(result, inputs, weights)
    along = [reduced("sum", slope * one) for slope, one in zip(slopes, directions, strict=True)]
    return gradient(reduce(add, along, ZERO), [weights])[0]
