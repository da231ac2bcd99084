"""Ways to state an operation, or its slope, as a graph of other operations."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from smcrun.model.graph import Node, Operand, apply, as_node, given
from smcrun.model.operations.record import Operation
from smcrun.support.arrays import Array

# As a share of the distance over which a function bends. The truncation error is then near 1e-11,
# and rounding leaves some eight digits of a second derivative.
_STEP = 2e-3


def polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """The constant term comes first."""
    value = as_node(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def central_difference(node: Node, position: int, scale: Node) -> Node:
    """The slope of an operation in one operand, by a central difference of the fourth order.

    `scale` is the distance over which the operation bends."""
    step = apply("held", _STEP * scale)

    def moved(steps: int) -> Node:
        operands = list(node.operands)
        operands[position] += steps * step
        return apply(node.op, *operands)

    return (8 * (moved(1) - moved(-1)) - (moved(2) - moved(-2))) * (1 / (12 * step))


def composite(
    formula: Callable[..., Node], slopes: Callable[..., Sequence[Operand]], arity: int
) -> Operation:
    """A private operation that both evaluators compute by `formula`, with slopes of its own."""
    names = [f"operand {at}" for at in range(arity)]

    @cache
    def evaluator() -> Callable[..., list[Array]]:
        # The evaluator imports the table that this operation is part of.
        from smcrun.model.evaluate import Evaluator

        return Evaluator([formula(*map(given, names))])

    def compute(*values: Array) -> Array:
        (result,) = evaluator()(dict(zip(names, values, strict=True)))
        return result.reshape(np.broadcast(*values).shape)

    return Operation(compute, slopes, formula, arity=arity, is_public=False)
