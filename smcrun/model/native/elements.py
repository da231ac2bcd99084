"""The code for one element of a node.

Each lane is a particle and the loops run over rows, so a row's data and its group's index are the
same in every lane: a gather is a plain load, and its adjoint a plain add.
"""

from collections.abc import Callable, Mapping
from typing import Any

from llvmlite import ir

from smcrun.model.evaluate import constant
from smcrun.model.graph import UNKNOWN_LENGTH, Node, is_condition
from smcrun.model.native import elementwise
from smcrun.model.native.control import State, lane_by_lane, repeat
from smcrun.model.native.frame import Frame
from smcrun.model.native.lanes import FLOAT, WORD, Lanes
from smcrun.model.native.memory import load, offset, store


class Elements:
    """The values of nodes at one position of one loop.

    `buffered` has the addresses of those that an earlier phase of the loop left.
    """

    def __init__(self, frame: Frame, stage: int, index: Any, is_inline: bool = False) -> None:
        self.frame, self.builder, self.work = frame, frame.builder, frame.work
        self.stage, self.index, self.is_inline = stage, index, is_inline
        self.values: dict[Node, Lanes] = {}
        self.masks: dict[Node, Lanes] = {}
        self.buffered: Mapping[Node, Callable[[], Any]] = {}

    def forget_open(self) -> None:
        """Two scans in one loop share their `carried` leaves, but not what those mean."""
        self.values = {node: one for node, one in self.values.items() if not node.is_open}
        self.masks = {node: one for node, one in self.masks.items() if not node.is_open}

    def __getitem__(self, node: Node) -> Lanes:
        scalars, parts = self.frame.scalars, self.frame.schedule.parts
        pending = [node]
        while pending:
            top = pending[-1]
            if top in scalars or top in self.values:
                pending.pop()
            elif top in self.buffered:
                self.values[top] = load(self.builder, self.buffered[top](), self.frame.width)
            elif lacking := [
                x for x in parts(top, self.stage) if x not in scalars and x not in self.values
            ]:
                pending += reversed(lacking)
            else:
                self.values[top] = self.computed(top)
        return scalars[node] if node in scalars else self.values[node]

    def computed(self, node: Node) -> Lanes:
        builder, width, operands = self.builder, self.frame.width, node.operands
        index = 0 if node.length == 1 else self.index
        if node.is_constant:
            if node.length == 1:
                return Lanes.full(builder, float(constant(node)[0]), width)
            return load(builder, self.frame.constants.floats(node, index), 1)
        if self.frame.schedule.is_readable(node, self.stage):
            return load(builder, self.work.element(node, index), width)
        match node.op:
            case "chosen_rows":
                return load(builder, offset(builder, self.frame.rows, index), 1)
            case "setting":
                return load(builder, self.frame.settings.setting(node, index), 1)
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
        value = elementwise.compute(node.op, *(self[one] for one in operands), is_inline=is_inline)
        return value if node in self.frame.schedule.fusable else value.rounded()

    def mask(self, node: Node) -> Lanes:
        value = self[node]
        if node not in self.masks:
            self.masks[node] = value.spread(self.frame.width).compare("!=", 0.0)
        return self.masks[node]

    def position(self, index: Node, length: int, scale: int) -> Any:
        """Where an index points, times `scale`: a word, or floats if it differs by particle."""
        builder = self.builder
        if index.is_constant:
            if index.length == 1:
                return WORD(int(constant(index)[0]) * scale)
            return self.frame.constants.position(index, self.index, scale)
        value = self[index]
        if value.width == 1 and index.length == UNKNOWN_LENGTH and _is_checked(index):
            return builder.mul(builder.fptosi(value.lane(), WORD), WORD(scale))
        value = value.spread(self.frame.width)
        whole = (value < 0.0).choose(value + float(length), value)
        is_right = whole.compare("==", whole.instruction("floor")) & (whole > -1.0)
        is_right &= whole < float(length)
        flag = self.frame.flag
        builder.store(builder.select((~is_right).any(), FLOAT(1.0), builder.load(flag)), flag)
        return is_right.choose(whole, 0.0) * float(scale)

    def _gathered(self, source: Node, index: Node) -> Lanes:
        builder = self.builder
        width = 1 if source.is_constant else self.frame.width
        address = self.frame.constants.floats if source.is_constant else self.work.cell
        at = self.position(index, source.length, width)
        if not isinstance(at, Lanes):
            return load(builder, address(source, at), width)
        at = at if source.is_constant else at + self._lane_numbers()
        return lane_by_lane(lambda x: builder.load(address(source, builder.fptosi(x, WORD))), at)

    def _lane_numbers(self) -> Lanes:
        width = self.frame.width
        return Lanes(self.builder, ir.Constant(ir.VectorType(FLOAT, width), list(range(width))))

    def _matrix_row(self, node: Node) -> Any:
        row = self.position(node.operands[1], len(node.attribute.array), 1)
        home = self.frame.settings if node.attribute.name else self.frame.constants
        return home.matrix_row(node, row)

    def _product(self, node: Node) -> Lanes:
        builder, width = self.builder, self.frame.width
        vector, row = node.operands[0], self._matrix_row(node)

        def body(column: Any, state: State) -> State:
            coefficient = load(builder, self.work.element(vector, column), width)
            return [state[0] + coefficient * load(builder, offset(builder, row, column), 1)]

        return repeat(builder, 0, vector.length, [Lanes.full(builder, 0.0, width)], body)[0]

    def accumulate(self, node: Node, values: Node, index: Node) -> None:
        builder, width = self.builder, self.frame.width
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
