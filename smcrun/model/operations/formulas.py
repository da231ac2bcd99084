"""Ways to state an operation, or its slope, as a graph of other operations."""

from collections.abc import Callable, Sequence

from smcrun.model.graph import Node, Operand, apply, as_node
from smcrun.model.operations.record import Operation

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
    return Operation(None, slopes, formula, arity=arity, is_public=False)
