"""From the tree of a formula to its graph."""

import ast
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from itertools import pairwise
from typing import TypeVar

from smcrun.data.cells import number_label
from smcrun.model import graph, values
from smcrun.model.distributions import DISTRIBUTIONS
from smcrun.model.evaluate import constant
from smcrun.model.functions import COMBINING, FUNCTIONS, cut, pick
from smcrun.model.graph import ZERO, LengthError, Node, as_node
from smcrun.model.syntax import ARITHMETIC, MAX_DEPTH, SourceText, name_of, quoted_column
from smcrun.model.values import Complex, Items, Misuse, Text, Value, elementwise, real
from smcrun.support.errors import Notice, nearest

T = TypeVar("T")

# The parts of a model, with every `for` written out.
MAX_PARTS = 100_000
CONSTANTS = {"pi": math.pi, "inf": math.inf}

_COMPARISONS: dict[type, str] = {
    **dict.fromkeys((ast.Lt, ast.Gt), "less"),
    **dict.fromkeys((ast.LtE, ast.GtE), "less_equal"),
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}


class Formulas:
    """Reads formulas in the names of `known`. `doubts` are warnings of what is probably a slip."""

    def __init__(self, source: SourceText, known: Mapping[str, Value]) -> None:
        self.source, self.known = source, known
        self.doubts: list[Notice] = []
        self.counters: dict[str, Value] = {}
        self._parts = 0

    @contextmanager
    def at(self, tree: ast.AST) -> Iterator[None]:
        """Give this place to any fault."""
        try:
            yield
        except Misuse as error:
            self.source.refuse(error, tree)
        except LengthError as error:
            self.source.refuse(
                f"this combines vectors or columns of {error}. Index a vector, as in b[0]", tree
            )

    def value(self, tree: ast.expr) -> Value:
        with self.at(tree):
            self._count(1)
            return self._read(tree)

    def number(self, tree: ast.expr) -> Node:
        with self.at(tree):
            return real(self.value(tree))

    def whole(self, tree: ast.expr) -> int:
        node = self.number(tree)
        if not (node.is_constant and node.length == 1 and constant(node)[0].is_integer()):
            self.source.refuse("this must be one whole number that no parameter affects", tree)
        return int(constant(node)[0])

    def items(self, tree: ast.expr) -> list[Value]:
        """The entries of a list, each of which may vary by row, or the elements of a vector."""
        return self.entries(self.value(tree), tree)

    def entries(self, value: Value, tree: ast.expr) -> list[Value]:
        with self.at(tree):
            if isinstance(value, Items):
                return list(value.items)
            vector = real(value)
            if vector.axis == graph.ROWS:
                raise Misuse("this needs a list, such as [a, b], and has one number for each row")
            if not vector.length:
                raise Misuse("this list is empty")
            self._count(vector.length)
            return [graph.element(vector, at) for at in range(vector.length)]

    def _count(self, parts: int) -> None:
        self._parts += parts
        if self._parts > MAX_PARTS:
            raise Misuse(
                f"with each `for` written out there are over {MAX_PARTS:,} parts, which is the "
                "limit. Work on whole vectors, as in sum(w * x)"
            )

    def name(self, name: str, tree: ast.expr) -> Value:
        if name not in self.known and name not in CONSTANTS:
            raise Misuse(f"'{name}' is not listed under 'parameters'.{nearest(name, self.known)}")
        return self.known[name] if name in self.known else as_node(CONSTANTS[name])

    def subscript(self, tree: ast.Subscript) -> Value:
        whole, span = self.value(tree.value), tree.slice
        if not isinstance(span, ast.Slice):
            return values.mapped(whole, lambda source: pick(source, self.index(source, tree)))
        ends = [end and self.whole(end) for end in (span.lower, span.upper, span.step)]
        if ends[2] == 0:
            raise Misuse("a slice cannot have a step of 0")
        return values.mapped(whole, partial(cut, span=slice(*ends)))

    def index(self, source: Node, tree: ast.Subscript) -> Node:
        """A label where the source has labels, and otherwise a position from 0."""
        axis, written = source.axis, name_of(tree.slice)
        if not (axis and axis.labels):
            return self.number(tree.slice)
        if written in axis.labels and written not in self.counters:
            return as_node(axis.labels.index(written))
        index = self.value(tree.slice)
        label = index.literal if isinstance(index, Text) else None
        if label is None and axis.name == values.COEFFICIENTS:
            return real(index)
        if isinstance(index, Node) and index.op == "number":
            label = number_label(index.attribute)
        if label is None:
            raise Misuse(f"the brackets take a column such as {axis.name}, or one of its labels")
        if label not in axis.labels:
            raise Misuse(f"there is no label '{label}' here.{nearest(label, axis.labels)}")
        return as_node(axis.labels.index(label))

    def columns(self, tree: ast.Call) -> Value:
        raise Misuse("columns(...) works only in the formula of a problem with data")

    def _read(self, tree: ast.expr) -> Value:
        match tree:
            case ast.Constant(value=str() as text):
                return Text(ZERO, (text,))
            case ast.Constant(value=complex() as number):
                return Complex(ZERO, as_node(number.imag))
            case ast.Constant(value=int() | float() as number):
                return as_node(number)
            case ast.Name(id=name):
                return self.counters[name] if name in self.counters else self.name(name, tree)
            case ast.BinOp():
                return self._chain(tree)
            case ast.UnaryOp(op=ast.Not()):
                return ~self.number(tree.operand)
            case ast.UnaryOp():
                operand = self.value(tree.operand)
                if isinstance(operand, values.Matrix) and isinstance(tree.op, ast.USub):
                    return values.arithmetic("multiply", as_node(-1), operand)
                operand = operand if isinstance(operand, Complex) else real(operand)
                return -operand if isinstance(tree.op, ast.USub) else operand
            case ast.BoolOp():
                op = "and" if isinstance(tree.op, ast.And) else "or"
                return reduce(partial(elementwise, op), map(self.number, tree.values))
            case ast.Compare():
                sides = pairwise(map(self.value, (tree.left, *tree.comparators)))
                links = [self._compared(x, *pair) for x, pair in zip(tree.ops, sides, strict=True)]
                return reduce(partial(elementwise, "and"), links)
            case ast.IfExp():
                options = self.value(tree.body), self.value(tree.orelse)
                return values.chosen(values.truth(self.value(tree.test)), *options)
            case ast.List() | ast.ListComp():
                return self._list(tree)
            case ast.Subscript():
                return self.subscript(tree)
            case ast.Call(func=ast.Name(id=name)):
                return self._call(name, tree)
        raise Misuse(f"this belongs inside one of {', '.join(COMBINING)}, or in square brackets")

    def _list(self, tree: ast.expr) -> Items:
        """Definitions can nest lists far beyond what one line shows."""
        listed = Items(tuple(self.listed(tree, self.value)))
        if listed.depth > MAX_DEPTH or listed.count > MAX_PARTS:
            raise Misuse(f"lists may be {MAX_DEPTH} deep, with {MAX_PARTS:,} entries in all")
        return listed

    def _chain(self, tree: ast.expr) -> Value:
        """`a + b + c + ...` as a loop, so that a long sum does not count as deep nesting."""
        links = []
        while isinstance(tree, ast.BinOp):
            links.append(tree)
            tree = tree.left
        result = self.value(tree)
        for link in reversed(links):
            right = self.value(link.right)
            with self.at(link):
                result = values.arithmetic(ARITHMETIC[type(link.op)], result, right)
        return result

    def _compared(self, sign: ast.cmpop, a: Value, b: Value) -> Node:
        if isinstance(sign, ast.Eq | ast.NotEq) and (doubt := values.never_equal(a, b)):
            self.doubts.append(Notice("no_such_label", doubt))
        a, b = (b, a) if isinstance(sign, ast.Gt | ast.GtE) else (a, b)
        return values.compared(_COMPARISONS[type(sign)], a, b)

    def _call(self, name: str, tree: ast.Call) -> Value:
        if (column := quoted_column(tree)) is not None:
            return self.name(column, tree)
        if name == "columns":
            return self.columns(tree)
        if name not in FUNCTIONS:
            self.source.refuse(self._not_a_function(name), tree.func)
        function, count = FUNCTIONS[name], len(tree.args)
        if tree.keywords:
            self.source.refuse(
                f"names for the arguments of {name} are not allowed", tree.keywords[0]
            )
        if name in COMBINING and count == 1 and isinstance(tree.args[0], ast.GeneratorExp):
            combine, nothing = COMBINING[name]
            terms = self.listed(tree.args[0], self.value, may_be_empty=nothing is not None)
            if nothing is None or (terms and name in ("sum", "prod")):
                return reduce(combine, terms)
            return reduce(combine, [nothing, *terms])
        if not function.fewest <= count <= function.most:
            raise Misuse(f"{name} takes {function.fewest} argument(s), not {count}")
        return function.build(*map(self.value, tree.args))

    def _not_a_function(self, name: str) -> str:
        if name == "col":
            return 'col takes one name in quotes, as in col("my col")'
        if name == "range":
            return "range belongs after `for`, as in sum(b[k] for k in range(3))"
        if name in DISTRIBUTIONS:
            hint = " The gamma function is exp(lgamma(x))." * (name == "gamma")
            return f"{name} is a distribution, which belongs after ~.{hint}"
        if name in self.known:
            return f"'{name}' is no function: write a product with *, and an element as {name}[0]"
        return f"there is no function '{name}'.{nearest(name, FUNCTIONS)}"

    def listed(
        self, tree: ast.expr, read: Callable[[ast.expr], T], may_be_empty: bool = False
    ) -> list[T]:
        """What `read` gives for each entry of a list, or for each turn of a `for`."""
        if isinstance(tree, ast.List):
            return [read(entry) for entry in tree.elts]
        if not isinstance(tree, ast.GeneratorExp | ast.ListComp):
            self.source.refuse("this needs a list in square brackets", tree)
        outer = self.counters
        try:
            found = [read(tree.elt) for _ in self._turns(tree.generators)]
        finally:
            self.counters = outer
        if not (found or may_be_empty):
            self.source.refuse("this `for` has no turns", tree)
        return found

    def _turns(self, loops: Sequence[ast.comprehension]) -> Iterator[None]:
        first, outer = loops[0], self.counters
        assert isinstance(first.target, ast.Name)
        for entry in self._iterated(first.iter):
            self.counters = outer | {first.target.id: entry}
            if all(self.whole(condition) for condition in first.ifs):
                yield from self._turns(loops[1:]) if loops[1:] else [None]

    def _iterated(self, tree: ast.expr) -> Sequence[Value]:
        match tree:
            case ast.Call(func=ast.Name(id="range"), args=[_, *more], keywords=[]) if len(more) < 3:
                ends = [self.whole(one) for one in tree.args]
                with self.at(tree):
                    if ends[2:] == [0]:
                        raise Misuse("range cannot have a step of 0")
                    turns = range(*ends)[: MAX_PARTS + 1]
                    self._count(len(turns))
                return [as_node(turn) for turn in turns]
        return self.items(tree)
