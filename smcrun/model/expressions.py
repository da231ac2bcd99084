"""Users' formulas, checked against a list of allowed syntax and evaluated for a whole cloud.

Nothing is passed to `eval`: each allowed node becomes a small function of the scope.
"""

import ast
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from smcrun.model.functions import ACROSS_ELEMENTS, FUNCTIONS, as_number, cut, join, pick
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError, Key, nearest

MAX_CHARACTERS = 100_000
MAX_DEPTH = 100

Scope = Mapping[str, Array]
Compiled = Callable[[Scope], Array]

_CONSTANTS = {"pi": np.pi, "inf": np.inf}
_ARITHMETIC: dict[type, Callable[[Array, Array], Array]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    # NumPy is far quicker with a scalar exponent, above all with 2.
    ast.Pow: lambda base, power: base ** (power.item() if power.size == 1 else power),
}
_COMPARISONS: dict[type, Callable[[Array, Array], Array]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_HINTS: dict[type, str] = {
    ast.BitXor: "'^' is not a power here: write ** instead",
    ast.BitAnd: "write 'and' instead of '&'",
    ast.BitOr: "write 'or' instead of '|'",
    ast.MatMult: "write sum(a * b) instead of a @ b",
    ast.Attribute: "names with a dot are not allowed: write exp(x) for np.exp(x), and "
    'col("a.b") for a column',
}
# Python reserves `lambda`, which is a common name for a rate.
_LAMBDA = re.compile(r"""("[^"]*"|'[^']*')|\blambda\b""")
_LAMBDA_STAND_IN = "_lambda_"


def scope_of(parameters: Scope, columns: Scope | None = None) -> dict[str, Array]:
    """Give parameters (one entry per particle) and columns (one per row) their two axes."""
    scope = {name: column[None, :] for name, column in (columns or {}).items()}
    for name, value in parameters.items():
        scope[name] = value[:, None] if value.ndim == 1 else value
    return scope


def parse(text: str, key: Key) -> ast.expr:
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"the expression has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}. "
            "Use a problem of kind 'python' instead.",
            key,
        )
    source = _LAMBDA.sub(lambda match: match[1] or _LAMBDA_STAND_IN, text).replace("\n", " ")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(source.strip(), mode="eval").body
    except (SyntaxError, ValueError) as error:
        cause = getattr(error, "msg", str(error)).split(". ")[0]
        raise InputError(
            f"cannot read '{_shortened(text)}': {cause}. Write products with *, equality with "
            '==, and a column with an unusual name as col("my col").',
            key,
        ) from None
    except (RecursionError, MemoryError):
        raise InputError("the expression is too long or too deeply nested.", key) from None


def _shortened(text: str) -> str:
    return text if len(text) <= 120 else text[:117] + "..."


class Expression:
    """A formula in parameters and columns. `node` picks out one part of an already parsed text."""

    def __init__(self, text: str, key: Key = (), node: ast.expr | None = None) -> None:
        self.text, self.key = text, key
        self.node = parse(text, key) if node is None else node
        self._bare: dict[str, None] = {}
        self._quoted: dict[str, None] = {}
        self._compiled = self._compile(self.node, 0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.text, self.key, self.node)

    @property
    def names(self) -> list[str]:
        """Every parameter and column mentioned, in order of appearance."""
        return [name for name in self._bare | self._quoted if name not in _CONSTANTS]

    @property
    def texts(self) -> set[str]:
        """The quoted texts in it, other than names of columns."""
        constants = (node.value for node in ast.walk(self.node) if isinstance(node, ast.Constant))
        return {one for one in constants if isinstance(one, str)} - self._quoted.keys()

    def columns_used(
        self, parameters: Collection[str], columns: Collection[str] = ()
    ) -> dict[str, str]:
        """Check every name, and map each that means a column to that column's real name."""
        folded = {_folded(column): column for column in columns}
        used = {}
        for name in self._bare | self._quoted:
            if name in parameters and name in columns:
                self._refuse(f"'{name}' is both a parameter and a column: rename the parameter")
            if name in parameters and name not in self._quoted:
                continue
            if name in columns:
                used[name] = name
            elif name in _CONSTANTS and name not in self._quoted:
                continue
            elif _folded(name) in folded:
                used[name] = folded[_folded(name)]
            else:
                what = "a parameter or a column" if columns else "listed under 'parameters'"
                raise InputError(
                    f"'{name}' is not {what}.{nearest(name, [*parameters, *columns])}", self.key
                )
        return used

    def is_row_wise(self, vectors: Collection[str] = ()) -> bool:
        """Whether its value in a row depends on that row alone, given the vector parameters."""
        nodes = list(ast.walk(self.node))
        indexed = [node.value for node in nodes if isinstance(node, ast.Subscript)]
        for node in nodes:
            match node:
                case ast.Name(id=name) if name in vectors and node not in indexed:
                    return False
                case ast.Subscript(value=ast.Name(id=name), slice=index) if name in vectors:
                    if isinstance(index, ast.Slice):
                        return False
                case ast.Subscript() | ast.List():
                    return False
                case ast.Call(func=ast.Name(id=name), args=[_]) if name in ACROSS_ELEMENTS:
                    return False
        return True

    def __call__(self, scope: Scope) -> Array:
        """The value, with two axes, from a scope made by `scope_of`."""
        try:
            with np.errstate(all="ignore"):
                return self._compiled(scope)
        except (TypeError, IndexError) as error:
            self._refuse("text can only be compared with text" if "ufunc" in str(error) else error)
        except ValueError as error:
            lengths = re.findall(r"\(\d+, ?(\d+)\)", str(error))
            self._refuse(
                f"it combines vectors or columns of different lengths ({' and '.join(lengths)})"
                if lengths
                else error
            )

    def numbers(self, scope: Scope) -> Array:
        """The value as floats."""
        try:
            return as_number(self(scope))
        except TypeError:
            self._refuse("it gives text where a number is needed")

    def _refuse(self, cause: object) -> NoReturn:
        raise InputError(f"in '{_shortened(self.text)}': {cause}.", self.key) from None

    def _compile(self, node: ast.expr, depth: int) -> Compiled:
        if depth > MAX_DEPTH:
            self._refuse(f"it is nested more than {MAX_DEPTH} deep")

        def part(child: ast.expr) -> Compiled:
            return self._compile(child, depth + 1)

        def applied(function: Callable[..., Array], *children: ast.expr) -> Compiled:
            parts = [part(child) for child in children]
            return lambda scope: function(*[one(scope) for one in parts])

        match node:
            case ast.Constant(value=str() as text):
                return _constant(text)
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
                return _constant(float(number))
            case ast.Name(id=name):
                return self._name("lambda" if name == _LAMBDA_STAND_IN else name)
            case ast.BinOp():
                return self._chain(node, part)
            case ast.UnaryOp(op=ast.USub()):
                return applied(lambda value: -as_number(value), node.operand)
            case ast.UnaryOp(op=ast.UAdd()):
                return applied(as_number, node.operand)
            case ast.UnaryOp(op=ast.Not()):
                return applied(np.logical_not, node.operand)
            case ast.BoolOp():
                combine = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
                return applied(lambda *values: reduce(combine, values), *node.values)
            case ast.Compare() if all(type(sign) in _COMPARISONS for sign in node.ops):
                return applied(_comparison(node.ops), node.left, *node.comparators)
            case ast.IfExp():
                return applied(np.where, node.test, node.body, node.orelse)
            case ast.List(elts=[_, *_]):
                return applied(join, *node.elts)
            case ast.Subscript(slice=ast.Slice() as span):
                whole = part(node.value)
                ends = [end and part(end) for end in (span.lower, span.upper, span.step)]
                return lambda scope: cut(whole(scope), *(end and end(scope) for end in ends))
            case ast.Subscript():
                return applied(pick, node.value, node.slice)
            case ast.Call(func=ast.Name(id="col"), args=[ast.Constant(value=str() as name)]):
                self._quoted[name] = None
                return operator.itemgetter(name)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return applied(self._function(name, len(node.args)), *node.args)
            case ast.Call(func=ast.Attribute()):
                self._refuse(_HINTS[ast.Attribute])
        self._refuse(_HINTS.get(type(node), f"'{_shortened(ast.unparse(node))}' is not allowed"))

    def _name(self, name: str) -> Compiled:
        self._bare[name] = None
        if name not in _CONSTANTS:
            return operator.itemgetter(name)
        constant = np.array([[_CONSTANTS[name]]])
        return lambda scope: scope.get(name, constant)

    def _chain(self, node: ast.expr, part: Callable[[ast.expr], Compiled]) -> Compiled:
        """`a + b + c + ...` as a loop, so that a long sum does not count as deep nesting."""
        links = []
        while isinstance(node, ast.BinOp):
            if type(node.op) not in _ARITHMETIC:
                self._refuse(_HINTS.get(type(node.op), "operators on bits are not allowed"))
            links.append((_ARITHMETIC[type(node.op)], node.right))
            node = node.left
        first = part(node)
        rest = [(operation, part(right)) for operation, right in reversed(links)]

        def call(scope: Scope) -> Array:
            value = as_number(first(scope))
            for operation, operand in rest:
                value = operation(value, as_number(operand(scope)))
            return value

        return call

    def _function(self, name: str, count: int) -> Callable[..., Array]:
        if name == "col":
            self._refuse('col takes one name in quotes, as in col("my col")')
        if name not in FUNCTIONS:
            self._refuse(f"there is no function '{name}'.{nearest(name, FUNCTIONS)}".rstrip("."))
        function, fewest, most = FUNCTIONS[name]
        if not fewest <= count <= most:
            self._refuse(f"{name} takes {fewest} argument(s), not {count}")
        return lambda *values: function(*map(as_number, values))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _constant(value: float | str) -> Compiled:
    array = np.array([[value]])
    return lambda scope: array


def _comparison(signs: list[ast.cmpop]) -> Callable[..., Array]:
    tests = [_COMPARISONS[type(sign)] for sign in signs]

    def call(*values: Array) -> Array:
        if len({value.dtype.kind in "US" for value in values if value.dtype != object}) > 1:
            raise TypeError("text can only be compared with text")
        pairs = zip(tests, pairwise(values), strict=True)
        return reduce(np.logical_and, (test(*pair) for test, pair in pairs))

    return call
