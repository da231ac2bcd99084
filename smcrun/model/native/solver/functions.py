"""A system's formulas as functions of its scratch memory.

Each part is computed as seldom as it can be: once for a piece, once for a step, or for each stage.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from smcrun.model import graph
from smcrun.model.evaluate import constant
from smcrun.model.graph import Node, is_condition
from smcrun.model.native import elementwise
from smcrun.model.native.control import called_with
from smcrun.model.native.lanes import Lanes
from smcrun.model.native.solver.scratch import Layout, Scratch
from smcrun.model.sensitivities import Augmented, has_roots
from smcrun.model.simplify import for_native
from smcrun.model.solutions import CLOCK, CONTROL_COUNT

# More exps and logs than this in one function are called: writing them out is slow to compile.
_MOST_INLINE = 4
# A state that is below zero by less than this share of its peak is zero to a root or a power.
_OVERSHOOT = 1e-9


class SystemFunctions:
    """The positions of everything in the scratch memory, and calls of the formulas.

    The operands of the solve come first. `values` are the components at `time`, and `point` is
    where a stage takes the rates, at `stage_time`.
    """

    def __init__(self, equations: Augmented, layout: Layout) -> None:
        system, leaves, take = equations.system, equations.leaves, layout.take
        self.size, self.count = system.size, len(leaves)
        self.starts = take(CONTROL_COUNT + len(system.variables)) + CONTROL_COUNT
        self.values, self.point, self.sides = (take(self.count) for _ in range(3))
        self.peaks = take(self.size)
        self.time, self.stage_time, self.shift, self.drift = (take() for _ in range(4))
        self.speed, self.sign = take(), take()
        shift, drift = graph.given("(shift)"), graph.given("(drift)")
        sides = [graph.given(f"(side {at})") for at in range(self.count)]
        increments, sign = equations.implicit_step(shift, sides, drift)
        arguments = system.variables[self.size :]
        formulas = lowered([equations.fastest_rate, sign, *equations.rates, *increments], arguments)
        self._speed, self._sign, *rest = formulas
        self._rates, self._increments = rest[: self.count], rest[self.count :]

        def placed(nodes: Sequence[Node], start: int) -> dict[Node, int]:
            return {_wide(node): start + at for at, node in enumerate(nodes)}

        self._arguments = placed(arguments, self.starts + self.size)
        self._of_step = placed([CLOCK], self.time) | placed([shift], self.shift)
        self._of_step |= placed(leaves, self.values)
        self._of_stage = placed([CLOCK], self.stage_time) | placed(leaves, self.point)
        self._of_sides = placed([drift], self.drift) | placed(sides, self.sides)
        steady = _without(formulas, {*self._of_step, *self._of_sides})
        self._steady = {node: take() for node in steady}
        factors = _without(self._increments, self._of_sides)
        self._factors = {node: take() for node in factors if node not in self._steady}
        states = placed(leaves[: self.size], self.peaks)
        self._peaks = states if has_roots(system.rates) else {}

    def prepare(self, memory: Scratch) -> None:
        """What holds through a piece."""
        self._write(memory, [*self._steady], self._arguments, memory, [*self._steady.values()])

    def rates(self, memory: Scratch, target: int) -> None:
        """At `point`."""
        self._call("rates", memory, self._rates, self._of_stage, target)

    def measure_speed(self, memory: Scratch) -> None:
        self._call("speed", memory, [self._speed], self._of_step, self.speed)

    def factorise(self, memory: Scratch) -> None:
        """For `shift` and the Jacobian at `values`."""
        sources = self._arguments | self._steady | self._of_step
        targets = [*self._factors.values(), self.sign]
        self._write(memory, [*self._factors, self._sign], sources, memory, targets)

    def increments(self, memory: Scratch, target: int) -> None:
        """From `sides` and `drift`, by the factors."""
        sources = self._of_step | self._factors | self._of_sides
        self._call("increments", memory, self._increments, sources, target)

    def _call(
        self, name: str, memory: Scratch, roots: list[Node], sources: dict[Node, int], target: int
    ) -> None:
        def write(builder: Any, *bases: Any) -> None:
            source, result = (Scratch(builder, base, memory.width) for base in bases)
            known = self._arguments | self._steady | sources
            self._write(source, roots, known, result, range(len(roots)))

        called_with(name, write, memory.builder, memory.base, memory.address(target))

    def _write(
        self,
        memory: Scratch,
        roots: Sequence[Node],
        sources: Mapping[Node, int],
        result: Scratch,
        targets: Sequence[int],
    ) -> None:
        values: dict[Node, Lanes] = {}

        def is_pending(node: Node) -> bool:
            return not (node.is_constant or node in sources or node in values)

        costly = sum(elementwise.is_short(x.op) for x in graph.ordered(roots, is_pending))
        for root, target in zip(roots, targets, strict=True):
            for node in graph.ordered([root], is_pending):
                if is_pending(node):
                    operands = [values[one] for one in node.operands]
                    values[node] = _computed(node, operands, costly <= _MOST_INLINE)
                elif node.is_constant:
                    values[node] = memory.full(constant(node)[0])
                elif node not in values:
                    values[node] = self._read(memory, node, sources[node])
            result[target] = values[root]

    def _read(self, memory: Scratch, node: Node, at: int) -> Lanes:
        value = memory[at]
        if node not in self._peaks:
            return value
        is_overshoot = (value < 0.0) & (value > memory[self._peaks[node]] * -_OVERSHOOT)
        return is_overshoot.choose(0.0, value)


def _computed(node: Node, operands: list[Lanes], may_inline: bool) -> Lanes:
    if node.op == "spread":
        return operands[0]
    if node.op == "where":
        return operands[0].compare("!=", 0.0).choose(*operands[1:])
    if node.op in ("and", "or", "not"):
        operands = [one.compare("!=", 0.0) for one in operands]
    if is_condition(node):
        return elementwise.test(node.op, *operands).choose(1.0, 0.0)
    is_inline = may_inline and elementwise.is_short(node.op)
    return elementwise.compute(node.op, *operands, is_inline=is_inline)


def _wide(leaf: Node) -> Node:
    """As a vector, whose powers get vector code in place of a call for each lane."""
    return graph.given(leaf.attribute, 2)


def lowered(roots: Sequence[Node], arguments: Collection[Node]) -> list[Node]:
    """In the operations that the emitter knows, with no division by what is steady."""
    new: dict[Node, Node] = {}
    steady: set[Node] = set()
    for node in graph.ordered(roots):
        operands = [new[one] for one in node.operands]
        if node in arguments or (node.op != "input" and steady.issuperset(node.operands)):
            steady.add(node)
        if node.op == "input":
            new[node] = _wide(node)
        elif node.op == "divide" and node not in steady and node.operands[1] in steady:
            new[node] = operands[0] * (1 / operands[1])
        else:
            new[node] = graph.with_operands(node, operands)
    return for_native([new[root] for root in roots])


def _without(roots: Sequence[Node], changing: Collection[Node]) -> list[Node]:
    """The largest parts that take work, and do not depend on what is `changing`."""
    late, parts = set(changing), list(roots)
    for node in graph.ordered(roots):
        if not late.isdisjoint(node.operands):
            late.add(node)
            parts += node.operands
    return [x for x in dict.fromkeys(parts) if x.has_input and x.operands and x not in late]
