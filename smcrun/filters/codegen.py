"""Compiles a model's formulas into one function that moves and weighs a filter's particles."""

import json
import math
from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from smcrun.filters.blocks import BLOCK, Block, Total, for_each_block
from smcrun.model.draws import SCALAR_DRAWS
from smcrun.model.native import fastmath
from smcrun.model.native.control import lane_by_lane
from smcrun.model.native.lanes import FLOAT, WORD, Lanes, larger
from smcrun.model.symbols import SCALAR_OPERATIONS
from smcrun.model.tracing import TracedModel, operands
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
    "constant": _Changes.NEVER,
    "parameter": _Changes.WITH_PARAMETERS,
    "row": _Changes.EACH_STEP,
    **dict.fromkeys(["state", "normal", "uniform", *SCALAR_DRAWS], _Changes.EACH_PARTICLE),
}


def _comparison(sign: str) -> Callable[[Lanes, Lanes], Lanes]:
    return lambda a, b: a.compare(sign, b).choose(1.0, 0.0)


def _instruction(name: str) -> Callable[[Lanes], Lanes]:
    return lambda x: x.instruction(name)


VECTOR_FORMS: dict[str, Callable[..., Lanes]] = {
    "add": Lanes.__add__,
    "subtract": Lanes.__sub__,
    "multiply": Lanes.__mul__,
    # Dividing every particle by one number is several times slower than multiplying.
    "divide": lambda a, b: a * (1.0 / b) if b.width < a.width else a / b,
    "exp": fastmath.exp,
    "log": fastmath.log,
    "log1p": fastmath.log1p,
    "absolute": _instruction("fabs"),
    **{name: _instruction(name) for name in ("sqrt", "floor", "ceil", "trunc", "rint")},
    "less": _comparison("<"),
    "less_equal": _comparison("<="),
    "equal": _comparison("=="),
    "not_equal": _comparison("!="),
    "where": lambda test, a, b: test.compare("!=", 0.0).choose(a, b),
}


def workspace(program: TracedModel, padded: int) -> int:
    """How many floats a step needs for its noise and for what it keeps between calls."""
    return program.count("normal") * padded + BLOCK + len(program.nodes)


class _Emitter:
    def __init__(self, program: TracedModel, context: Any, builder: Any, arguments: Any) -> None:
        self.program, self.context, self.builder = program, context, builder
        self.fresh, self.first, self.padded, self.stream = arguments[:4]
        self.parameters, self.row, self.states, self.log_weights, self.noise = arguments[4:]
        self.changes: list[_Changes] = []
        for node in program.nodes:
            inherited = (self.changes[operand] for operand in operands(node))
            own = _LEAF_CHANGES.get(node[0], _Changes.WITH_PARAMETERS)
            self.changes.append(max([own, *inherited]))
        self.normals = self._rows(program.count("normal"))
        self.kept = builder.gep(self.noise, [builder.add(self.normals, WORD(BLOCK))])

    def _rows(self, count: int) -> Any:
        return self.builder.mul(self.padded, WORD(count))

    def _row_of(self, floats: Any, index: int) -> Any:
        return self.builder.gep(floats, [self._rows(index)])

    def _cell(self, index: int) -> Block:
        return Block(self.builder, WORD(index), 1)

    def emit(self) -> Any:
        """Emit the whole step; its value is the largest log weight that is not NaN."""
        builder, program = self.builder, self.program
        with builder.if_then(builder.icmp_signed("!=", self.fresh, WORD(0))):
            self._keep_constants()
        self._draw_normals()
        if any(node[0] in SCALAR_DRAWS for node in program.nodes):
            seed = builder.lshr(self.stream, WORD(32))
            self.context.compile_internal(builder, _reseed, types.none(types.int64), [seed])
        largest = Total(builder, -math.inf, larger)
        with builder.if_else(builder.icmp_signed("!=", self.first, WORD(0))) as branches:
            for branch, outputs in zip(branches, (program.first, program.later), strict=True):
                with branch:
                    self._sweep(outputs, largest)
        return largest.result()

    def _keep_constants(self) -> None:
        values: dict[int, Lanes] = {}
        for position in self.program.needed(self.program.first + self.program.later):
            if self.changes[position] <= _Changes.WITH_PARAMETERS:
                values[position] = self._value(position, values, self._cell(0))
                self._cell(position).store(self.kept, values[position])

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

    def _sweep(self, outputs: list[int], largest: Total) -> None:
        needed = self.program.needed(outputs)
        shared: dict[int, Lanes] = {}
        for position in needed:
            if self.changes[position] == _Changes.WITH_PARAMETERS:
                shared[position] = self._cell(position).load(self.kept)
            elif self.changes[position] != _Changes.EACH_PARTICLE:
                shared[position] = self._value(position, shared, self._cell(0))

        def body(block: Block) -> None:
            values = dict(shared)
            for position in needed:
                if position not in shared:
                    values[position] = self._value(position, values, block)
            for index, position in enumerate(outputs[:-1]):
                block.store(self._row_of(self.states, index), values[position])
            log_weight = block.load(self.log_weights) + values[outputs[-1]]
            block.store(self.log_weights, log_weight)
            largest.include((log_weight > -math.inf).choose(log_weight, -math.inf))

        for_each_block(self.builder, self.padded, body)

    def _value(self, position: int, values: dict[int, Lanes], block: Block) -> Lanes:
        node = self.program.nodes[position]
        name, inputs = node[0], [values[operand] for operand in operands(node)]
        match name:
            case "constant":
                return Lanes.of(self.builder, FLOAT(node[1]))
            case "parameter":
                return self._cell(node[1]).load(self.parameters)
            case "row":
                return self._cell(node[1]).load(self.row)
            case "state":
                return block.load(self._row_of(self.states, node[1]))
            case "normal":
                return block.load(self._row_of(self.noise, node[1]))
            case "uniform":
                # Each uniform has a stretch of the stream to itself, far beyond the normals'.
                offset = WORD(((node[1] + 1) << 40) * fastmath.STRIDE % 2**64)
                counter = block.counter(self.builder.add(self.stream, offset), fastmath.STRIDE)
                return fastmath.uniform(fastmath.scramble(counter))
        if name in VECTOR_FORMS:
            return VECTOR_FORMS[name](*inputs)
        scalar = self._scalar(name, len(inputs))
        return lane_by_lane(scalar, inputs[0].spread(block.width), *inputs[1:])

    def _scalar(self, name: str, count: int) -> Callable[..., Any]:
        signature = types.float64(*[types.float64] * count)
        function = SCALAR_DRAWS.get(name) or _as_python(name, count)
        return lambda *values: self.context.compile_internal(
            self.builder, function, signature, values
        )


def _reseed(seed: int) -> None:
    np.random.seed(seed)  # noqa: NPY002


@cache
def _as_python(name: str, count: int) -> Any:
    function = SCALAR_OPERATIONS[name]
    wrapper: Any = (lambda x: function(x)) if count == 1 else (lambda a, b: function(a, b))
    # The name goes into the machine code's symbol, where cached models must not collide.
    wrapper.__qualname__ = f"scalar_{name}"
    return wrapper


@intrinsic(prefer_literal=True)
def _emit(_: Any, text: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, __: Any, values: Any) -> Any:
        program = TracedModel(*json.loads(text.literal_value))
        unpacked = [builder.extract_value(values[1], index) for index in range(len(arguments))]
        return _Emitter(program, context, builder, unpacked).emit()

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

    return callback(step, STEP, text, SUBJECT, error_model="numpy")
