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

import operator
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np

from smcrun.support.arrays import Array, Floats

# The length of whatever follows `chosen_rows`.
UNKNOWN_LENGTH = -1
REDUCTIONS = ("sum", "prod", "min", "max", "sum_of_logs")
LEAVES = ("number", "data", "input", "setting", "chosen_rows", "carried")
_GIVEN = ("input", "setting", "chosen_rows", "solution", "solve")
STRUCTURAL = frozenset(
    {*LEAVES, *REDUCTIONS, "cumsum", "gather", "scatter", "join", "lag", "scan", "state"}
    | {"product", "transposed_product", "solution", "solve"}
)

Operand: TypeAlias = "Node | float"


@dataclass(frozen=True)
class Axis:
    """What a vector's elements stand for: the rows, or the `labels` of the column `name`."""

    name: str
    labels: tuple[str, ...] = ()


ROWS = Axis("row")


class Held:
    """An array as a node's attribute, equal only to itself: hashing its content would be slow.

    A matrix with a `name` is a setting of native code, and `array` only shows its largest shape.
    """

    def __init__(self, array: Floats, name: str = "") -> None:
        self.array, self.name = array, name


class LengthError(ValueError):
    """Two operands have different numbers of elements."""


class Node:
    """`has_input` says that it depends on the call, and `is_open` that it is part of a scan's body
    and depends on the carried states. `value` keeps a constant once it has been computed."""

    __slots__ = (
        *("op", "operands", "attribute", "length", "axis", "has_input", "is_open", "value"),
        "__weakref__",
    )
    # NumPy's floats then leave arithmetic with a node to the node.
    __array_ufunc__ = None

    def __init__(
        self, op: str, operands: tuple["Node", ...], attribute: Any, length: int, axis: Axis | None
    ) -> None:
        self.op, self.operands, self.attribute = op, operands, attribute
        self.length, self.axis = length, axis
        self.has_input: bool = op in _GIVEN or any(x.has_input for x in operands)
        self.is_open: bool = op == "carried" or (op != "scan" and any(x.is_open for x in operands))
        self.value: Floats | None = None

    @property
    def is_constant(self) -> bool:
        return not (self.has_input or self.is_open)

    @property
    def is_elementwise(self) -> bool:
        return self.op not in STRUCTURAL

    def __reduce__(self) -> tuple[Any, ...]:
        # As a flat list, since pickle would recurse once for each term of a long sum.
        return _restored, (flattened([self]),)

    def __bool__(self) -> bool:
        raise TypeError("a node has no truth value; use `where`")

    def __add__(self, other: Operand) -> "Node":
        return apply("add", self, other)

    def __radd__(self, other: float) -> "Node":
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> "Node":
        return apply("subtract", self, other)

    def __rsub__(self, other: float) -> "Node":
        return apply("subtract", other, self)

    def __mul__(self, other: Operand) -> "Node":
        return apply("multiply", self, other)

    def __rmul__(self, other: float) -> "Node":
        return apply("multiply", other, self)

    def __truediv__(self, other: Operand) -> "Node":
        return apply("divide", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return apply("divide", other, self)

    def __pow__(self, other: Operand) -> "Node":
        return apply("power", self, other)

    def __neg__(self) -> "Node":
        return apply("negative", self)

    def __abs__(self) -> "Node":
        return apply("abs", self)

    def __lt__(self, other: Operand) -> "Node":
        return apply("less", self, other)

    def __le__(self, other: Operand) -> "Node":
        return apply("less_equal", self, other)

    def __gt__(self, other: Operand) -> "Node":
        return apply("less", other, self)

    def __ge__(self, other: Operand) -> "Node":
        return apply("less_equal", other, self)

    def __and__(self, other: "Node") -> "Node":
        return apply("and", self, other)

    def __or__(self, other: "Node") -> "Node":
        return apply("or", self, other)

    def __invert__(self) -> "Node":
        return apply("not", self)


_KNOWN: "WeakValueDictionary[tuple[Any, ...], Node]" = WeakValueDictionary()
_LOCK = threading.Lock()


def make(
    op: str,
    operands: Sequence[Node] = (),
    attribute: Any = None,
    length: int = 1,
    axis: Axis | None = None,
) -> Node:
    """The one node with these fields."""
    # As text, NaN equals itself and the two zeros differ.
    key = (op, *map(id, operands), repr(attribute) if op == "number" else attribute, length, axis)
    with _LOCK:
        if (node := _KNOWN.get(key)) is None:
            node = _KNOWN[key] = Node(op, tuple(operands), attribute, length, axis)
        return node


def as_node(value: Operand) -> Node:
    return value if isinstance(value, Node) else make("number", attribute=float(value))


ZERO, ONE = as_node(0.0), as_node(1.0)


def data(values: Array | Sequence[float], axis: Axis | None = None) -> Node:
    """A constant vector."""
    array = np.asarray(values, dtype=float).ravel()
    if len(array) == 1 and axis is None:
        return as_node(array[0])
    return make("data", attribute=Held(array), length=len(array), axis=axis)


def given(name: str, length: int = 1, axis: Axis | None = None) -> Node:
    """An input, such as a parameter."""
    return make("input", attribute=name, length=length, axis=axis)


def setting(name: str, length: int = 1) -> Node:
    return make("setting", attribute=name, length=length)


CHOSEN_ROWS = make("chosen_rows", length=UNKNOWN_LENGTH)

_FOLDED: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negative": operator.neg,
}
_CONDITIONS = ("less", "less_equal", "equal", "not_equal", "and", "or", "not")


def is_condition(node: Node) -> bool:
    return node.op in _CONDITIONS or node is ZERO or node is ONE


def apply(op: str, *values: Operand) -> Node:
    """An elementwise operation. It drops only steps that change no number, such as `x * 1`."""
    operands = [as_node(value) for value in values]
    first, last = operands[0], operands[-1]
    if op in _FOLDED and all(one.op == "number" for one in operands):
        return as_node(_FOLDED[op](*(one.attribute for one in operands)))
    if last is (ZERO if op in ("add", "subtract") else ONE) and op in _WITH_IDENTITY:
        return first
    if (op, first) in (("add", ZERO), ("multiply", ONE)):
        return last
    if op == "negative" == first.op:
        return first.operands[0]
    if op == "and" and ONE in operands and is_condition(first) and is_condition(last):
        return last if first is ONE else first
    return make(op, operands, None, *extent(operands))


_WITH_IDENTITY = ("add", "subtract", "multiply", "divide", "power")


def extent(nodes: Sequence[Node]) -> tuple[int, Axis | None]:
    """The length and the axis that the nodes have together."""
    lengths = list(dict.fromkeys(one.length for one in nodes if one.length != 1))
    if len(lengths) > 1:
        raise LengthError(f"different lengths ({lengths[0]:,} and {lengths[1]:,})")
    length = lengths[0] if lengths else 1
    return length, next((one.axis for one in nodes if one.axis and one.length == length), None)


def where(condition: Node, chosen: Operand, otherwise: Operand) -> Node:
    if condition.op == "number":
        options = [as_node(chosen), as_node(otherwise)]
        return spread(options[not condition.attribute], *extent(options))
    return apply("where", condition, chosen, otherwise)


def equal(a: Operand, b: Operand) -> Node:
    return apply("equal", a, b)


def exp(x: Operand) -> Node:
    return apply("exp", x)


def log(x: Operand) -> Node:
    return apply("log", x)


def sqrt(x: Operand) -> Node:
    return apply("sqrt", x)


def square(x: Operand) -> Node:
    return apply("square", x)


def spread(node: Node, length: int, axis: Axis | None = None) -> Node:
    if node.length == length:
        return node
    operands = [node, CHOSEN_ROWS] if length == UNKNOWN_LENGTH else [node]
    return make("spread", operands, None, length, axis)


def reduced(op: str, node: Node, attribute: Any = None) -> Node:
    """One of REDUCTIONS."""
    if node.length == 1 and node.axis is None and op != "sum_of_logs":
        return node
    return make(op, [node], attribute)


def gather(source: Node, index: Node) -> Node:
    """A constant index must be in range. Any other counts from the end if it is negative, and is
    checked at every call."""
    return make("gather", [source, index], None, index.length, index.axis)


def element(source: Node, position: int) -> Node:
    if source.length == 1 and source.axis is None:
        return source
    if source.op == "join" and len(source.operands) == source.length:
        return source.operands[position]
    return gather(source, as_node(position))


def join(parts: Sequence[Node]) -> Node:
    return make("join", parts, None, sum(one.length for one in parts))


def lag(source: Node, steps: int) -> Node:
    return make("lag", [source], steps, source.length, source.axis)


def carried(state: int, steps: int, length: int, axis: Axis | None = None) -> Node:
    """Within a scan, what a state was some steps before; zero before the first."""
    return make("carried", (), (state, steps), length, axis)


def scan(bodies: Sequence[Node], is_reversed: bool = False) -> list[Node]:
    """The states that the bodies give."""
    length, axis = extent(bodies)
    whole = make("scan", [spread(one, length, axis) for one in bodies], is_reversed, length, axis)
    return [make("state", [whole], index, length, axis) for index in range(len(bodies))]


def ordered(roots: Iterable[Node], enter: Callable[[Node], bool] = lambda node: True) -> list[Node]:
    """Each node after its operands. The operands of a node that is not entered are left out."""
    seen: set[Node] = set()
    order = []
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            if enter(node):
                pending += [(operand, False) for operand in reversed(node.operands)]
    return order


def with_operands(node: Node, operands: Sequence[Node]) -> Node:
    if all(new is old for new, old in zip(operands, node.operands, strict=True)):
        return node
    if node.op == "where":
        return where(*operands)
    if node.is_elementwise and node.op != "spread":
        return apply(node.op, *operands)
    return make(node.op, operands, node.attribute, node.length, node.axis)


def rewritten(
    roots: Sequence[Node],
    rule: Callable[[Node], Node],
    enter: Callable[[Node], bool] = lambda node: True,
) -> list[Node]:
    """The roots after `rule` has seen each node, with its operands already rewritten."""
    new: dict[Node, Node] = {}
    for node in ordered(roots, enter):
        changed = with_operands(node, [new[one] for one in node.operands]) if enter(node) else node
        new[node] = spread(rule(changed), node.length, node.axis)
    return [new[root] for root in roots]


def substituted(roots: Sequence[Node], meanings: Mapping[Node, Node]) -> list[Node]:
    """The roots with other nodes in the place of some inputs."""
    return rewritten(roots, lambda x: meanings.get(x, x), lambda x: x.has_input)


def taken(node: Node, rows: Node) -> Node:
    """`gather(node, rows)`, arranged so that only those elements are computed."""

    def is_open_to_it(one: Node) -> bool:
        return one.length != 1 and one.is_elementwise and not one.is_constant

    new: dict[Node, Node] = {}
    for one in ordered([node], is_open_to_it):
        if one.length == 1:
            new[one] = one
        elif is_open_to_it(one):
            operands = [new[operand] for operand in one.operands]
            new[one] = operands[0] if one.op == "spread" else with_operands(one, operands)
        elif one.op in ("gather", "product") and not one.is_constant:
            source, index = one.operands
            operands = [source, taken(index, rows)]
            new[one] = make(one.op, operands, one.attribute, rows.length, rows.axis)
        else:
            new[one] = gather(one, rows)
    return spread(new[node], rows.length, rows.axis)


def input_names(roots: Iterable[Node]) -> list[str]:
    nodes = ordered(roots, lambda node: node.has_input)
    return list(dict.fromkeys(node.attribute for node in nodes if node.op == "input"))


Flat = tuple[list[tuple[Any, ...]], list[int]]


def flattened(roots: Sequence[Node]) -> Flat:
    """Each node as its fields, with positions in the list for operands; and those of the roots."""
    at = {node: position for position, node in enumerate(ordered(roots))}
    fields = [(x.op, [at[one] for one in x.operands], x.attribute, x.length, x.axis) for x in at]
    return fields, [at[root] for root in roots]


def unflattened(flat: Flat) -> list[Node]:
    nodes: list[Node] = []
    for op, operands, *rest in flat[0]:
        nodes.append(make(op, [nodes[position] for position in operands], *rest))
    return [nodes[position] for position in flat[1]]


def _restored(flat: Flat) -> Node:
    return unflattened(flat)[0]
