"""Parts the rates into a system, which knows no data, and the arguments that it is solved for.

Each argument that depends on parameters costs the gradient one more copy of the equations, so there
should be few. They should also be steady through a series, which spares a copy for each state.
"""

from collections.abc import Sequence

import numpy as np

from smcrun.model import graph
from smcrun.model.equations.jumps import depending
from smcrun.model.evaluate import constant
from smcrun.model.graph import Node
from smcrun.model.simplify import stable
from smcrun.model.solutions import CLOCK, System, argument
from smcrun.support.arrays import Array


def separated(
    rates: Sequence[Node], states: Sequence[Node], begins: Array
) -> tuple[System, list[Node]]:
    """`rates` have an element for each piece, and `begins` marks the first of each series."""
    inner = depending(rates, {CLOCK, *states})
    outer = [x for x in (*rates, *(one for x in inner for one in x.operands)) if x not in inner]
    steady = _steady(outer, begins)
    largest = _cut(outer, steady)
    free = min(_merged(largest), _cut(largest, set()), key=len)
    new: dict[Node, Node] = {}
    arguments: list[Node] = []

    def is_entered(node: Node) -> bool:
        return not (node.is_constant or node in free)

    for node in graph.ordered(rates, is_entered):
        if is_entered(node):
            new[node] = _scalar(node, [new[one] for one in node.operands])
        elif node.is_constant and node.length == 1:
            new[node] = graph.as_node(constant(node)[0])
        else:
            new[node] = argument(len(arguments))
            arguments.append(node)
    formulas = tuple(stable([new[one] for one in rates]))
    return System(formulas, len(arguments), not steady.issuperset(free)), arguments


def _scalar(node: Node, operands: list[Node]) -> Node:
    if node.op in ("input", "spread"):
        return operands[0] if operands else node
    return graph.apply(node.op, *operands)


def _steady(roots: Sequence[Node], begins: Array) -> set[Node]:
    """The nodes that are the same formula in every piece of a series."""

    def is_level(rows: Array) -> bool:
        return bool((rows[1:] == rows[:-1])[~begins[1:]].all())

    found: set[Node] = set()
    for node in graph.ordered(roots, _is_divisible):
        index = node.operands[1] if node.op in ("gather", "product") else None
        if node.length == 1:
            is_steady = True
        elif node.is_constant:
            is_steady = is_level(constant(node))
        elif index is not None and index.is_constant:
            at = constant(index).astype(np.int64)
            is_steady = is_level(node.attribute.array[at] if node.op == "product" else at)
        else:
            is_steady = node.is_elementwise and found.issuperset(node.operands)
        found.update([node] if is_steady else [])
    return found


def _is_divisible(node: Node) -> bool:
    return node.is_elementwise and not node.is_constant


def _cut(roots: Sequence[Node], kept: set[Node]) -> list[Node]:
    """What depends on parameters, taken apart down to the nodes that are `kept`."""

    def is_entered(node: Node) -> bool:
        return _is_divisible(node) and node not in kept

    return [x for x in graph.ordered(roots, is_entered) if not (x.is_constant or is_entered(x))]


def _merged(cut: list[Node]) -> list[Node]:
    """With a node taken apart wherever that adds none, so that `k` and `-k` are one argument."""
    found = dict.fromkeys(cut)
    for node in reversed(graph.ordered(cut, _is_divisible)):
        parts = dict.fromkeys(x for x in node.operands if not (x.is_constant or x in found))
        if node in found and _is_divisible(node) and len(parts) <= 1:
            del found[node]
            found |= parts
    return list(found)
