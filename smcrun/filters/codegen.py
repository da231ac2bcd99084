"""Compiles a model's graph into one function that moves and weighs a filter's particles."""

import math
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from smcrun.filters.blocks import BLOCK, Block, Total, for_each_block
from smcrun.model.graph import Node, is_condition
from smcrun.model.native import elementwise, fastmath
from smcrun.model.native.control import lane_by_lane
from smcrun.model.native.lanes import FLOAT, WORD, Lanes, larger
from smcrun.model.operations import OPERATIONS
from smcrun.model.python.draws import SCALAR_DRAWS
from smcrun.model.python.tracing import TracedModel, kind_of, position_of
from smcrun.support.compiling import callback

SUBJECT = "the particle filter for this model"
_POINTER = types.CPointer(types.float64)
# Arguments: whether the parameters are new, whether this is the first step, the padded number of
# particles, the step's random stream; then parameters, row, states, log weights and working space.
STEP = types.float64(types.int64, types.int64, types.int64, types.uint64, *[_POINTER] * 5)


class _Changes(IntEnum):
    """How often a node's value changes, and so where it is computed."""

    NEVER = 0
    WITH_PARAMETERS = 1
    EACH_STEP = 2
    EACH_PARTICLE = 3


_LEAF_CHANGES = {
    "number": _Changes.NEVER,
    "parameter": _Changes.WITH_PARAMETERS,
    "row": _Changes.EACH_STEP,
    **dict.fromkeys(["state", "normal", "uniform", "serial"], _Changes.EACH_PARTICLE),
}


def workspace(traced: TracedModel, padded: int) -> int:
    """How many floats a step needs for its noise and for what it keeps between calls."""
    return traced.normals * padded + BLOCK + len(traced.nodes)


class _StepEmitter:
    def __init__(self, traced: TracedModel, context: Any, builder: Any, arguments: Any) -> None:
        self.traced, self.context, self.builder = traced, context, builder
        self.fresh, self.first, self.padded, self.stream = arguments[:4]
        self.parameters, self.row, self.states, self.log_weights, self.noise = arguments[4:]
        self.changes: dict[Node, _Changes] = {}
        for node in traced.nodes:
            inherited = [self.changes[operand] for operand in node.operands]
            self.changes[node] = max(inherited) if inherited else _LEAF_CHANGES[kind_of(node)]
        self.slots = {node: self._cell(index) for index, node in enumerate(traced.nodes)}
        self.normals = self._rows(traced.normals)
        self.kept = builder.gep(self.noise, [builder.add(self.normals, WORD(BLOCK))])

    def _rows(self, count: int) -> Any:
        return self.builder.mul(self.padded, WORD(count))

    def _row_of(self, floats: Any, index: int) -> Any:
        return self.builder.gep(floats, [self._rows(index)])

    def _cell(self, index: int) -> Block:
        return Block(self.builder, WORD(index), 1)

    def emit(self) -> Any:
        """Emit the whole step; its value is the largest log weight that is not NaN."""
        builder, traced = self.builder, self.traced
        with builder.if_then(builder.icmp_signed("!=", self.fresh, WORD(0))):
            self._keep_constants()
        self._draw_normals()
        if traced.scalar_draws:
            seed = builder.lshr(self.stream, WORD(32))
            self.context.compile_internal(builder, _reseed, types.none(types.int64), [seed])
        largest = Total(builder, -math.inf, larger)
        with builder.if_else(builder.icmp_signed("!=", self.first, WORD(0))) as branches:
            for branch, outputs in zip(branches, (traced.first, traced.later), strict=True):
                with branch:
                    self._sweep(outputs, largest)
        return largest.result()

    def _keep_constants(self) -> None:
        values: dict[Node, Lanes] = {}
        for node in self.traced.needed(self.traced.first + self.traced.later):
            if self.changes[node] <= _Changes.WITH_PARAMETERS:
                values[node] = self._value(node, values, self._cell(0))
                self.slots[node].store(self.kept, values[node])

    def _draw_normals(self) -> None:
        builder = self.builder
        pairs = builder.add(builder.lshr(self.normals, WORD(1)), WORD(BLOCK - 1))
        pairs = builder.and_(pairs, WORD(-BLOCK))
        second_half = builder.gep(self.noise, [pairs])

        def body(block: Block) -> None:
            words = fastmath.scramble(block.counter(self.stream, fastmath.STRIDE))
            first, second = fastmath.normal_pair(words)
            block.store(self.noise, first)
            block.store(second_half, second)

        for_each_block(builder, pairs, body)

    def _sweep(self, outputs: list[Node], largest: Total) -> None:
        needed = [node for node in self.traced.needed(outputs) if kind_of(node) != "serial"]
        shared: dict[Node, Lanes] = {}
        for node in needed:
            if self.changes[node] == _Changes.WITH_PARAMETERS:
                shared[node] = self.slots[node].load(self.kept)
            elif self.changes[node] != _Changes.EACH_PARTICLE:
                shared[node] = self._value(node, shared, self._cell(0))

        def body(block: Block) -> None:
            values = dict(shared)
            for node in needed:
                if node not in shared:
                    values[node] = self._value(node, values, block)
            for index, node in enumerate(outputs[:-1]):
                block.store(self._row_of(self.states, index), values[node])
            log_weight = block.load(self.log_weights) + values[outputs[-1]]
            block.store(self.log_weights, log_weight)
            largest.include((log_weight > -math.inf).choose(log_weight, -math.inf))

        for_each_block(self.builder, self.padded, body)

    def _value(self, node: Node, values: dict[Node, Lanes], block: Block) -> Lanes:
        if node.op == "number":
            return Lanes.of(self.builder, FLOAT(node.attribute))
        if node.op == "input":
            return self._input(kind_of(node), position_of(node), block)
        if node.op in SCALAR_DRAWS:
            return self._draw(node.op, [values[x].spread(block.width) for x in node.operands[1:]])
        return _operation(node, [values[operand] for operand in node.operands])

    def _input(self, kind: str, position: int, block: Block) -> Lanes:
        match kind:
            case "parameter":
                return self._cell(position).load(self.parameters)
            case "row":
                return self._cell(position).load(self.row)
            case "state":
                return block.load(self._row_of(self.states, position))
            case "normal":
                return block.load(self._row_of(self.noise, position))
        # Each uniform has a stretch of the stream to itself, far beyond the normals'.
        offset = WORD(((position + 1) << 40) * fastmath.STRIDE % 2**64)
        counter = block.counter(self.builder.add(self.stream, offset), fastmath.STRIDE)
        return fastmath.uniform(fastmath.scramble(counter))

    def _draw(self, kind: str, arguments: list[Lanes]) -> Lanes:
        signature = types.float64(*[types.float64] * len(arguments))

        def one(*values: Any) -> Any:
            return self.context.compile_internal(
                self.builder, SCALAR_DRAWS[kind], signature, values
            )

        return lane_by_lane(one, *arguments)


def _operation(node: Node, operands: list[Lanes]) -> Lanes:
    op = node.op
    if op == "where":
        return operands[0].compare("!=", 0.0).choose(*operands[1:])
    if op in ("and", "or", "not"):
        operands = [operand.compare("!=", 0.0) for operand in operands]
    if is_condition(node):
        return elementwise.test(op, *operands).choose(1.0, 0.0)
    if op == "divide" and operands[1].width < operands[0].width:
        # Dividing every particle by one number is several times slower than multiplying.
        return operands[0] * (1.0 / operands[1])
    return elementwise.compute(op, *operands, is_inline=elementwise.is_short(op))


def _native_modules(traced: TracedModel) -> set[str]:
    """Those that `elementwise` imports by name, which no import statement shows to the cache."""
    forms = (OPERATIONS[node.op].native for node in traced.nodes if node.op in OPERATIONS)
    return {f"{elementwise.__package__}.{form.partition('.')[0]}" for form in forms if form}


def _reseed(seed: int) -> None:
    np.random.seed(seed)  # noqa: NPY002


@intrinsic(prefer_literal=True)
def _emit(_: Any, text: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, __: Any, values: Any) -> Any:
        traced = TracedModel.from_text(text.literal_value)
        unpacked = [builder.extract_value(values[1], index) for index in range(len(arguments))]
        return _StepEmitter(traced, context, builder, unpacked).emit()

    return types.float64(text, arguments), generate


@cache
def compile_step(text: str) -> Any:
    """The machine code of `TracedModel.text()`, with the signature STEP."""

    def step(
        fresh: int,
        first: int,
        padded: int,
        stream: int,
        parameters: Any,
        row: Any,
        states: Any,
        log_weights: Any,
        space: Any,
    ) -> Any:
        return _emit(
            text, (fresh, first, padded, stream, parameters, row, states, log_weights, space)
        )

    modules = _native_modules(TracedModel.from_text(text))
    return callback(step, STEP, text, SUBJECT, modules, error_model="numpy")
