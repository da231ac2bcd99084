"""The code for one pass over the elements, in runs, strips and phases."""

from collections.abc import Callable
from functools import partial
from typing import Any

from smcrun.model.graph import UNKNOWN_LENGTH, Node, ordered
from smcrun.model.native import elementwise
from smcrun.model.native.accumulators import RUN, accumulator
from smcrun.model.native.control import State, repeat
from smcrun.model.native.elements import Elements
from smcrun.model.native.frame import Frame
from smcrun.model.native.lanes import WORD, Lanes
from smcrun.model.native.memory import STRIP, store
from smcrun.model.native.phases import Segment, phases_of
from smcrun.model.native.schedule import Action
from smcrun.model.native.solver.advance import solver_for
from smcrun.model.native.solver.scratch import Scratch

# More exps and logs than this in one recursion are called: writing them out is slow to compile.
_MOST_INLINE = 6

Parts = dict[Any, State]
"""What the loop carries, for each reduction and for each state of each scan."""
Span = Callable[[Any, Any, Parts], Parts]
"""Emits the work from one position to before another."""


class Loop:
    """Does all the tasks of one stage that have one length."""

    def __init__(self, frame: Frame, stage: int, length: int, tasks: list[Action]) -> None:
        self.frame, self.builder, self.stage = frame, frame.builder, stage
        self.length = length
        self.count = frame.row_count if length == UNKNOWN_LENGTH else WORD(length)
        # A sum of logs may branch, and masks that live across a branch make poor code.
        tasks = sorted(tasks, key=lambda x: (x.kind != "scan", x.node.op == "sum_of_logs"))
        self.phases = phases_of(frame.schedule, stage, tasks)
        kept = [node for phase in self.phases for node in (*phase.functions, *phase.writes)]
        self.buffers = {node: number for number, node in enumerate(kept)}
        self.reductions = {x.node: accumulator(x.node) for x in tasks if x.kind == "reduce"}
        self.scans = [x.node for x in tasks if x.kind == "scan"]
        bodies = [x for scan in self.scans for x in _body(scan)]
        self.is_inline = sum(elementwise.is_short(x.op) for x in bodies) <= _MOST_INLINE

    def emit(self) -> None:
        starts: dict[Any, tuple[float, ...]] = {x: one.start for x, one in self.reductions.items()}
        for scan in self.scans:
            for state, back in sorted(x.attribute for x in _carried(scan)):
                starts[scan, state] = (0.0,) * back
        full = partial(Lanes.full, self.builder, width=self.frame.width)
        parts = {key: [full(x) for x in start] for key, start in starts.items()}
        if self.reductions:
            parts = self._in_pieces(RUN, self._run, WORD(0), self.count, parts)
        else:
            parts = self._run(WORD(0), self.count, parts)
        for node in self.reductions:
            self.frame.scalars[node] = parts[node][0]

    def _repeat(
        self, start: Any, stop: Any, parts: Parts, body: Callable[[Any, Parts], Parts], step: int
    ) -> Parts:
        def joined(some: Parts) -> State:
            return [entry for key in parts for entry in some[key]]

        def split(state: State) -> Parts:
            entries = iter(state)
            return {key: [next(entries) for _ in part] for key, part in parts.items()}

        def flat(index: Any, state: State) -> State:
            return joined(body(index, split(state)))

        return split(repeat(self.builder, start, stop, joined(parts), flat, step))

    def _in_pieces(self, size: int, span: Span, start: Any, stop: Any, parts: Parts) -> Parts:
        builder = self.builder

        def piece(first: Any, parts: Parts) -> Parts:
            end = builder.add(first, WORD(size))
            return span(
                first, builder.select(builder.icmp_signed("<", end, stop), end, stop), parts
            )

        if 0 <= self.length <= size:
            return span(start, stop, parts)
        return self._repeat(start, stop, parts, piece, size)

    def _run(self, start: Any, stop: Any, parts: Parts) -> Parts:
        if self.buffers:
            parts = self._in_pieces(STRIP // self.frame.width, self._strip, start, stop, parts)
        else:
            parts = self._strip(start, stop, parts)
        return parts | {node: one.close(parts[node]) for node, one in self.reductions.items()}

    def _strip(self, start: Any, stop: Any, parts: Parts) -> Parts:
        builder = self.builder
        for phase in self.phases:
            for node in phase.functions:
                cells = builder.mul(builder.sub(stop, start), WORD(self.frame.width))
                addresses = [self._buffer(x, WORD(0)) for x in (node, *node.operands)]
                elementwise.over_buffers(node.op, builder, cells, *addresses)
            nodes = {task.node for task in phase.tasks}
            own = {key: x for key, x in parts.items() if _owner(key) in nodes}
            if self.length == 1:
                parts = parts | self._step(phase, start, start, own)
            elif phase.tasks or phase.writes:
                parts = parts | self._repeat(start, stop, own, partial(self._step, phase, start), 1)
        return parts

    def _buffer(self, node: Node, position: Any) -> Any:
        return self.frame.work.buffer(self.buffers[node], position)

    def _step(self, phase: Segment, start: Any, index: Any, parts: Parts) -> Parts:
        frame, builder = self.frame, self.builder
        position = builder.sub(index, start)
        if self.stage % 2 and self.length != 1:
            index = builder.sub(builder.sub(self.count, WORD(1)), index)
        elements = Elements(frame, self.stage, index, self.is_inline)
        elements.buffered = {x: partial(self._buffer, x, position) for x in phase.reads}
        for scan in (x.node for x in phase.tasks if x.kind == "scan"):
            self._advance(scan, elements, parts)
        for node in phase.writes:
            store(self._buffer(node, position), elements[node].spread(frame.width))
        for task in phase.tasks:
            node = task.node
            match task.kind:
                case "reduce":
                    value = elements[task.operands[0]].spread(frame.width)
                    parts[node] = self.reductions[node].include(parts[node], value)
                case "accumulate":
                    elements.accumulate(node, *task.operands)
                case "solve":
                    self._solve(node, elements)
                case "store":
                    store(frame.work.element(node, index), elements[node].spread(frame.width))
                case "output":
                    frame.write(node, index, elements[node])
        return parts

    def _solve(self, node: Node, elements: Elements) -> None:
        """Through one piece of time."""
        builder, work, width = self.builder, self.frame.work, self.frame.width
        solver = solver_for(*node.attribute, width)
        scratch = Scratch(builder, work.element(node, node.length), width)
        for at, operand in enumerate(node.operands):
            scratch[at] = elements[operand]
        solver.call(scratch)
        first = work.element(node, builder.mul(elements.index, WORD(len(solver.results))))
        for at, source in enumerate(solver.results):
            Scratch(builder, first, width)[at] = scratch[source]

    def _advance(self, scan: Node, elements: Elements, parts: Parts) -> None:
        for leaf in _carried(scan):
            state, back = leaf.attribute
            elements.values[leaf] = parts[scan, state][back - 1]
        values = [elements[body] for body in scan.operands]
        elements.forget_open()
        for node in self.frame.schedule.nodes:
            if node.op == "state" and node.operands[0] is scan:
                elements.values[node] = values[node.attribute]
        for state, value in enumerate(values):
            if (scan, state) in parts:
                parts[scan, state] = [value, *parts[scan, state][:-1]]


def _owner(key: Node | tuple[Node, int]) -> Node:
    return key if isinstance(key, Node) else key[0]


def _body(scan: Node) -> list[Node]:
    return [x for x in ordered(scan.operands, lambda x: x.is_open) if x.is_open]


def _carried(scan: Node) -> list[Node]:
    return [x for x in _body(scan) if x.op == "carried"]
