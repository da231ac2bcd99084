"""Which effects each element of a term of the log density depends on.

A term reads the effects through a few *slots*, such as each row's own subject and own item. With an
input in the place of each slot, the derivatives of the term's sum in those inputs are the entries
of a sparse Hessian, however many effects there are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from smcrun.model import graph
from smcrun.model.evaluate import constant
from smcrun.model.graph import ZERO, Node, spread
from smcrun.model.simplify import stable
from smcrun.model.solutions import PIECES
from smcrun.model.values import Misuse
from smcrun.support.arrays import Array

# The graph of the Hessian grows as the square of this.
_MOST_SLOTS = 16
_ACROSS_SERIES = (*graph.REDUCTIONS, "cumsum", "scatter", "join", "product", "transposed_product")


@dataclass(frozen=True)
class Term:
    """`node` is a function of the inputs `slots`. Each stands for the effects at the positions in
    its row of `positions`, which has a column for each element of the term."""

    node: Node
    slots: list[Node]
    positions: Array

    def with_effects(self, nodes: Sequence[Node], effects: Node) -> list[Node]:
        """Functions of the slots as functions of the vector of all effects."""
        meanings = {
            slot: graph.gather(effects, graph.data(at, slot.axis))
            for slot, at in zip(self.slots, self.positions, strict=True)
        }
        return graph.substituted(nodes, meanings)

    @property
    def at_zero(self) -> Node:
        """With every standardised effect at zero, and without what that cancels."""

        def is_zero(node: Node) -> bool:
            return node is ZERO or (node.op in ("spread", "gather") and is_zero(node.operands[0]))

        def rule(node: Node) -> Node:
            if node in self.slots or (node.op == "multiply" and any(map(is_zero, node.operands))):
                return ZERO
            if node.op == "add" and any(map(is_zero, node.operands)):
                return node.operands[is_zero(node.operands[0])]
            return node

        return graph.rewritten([self.node], rule, lambda x: x.has_input)[0]

    @property
    def is_quadratic(self) -> bool:
        """Whether it is a polynomial in the effects of degree two at most."""
        degrees: dict[Node, float] = {}
        for node in graph.ordered([self.node], lambda x: x.has_input):
            own = [degrees[x] for x in node.operands] if node.has_input else []
            degrees[node] = 1 if node in self.slots else _degree(node.op, own)
        return degrees[self.node] <= 2

    @property
    def has_corner(self) -> bool:
        """Whether it adds an absolute value or the like of the effects, so that their mode is
        nearly always at a corner, where there is no curvature."""
        users = {x for slot in self.slots for x in _users([self.node], slot)}
        sums = ("add", "subtract", "negative", "spread", "where", "multiply", "divide")
        parts = graph.ordered([self.node], lambda x: x.op in sums)
        return any(x in users and x.op in ("abs", "maximum", "minimum") for x in parts)


def _degree(op: str, operands: list[float]) -> float:
    if not any(operands):
        return 0
    is_linear = op in ("add", "subtract", "negative", "spread", "lag")
    if is_linear or (op == "where" and not operands[0]) or (op == "divide" and not operands[1]):
        return max(operands)
    return {"multiply": sum(operands), "square": 2 * operands[0]}.get(op, math.inf)


def term_of(node: Node, effects: Node, series: Array, name: str) -> Term:
    """`series` numbers the series of each row. Raises `Misuse` if effects are tied too widely."""
    (node,) = stable([_with_gathers_first(node, effects)])
    users = _users([node], effects)
    reads = [x for x in users if x.op == "gather" and x.operands[0] is effects]
    links = [x for x in users if not x.is_elementwise and x not in reads]
    solves = [x for x in links if x.op == "solution"]
    for link in links:
        is_solved = link in solves or (link.op == "gather" and link.operands[0] in solves)
        if is_solved and node.length == len(series):
            continue
        if link.op in _ACROSS_SERIES or not _keeps_to_series(link, node.length, series):
            raise Misuse(
                "this sums or lists the effects of several groups, or looks them up by a "
                "parameter, so they cannot be integrated out. Use `smcrun sample`"
            )
    found: dict[bytes, tuple[Node, Array]] = {}

    def slot(at: Array) -> Node:
        leaf = graph.given(f"slot {len(found)} of {name}", node.length, node.axis)
        return found.setdefault(at.tobytes(), (leaf, at))[0]

    new: dict[Node, Node] = {}
    for one in users:
        operands = [new.get(x, x) for x in one.operands]
        if one in reads and one.axis == PIECES:
            at, rows = _of_pieces(constant(one.operands[1]).astype(int), solves[0], series)
            new[one] = graph.gather(slot(at), rows)
        elif one in reads:
            if not one.operands[1].is_constant or one.length not in (1, node.length):
                raise Misuse("a parameter cannot choose among effects that are integrated out")
            at = np.broadcast_to(constant(one.operands[1]).astype(int), node.length)
            parts = _by_series(at, series) if links else [(at, graph.ONE)]
            new[one] = reduce(add, [slot(own) * is_used for own, is_used in parts])
        elif one.op == "spread" and one.axis != PIECES:
            new[one] = spread(operands[0], node.length, node.axis)
        else:
            new[one] = graph.with_operands(one, operands)
        if len(found) > _MOST_SLOTS:
            raise Misuse(
                f"one {'series' if links else 'row'} depends on more than {_MOST_SLOTS} effects, "
                "which are too many to integrate out. Use `smcrun sample`"
                + ", or set problem.series if each group starts afresh"
                * (not series.any())
            )
    positions = np.array([at for _, at in found.values()], dtype=int).reshape(-1, node.length)
    return Term(new.get(node, node), [leaf for leaf, _ in found.values()], positions)


def _users(roots: Sequence[Node], effects: Node) -> list[Node]:
    """The nodes that depend on the effects, each after its operands."""
    found: dict[Node, None] = {}
    for node in graph.ordered(roots, lambda x: x.has_input):
        if any(x is effects or x in found for x in node.operands):
            found[node] = None
    return list(found)


def _with_gathers_first(root: Node, effects: Node) -> Node:
    """`f(effect)[group]` becomes `f(effect[group])`."""

    def rule(node: Node) -> Node:
        if node.op != "gather" or not node.operands[1].is_constant:
            return node
        source, index = node.operands
        if (source.is_elementwise or source.op == "gather") and _users([source], effects):
            return _with_gathers_first(graph.taken(source, index), effects)
        return node

    return graph.rewritten([root], rule, lambda x: x.has_input)[0]


def _keeps_to_series(node: Node, length: int, series: Array) -> bool:
    """Whether each row of the node reads only the rows of its own series."""
    if not node.length == length == len(series):
        return False
    if node.op != "gather":
        return True
    source, index = node.operands
    if not index.is_constant or source.length != length:
        return False
    return bool((series[constant(index).astype(int)] == series).all())


def _of_pieces(at: Array, solution: Node, series: Array) -> tuple[Array, Node]:
    """From the positions that equations read in each piece of time: those for each row, and for
    each piece a row of its series."""
    begins = constant(solution.operands[0]) > 0
    own = np.cumsum(begins) - 1
    if (at != at[begins][own]).any():
        raise Misuse(
            "an effect in an equation must stay the same through each series to be integrated "
            "out. Set problem.series, or use `smcrun sample`"
        )
    return at[begins][series], graph.data(np.searchsorted(series, own), PIECES)


def _by_series(at: Array, series: Array) -> list[tuple[Array, Node]]:
    """Positions that are constant within each series, each with a mark on the rows that use it.

    A recursion carries an effect on to later rows, so a slot must stand for it in all of them.
    """
    pairs, which = np.unique(np.column_stack([series, at]), axis=0, return_inverse=True)
    firsts = np.searchsorted(pairs[:, 0], series)
    ranks, lasts = which.ravel() - firsts, np.searchsorted(pairs[:, 0], series, "right") - 1
    if not ranks.any():
        return [(at, graph.ONE)]
    return [
        (pairs[np.minimum(firsts + rank, lasts), 1], graph.data(ranks == rank, graph.ROWS))
        for rank in range(min(ranks.max(), _MOST_SLOTS) + 1)
    ]
