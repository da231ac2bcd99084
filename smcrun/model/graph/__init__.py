"""The graph of a formula: what every stage after the check reads and writes.

A node stands for floats with two axes: particles, then elements (of a vector, or the rows of the
data). Either axis may have length one, and is then spread to fit. A condition is 0 or 1. Equal
nodes are one object, so a repeated part of a formula is computed once.

An `op` is either the name of an elementwise operation (`operations/`), or one of these:

    number, data   A constant: `attribute` is the float, or the array.
    input          What the caller gives for each particle, under the name `attribute`.
    setting        The same, but one for all particles.
    chosen_rows    The rows that the caller asks for. Their number is known only at the call.
    spread         Its operand, repeated to fill an axis.
    sum, prod, min, max
                   Over the elements.
    cumsum         The running sum; from the end if `attribute` is true.
    gather         `operands[0][operands[1]]`.
    scatter        The transpose of gather: pairs of values and positions, added into zeros.
    join           Its operands, end to end.
    lag            Element i is the operand's i - `attribute`, or zero where there is none.
    product        `matrix[operands[1]] @ operands[0]`, with the matrix in `attribute`.
    transposed_product
                   `operands[0] @ matrix[operands[1]]`.
    scan           A recursion along the elements; from the end if `attribute` is true. Its operands
                   give each state from `carried` nodes, and `state` nodes read the results.
    solution       Of differential equations: see `solutions.py`. Only native code computes it, as a
                   part of a `solve`, so it never counts as a constant.
"""

from smcrun.model.graph.building import (
    CHOSEN_ROWS,
    carried,
    data,
    element,
    equal,
    exp,
    gather,
    given,
    join,
    lag,
    log,
    reduced,
    scan,
    setting,
    spread,
    sqrt,
    square,
    where,
)
from smcrun.model.graph.nodes import (
    ONE,
    REDUCTIONS,
    ROWS,
    UNKNOWN_LENGTH,
    ZERO,
    Axis,
    Flat,
    Held,
    LengthError,
    Node,
    Operand,
    apply,
    as_node,
    extent,
    flattened,
    is_condition,
    make,
    ordered,
    unflattened,
)
from smcrun.model.graph.rewriting import input_names, rewritten, substituted, taken, with_operands

__all__ = [
    "CHOSEN_ROWS",
    "ONE",
    "REDUCTIONS",
    "ROWS",
    "UNKNOWN_LENGTH",
    "ZERO",
    "Axis",
    "Flat",
    "Held",
    "LengthError",
    "Node",
    "Operand",
    "apply",
    "as_node",
    "carried",
    "data",
    "element",
    "equal",
    "exp",
    "extent",
    "flattened",
    "gather",
    "given",
    "input_names",
    "is_condition",
    "join",
    "lag",
    "log",
    "make",
    "ordered",
    "reduced",
    "rewritten",
    "scan",
    "setting",
    "spread",
    "sqrt",
    "square",
    "substituted",
    "taken",
    "unflattened",
    "where",
    "with_operands",
]
