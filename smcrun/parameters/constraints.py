"""A constraint as a test, and as a signed margin that says how far a point is from failing it."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from smcrun.model import graph
from smcrun.model.evaluate import Inputs
from smcrun.model.formulas import Formulas
from smcrun.model.graph import Node, apply, where
from smcrun.model.program import Program
from smcrun.model.syntax import SourceText
from smcrun.model.values import Value
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Key


class _Condition:
    is_formula = True

    def __init__(self, source: SourceText, node: Node) -> None:
        self.text, self.source, self.node = source.text, source, node
        self.names = graph.input_names([node])

    def _run(self, program: Program, inputs: Inputs) -> list[Floats]:
        try:
            return program(inputs)
        except IndexError as error:
            self.source.refuse(error)


class Inequality(_Condition):
    """Any condition but an equation in real parameters. It must hold for every element."""

    def __init__(self, source: SourceText, node: Node) -> None:
        super().__init__(source, node)
        self._test, self._margin = (Program([one], False) for one in (node, margin_of(node)))

    def holds(self, inputs: Inputs) -> Array:
        return np.logical_and.reduce(self._run(self._test, inputs)[0], axis=1)

    def margin(self, inputs: Inputs) -> Floats:
        return self._run(self._margin, inputs)[0]


class Equation(_Condition):
    def __init__(self, source: SourceText, node: Node) -> None:
        super().__init__(source, node)
        left, right = node.operands
        self._sides = Program([left - right, left], False)

    def residual_and_left(self, inputs: Inputs) -> list[Floats]:
        """The left side less the right, and the left side alone."""
        return self._run(self._sides, inputs)


@dataclass(frozen=True)
class BoundedFunction:
    """A constraint from Python: `low <= function(inputs) <= high`, with a row for each point.

    An element whose two bounds are equal is an equation.
    """

    text: str
    function: Callable[[Inputs], Floats]
    low: ArrayLike
    high: ArrayLike

    def sides(self, inputs: Inputs) -> tuple[Floats, Floats, Floats]:
        """The values, and the two bounds of each of their columns."""
        values = self.function(inputs)
        try:
            low, high = (
                np.broadcast_to(x, values.shape[1]).astype(float) for x in (self.low, self.high)
            )
        except ValueError:
            message = (
                f"{self.text} gives {values.shape[1]} value(s), and its bounds are for others."
            )
            raise InputError(message) from None
        return values, low, high

    def violations(self, inputs: Inputs) -> Floats:
        values, low, high = self.sides(inputs)
        return np.maximum(np.maximum(low - values, values - high), 0)


class _OfFunction:
    """It has no formula to read, so its `node` says nothing."""

    node, is_formula = graph.ONE, False

    def __init__(self, given: BoundedFunction, names: Collection[str]) -> None:
        self.given, self.text, self.names = given, given.text, list(names)


class _FunctionInequality(_OfFunction, Inequality):
    """With `takes_equations`, for parameters that are all discrete, equal bounds count too."""

    takes_equations = False

    def holds(self, inputs: Inputs) -> Array:
        return np.logical_and.reduce(self.margin(inputs) >= 0, axis=1)

    def margin(self, inputs: Inputs) -> Floats:
        values, low, high = self.given.sides(inputs)
        own = (low != high) | self.takes_equations
        above, below = own & np.isfinite(low), own & np.isfinite(high)
        return np.hstack([values[:, above] - low[above], high[below] - values[:, below]])


class _FunctionEquation(_OfFunction, Equation):
    def residual_and_left(self, inputs: Inputs) -> list[Floats]:
        values, low, high = self.given.sides(inputs)
        return [(values - low)[:, low == high], values[:, low == high]]


def _of_function(
    given: BoundedFunction, names: Collection[str], has_reals: bool
) -> Iterator[Inequality | Equation]:
    is_equation = np.equal(given.low, given.high) & has_reals
    if is_equation.any():
        yield _FunctionEquation(given, names)
    if (~is_equation & (np.isfinite(given.low) | np.isfinite(given.high))).any():
        inequality = _FunctionInequality(given, names)
        inequality.takes_equations = not has_reals
        yield inequality


def conditions(
    text: str | BoundedFunction, key: Key, known: Mapping[str, Value], real: Collection[str]
) -> Iterator[Inequality | Equation]:
    """Split a constraint at each `and` and each link of a chain such as `a < b < c`."""
    if isinstance(text, BoundedFunction):
        yield from _of_function(text, known, bool(real))
        return
    source = SourceText(text, key)
    whole = Formulas(source, known).number(source.parse())

    def is_split(node: Node) -> bool:
        return node.op == "and" or (node.op == "min" and graph.is_condition(node.operands[0]))

    for node in graph.ordered([whole], is_split):
        if is_split(node):
            continue
        is_any = node.op == "max" and graph.is_condition(node.operands[0])
        if node.op == "equal" and _varies_with(node, real):
            yield Equation(source, node)
        elif graph.is_condition(node) or is_any or node.op == "where":
            yield Inequality(source, node)
        else:
            source.refuse(
                f"'{text}' is not a condition. Compare it with something, as in '{text} <= 0'"
            )


def _varies_with(equation: Node, real: Collection[str]) -> bool:
    """Whether real parameters enter by some other way than a comparison, which only counts."""
    nodes = graph.ordered(equation.operands, lambda x: not graph.is_condition(x))
    return any(node.op == "input" and node.attribute in real for node in nodes)


def margin_of(node: Node, sign: float = 1.0) -> Node:
    """Positive where the condition holds and negative where it fails; the reverse if `sign` is."""
    match node.op:
        case "not":
            return margin_of(node.operands[0], -sign)
        case "and" | "or":
            combine = "minimum" if (node.op == "and") == (sign > 0) else "maximum"
            parts = [x for x in graph.ordered([node], lambda x: x.op == node.op) if x.op != node.op]
            total = margin_of(parts[0], sign)
            for part in parts[1:]:
                total = apply(combine, total, margin_of(part, sign))
            return total
        case "less" | "less_equal":
            return sign * (node.operands[1] - node.operands[0])
        case "equal" if sign > 0:
            gap = abs(node.operands[0] - node.operands[1])
            return where(node, 1, where(gap > 0, -gap, -1))
    return where(node, sign, -sign)
