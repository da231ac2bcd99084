"""Writes a scheduled graph as one LLVM function of blocks of particles.

Each lane is a particle and the loops run over rows, so a row's data and its group's index are the
same in every lane: a gather is a plain load, and its adjoint a plain add.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from llvmlite import ir

from smcrun.model.evaluate import constant
from smcrun.model.graph import UNKNOWN_LENGTH, Node, is_condition, ordered
from smcrun.model.native import elementwise
from smcrun.model.native.accumulators import RUN, accumulator
from smcrun.model.native.control import State, lane_by_lane, repeat
from smcrun.model.native.lanes import FLOAT, WORD, Lanes
from smcrun.model.native.memory import Constants, Workspace, load, offset, store
from smcrun.model.native.schedule import ACCUMULATED, Schedule, Task

# Inputs, outputs, workspace, constants, settings, the chosen rows and a flag for an index out of
# range; then the number of chosen rows, the number of repeats, the distance between two elements of
# an input or output, and the first and last particles.
SIGNATURE = ir.FunctionType(ir.VoidType(), [FLOAT.as_pointer()] * 7 + [WORD] * 5)
NAME = "evaluate"
# More exps and logs than this in one loop are called, since writing them out is slow to compile.
_MOST_INLINE = 6


class Emitter:
    """`inputs` and `outputs` lie one after another, each element a row with a particle a column.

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
        function = ir.Function(self.module, SIGNATURE, NAME)
        function.attributes.add("nounwind")
        pointers, words = function.args[:7], function.args[7:]
        for pointer in pointers:
            pointer.add_attribute("noalias")
        self.builder = builder = ir.IRBuilder(function.append_basic_block())
        self.width, self.schedule = width, Schedule(outputs, list(feedback.values()))
        self._source, self._target, work, constants, settings, self.rows, self.flag = pointers
        self.row_count, self._repeats, self._stride, start, stop = words
        self.constants, self.settings = Constants(builder, constants), Constants(builder, settings)
        self.work = Workspace(builder, work, width, [*self.schedule.stored], self.schedule.nodes)
        self._inputs, self._outputs, self._feedback = inputs, outputs, feedback
        self.scalars: dict[Node, Lanes] = {}
        repeat(builder, start, stop, [], self._block, step=width)
        builder.ret_void()

    def _block(self, first: Any, _: State) -> State:
        self._first, start = first, 0
        # Side by side in the workspace, the block's inputs stay in the cache.
        for node in self._inputs:
            source = partial(self._outside, self._source, start)
            self._copy(node, source, partial(self.work.element, node))
            start += node.length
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
            single = _Elements(self, number, 0)
            for node in stage.scalars:
                if node not in self.scalars:
                    self.scalars[node] = single.computed(node)
            for length, tasks in stage.loops.items():
                _Loop(self, number, length, tasks).emit()
        for old, new in self._feedback.items():
            self._copy(new, partial(self.work.element, new), partial(self.work.element, old))
        return []

    def _outside(self, base: Any, start: int, index: Any) -> Any:
        builder = self.builder
        row = builder.add(WORD(index) if isinstance(index, int) else index, WORD(start))
        return offset(builder, base, builder.mul(row, self._stride), self._first)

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
                store(self._outside(self._target, start, index), value.spread(self.width))
            start += output.length


class _Elements:
    """The values of nodes at one position of one loop."""

    def __init__(self, emitter: Emitter, stage: int, index: Any, is_inline: bool = False) -> None:
        self.emitter, self.builder, self.work = emitter, emitter.builder, emitter.work
        self.stage, self.index, self.is_inline = stage, index, is_inline
        self.values: dict[Node, Lanes] = {}
        self.masks: dict[Node, Lanes] = {}

    def forget_open(self) -> None:
        """Two scans in one loop share their `carried` leaves, but not what those mean."""
        self.values = {node: one for node, one in self.values.items() if not node.is_open}
        self.masks = {node: one for node, one in self.masks.items() if not node.is_open}

    def __getitem__(self, node: Node) -> Lanes:
        scalars, parts = self.emitter.scalars, self.emitter.schedule.parts
        pending = [node]
        while pending:
            top = pending[-1]
            if top in scalars or top in self.values:
                pending.pop()
            elif lacking := [
                x for x in parts(top, self.stage) if x not in scalars and x not in self.values
            ]:
                pending += reversed(lacking)
            else:
                self.values[top] = self.computed(top)
        return scalars[node] if node in scalars else self.values[node]

    def computed(self, node: Node) -> Lanes:
        builder, width, operands = self.builder, self.emitter.width, node.operands
        index = 0 if node.length == 1 else self.index
        if node.is_constant:
            if node.length == 1:
                return Lanes.full(builder, float(constant(node)[0]), width)
            return load(builder, self.emitter.constants.floats(node, index), 1)
        if self.emitter.schedule.is_readable(node, self.stage):
            return load(builder, self.work.element(node, index), width)
        match node.op:
            case "chosen_rows":
                return load(builder, offset(builder, self.emitter.rows, index), 1)
            case "setting":
                return load(builder, self.emitter.settings.setting(node, index), 1)
            case "gather":
                return self._gathered(*operands)
            case "lag":
                before = builder.sub(index, WORD(node.attribute))
                return load(builder, self.work.element(operands[0], before), width)
            case "product":
                return self._product(node)
            case "spread":
                return self[operands[0]]
            case "where":
                return self.mask(operands[0]).choose(self[operands[1]], self[operands[2]])
        if is_condition(node):
            if node.op in ("and", "or", "not"):
                values = [self.mask(one) for one in operands]
            else:
                values = [self[one].spread(width) for one in operands]
            self.masks[node] = elementwise.test(node.op, *values)
            return self.masks[node].choose(1.0, 0.0)
        is_inline = self.is_inline and elementwise.is_short(node.op)
        return elementwise.compute(node.op, *(self[one] for one in operands), is_inline=is_inline)

    def mask(self, node: Node) -> Lanes:
        value = self[node]
        if node not in self.masks:
            self.masks[node] = value.spread(self.emitter.width).compare("!=", 0.0)
        return self.masks[node]

    def position(self, index: Node, length: int, scale: int) -> Any:
        """Where an index points, times `scale`: a word, or floats if it differs by particle."""
        builder = self.builder
        if index.is_constant:
            if index.length == 1:
                return WORD(int(constant(index)[0]) * scale)
            return self.emitter.constants.position(index, self.index, scale)
        value = self[index]
        if value.width == 1 and index.length == UNKNOWN_LENGTH and _is_checked(index):
            return builder.mul(builder.fptosi(value.lane(), WORD), WORD(scale))
        value = value.spread(self.emitter.width)
        whole = (value < 0.0).choose(value + float(length), value)
        is_right = whole.compare("==", whole.instruction("floor")) & (whole > -1.0)
        is_right &= whole < float(length)
        flag = self.emitter.flag
        builder.store(builder.select((~is_right).any(), FLOAT(1.0), builder.load(flag)), flag)
        return is_right.choose(whole, 0.0) * float(scale)

    def _gathered(self, source: Node, index: Node) -> Lanes:
        builder = self.builder
        width = 1 if source.is_constant else self.emitter.width
        address = self.emitter.constants.floats if source.is_constant else self.work.cell
        at = self.position(index, source.length, width)
        if not isinstance(at, Lanes):
            return load(builder, address(source, at), width)
        at = at if source.is_constant else at + self._lane_numbers()
        return lane_by_lane(lambda x: builder.load(address(source, builder.fptosi(x, WORD))), at)

    def _lane_numbers(self) -> Lanes:
        width = self.emitter.width
        return Lanes(self.builder, ir.Constant(ir.VectorType(FLOAT, width), list(range(width))))

    def _matrix_row(self, node: Node) -> Any:
        row = self.position(node.operands[1], len(node.attribute.array), 1)
        home = self.emitter.settings if node.attribute.name else self.emitter.constants
        return home.matrix_row(node, row)

    def _product(self, node: Node) -> Lanes:
        builder, width = self.builder, self.emitter.width
        vector, row = node.operands[0], self._matrix_row(node)

        def body(column: Any, state: State) -> State:
            coefficient = load(builder, self.work.element(vector, column), width)
            return [state[0] + coefficient * load(builder, offset(builder, row, column), 1)]

        return repeat(builder, 0, vector.length, [Lanes.full(builder, 0.0, width)], body)[0]

    def accumulate(self, node: Node, values: Node, index: Node) -> None:
        builder, width = self.builder, self.emitter.width
        value = self[values].spread(width)

        def add(address: Any, amount: Lanes) -> State:
            store(address, load(builder, address, amount.width) + amount)
            return []

        def add_column(column: Any, _: State) -> State:
            weight = load(builder, offset(builder, row, column), 1)
            return add(self.work.element(node, column), value * weight)

        def add_lane(lane: Any, _: State) -> State:
            cell = builder.add(builder.fptosi(at.lane(lane), WORD), lane)
            return add(self.work.cell(node, cell), Lanes.of(builder, value.lane(lane)))

        if node.op == "transposed_product":
            row = self._matrix_row(node)
            repeat(builder, 0, node.length, [], add_column)
        elif isinstance(at := self.position(index, node.length, width), Lanes):
            repeat(builder, 0, width, [], add_lane)
        else:
            add(self.work.cell(node, at), value)


def _is_checked(index: Node) -> bool:
    """The chosen rows are checked by the caller, and a constant index when it is made."""
    return index.op == "chosen_rows" or (
        index.op == "gather" and index.operands[0].is_constant and _is_checked(index.operands[1])
    )


class _Loop:
    """One pass over the elements of all the tasks of one stage that have one length."""

    def __init__(self, emitter: Emitter, stage: int, length: int, tasks: list[Task]) -> None:
        self.emitter, self.builder, self.stage = emitter, emitter.builder, stage
        self.length = length
        # A sum of logs may branch, and masks that live across a branch make poor code.
        self.tasks = sorted(tasks, key=lambda x: (x.kind != "scan", x.node.op == "sum_of_logs"))
        self.reductions = {x.node: accumulator(x.node) for x in tasks if x.kind == "reduce"}
        # For each scan and state, how many earlier values the loop carries.
        self.depths: dict[tuple[Node, int], int] = {}
        for scan in (x.node for x in tasks if x.kind == "scan"):
            for state, back in (x.attribute for x in _carried(scan)):
                self.depths[scan, state] = max(self.depths.get((scan, state), 0), back)
        self.starts: dict[Any, tuple[float, ...]] = {
            **{node: one.start for node, one in self.reductions.items()},
            **{key: (0.0,) * depth for key, depth in self.depths.items()},
        }
        roots = [one for task in tasks for one in task.operands]
        used = ordered(roots, lambda x: bool(emitter.schedule.parts(x, stage)))
        costly = [x for x in used if x.length != 1 and x.has_input and elementwise.is_short(x.op)]
        self.is_inline = len(costly) <= _MOST_INLINE

    def emit(self) -> None:
        builder, width = self.builder, self.emitter.width
        state = [Lanes.full(builder, x, width) for start in self.starts.values() for x in start]
        self.count = self.emitter.row_count if self.length == UNKNOWN_LENGTH else WORD(self.length)
        if self.length == 1:
            state = self._closed(self._step(WORD(0), state))
        elif 0 <= self.length <= RUN or not self.reductions:
            state = self._closed(repeat(builder, 0, self.count, state, self._step))
        else:
            state = repeat(builder, 0, self.count, state, self._run, step=RUN)
        for node in self.reductions:
            self.emitter.scalars[node] = self._split(state)[node][0]

    def _split(self, state: State) -> dict[Any, State]:
        entries = iter(state)
        return {key: [next(entries) for _ in start] for key, start in self.starts.items()}

    def _run(self, start: Any, state: State) -> State:
        builder = self.builder
        stop = builder.add(start, WORD(RUN))
        stop = builder.select(builder.icmp_signed("<", stop, self.count), stop, self.count)
        return self._closed(repeat(builder, start, stop, state, self._step))

    def _closed(self, state: State) -> State:
        parts = self._split(state)
        parts |= {node: one.close(parts[node]) for node, one in self.reductions.items()}
        return [entry for part in parts.values() for entry in part]

    def _step(self, index: Any, state: State) -> State:
        emitter, builder, parts = self.emitter, self.builder, self._split(state)
        if self.stage % 2 and self.length != 1:
            index = builder.sub(builder.sub(self.count, WORD(1)), index)
        elements = _Elements(emitter, self.stage, index, self.is_inline)
        for task in self.tasks:
            node = task.node
            match task.kind:
                case "scan":
                    self._advance(node, elements, parts)
                case "reduce":
                    value = elements[task.operands[0]].spread(emitter.width)
                    parts[node] = self.reductions[node].include(parts[node], value)
                case "accumulate":
                    elements.accumulate(node, *task.operands)
                case "store":
                    store(emitter.work.element(node, index), elements[node].spread(emitter.width))
                case "output":
                    emitter.write(node, index, elements[node])
        return [entry.spread(emitter.width) for part in parts.values() for entry in part]

    def _advance(self, scan: Node, elements: _Elements, parts: dict[Any, State]) -> None:
        for leaf in _carried(scan):
            state, back = leaf.attribute
            elements.values[leaf] = parts[scan, state][back - 1]
        values = [elements[body] for body in scan.operands]
        elements.forget_open()
        for node in self.emitter.schedule.nodes:
            if node.op == "state" and node.operands[0] is scan:
                elements.values[node] = values[node.attribute]
        for state, value in enumerate(values):
            if (scan, state) in parts:
                parts[scan, state] = [value, *parts[scan, state][:-1]]


def _carried(scan: Node) -> list[Node]:
    return [x for x in ordered(scan.operands, lambda x: x.is_open) if x.op == "carried"]
