"""The compiled loop of the bootstrap filter (Williams 2021, Algorithm 5), the same for all models.

Every random number is a function of the filter's key, the step and the particle, so a filter
gives the same answer on any thread, alone or among others, whole or in pieces.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from smcrun.filters.blocks import Block, Total, accumulate, for_each_block
from smcrun.filters.codegen import STEP, SUBJECT
from smcrun.model.native import fastmath
from smcrun.model.native.lanes import FLOAT, Lanes, larger
from smcrun.support.compiling import jit

_RESAMPLE_BELOW = 0.5
# Places in a step's stream, counted backwards so as to stay clear of the model's noise.
_FOR_RESAMPLING, _FOR_FILTERING, _FOR_SMOOTHING = -1, -2, -3

_helper = numba.njit(
    error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False
)


def _word(builder: Any, origin: Any, place: Any) -> Lanes:
    return fastmath.scramble(Block(builder, place, 1).counter(origin, fastmath.STRIDE))


@intrinsic
def _stream(_: Any, key: Any, step: Any) -> Any:
    def generate(context: Any, builder: Any, __: Any, values: Any) -> Any:
        return _word(builder, *values).lane()

    return types.uint64(types.uint64, types.int64), generate


@intrinsic
def _uniform(_: Any, stream: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, __: Any, values: Any) -> Any:
        return fastmath.uniform(_word(builder, *values)).lane()

    return types.float64(types.uint64, types.int64), generate


def _data(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    is_array = isinstance(kind, types.Array)
    return context.make_array(kind)(context, builder, value).data if is_array else value


@intrinsic
def _call_step(_: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, __: Any, values: Any) -> Any:
        kind = ir.FunctionType(FLOAT, [context.get_value_type(each) for each in STEP.args])
        passed = [
            _data(context, builder, each, builder.extract_value(values[1], index))
            for index, each in enumerate(arguments)
        ]
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), passed)

    return types.float64(address, arguments), generate


@intrinsic
def _weigh(_: Any, log_weights: Any, largest: Any, weights: Any, padded: Any) -> Any:
    """Fill `weights` relative to the largest; give their sum and the sum of their squares."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = _data(context, builder, log_weights, values[0])
        target = _data(context, builder, weights, values[2])
        total, squares = (Total(builder, 0.0, Lanes.__add__) for _ in range(2))

        def body(block: Block) -> None:
            weight = fastmath.weight(block.load(source) - Lanes.of(builder, values[1]))
            block.store(target, weight)
            total.include(weight)
            squares.include(weight * weight)

        for_each_block(builder, values[3], body)
        sums = [total.result(), squares.result()]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.float64, 2)(log_weights, largest, weights, padded), generate


@intrinsic
def _ends(_: Any, weights: Any, padded: Any, scale: Any, offset: Any, ends: Any) -> Any:
    """The running sum of the weights, times `scale`, plus `offset`, rounded down."""

    def generate(context: Any, builder: Any, __: Any, values: Any) -> Any:
        source, target = (
            _data(context, builder, weights, values[0]),
            _data(context, builder, ends, values[4]),
        )

        def sink(block: Block, sums: Lanes) -> None:
            reach = sums * Lanes.of(builder, values[2]) + Lanes.of(builder, values[3])
            block.store_whole(target, reach)

        accumulate(builder, values[1], lambda block: block.load(source), Lanes.__add__, sink)
        return context.get_dummy_value()

    return types.none(weights, padded, scale, offset, ends), generate


@intrinsic
def _running_maximum(_: Any, marks: Any, count: Any, maxima: Any) -> Any:
    def generate(context: Any, builder: Any, __: Any, values: Any) -> Any:
        source, target = (
            _data(context, builder, marks, values[0]),
            _data(context, builder, maxima, values[2]),
        )
        accumulate(
            builder,
            values[1],
            lambda block: block.load(source),
            larger,
            lambda block, lanes: block.store_whole(target, lanes),
        )
        return context.get_dummy_value()

    return types.none(marks, count, maxima), generate


@_helper
def _choose(
    weights: Any, total: float, count: int, uniform: float, marks: Any, chosen: Any
) -> None:
    """Systematic resampling, with no branch to mispredict.

    Each particle writes its number at the slot where its copies begin, over that of any particle
    with none, and a running maximum fills in the rest.
    """
    size = len(weights)
    _ends(weights, size, count / total, uniform, chosen)
    # Rounding must not hand the last slot to a particle with no weight.
    while weights[size - 1] == 0:
        size -= 1
    for slot in range(count):
        marks[slot] = 0.0
    for particle in range(size - 1):
        marks[np.uint32(chosen[particle])] = particle + 1
    _running_maximum(marks, count, chosen)


@_helper
def _resample(states: Any, size: int, chosen: Any, spare: Any) -> None:
    for element in range(states.shape[0]):
        for particle in range(size):
            spare[particle] = states[element, np.uint32(chosen[particle])]
        for particle in range(size):
            states[element, particle] = spare[particle]


@_helper
def _trace_back(past: Any, parents: Any, chosen: Any, paths: Any) -> None:
    """Follow the chosen particles' ancestors from the last step to the first."""
    last = past.shape[0] - 1
    for draw in range(paths.shape[0]):
        particle = np.int64(chosen[draw])
        for step in range(last, -1, -1):
            if step < last and parents[step, 0] >= 0:
                particle = parents[step, particle]
            for element in range(past.shape[1]):
                paths[draw, step, element] = past[step, element, particle]


def _advance(
    address: int,
    size: int,
    start: int,
    stop: int,
    rows: Any,
    parameters: Any,
    keys: Any,
    states: Any,
    log_weights: Any,
    gains: Any,
    scratch: Any,
    chosen: Any,
    past: Any,
    parents: Any,
    filtered: Any,
    smoothed: Any,
    undefined: Any,
) -> None:
    """Take each filter from step `start` to `stop`, adding its log-likelihood to `gains`.

    With an address of zero the caller has moved and weighed the particles for one step. Where
    `filtered` has room for draws, the history is kept and states are drawn.
    """
    padded, draws = log_weights.shape[1], filtered.shape[1]
    weights, marks = scratch[:padded], scratch[padded : padded + len(chosen)]
    space = scratch[padded + len(chosen) :]
    for which in range(len(keys)):
        own, logs = states[which], log_weights[which]
        for step in range(start, stop):
            if not math.isfinite(gains[which]):
                break
            stream = _stream(keys[which], step)
            largest = -math.inf
            if address:
                flags = np.int64(step == start), np.int64(step == 0), padded, stream
                arrays = parameters[which], rows[step], own, logs, space
                largest = _call_step(address, flags + arrays)
            else:
                for particle in range(size):
                    if logs[particle] > largest:
                        largest = logs[particle]
            if draws or largest == -math.inf:
                for particle in range(size):
                    undefined[which] += math.isnan(logs[particle])
            if not math.isfinite(largest):
                gains[which] = math.nan if largest > 0 or undefined[which] else largest
                break
            total, squares = _weigh(logs, largest, weights, padded)
            uneven = total * total < _RESAMPLE_BELOW * size * squares

            if draws:
                for element in range(own.shape[0]):
                    for particle in range(size):
                        past[which, step, element, particle] = own[element, particle]
                _choose(weights, total, draws, _uniform(stream, _FOR_FILTERING), marks, chosen)
                for draw in range(draws):
                    for element in range(own.shape[0]):
                        filtered[which, draw, step, element] = own[element, chosen[draw]]
                parents[which, step, 0] = -1
                if step == rows.shape[0] - 1:
                    _choose(weights, total, draws, _uniform(stream, _FOR_SMOOTHING), marks, chosen)
                    _trace_back(past[which], parents[which], chosen, smoothed[which])

            if uneven or step == stop - 1:
                gain = largest + math.log(total / size)
                gains[which] += gain
                for particle in range(size):
                    logs[particle] = 0.0 if uneven else logs[particle] - gain
            if uneven:
                _choose(weights, total, size, _uniform(stream, _FOR_RESAMPLING), marks, chosen)
                _resample(own, size, chosen, weights)
                for particle in range(size if draws else 0):
                    parents[which, step, particle] = chosen[particle]


@cache
def compile_loop() -> Any:
    def floats(dimensions: int) -> Any:
        return types.Array(types.float64, dimensions, "C")

    signature = types.none(
        *[types.int64] * 4,
        *(floats(2), floats(2), types.uint64[::1], floats(3), floats(2), floats(1)),
        *(floats(1), types.int32[::1], floats(4), types.int32[:, :, ::1], floats(4), floats(4)),
        types.int64[::1],
    )
    # The loop allocates nothing, so it does without numba's reference counts.
    options = {"nogil": True, "no_cfunc_wrapper": True, "_nrt": False}
    return jit(signature, SUBJECT, error_model="numpy", **options)(_advance)
