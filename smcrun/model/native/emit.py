"""Writes a scheduled graph as one LLVM function of blocks of particles."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from llvmlite import ir

from smcrun.model.graph import Node
from smcrun.model.native.control import State, called_with, defined, repeat
from smcrun.model.native.elements import Elements
from smcrun.model.native.frame import Frame
from smcrun.model.native.lanes import FLOAT, WORD, Lanes
from smcrun.model.native.loops import Loop
from smcrun.model.native.memory import Constants, Workspace, load, offset, store
from smcrun.model.native.schedule import ACCUMULATED, Schedule
from smcrun.model.native.solver.advance import solver_for

# Inputs, outputs, workspace, constants, settings, the chosen rows and a flag for an index out of
# range; then the number of chosen rows, the number of repeats, the distance between two elements of
# an output, the first particle and the one after the last.
_ARGUMENTS = [FLOAT.as_pointer()] * 7 + [WORD] * 5
NAME = "evaluate"


class Emitter:
    """The caller gives three words for each of `inputs`: its address, and the bytes between two
    particles and between two elements. `outputs` lie one after another, each element a row with a
    particle a column.

    With `feedback`, the graph is computed several times, and each of those inputs takes the value
    of its output in between.
    """

    def __init__(
        self,
        inputs: Sequence[Node],
        outputs: Sequence[Node],
        feedback: Mapping[Node, Node],
        width: int,
    ) -> None:
        self.module = ir.Module()
        function = defined(self.module, NAME, ir.VoidType(), _ARGUMENTS)
        function.linkage = ""
        pointers, words = function.args[:7], function.args[7:]
        for pointer in pointers:
            pointer.add_attribute("noalias")
        self.builder = builder = ir.IRBuilder(function.append_basic_block())
        self.width, self.schedule = width, Schedule(outputs, list(feedback.values()))
        self._source, self._target, work, constants, settings, rows, flag = pointers
        row_count, self._repeats, self._stride, start, self._stop = words
        self.constants, self.settings = Constants(builder, constants), Constants(builder, settings)
        stored = list(self.schedule.stored)
        scratch = {x: solver_for(*x.attribute, width).size for x in stored if x.op == "solve"}
        self.work = Workspace(builder, work, width, stored, self.schedule.nodes, scratch)
        self._inputs, self._outputs, self._feedback = inputs, outputs, feedback
        memory = self.constants, self.settings, self.work
        self._frame = Frame(
            builder, width, self.schedule, *memory, rows, row_count, flag, self.write
        )
        repeat(builder, start, self._stop, [], self._block, step=width)
        builder.ret_void()

    def _block(self, first: Any, _: State) -> State:
        self._first, builder = first, self.builder
        table = builder.bitcast(self._source, WORD.as_pointer())
        left = builder.sub(self._stop, first)
        # Side by side in the workspace, the block's inputs stay in the cache.
        for at, node in enumerate(self._inputs):
            words = offset(builder, table, 3 * at)
            operands = words, self.work.element(node, 0), WORD(node.length), first, left
            called_with("read", partial(_read, self.width), builder, *operands)
        if not self._feedback:
            return self._pass(0, [])
        repeat(self.builder, 0, self._repeats, [], self._pass)
        for node in self._feedback.values():
            self._each(node, lambda at, x=node: self.write(x, at, self._stored(x, at)))
        return []

    def _pass(self, _: Any, __: State) -> State:
        zeros = Lanes.full(self.builder, 0.0, self.width)
        for node in self.schedule.stored:
            if node.op in ACCUMULATED:
                self._each(node, lambda at, x=node: store(self.work.element(x, at), zeros))
        for number, stage in sorted(self.schedule.stages.items()):
            single = Elements(self._frame, number, 0)
            for node in stage.scalars:
                if node not in self._frame.scalars:
                    self._frame.scalars[node] = single.computed(node)
            for length, tasks in stage.loops.items():
                Loop(self._frame, number, length, tasks).emit()
        for old, new in self._feedback.items():
            self._copy(new, partial(self.work.element, new), partial(self.work.element, old))
        return []

    def _outside(self, start: int, index: Any) -> Any:
        builder = self.builder
        row = builder.add(WORD(index) if isinstance(index, int) else index, WORD(start))
        return offset(builder, self._target, builder.mul(row, self._stride), self._first)

    def _stored(self, node: Node, index: Any) -> Lanes:
        return load(self.builder, self.work.element(node, index), self.width)

    def _copy(self, like: Node, source: Callable[[Any], Any], target: Callable[[Any], Any]) -> None:
        self._each(like, lambda at: store(target(at), load(self.builder, source(at), self.width)))

    def _each(self, node: Node, action: Callable[..., None]) -> None:
        def body(index: Any, _: State) -> State:
            action(index)
            return []

        body(0, []) if node.length == 1 else repeat(self.builder, 0, node.length, [], body)

    def write(self, node: Node, index: Any, value: Lanes) -> None:
        start = 0
        for output in self._outputs:
            if output is node:
                store(self._outside(start, index), value.spread(self.width))
            start += output.length


def _read(
    width: int, builder: Any, words: Any, target: Any, length: Any, first: Any, left: Any
) -> None:
    """Copies a block of an input. Spare lanes repeat the last particle, and so its branches."""
    start, across, along = (builder.load(offset(builder, words, at)) for at in range(3))

    def particle(lane: Any, _: State) -> State:
        last = builder.sub(left, WORD(1))
        own = builder.add(first, builder.select(builder.icmp_signed("<", lane, last), lane, last))
        row = builder.add(start, builder.mul(own, across))

        def element(at: Any, _: State) -> State:
            source = builder.inttoptr(builder.add(row, builder.mul(at, along)), FLOAT.as_pointer())
            cell = offset(builder, target, lane, builder.mul(at, WORD(width)))
            builder.store(builder.load(source, align=1), cell)
            return []

        return repeat(builder, 0, length, [], element)

    repeat(builder, 0, width, [], particle)
