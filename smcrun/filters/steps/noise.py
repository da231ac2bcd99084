"""Random numbers and loops, which a filter's graph has besides the nodes of a `StateSystem`.

    particle 0     A leaf: the particle's position in its filter
    normal k       A leaf: one of the standard normals that are drawn for each particle beforehand
    random_normal, random_uniform
                   Drawn on the spot. The operands are an anchor and a serial number
    loop           Its operands are an anchor, the most turns, and three lists of equal length: the
                   `looped` leaves, their first values, and their values after a turn
    result         Of a loop: the last value of the leaf at a position

An anchor is `particle 0` or, within a loop, its first leaf, which makes a node new at each turn.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count

from smcrun.model import graph
from smcrun.model.graph import Node, Operand, apply
from smcrun.model.states.system import kind_of, leaf

PARTICLE = leaf("particle", 0)
RANDOM = ("random_normal", "random_uniform")

Turn = Callable[..., Sequence[Operand]]


class RandomNodes:
    """Makes the random nodes and the loops of one step. `normals` are the leaves made so far."""

    def __init__(self, anchor: Node = PARTICLE, serials: Iterator[int] | None = None) -> None:
        self._anchor, self._serials = anchor, serials or count()
        self.normals: list[Node] = []

    def normal(self) -> Node:
        """Outside a loop it is a leaf, which is quick to draw and which a guide may replace."""
        if self._anchor is not PARTICLE:
            return self.unguided_normal()
        self.normals.append(leaf("normal", len(self.normals)))
        return self.normals[-1]

    def unguided_normal(self) -> Node:
        return apply("random_normal", self._anchor, next(self._serials))

    def uniform(self) -> Node:
        """Strictly between 0 and 1."""
        return apply("random_uniform", self._anchor, next(self._serials))

    def exponential(self) -> Node:
        return -graph.log(self.uniform())

    def loop(self, needed: Node, start: Sequence[Operand], turn: Turn, most: int) -> list[Node]:
        """The values after `turn(noise, *values)` has been applied wherever it is `needed`.

        It gives the condition that another turn is needed, and then the new values.
        """
        leaves = [leaf("looped", next(self._serials)) for _ in (needed, *start)]
        after = turn(RandomNodes(leaves[0], self._serials), *leaves[1:])
        whole = apply("loop", self._anchor, most, *leaves, needed, *start, *after)
        return [apply("result", whole, at) for at in range(1, len(leaves))]


def loop_parts(loop: Node) -> tuple[int, Sequence[Node], Sequence[Node], Sequence[Node]]:
    """The most turns, the leaves, their first values, and their values after a turn."""
    _, most, *rest = loop.operands
    size = len(rest) // 3
    return int(most.attribute), rest[:size], rest[size : 2 * size], rest[2 * size :]


def kinds_under(roots: Iterable[Node]) -> dict[Node, frozenset[str]]:
    """For each node, the kinds of leaf that it depends on."""
    found: dict[Node, frozenset[str]] = {}
    for node in graph.ordered(roots):
        own = frozenset([kind_of(node)] if node.op == "input" else [])
        found[node] = own.union(*(found[one] for one in node.operands))
    return found


def depends_on(roots: Iterable[Node], leaves: Iterable[Node]) -> bool:
    return not set(leaves).isdisjoint(graph.ordered(roots))
