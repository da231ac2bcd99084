"""Loops over a filter's particles, a block of lanes at a time, within numba's code."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from smcrun.model.native.lanes import FLOAT, INDEX, WORD, Lanes

# Arrays of particles are padded to a multiple of this.
BLOCK = 8
# Long formulas wait on their own results; several blocks at a time keep the processor busy.
_WIDTHS = (32, 16, BLOCK)


class Block:
    """The lanes that one turn of a loop works on."""

    def __init__(self, builder: Any, start: Any, width: int) -> None:
        self.builder = builder
        self.start = start
        self.width = width

    def _address(self, floats: Any) -> Any:
        kind = ir.VectorType(FLOAT, self.width).as_pointer()
        return self.builder.bitcast(self.builder.gep(floats, [self.start]), kind)

    def load(self, floats: Any) -> Lanes:
        return Lanes(self.builder, self.builder.load(self._address(floats), align=8))

    def store(self, floats: Any, lanes: Lanes) -> None:
        self.builder.store(lanes.spread(self.width).value, self._address(floats), align=8)

    def store_whole(self, integers: Any, lanes: Lanes) -> None:
        """Rounded toward zero, into an array of 32-bit integers."""
        builder, kind = self.builder, ir.VectorType(INDEX, self.width)
        address = builder.bitcast(builder.gep(integers, [self.start]), kind.as_pointer())
        builder.store(builder.fptosi(lanes.value, kind), address, align=4)

    def counter(self, origin: Any, stride: int) -> Lanes:
        """`origin + stride * position` for each lane, modulo 2**64."""
        steps = [stride * lane % 2**64 for lane in range(self.width)]
        first = Lanes.of(self.builder, self.start) * stride + Lanes.of(self.builder, origin)
        return first + Lanes(self.builder, ir.Constant(ir.VectorType(WORD, self.width), steps))


class Total:
    """A sum or a maximum over all turns of a loop."""

    def __init__(self, builder: Any, start: float, combine: Callable[[Lanes, Lanes], Lanes]):
        self._builder = builder
        self._combine = combine
        first = Lanes.of(builder, FLOAT(start)).spread(BLOCK).value
        self._slot = cgutils.alloca_once_value(builder, first)

    def _so_far(self) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._slot))

    def include(self, lanes: Lanes) -> None:
        combined = self._combine(lanes.fold(self._combine, BLOCK), self._so_far())
        self._builder.store(combined.value, self._slot)

    def result(self) -> Any:
        return self._so_far().fold(self._combine, 1).lane()


def for_each_block(builder: Any, count: Any, body: Callable[[Block], None]) -> None:
    """Emit `body` over `count` positions, a multiple of BLOCK."""
    start = WORD(0)
    for width in _WIDTHS:
        stop = builder.and_(count, WORD(-width))
        with cgutils.for_range_slice(builder, start, stop, WORD(width)) as (position, _):
            body(Block(builder, position, width))
        start = stop


def accumulate(
    builder: Any,
    count: Any,
    source: Callable[[Block], Lanes],
    combine: Callable[[Lanes, Lanes], Lanes],
    sink: Callable[[Block, Lanes], None],
) -> None:
    """Emit a running sum or maximum of numbers that are not negative."""
    zeros = ir.Constant(ir.VectorType(FLOAT, BLOCK), None)
    carry = cgutils.alloca_once_value(builder, zeros)
    with cgutils.for_range_slice(builder, WORD(0), count, WORD(BLOCK)) as (position, _):
        block = Block(builder, position, BLOCK)
        lanes = source(block)
        for shift in (1, 2, 4):
            mask = ir.Constant(
                ir.VectorType(INDEX, BLOCK), [*range(BLOCK - shift, 2 * BLOCK - shift)]
            )
            lanes = combine(lanes, Lanes(builder, builder.shuffle_vector(zeros, lanes.value, mask)))
        before = Lanes(builder, builder.load(carry))
        sink(block, combine(lanes, before))
        builder.store(combine(lanes.pick([BLOCK - 1] * BLOCK), before).value, carry)
