"""Arithmetic on several numbers at once, written as Python and emitted as LLVM vector code.

Spelling the vectors out, rather than hoping that the optimiser finds them, keeps the code fast for
any model and any version of LLVM. LLVM splits each vector to fit the processor at hand.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

from llvmlite import ir

FLOAT = ir.DoubleType()
WORD = ir.IntType(64)
INDEX = ir.IntType(32)
# Fused multiply-add is the only liberty taken: NaN and infinity keep their meaning.
_FUSED = ("contract",)

Operand: TypeAlias = "Lanes | float"


@lru_cache(maxsize=4096)
def _repeated(element: Any, width: int, number: float, _spelling: str) -> Any:
    """Kept, since llvmlite is slow to spell a constant. The spelling tells the two zeros apart."""
    return ir.Constant(ir.VectorType(element, width), [element(number)] * width)


def declared(module: Any, name: str, result: Any, arguments: Sequence[Any]) -> Any:
    """A function of LLVM or of the C library."""
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(result, arguments), name)


class Lanes:
    """A vector of floats, of unsigned 64-bit words, or of the results of a comparison.

    One lane spreads to the width of whatever it meets.
    """

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value

    @classmethod
    def of(cls, builder: Any, scalar: Any) -> "Lanes":
        empty = ir.Constant(ir.VectorType(scalar.type, 1), None)
        return cls(builder, builder.insert_element(empty, scalar, INDEX(0)))

    @classmethod
    def full(cls, builder: Any, number: float, width: int, element: Any = FLOAT) -> "Lanes":
        return cls(builder, _repeated(element, width, number, repr(number)))

    @property
    def width(self) -> int:
        return int(self.value.type.count)

    def lane(self, index: Any = 0) -> Any:
        position = INDEX(index) if isinstance(index, int) else index
        return self.builder.extract_element(self.value, position)

    def pick(self, indices: Sequence[int]) -> "Lanes":
        mask = ir.Constant(ir.VectorType(INDEX, len(indices)), list(indices))
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, self.value, mask))

    def spread(self, width: int) -> "Lanes":
        if self.width == width:
            return self
        first = ir.Constant(ir.VectorType(INDEX, width), None)
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, self.value, first))

    def constant(self, number: float) -> "Lanes":
        return Lanes.full(self.builder, number, self.width, self.value.type.element)

    def _aligned(self, *others: Operand) -> list[Any]:
        width = max(x.width for x in (self, *others) if isinstance(x, Lanes))
        own = self.spread(width)
        rest = [x.spread(width) if isinstance(x, Lanes) else own.constant(x) for x in others]
        return [x.value for x in (own, *rest)]

    def _apply(self, name: str, other: Operand, swapped: bool = False) -> "Lanes":
        operands = self._aligned(other)[:: -1 if swapped else 1]
        if self.value.type.element == FLOAT:
            return Lanes(self.builder, getattr(self.builder, f"f{name}")(*operands, flags=_FUSED))
        return Lanes(self.builder, getattr(self.builder, name)(*operands))

    def __add__(self, other: Operand) -> "Lanes":
        return self._apply("add", other)

    __radd__ = __add__

    def __sub__(self, other: Operand) -> "Lanes":
        return self._apply("sub", other)

    def __rsub__(self, other: Operand) -> "Lanes":
        return self._apply("sub", other, swapped=True)

    def __mul__(self, other: Operand) -> "Lanes":
        return self._apply("mul", other)

    __rmul__ = __mul__

    def __truediv__(self, other: Operand) -> "Lanes":
        return self._apply("div", other)

    def __rtruediv__(self, other: Operand) -> "Lanes":
        return self._apply("div", other, swapped=True)

    def __neg__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Lanes":
        return self.instruction("fabs")

    def __and__(self, other: Operand) -> "Lanes":
        return self._apply("and_", other)

    def __or__(self, other: Operand) -> "Lanes":
        return self._apply("or_", other)

    def __xor__(self, other: Operand) -> "Lanes":
        return self._apply("xor", other)

    def __invert__(self) -> "Lanes":
        return self ^ -1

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
        width = max(x.width for x in (self, chosen, otherwise) if isinstance(x, Lanes))
        options = [
            x if isinstance(x, Lanes) else Lanes.full(self.builder, float(x), width)
            for x in (chosen, otherwise)
        ]
        return Lanes(self.builder, self.builder.select(*self._aligned(*options)))

    def any(self) -> Any:
        """Of a comparison: one bit, for a branch."""
        bits = self.builder.bitcast(self.value, ir.IntType(self.width))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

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
        function = declared(self.builder.module, f"llvm.{name}.v{self.width}f64", kind, [kind])
        return Lanes(self.builder, self.builder.call(function, [self.value]))

    def fold(self, combine: Callable[["Lanes", "Lanes"], "Lanes"], width: int) -> "Lanes":
        """Combine halves until `width` lanes are left."""
        if self.width == width:
            return self
        half = self.width // 2
        halves = self.pick(range(half)), self.pick(range(half, self.width))
        return combine(*halves).fold(combine, width)


def larger(a: Lanes, b: Lanes) -> Lanes:
    return (a > b).choose(a, b)
