"""The machine code of a filter's graph, for one block of particles."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from smcrun.filters.native.generator import Generator
from smcrun.filters.steps.noise import RANDOM, loop_parts
from smcrun.model import graph
from smcrun.model.graph import Node, is_condition
from smcrun.model.native import elementwise
from smcrun.model.native.control import State, repeat
from smcrun.model.native.lanes import FLOAT, INDEX, WORD, Lanes
from smcrun.model.states.system import kind_of


def _as_mask(lanes: Lanes) -> Lanes:
    return lanes.compare("!=", 0.0) if lanes.value.type.element == FLOAT else lanes


def _as_floats(lanes: Lanes) -> Lanes:
    return lanes if lanes.value.type.element == FLOAT else lanes.choose(1.0, 0.0)


class NodeEmitter:
    """Emits nodes, each once. `read` gives a leaf, and `width` is that of a loop's lanes.

    Only where the code `is_hot` are functions written out in place, since calls compile sooner.
    """

    def __init__(
        self,
        builder: Any,
        generator: Generator,
        read: Callable[[Node], Lanes],
        width: int = 1,
        is_hot: bool = False,
    ) -> None:
        self._builder, self._generator, self._read = builder, generator, read
        self._width, self._is_hot = width, is_hot
        self._values: dict[Node, Lanes] = {}
        self._results: dict[Node, State] = {}

    def within(
        self, read: Callable[[Node], Lanes], width: int, is_hot: bool = False
    ) -> "NodeEmitter":
        """For code further in, which knows what is known here and adds nothing to it."""
        inner = NodeEmitter(self._builder, self._generator, read, width, is_hot)
        inner._values, inner._results = dict(self._values), dict(self._results)
        return inner

    def __call__(self, roots: Sequence[Node]) -> list[Lanes]:
        self.emit(roots)
        return [_as_floats(self._values[root]) for root in roots]

    def emit(self, roots: Sequence[Node]) -> None:
        def is_entered(node: Node) -> bool:
            return node not in self._values and node.op not in ("loop", *RANDOM)

        for node in graph.ordered(roots, is_entered):
            if node.op == "loop":
                self._results[node] = self._results.get(node) or self._loop(node)
            elif node not in self._values:
                self._values[node] = self._value(node)

    def _value(self, node: Node) -> Lanes:
        op = node.op
        match op:
            case "number":
                return Lanes.full(self._builder, node.attribute, 1)
            case "input":
                return self._read(node)
            case "random_uniform":
                return self._side_by_side(self._generator.uniforms)
            case "random_normal":
                return self._side_by_side(self._generator.normals)
            case "result":
                return self._results[node.operands[0]][int(node.operands[1].attribute)]
        operands = [self._values[operand] for operand in node.operands]
        if op in ("and", "or", "not"):
            return elementwise.test(op, *map(_as_mask, operands))
        if op == "where":
            return _as_mask(operands[0]).choose(*map(_as_floats, operands[1:]))
        floats = [_as_floats(operand) for operand in operands]
        if is_condition(node):
            return elementwise.test(op, *floats)
        is_inline = self._is_hot and elementwise.is_short(op)
        return elementwise.compute(op, *floats, is_inline=is_inline)

    def _side_by_side(self, block: Callable[[], Lanes]) -> Lanes:
        """For a width of one block or two."""
        first = block()
        if first.width == self._width:
            return first
        both = ir.Constant(ir.VectorType(INDEX, self._width), list(range(self._width)))
        return Lanes(self._builder, self._builder.shuffle_vector(first.value, block().value, both))

    def _loop(self, loop: Node) -> State:
        most, leaves, start, after = loop_parts(loop)
        self.emit(_outside(after, leaves))
        first = [lanes.spread(self._width) for lanes in self(start)]

        def turn(_: Any, state: State) -> State:
            inner = self.within(self._read, self._width, self._is_hot)
            inner._values.update(zip(leaves, state, strict=True))
            needed = _as_mask(state[0])
            return [needed.choose(new, old) for new, old in zip(inner(after), state, strict=True)]

        turns = self._builder.select(_as_mask(first[0]).any(), WORD(most), WORD(0))
        return repeat(self._builder, 0, turns, first, turn, unfinished=lambda x: _as_mask(x[0]))


def _outside(body: Sequence[Node], leaves: Sequence[Node]) -> list[Node]:
    """The parts of a loop's body that are the same at every turn."""
    nodes = graph.ordered(body)
    inner = {one for node in nodes if node.op == "loop" for one in loop_parts(node)[1]}
    own = inner | set(leaves)
    waits: dict[Node, set[Node]] = {}
    for node in nodes:
        waits[node] = {node} & own if kind_of(node) == "looped" else set()
        waits[node].update(*(waits[operand] for operand in node.operands))
        if node.op == "loop":
            waits[node].difference_update(loop_parts(node)[1])
    return [node for node in nodes if not waits[node] and node.op != "input"]
