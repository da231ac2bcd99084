"""What a formula may call: the public operations, and the functions that are built from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from smcrun.model import graph
from smcrun.model.evaluate import constant, positions
from smcrun.model.graph import ONE, ZERO, Node, apply, as_node, gather, reduced, where
from smcrun.model.operations import OPERATIONS
from smcrun.model.values import (
    Complex,
    Misuse,
    Value,
    arithmetic,
    as_complex,
    chosen,
    elementwise,
    mapped,
    real,
)


@dataclass(frozen=True)
class Function:
    build: Callable[..., Value]
    fewest: int = 1
    most: float = 1


def pick(source: Node, index: Node) -> Node:
    """`source[index]`; the index may itself be a parameter or a column."""
    if not (source.length and index.length):
        raise Misuse("there are no elements here to pick from")
    if not index.is_constant:
        return gather(source, index)
    try:
        at = positions(constant(index), source.length)
    except IndexError as error:
        raise Misuse(error) from None
    if index.length == 1 and index.axis is None:
        return graph.element(source, int(at[0]))
    if source.length == 1:
        return graph.spread(source, index.length, index.axis)
    return gather(source, index if (at == constant(index)).all() else graph.data(at, index.axis))


def cut(source: Node, span: slice) -> Node:
    at = np.arange(source.length)[span]
    if not len(at):
        return graph.data(at)
    axis = source.axis if source.axis == graph.ROWS else None
    return pick(source, graph.data(at, axis))


def _of_reals(build: Callable[..., Node]) -> Callable[..., Node]:
    return lambda *values: build(*map(real, values))


def _total(value: Value) -> Value:
    return mapped(value, _sum) if isinstance(value, Complex) else _sum(value)


def _over(op: str, x: Node, if_empty: Node | None = None) -> Node:
    """A slice may leave no elements, as `x[1:]` does of a vector of one."""
    if x.length:
        return reduced(op, x)
    if if_empty is None:
        raise Misuse(f"there are no elements here, so there is no {op}")
    return if_empty


_sum = _of_reals(partial(_over, "sum", if_empty=ZERO))


def _extreme(op: str, *values: Node) -> Node:
    if len(values) == 1:
        return _over(op, values[0])
    return reduce(partial(elementwise, f"{op}imum"), values)


def _truth(x: Node) -> Node:
    return x if graph.is_condition(x) else apply("not_equal", x, 0)


def _interpolated(x: Node, xs: Node, ys: Node) -> Node:
    """As NumPy's: straight between the points, and level beyond the ends."""
    if xs.length != ys.length or xs.length < 2:
        raise Misuse(f"interp needs two or more xs and as many ys, not {xs.length} and {ys.length}")
    if xs.is_constant and not (np.diff(constant(xs)) > 0).all():
        raise Misuse("the xs of interp must rise")
    last, below = xs.length - 1, ZERO
    x = apply("minimum", apply("maximum", x, graph.element(xs, 0)), graph.element(xs, last))
    for power in reversed(range((last - 1).bit_length())):
        tried = apply("minimum", below + 2**power, last - 1)
        below = where(pick(xs, tried) <= x, tried, below)
    (x0, x1), (y0, y1) = ([pick(z, below), pick(z, below + 1)] for z in (xs, ys))
    return y0 + (x - x0) / (x1 - x0) * (y1 - y0)


_I, _HALF = Complex(ZERO, ONE), Complex(as_node(0.5), ZERO)
_OF_COMPLEX: dict[str, Callable[[Complex], Value]] = {
    "abs": lambda z: z.modulus,
    "exp": Complex.exp,
    "log": Complex.log,
    "sqrt": lambda z: z**_HALF,
    "sinh": lambda z: (z.exp() - (-z).exp()) * _HALF,
    "cosh": lambda z: (z.exp() + (-z).exp()) * _HALF,
    "tanh": Complex.tanh,
    "sin": lambda z: ((-_I * z).exp() - (_I * z).exp()) * _HALF * _I,
    "cos": lambda z: ((-_I * z).exp() + (_I * z).exp()) * _HALF,
    "tan": lambda z: -_I * (_I * z).tanh(),
}


def _operation(op: str, *values: Value) -> Value:
    if isinstance(values[0], Complex) and op in _OF_COMPLEX:
        return _OF_COMPLEX[op](values[0])
    return elementwise(op, *map(real, values))


FUNCTIONS = {
    **{
        name: Function(partial(_operation, name), one.arity, one.arity)
        for name, one in OPERATIONS.items()
        if one.is_public
    },
    "ln": Function(partial(_operation, "log")),
    "pow": Function(partial(arithmetic, "power"), 2, 2),
    "where": Function(lambda test, a, b: chosen(real(test), a, b), 3, 3),
    "clip": Function(
        _of_reals(lambda x, low, high: _extreme("min", _extreme("max", x, low), high)), 3, 3
    ),
    "interp": Function(_of_reals(_interpolated), 3, 3),
    "real": Function(lambda z: as_complex(z).real),
    "imag": Function(lambda z: as_complex(z).imag),
    "angle": Function(lambda z: as_complex(z).angle),
    "sum": Function(_total),
    "mean": Function(lambda x: arithmetic("divide", _total(x), as_node(_length(x)))),
    "prod": Function(_of_reals(partial(_over, "prod", if_empty=ONE))),
    "all": Function(_of_reals(lambda x: _over("min", _truth(x), ONE))),
    "any": Function(_of_reals(lambda x: _over("max", _truth(x), ZERO))),
    "min": Function(_of_reals(partial(_extreme, "min")), 1, math.inf),
    "max": Function(_of_reals(partial(_extreme, "max")), 1, math.inf),
    "len": Function(lambda x: as_node(_length(x))),
    "cumsum": Function(_of_reals(lambda x: graph.make("cumsum", [x], False, x.length, x.axis))),
    "diff": Function(_of_reals(lambda x: cut(x, slice(1, None)) - cut(x, slice(-1)))),
}

# How `sum(... for k in range(3))` and its like combine two terms, and what they give for none.
COMBINING: dict[str, tuple[Callable[[Value, Value], Value], Node | None]] = {
    "sum": (partial(arithmetic, "add"), ZERO),
    "prod": (partial(arithmetic, "multiply"), ONE),
    "min": (FUNCTIONS["min"].build, None),
    "max": (FUNCTIONS["max"].build, None),
    "all": (_of_reals(partial(elementwise, "and")), ONE),
    "any": (_of_reals(partial(elementwise, "or")), ZERO),
}


def _length(value: Value) -> int:
    parts = as_complex(value)
    return graph.extent([parts.real, parts.imag])[0]
