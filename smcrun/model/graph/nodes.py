"""The node, which is made once for each distinct formula, and arithmetic on it."""

import operator
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

from smcrun.support.arrays import Floats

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
