"""A constraint as a test, and as a signed margin that says how far a point is from failing it."""

import ast
from collections.abc import Callable, Collection, Iterator
from functools import reduce
from itertools import pairwise

import numpy as np

from smcrun.model.expressions import Expression, Scope
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Key

Margin = Callable[[Scope], Floats]


class Inequality:
    """Any condition but an equation in real parameters. It must hold for every element."""

    def __init__(self, text: str, key: Key, node: ast.expr) -> None:
        self.text = text
        self._test = Expression(text, key, node)
        self.margin = _margin(node, lambda part: Expression(text, key, part), negated=False)

    def holds(self, scope: Scope) -> Array:
        return np.logical_and.reduce(self._test(scope), axis=1)


class Equation:
    def __init__(self, text: str, key: Key, left: ast.expr, right: ast.expr) -> None:
        self.text, self.key = text, key
        self.left, self.right = Expression(text, key, left), Expression(text, key, right)

    def residual(self, scope: Scope) -> Floats:
        return self.left.numbers(scope) - self.right.numbers(scope)


def conditions(whole: Expression, real: Collection[str]) -> Iterator[Inequality | Equation]:
    """Split a constraint at each `and` and each link of a chain such as `a < b < c`."""
    for node in _conjuncts(whole.node):
        match node:
            case ast.Compare(ops=[ast.Eq()], comparators=[right]) if any(
                name in real for name in Expression(whole.text, whole.key, node).names
            ):
                yield Equation(whole.text, whole.key, node.left, right)
            case (
                ast.Compare()
                | ast.BoolOp()
                | ast.IfExp()
                | ast.UnaryOp(op=ast.Not())
                | ast.Call(func=ast.Name(id="any" | "where"))
            ):
                yield Inequality(whole.text, whole.key, node)
            case _:
                raise InputError(
                    f"'{whole.text}' is not a condition. Compare it with something, as in "
                    f"'{whole.text} <= 0'.",
                    whole.key,
                )


def _conjuncts(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.BoolOp(op=ast.And()):
            return [part for value in node.values for part in _conjuncts(value)]
        case ast.Call(func=ast.Name(id="all"), args=[inner]):
            return _conjuncts(inner)
        case ast.Compare():
            links = zip(node.ops, pairwise([node.left, *node.comparators]), strict=True)
            return [ast.Compare(left, [sign], [right]) for sign, (left, right) in links]
    return [node]


def _margin(node: ast.expr, compiled: Callable[[ast.expr], Expression], negated: bool) -> Margin:
    """Positive where the condition holds, negative where it fails."""

    def combined(nodes: list[ast.expr], need_all: bool) -> Margin:
        parts = [_margin(one, compiled, negated) for one in nodes]
        combine = np.minimum if need_all != negated else np.maximum
        return lambda scope: reduce(combine, (part(scope) for part in parts))

    sign = -1.0 if negated else 1.0
    match node:
        case ast.UnaryOp(op=ast.Not()):
            return _margin(node.operand, compiled, not negated)
        case ast.BoolOp():
            return combined(node.values, isinstance(node.op, ast.And))
        case ast.Compare(ops=[_, _, *_]):
            return combined(_conjuncts(node), need_all=True)
        case ast.Compare(ops=[ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE() as comparison]):
            left, right = compiled(node.left), compiled(node.comparators[0])
            sign *= 1.0 if isinstance(comparison, ast.Gt | ast.GtE) else -1.0
            return lambda scope: sign * (left.numbers(scope) - right.numbers(scope))
        case ast.Compare(ops=[ast.Eq()]) if not negated:
            left, right = compiled(node.left), compiled(node.comparators[0])
            return lambda scope: _closeness(left(scope), right(scope))
    test = compiled(node)
    return lambda scope: np.where(test(scope), sign, -sign)


def _closeness(left: Array, right: Array) -> Floats:
    numeric = left.dtype.kind in "if" and right.dtype.kind in "if"
    return np.where(left == right, 1.0, -np.abs(left - right) if numeric else -1.0)
