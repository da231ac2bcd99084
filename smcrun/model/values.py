"""What a formula can give besides real numbers. Each is made of nodes that are real."""

import math
import operator
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from smcrun.model import graph
from smcrun.model.graph import ROWS, ZERO, Axis, Node, apply, as_node, exp, log, where
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import first_few, nearest

MAX_ELEMENTS = 50_000_000
# The name of the axis of what multiplies `columns(...)`.
COEFFICIENTS = "coefficient"
# A narrow matrix is quicker as a sum of its columns, whose coefficients stay in registers.
_MOST_SEPARATE_COLUMNS = 8
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?")
_OTHER_DATE = re.compile(r"\d\d?[-/. ]|\d{4}[/.]")


class Misuse(Exception):
    """A part of a formula makes no sense. Whoever knows its place turns this into an error."""


@dataclass(frozen=True)
class Text:
    """`codes` are positions among `levels`, which may hold numbers too if they are a parameter's
    choices. `column` is its name, if it is one."""

    codes: Node
    levels: tuple[Any, ...]
    column: str = ""

    @property
    def literal(self) -> str | None:
        return self.levels[0] if self.codes is ZERO else None

    def table(self, entries: Sequence[float]) -> Node:
        """For each element, the entry of its level."""
        if len(entries) == 1:
            return graph.spread(as_node(entries[0]), self.codes.length, self.codes.axis)
        return graph.gather(graph.data(entries), self.codes)


@dataclass(frozen=True)
class Complex:
    real: Node
    imag: Node

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __neg__(self) -> "Complex":
        return Complex(_times(as_node(-1), self.real), _times(as_node(-1), self.imag))

    def __sub__(self, other: "Complex") -> "Complex":
        return self + -other

    def __mul__(self, other: "Complex") -> "Complex":
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Complex(_times(a, c) - _times(b, d), _times(a, d) + _times(b, c))

    def __truediv__(self, other: "Complex") -> "Complex":
        size = other.real
        if other.imag is not ZERO:
            size = graph.square(other.real) + graph.square(other.imag)
            self *= Complex(other.real, -other.imag)
        return Complex(self.real / size, self.imag / size)

    def __pow__(self, other: "Complex") -> "Complex":
        if other.imag is ZERO:
            size, angle = self.modulus**other.real, self.angle * other.real
            return Complex(size * apply("cos", angle), size * apply("sin", angle))
        return (other * self.log()).exp()

    @property
    def modulus(self) -> Node:
        return apply("hypot", self.real, self.imag)

    @property
    def angle(self) -> Node:
        return apply("arctan2", self.imag, self.real)

    def exp(self) -> "Complex":
        size = exp(self.real)
        return Complex(size * apply("cos", self.imag), size * apply("sin", self.imag))

    def log(self) -> "Complex":
        return Complex(log(self.modulus), self.angle)

    def tanh(self) -> "Complex":
        """By the addition formula, which does not overflow."""
        a, b = apply("tanh", self.real), apply("tan", self.imag)
        return Complex(a, b) / Complex(graph.ONE, a * b)


def _times(a: Node, b: Node) -> Node:
    """A part that is absent stays absent."""
    return ZERO if ZERO in (a, b) else a * b


@dataclass(frozen=True)
class Items:
    """A list as it was written. As numbers it is its items end to end."""

    items: tuple["Value", ...]

    @cached_property
    def depth(self) -> int:
        return 1 + max(one.depth if isinstance(one, Items) else 0 for one in self.items)

    @cached_property
    def count(self) -> int:
        """Of its items, with those of the lists in it."""
        return sum(one.count if isinstance(one, Items) else 1 for one in self.items)


@dataclass(frozen=True)
class Matrix:
    """Columns of the data, with a name for each. `2*columns(...) @ b` meets its `factor` first."""

    array: Floats
    names: tuple[str, ...]
    factor: Node = graph.ONE


Value = Node | Text | Complex | Items | Matrix


def days_of(dates: Array) -> Floats:
    return (dates - np.datetime64(0, "D")) / np.timedelta64(1, "D")


class _Dates(graph.Held):
    def __init__(self, dates: Array) -> None:
        super().__init__(days_of(dates))
        self.dates = dates


def date_column(dates: Array) -> Node:
    return graph.make("data", attribute=_Dates(dates), length=len(dates), axis=ROWS)


def is_dates(value: Value) -> bool:
    """Whether it is a column of dates, or some of its rows."""
    while isinstance(value, Node) and value.op in ("gather", "lag"):
        value = value.operands[0]
    return isinstance(value, Node) and isinstance(value.attribute, _Dates)


def _spelled_dates(dates: Node) -> Text:
    if dates.op != "data":
        inner = _spelled_dates(dates.operands[0])
        return Text(graph.with_operands(dates, [inner.codes, *dates.operands[1:]]), inner.levels)
    days, codes = np.unique(dates.attribute.dates, return_inverse=True)
    return Text(graph.data(codes, ROWS), tuple(np.datetime_as_string(days, unit="auto").tolist()))


def _beside(value: Value, other: Value) -> Value:
    """Beside text that is no whole date, such as '2024' or a choice, dates are their ISO text."""
    if not (isinstance(value, Node) and is_dates(value) and isinstance(other, Text)):
        return value
    if _OTHER_DATE.match(word := other.literal or ""):
        raise Misuse(f"write '{word}' with the year first, as in '2024-01-31'")
    with suppress(Misuse):
        if word.count("-") == 2 and _date(word) is not None:
            return value
    return _spelled_dates(value)


def _date(text: str | None) -> Node | None:
    if text is None or not _ISO_DATE.fullmatch(text):
        return None
    try:
        return as_node(float(days_of(np.array(text, dtype="datetime64[us]"))))
    except ValueError:
        raise Misuse(f"there is no date {text}") from None


def real(value: Value) -> Node:
    if isinstance(value, Node):
        return value
    if isinstance(value, Items):
        parts = [real(item) for item in value.items]
        if sum(one.length for one in parts) > MAX_ELEMENTS:
            raise Misuse(f"a list may have {MAX_ELEMENTS:,} elements")
        parts = [one for one in parts if one.length] or parts[:1]
        return graph.join(parts) if len(parts) > 1 else parts[0]
    if isinstance(value, Text) and (days := _date(value.literal)) is not None:
        return days
    if isinstance(value, Text):
        raise Misuse(f"this gives text where a number is needed. {_how_to_compare(value)}")
    raise Misuse(_NOT_REAL[type(value)])


def _how_to_compare(text: Text) -> str:
    if _OTHER_DATE.match(text.literal or ""):
        return "Write a date with the year first, as in '2024-01-31'"
    if not (text.column and (labels := [repr(one) for one in text.levels if one != ""])):
        return "Compare text with text, as in x == 'a'"
    name = text.column if text.column.isidentifier() else f"col({text.column!r})"
    return f"{name} holds {first_few(labels, 4)}: compare it, as in ({name} == {labels[0]})"


_NOT_REAL = {
    Complex: "this needs a real number: take real(z), imag(z), abs(z) or angle(z)",
    Matrix: "columns(...) needs coefficients, as in columns('x*') @ b",
}


def truth(value: Value) -> Node:
    """A test, which holds where it is not zero. Text holds unless it is empty."""
    if isinstance(value, Text):
        return value.table([float(bool(level)) for level in value.levels])
    return real(value)


def as_complex(value: Value) -> Complex:
    return value if isinstance(value, Complex) else Complex(real(value), ZERO)


def elementwise(op: str, *operands: Node) -> Node:
    """As `graph.apply`, for operands whose axes may not fit."""
    axes = list(dict.fromkeys(one.axis for one in operands if one.axis))
    if len(axes) > 1:
        grouped = next(axis for axis in axes if axis != ROWS)
        hint = f": for each row's own, write NAME[{grouped.name}]" if ROWS in axes else ""
        raise Misuse(
            f"this combines one value for each {axes[0].name} with one for each "
            f"{axes[1].name}{hint}"
        )
    return where(*operands) if op == "where" else apply(op, *operands)


_OF_COMPLEX: dict[str, Callable[[Complex, Complex], Complex]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
}


def arithmetic(op: str, a: Value, b: Value) -> Value:
    if op == "product":
        return _product(a, real(b))
    if op == "multiply" and isinstance(b, Matrix):
        return Matrix(b.array, b.names, elementwise(op, real(a), b.factor))
    if op in _OF_COMPLEX and Complex in (type(a), type(b)):
        return _OF_COMPLEX[op](as_complex(a), as_complex(b))
    return elementwise(op, real(a), real(b))


def _product(left: Value, vector: Node) -> Node:
    count = len(left.names) if isinstance(left, Matrix) else real(left).length
    if count != vector.length:
        what = "columns" if isinstance(left, Matrix) else "elements"
        raise Misuse(f"the left of @ has {count:,} {what}, and the right {vector.length:,}")
    if isinstance(left, Matrix):
        return elementwise("multiply", left.factor, matrix_product(left.array, vector, ROWS))
    return graph.reduced("sum", real(left) * vector) if count else ZERO


def matrix_product(matrix: Floats, vector: Node, axis: Axis | None = None) -> Node:
    if vector.length > _MOST_SEPARATE_COLUMNS:
        rows = graph.data(np.arange(len(matrix)), axis)
        held = graph.Held(np.ascontiguousarray(matrix))
        return graph.make("product", [vector, rows], held, len(matrix), axis)
    total = ZERO
    for at, column in enumerate(matrix.T):
        total += graph.element(vector, at) * graph.data(column, axis)
    return total


def compared(op: str, a: Value, b: Value) -> Node:
    """`op` is less, less_equal, equal or not_equal."""
    a, b = _as_text(a), _as_text(b)
    a, b = _beside(a, b), _beside(b, a)
    if isinstance(a, Text) and isinstance(b, Text):
        return elementwise(op, *_ranks(a, b))
    return elementwise(op, _comparable(a), _comparable(b))


def _comparable(value: Value) -> Node:
    """Beside a number, the words among a parameter's choices equal nothing."""
    if not isinstance(value, Text) or _date(value.literal) is not None:
        return real(value)
    if all(isinstance(level, str) for level in value.levels):
        raise Misuse(f"text can only be compared with text. {_how_to_compare(value)}")
    return value.table([math.nan if isinstance(one, str) else one for one in value.levels])


def _ranks(a: Text, b: Text) -> tuple[Node, Node]:
    """Each side's place in the sorted order of the levels of both."""
    order = sorted({*a.levels, *b.levels}, key=lambda level: (isinstance(level, str), level))
    ranks = {level: rank for rank, level in enumerate(order)}
    first, second = (side.table([ranks[level] for level in side.levels]) for side in (a, b))
    return first, second


def never_equal(a: Value, b: Value) -> str:
    """A sentence, if one is a column of text and the other a word that it does not hold."""
    if not (isinstance(a, Text) and isinstance(b, Text)):
        return ""
    column, word = (a, b.literal) if a.column else (b, a.literal)
    if not column.column or word is None or word in column.levels:
        return ""
    return f"'{column.column}' is never '{word}'.{nearest(word, column.levels)}"


def chosen(condition: Node, a: Value, b: Value) -> Value:
    if isinstance(a, Text) and isinstance(b, Text) and None in (_date(a.literal), _date(b.literal)):
        codes = elementwise("where", condition, a.codes, b.codes + len(a.levels))
        return Text(codes, a.levels + b.levels, a.column or b.column)
    if Complex in (type(a), type(b)):
        x, y = as_complex(a), as_complex(b)
        return Complex(where(condition, x.real, y.real), where(condition, x.imag, y.imag))
    return elementwise("where", condition, real(a), real(b))


def _as_text(value: Value) -> Value:
    """A list of words as one vector of text. Anything else stays as it is."""
    if not (isinstance(value, Items) and all(isinstance(one, Text) for one in value.items)):
        return value
    texts = [one for one in value.items if isinstance(one, Text)]
    starts = np.cumsum([0, *(len(one.levels) for one in texts)]).tolist()
    codes = graph.join([one.codes + start for one, start in zip(texts, starts, strict=False)])
    return Text(codes, sum((one.levels for one in texts), ()))


def mapped(value: Value, function: Callable[[Node], Node]) -> Value:
    """The value with its elements picked or moved by `function`."""
    value = _as_text(value)
    if isinstance(value, Text):
        return Text(function(value.codes), value.levels, value.column)
    if isinstance(value, Complex):
        length, axis = graph.extent([value.real, value.imag])
        return Complex(*(function(graph.spread(x, length, axis)) for x in (value.real, value.imag)))
    return function(real(value))


def levels_of(values: Array) -> tuple[Any, ...] | None:
    """The distinct values of an array of text; None if it holds numbers."""
    return tuple(dict.fromkeys(values.ravel().tolist())) if values.dtype.kind in "OUST" else None


def as_input(values: Array, levels: tuple[Any, ...] | None) -> Floats:
    """A parameter's values as a program takes them: floats with two axes, and text as codes."""
    if levels is not None:
        codes = {level: code for code, level in enumerate(levels)}
        values = np.array([codes[one] for one in values.ravel().tolist()]).reshape(values.shape)
    return np.asarray(values[:, None] if values.ndim == 1 else values, dtype=float)
