"""Which loops a graph needs, in which order, and what must be kept in memory between them.

A vector is not stored unless something reads it out of order. Each loop computes afresh the
elements that it needs, so a sum over rows and its gradient share one pass and need no tape.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from smcrun.model.graph import REDUCTIONS, Node, ordered

# These read their first operand at places of their own.
_READERS = ("gather", "lag", "product")
# These are added up in memory.
ACCUMULATED = ("scatter", "transposed_product")


@dataclass(frozen=True)
class Action:
    """What a loop does for `node` with each element of `operands`."""

    kind: Literal["reduce", "accumulate", "scan", "solve", "store", "output"]
    node: Node
    operands: tuple[Node, ...]


@dataclass
class Pass:
    """Single numbers first, then a loop for each length. Odd stages run from the end."""

    scalars: list[Node] = field(default_factory=list)
    loops: defaultdict[int, list[Action]] = field(default_factory=lambda: defaultdict(list))


class Schedule:
    """`stored` has each vector in memory, with the first stage that can read all of it.

    The outputs that are `kept` are stored too, in place of being written out. The products that are
    `fusable` need no rounding of their own.
    """

    def __init__(self, outputs: Sequence[Node], kept: Sequence[Node] = ()) -> None:
        self.stages: defaultdict[int, Pass] = defaultdict(Pass)
        self.stored: dict[Node, int] = {}
        # The first stage whose loops can use a node's current element.
        self.ready: dict[Node, int] = {}
        self.nodes = ordered(outputs, lambda x: not x.is_constant)
        for node in self.nodes:
            self.ready[node] = 0 if node.is_constant else self._place(node)
            if node.length == 1 and not node.is_constant:
                self.stages[self.ready[node]].scalars.append(node)
        for node in dict.fromkeys(outputs):
            if node in kept:
                self._in_memory(node)
            else:
                self._add(self.ready[node], Action("output", node, (node,)))
        for number, stage in list(self.stages.items()):
            self._keep_states(number, stage)
        self.fusable = _fusable(self.nodes, outputs)

    def _add(self, stage: int, task: Action) -> int:
        self.stages[stage].loops[task.operands[0].length].append(task)
        return stage + 1

    def _latest(self, nodes: Sequence[Node]) -> int:
        return max((self.ready[one] for one in nodes), default=0)

    def _place(self, node: Node) -> int:
        operands = node.operands
        if node.op == "input":
            self.stored[node] = 0
        elif node.op in _READERS:
            return max(self._in_memory(operands[0]), self._latest(operands[1:]))
        elif node.op in REDUCTIONS:
            return self._add(self._latest(operands), Action("reduce", node, operands))
        elif node.op in ACCUMULATED:
            pairs = zip(operands[::2], operands[1::2], strict=True)
            ends = [self._add(self._latest(x), Action("accumulate", node, x)) for x in pairs]
            self.stored[node] = max(ends)
            return self.stored[node]
        elif node.op == "solve":
            stage = self._latest(operands)
            self.stored[node] = self._add(stage + stage % 2, Action("solve", node, operands))
            return self.stored[node]
        elif node.op == "scan":
            stage = self._latest(operands)
            stage += (stage % 2) != node.attribute
            self._add(stage, Action("scan", node, operands))
            return stage
        return self._latest(operands)

    def _in_memory(self, node: Node) -> int:
        if not (node.is_constant or node in self.stored):
            self.stored[node] = self._add(self.ready[node], Action("store", node, (node,)))
        return self.stored.get(node, 0)

    def is_readable(self, node: Node, stage: int) -> bool:
        return self.stored.get(node, stage + 1) <= stage

    def parts(self, node: Node, stage: int) -> Sequence[Node]:
        """The nodes whose current elements give this one's, within a loop of that stage."""
        if node.length == 1 or node.is_constant or self.is_readable(node, stage):
            return ()
        if node.op in _READERS:
            return node.operands[1:]
        return node.operands if node.is_elementwise else ()

    def _keep_states(self, number: int, stage: Pass) -> None:
        """A recursion cannot be computed afresh, so a later loop must find it in memory."""
        pending = [one for tasks in stage.loops.values() for x in tasks for one in x.operands]
        seen = set(pending)
        while pending:
            node = pending.pop()
            if node.op == "state" and self.ready[node] < number:
                self._in_memory(node)
            new = [one for one in self.parts(node, number) if one not in seen]
            seen.update(new)
            pending += new


def _fusable(nodes: Sequence[Node], outputs: Sequence[Node]) -> set[Node]:
    """Those that one sum alone uses, so that no two uses can see different numbers."""
    users: defaultdict[Node, list[Node]] = defaultdict(list)
    for node in nodes:
        for one in () if node.is_constant else node.operands:
            users[one].append(node)
    return {
        node
        for node, (user, *others) in users.items()
        if not others and node not in outputs and _adds(user, node)
    }


def _adds(user: Node, node: Node) -> bool:
    if user.op in ("add", "subtract", "negative"):
        return user.length == node.length
    return user.op in ("sum", "scatter") and node.length != 1
