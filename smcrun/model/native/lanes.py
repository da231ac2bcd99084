"""Arithmetic on several numbers at once, written as Python and emitted as LLVM vector code.

Spelling the vectors out, rather than hoping that the optimiser finds them, keeps the code fast for
any model and any version of LLVM. LLVM splits each vector to fit the processor at hand.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

from llvmlite import ir

FLOAT = ir.DoubleType()
SINGLE = ir.FloatType()
WORD = ir.IntType(64)
INDEX = ir.IntType(32)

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

    One lane spreads to the width of whatever it meets. `converted` also leads to floats and words
    of 32 bits, of which twice as many fit in a register.

    A product keeps its `factors`, and a sum with it is one fused multiply-add. That is the only
    liberty taken, and it is not left to LLVM, so that code of every width rounds alike.
    """

    def __init__(self, builder: Any, value: Any, factors: tuple["Lanes", ...] = ()) -> None:
        self.builder, self.value, self.factors = builder, value, factors

    def rounded(self) -> "Lanes":
        """As a number that every sum sees alike."""
        return Lanes(self.builder, self.value)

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
        wide = self.builder.shuffle_vector(self.value, self.value, first)
        return Lanes(self.builder, wide, self.factors)

    def constant(self, number: float) -> "Lanes":
        return Lanes.full(self.builder, number, self.width, self.value.type.element)

    def _aligned(self, *others: Operand) -> list[Any]:
        width = max(x.width for x in (self, *others) if isinstance(x, Lanes))
        own = self.spread(width)
        rest = [x.spread(width) if isinstance(x, Lanes) else own.constant(x) for x in others]
        return [x.value for x in (own, *rest)]

    def _apply(self, name: str, other: Operand, swapped: bool = False) -> "Lanes":
        operands = self._aligned(other)[:: -1 if swapped else 1]
        if isinstance(self.value.type.element, ir.IntType):
            return Lanes(self.builder, getattr(self.builder, name)(*operands))
        factors = tuple(Lanes(self.builder, one) for one in operands) if name == "mul" else ()
        return Lanes(self.builder, getattr(self.builder, f"f{name}")(*operands), factors)

    def _fuses_with(self, other: Operand) -> bool:
        return bool(self.factors or (isinstance(other, Lanes) and other.factors))

    def __add__(self, other: Operand) -> "Lanes":
        if isinstance(other, Lanes) and other.factors:
            return other.factors[0].instruction("fmuladd", other.factors[1], self)
        if self.factors:
            return self.factors[0].instruction("fmuladd", self.factors[1], other)
        return self._apply("add", other)

    __radd__ = __add__

    def __sub__(self, other: Operand) -> "Lanes":
        return self + -other if self._fuses_with(other) else self._apply("sub", other)

    def __rsub__(self, other: Operand) -> "Lanes":
        return -self + other if self.factors else self._apply("sub", other, swapped=True)

    def __mul__(self, other: Operand) -> "Lanes":
        return self._apply("mul", other)

    __rmul__ = __mul__

    def __truediv__(self, other: Operand) -> "Lanes":
        return self._apply("div", other)

    def __rtruediv__(self, other: Operand) -> "Lanes":
        return self._apply("div", other, swapped=True)

    def __neg__(self) -> "Lanes":
        factors = (-self.factors[0], self.factors[1]) if self.factors else ()
        return Lanes(self.builder, self.builder.fneg(self.value), factors)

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
        kinds = [x.value.type.element for x in (chosen, otherwise) if isinstance(x, Lanes)]
        options = [
            x if isinstance(x, Lanes) else Lanes.full(self.builder, float(x), width, *kinds[:1])
            for x in (chosen, otherwise)
        ]
        return Lanes(self.builder, self.builder.select(*self._aligned(*options)))

    def any(self) -> Any:
        """Of a comparison: one bit, for a branch."""
        bits = self.builder.bitcast(self.value, ir.IntType(self.width))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    def as_words(self) -> "Lanes":
        return self._reinterpreted(INDEX if self.value.type.element == SINGLE else WORD)

    def as_floats(self) -> "Lanes":
        return self._reinterpreted(SINGLE if self.value.type.element == INDEX else FLOAT)

    def converted(self, element: Any) -> "Lanes":
        """Floats to the other size or, toward zero, to signed words; or words to floats."""
        if isinstance(self.value.type.element, ir.IntType):
            convert = self.builder.sitofp
        elif isinstance(element, ir.IntType):
            convert = self.builder.fptosi
        else:
            convert = self.builder.fptrunc if element == SINGLE else self.builder.fpext
        return Lanes(self.builder, convert(self.value, ir.VectorType(element, self.width)))

    def _reinterpreted(self, element: Any) -> "Lanes":
        kind = ir.VectorType(element, self.width)
        return Lanes(self.builder, self.builder.bitcast(self.value, kind))

    def instruction(self, name: str, *others: Operand) -> "Lanes":
        """One of LLVM's own functions of floats, such as `sqrt`."""
        values = self._aligned(*others)
        kind = values[0].type
        label = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
        function = declared(self.builder.module, label, kind, [kind] * len(values))
        return Lanes(self.builder, self.builder.call(function, values))

    def fold(self, combine: Callable[["Lanes", "Lanes"], "Lanes"], width: int) -> "Lanes":
        """Combine halves until `width` lanes are left."""
        if self.width == width:
            return self
        half = self.width // 2
        halves = self.pick(range(half)), self.pick(range(half, self.width))
        return combine(*halves).fold(combine, width)


def larger(a: Lanes, b: Lanes) -> Lanes:
    return (a > b).choose(a, b)
