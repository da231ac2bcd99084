"""Loops over a filter's particles, a block of lanes at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from smcrun.model.native.control import State, repeat
from smcrun.model.native.lanes import FLOAT, INDEX, WORD, Lanes
from smcrun.model.native.memory import offset

# Arrays of particles are padded to a multiple of this.
BLOCK = 8


@dataclass(frozen=True)
class Block:
    """The lanes that one turn of a loop works on."""

    builder: Any
    start: Any
    width: int

    def _address(self, array: Any, element: Any) -> Any:
        cell = offset(self.builder, self.builder.bitcast(array, element.as_pointer()), self.start)
        return self.builder.bitcast(cell, ir.VectorType(element, self.width).as_pointer())

    def load(self, array: Any, element: Any = FLOAT) -> Lanes:
        return Lanes(self.builder, self.builder.load(self._address(array, element), align=4))

    def store(self, array: Any, lanes: Lanes) -> None:
        address = self._address(array, lanes.value.type.element)
        self.builder.store(lanes.spread(self.width).value, address, align=4)

    def positions(self, element: Any = WORD) -> Lanes:
        start = WORD(self.start) if isinstance(self.start, int) else self.start
        steps = ir.Constant(ir.VectorType(element, self.width), list(range(self.width)))
        first = Lanes.of(self.builder, self.builder.trunc(start, element))
        return first + Lanes(self.builder, steps)


def over_blocks(
    builder: Any,
    count: Any,
    body: Callable[..., Sequence[Lanes] | None],
    state: Sequence[Lanes] = (),
    widest: int = BLOCK,
) -> State:
    """`state = body(block, *state)` over `count` positions, a multiple of BLOCK.

    A long formula waits on its own results, unless several blocks are taken at a time.
    """
    start = WORD(0)
    for width in dict.fromkeys([widest, BLOCK]):

        def turn(position: Any, values: State, width: int = width) -> Sequence[Lanes]:
            return body(Block(builder, position, width), *values) or []

        stop = builder.and_(count, WORD(-width))
        state, start = repeat(builder, start, stop, state, turn, step=width), stop
    return list(state)


def each(builder: Any, start: Any, stop: Any, body: Callable[[Any], object]) -> None:
    """A loop over single positions."""

    def turn(position: Any, _: State) -> State:
        body(position)
        return []

    repeat(builder, start, stop, [], turn)


def running(lanes: Lanes, before: Lanes, combine: Callable[[Lanes, Lanes], Lanes]) -> State:
    """A block of a running sum or maximum of numbers that are not negative, and the next `before`.

    Lanes are shifted within halves first, since few processors shift across them quickly.
    """
    builder, zero = lanes.builder, BLOCK
    zeros = ir.Constant(lanes.value.type, None)
    for sources in (
        [zero, 0, zero, 2, zero, 4, zero, 6],
        [zero, zero, 1, 1, zero, zero, 5, 5],
        [zero, zero, zero, zero, 3, 3, 3, 3],
    ):
        mask = ir.Constant(ir.VectorType(INDEX, BLOCK), sources)
        lanes = combine(lanes, Lanes(builder, builder.shuffle_vector(lanes.value, zeros, mask)))
    return [combine(lanes, before), combine(lanes.pick([BLOCK - 1] * BLOCK), before)]
