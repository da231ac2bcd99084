"""Arithmetic on several numbers at once, written as Python and emitted as LLVM vector code.

Spelling the vectors out, rather than hoping that the optimiser finds them, keeps the filter fast
for any model and any version of LLVM. LLVM splits each vector to fit the processor at hand.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils

# Arrays of particles are padded to a multiple of this.
BLOCK = 8
# Long formulas wait on their own results; several blocks at a time keep the processor busy.
_WIDTHS = (32, 16, BLOCK)

FLOAT = ir.DoubleType()
WORD = ir.IntType(64)
_INDEX = ir.IntType(32)
# Fused multiply-add is the only liberty taken: NaN and infinity keep their meaning.
_FUSED = ("contract",)

Operand: TypeAlias = "Lanes | float"


class Lanes:
    """A vector of floats, of unsigned 64-bit words, or of the results of a comparison."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value

    @classmethod
    def of(cls, builder: Any, scalar: Any) -> "Lanes":
        """One lane, which spreads to the width of whatever it meets."""
        empty = ir.Constant(ir.VectorType(scalar.type, 1), None)
        return cls(builder, builder.insert_element(empty, scalar, _INDEX(0)))

    @property
    def width(self) -> int:
        return int(self.value.type.count)

    def lane(self, index: Any = 0) -> Any:
        position = _INDEX(index) if isinstance(index, int) else index
        return self.builder.extract_element(self.value, position)

    def pick(self, indices: Sequence[int]) -> "Lanes":
        mask = ir.Constant(ir.VectorType(_INDEX, len(indices)), list(indices))
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, self.value, mask))

    def spread(self, width: int) -> "Lanes":
        return self if self.width == width else self.pick([0] * width)

    def constant(self, number: float) -> "Lanes":
        return Lanes.of(self.builder, self.value.type.element(number))

    def _aligned(self, *others: Operand) -> list[Any]:
        every = [self, *(x if isinstance(x, Lanes) else self.constant(x) for x in others)]
        width = max(x.width for x in every)
        return [x.spread(width).value for x in every]

    def _apply(self, name: str, other: Operand, swapped: bool = False) -> "Lanes":
        operands = self._aligned(other)[:: -1 if swapped else 1]
        if self.value.type.element == FLOAT:
            return Lanes(self.builder, getattr(self.builder, f"f{name}")(*operands, flags=_FUSED))
        return Lanes(self.builder, getattr(self.builder, name)(*operands))

    def __add__(self, other: Operand) -> "Lanes":
        return self._apply("add", other)

    def __sub__(self, other: Operand) -> "Lanes":
        return self._apply("sub", other)

    def __rsub__(self, other: Operand) -> "Lanes":
        return self._apply("sub", other, swapped=True)

    def __mul__(self, other: Operand) -> "Lanes":
        return self._apply("mul", other)

    def __truediv__(self, other: Operand) -> "Lanes":
        return self._apply("div", other)

    def __rtruediv__(self, other: Operand) -> "Lanes":
        return self._apply("div", other, swapped=True)

    def __neg__(self) -> "Lanes":
        return self * -1.0

    def __and__(self, other: Operand) -> "Lanes":
        return self._apply("and_", other)

    def __or__(self, other: Operand) -> "Lanes":
        return self._apply("or_", other)

    def __xor__(self, other: Operand) -> "Lanes":
        return self._apply("xor", other)

    def __lshift__(self, bits: int) -> "Lanes":
        return self._apply("shl", bits)

    def __rshift__(self, bits: int) -> "Lanes":
        return self._apply("lshr", bits)

    def compare(self, sign: str, other: Operand) -> "Lanes":
        """As in Python, only `!=` holds for NaN."""
        test = self.builder.fcmp_unordered if sign == "!=" else self.builder.fcmp_ordered
        return Lanes(self.builder, test(sign, *self._aligned(other)))

    def __lt__(self, other: Operand) -> "Lanes":
        return self.compare("<", other)

    def __gt__(self, other: Operand) -> "Lanes":
        return self.compare(">", other)

    def choose(self, chosen: Operand, otherwise: Operand) -> "Lanes":
        """Lane by lane, one of two floats according to this comparison."""
        options = [
            x if isinstance(x, Lanes) else Lanes.of(self.builder, FLOAT(x))
            for x in (chosen, otherwise)
        ]
        return Lanes(self.builder, self.builder.select(*self._aligned(*options)))

    def as_words(self) -> "Lanes":
        return self._reinterpreted(WORD)

    def as_floats(self) -> "Lanes":
        return self._reinterpreted(FLOAT)

    def _reinterpreted(self, element: Any) -> "Lanes":
        kind = ir.VectorType(element, self.width)
        return Lanes(self.builder, self.builder.bitcast(self.value, kind))

    def instruction(self, name: str) -> "Lanes":
        """One of LLVM's own functions of a float, such as `sqrt`."""
        kind = self.value.type
        function = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(kind, [kind]), f"llvm.{name}.v{self.width}f64"
        )
        return Lanes(self.builder, self.builder.call(function, [self.value]))

    def fold(self, combine: Callable[["Lanes", "Lanes"], "Lanes"], width: int) -> "Lanes":
        """Combine halves until `width` lanes are left."""
        if self.width == width:
            return self
        half = self.width // 2
        halves = self.pick(range(half)), self.pick(range(half, self.width))
        return combine(*halves).fold(combine, width)

    def lane_by_lane(self, function: Callable[..., Any], *others: "Lanes") -> "Lanes":
        """Emit a loop that calls `function` on scalars, for what has no vector form."""
        builder = self.builder
        operands = [Lanes(builder, value) for value in self._aligned(*others)]
        result = cgutils.alloca_once(builder, FLOAT, size=operands[0].width)
        with cgutils.for_range(builder, WORD(operands[0].width)) as loop:
            value = function(*(operand.lane(loop.index) for operand in operands))
            builder.store(value, builder.gep(result, [loop.index]))
        return Block(builder, WORD(0), operands[0].width).load(result)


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
        builder, kind = self.builder, ir.VectorType(_INDEX, self.width)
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
                ir.VectorType(_INDEX, BLOCK), [*range(BLOCK - shift, 2 * BLOCK - shift)]
            )
            lanes = combine(lanes, Lanes(builder, builder.shuffle_vector(zeros, lanes.value, mask)))
        before = Lanes(builder, builder.load(carry))
        sink(block, combine(lanes, before))
        builder.store(combine(lanes.pick([BLOCK - 1] * BLOCK), before).value, carry)


def larger(a: Lanes, b: Lanes) -> Lanes:
    return (a > b).choose(a, b)
