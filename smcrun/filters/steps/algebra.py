"""Regroups sums and products, so that what all particles share is computed once for them all.

Equal functions of a state then come out as equal nodes, as `y / exp(h/2)` and `y * exp(-0.5*h)` do.
Nothing is multiplied out, since that could cancel digits.
"""

from collections.abc import Sequence

from smcrun.model import graph
from smcrun.model.evaluate import constant
from smcrun.model.graph import ONE, ZERO, Node, apply, as_node
from smcrun.model.simplify import for_native, stable
from smcrun.model.states.system import kind_of

SHARED = frozenset(["parameter", "row", "varying"])
"""The kinds of leaf that are the same for all of a filter's particles."""


def _folded(node: Node) -> Node:
    return as_node(constant(node)[0]) if node.is_constant else node


def lowered(roots: Sequence[Node]) -> list[Node]:
    """For native code, with each constant as a number."""
    return graph.rewritten(for_native(roots), _folded, lambda node: not node.is_constant)


class Algebra:
    """A regrouped product is `shared * own`, and a regrouped sum `own + shared`."""

    def __init__(self) -> None:
        self._varies: dict[Node, bool] = {}

    def varies(self, node: Node) -> bool:
        """Whether it differs between particles."""
        known = self._varies
        for one in graph.ordered([node], lambda x: x not in known):
            if one not in known:
                is_own = one.op == "input" and kind_of(one) not in SHARED
                known[one] = is_own or any(known[operand] for operand in one.operands)
        return known[node]

    def regrouped(self, roots: Sequence[Node]) -> list[Node]:
        return graph.rewritten(stable(roots), self._regrouped)

    def factors(self, node: Node) -> tuple[Node, Node]:
        """What the particles share, and the rest."""
        if not self.varies(node):
            return node, ONE
        is_scaled = node.op == "multiply" and not self.varies(node.operands[0])
        return (node.operands[0], node.operands[1]) if is_scaled else (ONE, node)

    def _summands(self, node: Node) -> tuple[Node, Node]:
        if not self.varies(node):
            return node, ZERO
        is_shifted = node.op == "add" and not self.varies(node.operands[1])
        return (node.operands[1], node.operands[0]) if is_shifted else (ZERO, node)

    def _negated(self, node: Node) -> Node:
        shared, own = self.factors(node)
        return -shared * own

    def _regrouped(self, node: Node) -> Node:
        if not self.varies(node):
            return node
        match node.op:
            case "negative":
                return self._negated(node.operands[0])
            case "add" | "subtract":
                (a, x), (b, y) = map(self._summands, node.operands)
                own = self._negated(y) if (node.op, x) == ("subtract", ZERO) else None
                return (apply(node.op, x, y) if own is None else own) + apply(node.op, a, b)
            case "multiply":
                (a, x), (b, y) = map(self.factors, node.operands)
                return (a * b) * (x * y)
            case "square":
                shared, own = self.factors(node.operands[0])
                return (shared * shared) * graph.square(own)
            case "divide":
                (a, x), (b, y) = map(self.factors, node.operands)
                own = x * graph.exp(self._negated(y.operands[0])) if y.op == "exp" else x / y
                return _folded(a / b) * own
        return node
