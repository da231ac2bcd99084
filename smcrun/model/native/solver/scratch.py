"""The memory in which a solve works: named vectors, with a block of lanes for each element."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from smcrun.model.native.control import State, repeat
from smcrun.model.native.lanes import FLOAT, Lanes
from smcrun.model.native.memory import offset

# Up to this many elements are written out, and more get a loop.
_MOST_UNROLLED = 4


class Layout:
    """Gives out positions, counted in blocks."""

    def __init__(self) -> None:
        self.size = 0

    def take(self, count: int = 1) -> int:
        self.size += count
        return self.size - count


class Scratch:
    """Indexed by a position, or by the position of a vector and an element of it."""

    def __init__(self, builder: Any, base: Any, width: int) -> None:
        self.builder, self.base, self.width = builder, base, width
        self._blocks = builder.bitcast(base, ir.VectorType(FLOAT, width).as_pointer())

    def _block(self, at: int | tuple[int, Any]) -> Any:
        start, index = at if isinstance(at, tuple) else (at, 0)
        terms = [start + index] if isinstance(index, int) else [index, start]
        return offset(self.builder, self._blocks, *terms)

    def address(self, at: int) -> Any:
        return offset(self.builder, self.base, at * self.width)

    def __getitem__(self, at: int | tuple[int, Any]) -> Lanes:
        return Lanes(self.builder, self.builder.load(self._block(at), align=8))

    def __setitem__(self, at: int | tuple[int, Any], value: Lanes | float) -> None:
        lanes = value if isinstance(value, Lanes) else self.full(value)
        self.builder.store(lanes.spread(self.width).value, self._block(at), align=8)

    def full(self, number: float) -> Lanes:
        return Lanes.full(self.builder, float(number), self.width)

    def update(self, at: int | tuple[int, Any], where: Lanes, value: Lanes | float) -> None:
        self[at] = where.choose(value, self[at])

    def fill(self, start: int, count: int, value: Callable[[Any], Lanes | float]) -> None:
        def body(index: Any, _: State) -> State:
            self[start, index] = value(index)
            return []

        if count > _MOST_UNROLLED:
            repeat(self.builder, 0, count, [], body)
        for index in range(count if count <= _MOST_UNROLLED else 0):
            body(index, [])

    def total(self, count: int, term: Callable[[Any], Lanes]) -> Lanes:
        def body(index: Any, state: State) -> State:
            return [state[0] + term(index).rounded()]

        if count > _MOST_UNROLLED:
            return repeat(self.builder, 0, count, [self.full(0.0)], body)[0]
        terms = [term(index).rounded() for index in range(count)]
        return sum(terms[1:], terms[0])
