"""Arithmetic, conditions, and the functions of a pocket calculator."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from smcrun.model.graph import ONE, Node, apply, equal, exp, log, sqrt, square, where
from smcrun.model.operations.record import Operation
from smcrun.support.arrays import Array

# Up to this exponent, repeated products lose no more digits than exp and log do.
_LARGEST_REPEATED_PRODUCT = 64
_LOG_2 = math.log(2)

_inner = partial(Operation, is_public=False)
_binary = partial(Operation, arity=2, is_public=False)


def _condition(test: Callable[..., Array], arity: int = 2) -> Operation:
    """The emitter keeps conditions as masks, so they need no native form of their own."""
    return _inner(lambda *values: test(*values).astype(float), arity=arity)


def _power(base: Array, exponent: Array) -> Array:
    # NumPy is far quicker with a scalar exponent.
    return base ** (exponent.item() if exponent.size == 1 else exponent)


def _power_slopes(result: Node, base: Node, exponent: Node) -> tuple[Node, Node]:
    in_base = exponent * base ** (exponent - 1)
    if exponent.op != "number" or not exponent.attribute:
        in_base = where(equal(exponent, 0), 0, in_base)
    return in_base, result * log(where(equal(base, 0), 1, base))


def _expanded_power(base: Node, exponent: Node) -> Node | None:
    number = exponent.attribute if exponent.op == "number" else math.nan
    if abs(number) <= _LARGEST_REPEATED_PRODUCT and (2 * number).is_integer():
        product, factor, left = sqrt(base) if number % 1 else ONE, base, int(abs(number))
        while left:
            product, factor, left = (
                product * factor if left % 2 else product,
                square(factor),
                left // 2,
            )
        return 1 / product if number < 0 else product
    if base.length == exponent.length == 1:
        return None
    size = where(equal(exponent, 0) | equal(abs(base), 1), 1, exp(exponent * log(abs(base))))
    is_whole = equal(exponent, apply("floor", exponent))
    # So that 2**3 is 8, and not a hair below.
    is_exact = is_whole & (exponent > 0) & equal(base, apply("floor", base))
    size = where(is_exact, apply("round", size), size)
    is_even = equal(0.5 * exponent, apply("floor", 0.5 * exponent))
    return where(base < 0, where(is_whole, where(is_even, size, -size), math.nan), size)


def _expanded_remainder(a: Node, b: Node) -> Node:
    rest = apply("fmod", a, b)
    return where(apply("not_equal", rest, 0) & apply("not_equal", rest < 0, b < 0), rest + b, rest)


def _expanded_floor_divide(a: Node, b: Node) -> Node:
    rest = apply("fmod", a, b)
    is_past = apply("not_equal", rest, 0) & apply("not_equal", rest < 0, b < 0)
    return where(equal(b, 0), a / b, apply("round", (a - rest) / b) - is_past)


def _decay(x: Node) -> Node:
    """exp(-|x|), which a logistic, its logarithm and their slopes all share."""
    return apply("exp_of_negative", -abs(x.operands[0] if x.op == "negative" else x))


def _expanded_logistic(x: Node) -> Node:
    share = 1 / (1 + _decay(x))
    is_below = x.operands[0] > 0 if x.op == "negative" else x < 0
    return where(is_below, _decay(x) * share, share)


def _gap(a: Node, b: Node) -> Node:
    """a - b, where two equal infinities are no distance apart."""
    return apply("gap", a, b)


def _extreme(choose: np.ufunc, is_first: Callable[[Node, Node], Node]) -> Operation:
    return _binary(
        choose,
        lambda result, a, b: (equal(result, a), apply("not_equal", result, a)),
        lambda a, b: where(is_first(a, b) | apply("not_equal", a, a), a, b),
    )


def _through_c(compute: np.ufunc, slope: Callable[[Node, Node], Node], c_name: str) -> Operation:
    return Operation(compute, lambda result, x: (slope(result, x),), c_name=c_name)


def _expanded_tanh(x: Node) -> Node:
    fall = apply("expm1", -2 * abs(x))
    size = -fall / (2 + fall)
    return where(x < 0, -size, size)


def _angle_slopes(_: Node, y: Node, x: Node) -> tuple[Node, Node]:
    radius = apply("hypot", y, x)
    return x / radius / radius, -y / radius / radius


ELEMENTARY = {
    "add": _binary(np.add, lambda _, a, b: (1, 1), native="forms.add"),
    "subtract": _binary(np.subtract, lambda _, a, b: (1, -1), native="forms.subtract"),
    "multiply": _binary(np.multiply, lambda _, a, b: (b, a), native="forms.multiply"),
    "divide": _binary(
        np.divide, lambda result, a, b: (1 / b, -(result * (1 / b))), native="forms.divide"
    ),
    "negative": _inner(np.negative, lambda _, x: (-1,), native="forms.negative"),
    "square": _inner(np.square, lambda _, x: (2 * x,), lambda x: x * x),
    "power": _binary(_power, _power_slopes, _expanded_power, c_name="pow"),
    "fmod": _binary(np.fmod, c_name="fmod"),
    "remainder": _binary(
        np.remainder, lambda _, a, b: (1, -apply("floor_divide", a, b)), _expanded_remainder
    ),
    "floor_divide": _binary(np.floor_divide, None, _expanded_floor_divide),
    "less": _condition(np.less),
    "less_equal": _condition(np.less_equal),
    "equal": _condition(np.equal),
    "not_equal": _condition(np.not_equal),
    "and": _condition(np.logical_and),
    "or": _condition(np.logical_or),
    "not": _condition(np.logical_not, 1),
    # Its slopes are selected, never multiplied by zero: see `differentiate.py`.
    "where": _inner(np.where, arity=3),
    # Its operand, as a constant to the derivative.
    "held": _inner(np.positive, None, lambda x: x),
    "minimum": _extreme(np.minimum, lambda a, b: a < b),
    "maximum": _extreme(np.maximum, lambda a, b: a > b),
    "abs": Operation(np.abs, lambda _, x: (apply("sign", x),), native="forms.absolute"),
    "sign": Operation(np.sign, None, lambda x: where(x > 0, 1, where(x < 0, -1, abs(x)))),
    "floor": Operation(np.floor, native="forms.floor"),
    "ceil": Operation(np.ceil, native="forms.ceil"),
    "round": Operation(np.rint, native="forms.rint"),
    "sqrt": Operation(np.sqrt, lambda result, x: (0.5 / result,), native="forms.sqrt"),
    "cbrt": _through_c(np.cbrt, lambda result, x: (1 / 3) / square(result), "cbrt"),
    "hypot": Operation(
        np.hypot,
        lambda result, *sides: [where(equal(result, 0), 0, side / result) for side in sides],
        c_name="hypot",
        arity=2,
    ),
    "exp": Operation(np.exp, lambda result, x: (result,), native="fastmath.exp"),
    "exp_of_negative": _inner(np.exp, native="fastmath.exp_of_negative"),
    "expm1": Operation(np.expm1, lambda _, x: (exp(x),), native="fastmath.expm1"),
    "log": Operation(np.log, lambda _, x: (1 / x,), native="fastmath.log"),
    "log1p": Operation(np.log1p, lambda _, x: (1 / (1 + x),), native="fastmath.log1p"),
    # Of a number from 0 to 1, so that a sum of these can be one logarithm of a long product.
    "log1p_of_share": _inner(np.log1p, native="fastmath.log1p"),
    "log2": _through_c(np.log2, lambda _, x: (1 / _LOG_2) / x, "log2"),
    "log10": _through_c(np.log10, lambda _, x: (1 / math.log(10)) / x, "log10"),
    "logistic": Operation(
        lambda x: 1 / (1 + np.exp(-x)),
        lambda result, x: (result * apply("logistic", -x),),
        _expanded_logistic,
    ),
    "logit": Operation(
        lambda p: np.log(p) - np.log1p(-p),
        lambda _, p: (1 / (p * (1 - p)),),
        lambda p: log(p) - apply("log1p", -p),
    ),
    # log(1 + exp(x))
    "softplus": _inner(
        lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
        lambda _, x: (apply("logistic", x),),
        lambda x: where(x < 0, 0, x) + apply("log1p_of_share", _decay(x)),
    ),
    # log(1 - exp(x)), split at -log 2 as in Mächler (2012).
    "log1m_exp": _inner(
        lambda x: np.where(x > -_LOG_2, np.log(-np.expm1(x)), np.log1p(-np.exp(x))),
        lambda _, x: (-1 / apply("expm1", -x),),
        lambda x: where(x > -_LOG_2, log(-apply("expm1", x)), apply("log1p", -exp(x))),
    ),
    "gap": _binary(
        lambda a, b: np.where(a == b, 0.0, a - b),
        lambda _, a, b: (1, -1),
        lambda a, b: where(equal(a, b), 0, a - b),
    ),
    "logaddexp": Operation(
        np.logaddexp,
        lambda _, a, b: (apply("logistic", _gap(a, b)), apply("logistic", -_gap(a, b))),
        lambda a, b: where(a < b, b, a) + apply("log1p_of_share", _decay(_gap(a, b))),
        arity=2,
    ),
    "sin": Operation(np.sin, lambda _, x: (apply("cos", x),), native="trigonometry.sine"),
    "cos": Operation(np.cos, lambda _, x: (-apply("sin", x),), native="trigonometry.cosine"),
    "tan": _through_c(np.tan, lambda result, x: 1 + square(result), "tan"),
    "arcsin": _through_c(np.arcsin, lambda _, x: 1 / sqrt((1 - x) * (1 + x)), "asin"),
    "arccos": _through_c(np.arccos, lambda _, x: -1 / sqrt((1 - x) * (1 + x)), "acos"),
    "arctan": Operation(
        np.arctan, lambda _, x: (1 / (1 + square(x)),), native="trigonometry.arctan"
    ),
    "arctan2": Operation(np.arctan2, _angle_slopes, native="trigonometry.arctan2", arity=2),
    "sinh": _through_c(np.sinh, lambda _, x: apply("cosh", x), "sinh"),
    "cosh": _through_c(np.cosh, lambda _, x: apply("sinh", x), "cosh"),
    "tanh": Operation(
        np.tanh,
        lambda _, x: (4 * (apply("logistic", 2 * x) * apply("logistic", -(2 * x))),),
        _expanded_tanh,
    ),
    "arcsinh": _through_c(np.arcsinh, lambda _, x: 1 / apply("hypot", x, 1), "asinh"),
    "arccosh": _through_c(np.arccosh, lambda _, x: 1 / (sqrt(x - 1) * sqrt(x + 1)), "acosh"),
    "arctanh": _through_c(np.arctanh, lambda _, x: 1 / ((1 - x) * (1 + x)), "atanh"),
}
