"""Nodes of each kind."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from smcrun.model.graph.nodes import (
    UNKNOWN_LENGTH,
    Axis,
    Held,
    Node,
    Operand,
    apply,
    as_node,
    extent,
    make,
)
from smcrun.support.arrays import Array


def data(values: Array | Sequence[float], axis: Axis | None = None) -> Node:
    """A constant vector."""
    array = np.asarray(values, dtype=float).ravel()
    if len(array) == 1 and axis is None:
        return as_node(array[0])
    return make("data", attribute=Held(array), length=len(array), axis=axis)


def given(name: str, length: int = 1, axis: Axis | None = None) -> Node:
    """An input, such as a parameter."""
    return make("input", attribute=name, length=length, axis=axis)


def setting(name: str, length: int = 1) -> Node:
    return make("setting", attribute=name, length=length)


CHOSEN_ROWS = make("chosen_rows", length=UNKNOWN_LENGTH)


def where(condition: Node, chosen: Operand, otherwise: Operand) -> Node:
    if condition.op == "number":
        options = [as_node(chosen), as_node(otherwise)]
        return spread(options[not condition.attribute], *extent(options))
    return apply("where", condition, chosen, otherwise)


def equal(a: Operand, b: Operand) -> Node:
    return apply("equal", a, b)


def exp(x: Operand) -> Node:
    return apply("exp", x)


def log(x: Operand) -> Node:
    return apply("log", x)


def sqrt(x: Operand) -> Node:
    return apply("sqrt", x)


def square(x: Operand) -> Node:
    return apply("square", x)


def spread(node: Node, length: int, axis: Axis | None = None) -> Node:
    if node.length == length:
        return node
    operands = [node, CHOSEN_ROWS] if length == UNKNOWN_LENGTH else [node]
    return make("spread", operands, None, length, axis)


def reduced(op: str, node: Node, attribute: Any = None) -> Node:
    """One of REDUCTIONS."""
    if node.length == 1 and node.axis is None and op != "sum_of_logs":
        return node
    return make(op, [node], attribute)


def gather(source: Node, index: Node) -> Node:
    """A constant index must be in range. Any other counts from the end if it is negative, and is
    checked at every call."""
    return make("gather", [source, index], None, index.length, index.axis)


def element(source: Node, position: int) -> Node:
    if source.length == 1 and source.axis is None:
        return source
    if source.op == "join" and len(source.operands) == source.length:
        return source.operands[position]
    return gather(source, as_node(position))


def join(parts: Sequence[Node]) -> Node:
    return make("join", parts, None, sum(one.length for one in parts))


def lag(source: Node, steps: int) -> Node:
    return make("lag", [source], steps, source.length, source.axis)


def carried(state: int, steps: int, length: int, axis: Axis | None = None) -> Node:
    """Within a scan, what a state was some steps before; zero before the first."""
    return make("carried", (), (state, steps), length, axis)


def scan(bodies: Sequence[Node], is_reversed: bool = False) -> list[Node]:
    """The states that the bodies give."""
    length, axis = extent(bodies)
    whole = make("scan", [spread(one, length, axis) for one in bodies], is_reversed, length, axis)
    return [make("state", [whole], index, length, axis) for index in range(len(bodies))]
