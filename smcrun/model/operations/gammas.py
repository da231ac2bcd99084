"""The gamma function's logarithm and derivatives, and their differences at huge arguments."""

import math
from functools import partial

import numpy as np

from smcrun.model.graph import Node, apply, log, square, where
from smcrun.model.operations.formulas import composite, polynomial
from smcrun.model.operations.record import Operation, from_scipy
from smcrun.support.arrays import Array

# B2, B4, ..., B16. With these, Stirling's series are right to rounding from STIRLING_FROM on.
BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
STIRLING_FROM = 10
# In powers of 1/x²: what Stirling's formula leaves of lgamma, times x, and of -digamma, times x².
LGAMMA_SERIES = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(BERNOULLI, 1)]
DIGAMMA_SERIES = [b / (2 * k) for k, b in enumerate(BERNOULLI, 1)]
# Below this, subtracting two values of lgamma loses at most 1e-13. From it on, two or three terms
# of Stirling's series are enough.
_HUGE_FROM = 200

_inner = partial(Operation, is_public=False)


def _lgamma(x: Array) -> Array:
    return np.where(np.isinf(x), np.inf, from_scipy("gammaln")(x))


def _digamma(x: Array) -> Array:
    return np.where(x == 0, -np.inf, from_scipy("psi")(x))


def _polygamma(order: Array, x: Array) -> Array:
    """For orders from 1. Hurwitz's zeta function is reflected, since SciPy's would count up from a
    negative argument one step at a time."""
    zeta, power, part = from_scipy("zeta"), order + 1, x - np.floor(x)
    value = zeta(power, np.where(x < 0, part, x))
    if (x < 0).any():
        passed = zeta(power, 1 - part) - zeta(power, 1 + np.abs(x))
        value = np.where(x < 0, value + (-1.0) ** power * passed, value)
    return (-1.0) ** power * from_scipy("gamma")(power) * value


def _is_huge(r: Node, y: Node) -> Node:
    return (r >= _HUGE_FROM) & (y > -0.5 * r) & (r + y < math.inf)


def _log_rising(r: Node, y: Node) -> Node:
    plain = apply("lgamma", r + y) - apply("lgamma", r)
    return where(_is_huge(r, y), _huge_rising(r, y), plain)


def _huge_rising(r: Node, y: Node) -> Node:
    before, after = (polynomial(square(1 / x), LGAMMA_SERIES[:3]) * (1 / x) for x in (r, r + y))
    return ((r + y - 0.5) * apply("log1p", y * (1 / r)) - y) + y * log(r) + (after - before)


def _digamma_rise(r: Node, y: Node) -> Node:
    """digamma(r + y) - digamma(r). The series has the difference of reciprocals as a factor."""
    u, v = 1 / r, 1 / (r + y)
    first, second, third = DIGAMMA_SERIES[:3]
    squares = square(u) + square(v)
    series = first + second * squares + third * (square(squares) - square(u * v))
    huge = apply("log1p", y * u) + y * u * v * (0.5 + (u + v) * series)
    return where(_is_huge(r, y), huge, apply("digamma", r + y) - apply("digamma", r))


def _polygamma_rise(order: Array, r: Array, y: Array) -> Array:
    """polygamma(order, r + y) - polygamma(order, r), for orders from 1."""
    gamma, growth = from_scipy("gamma"), np.log1p(y / r)
    weights = {0: 1.0, 1: 0.5} | {
        2 * k: b / math.factorial(2 * k) for k, b in enumerate(BERNOULLI[:4], 1)
    }
    huge = sum(
        weight * gamma(order + k) * r ** -(order + k) * np.expm1(-(order + k) * growth)
        for k, weight in weights.items()
    )
    plain = _polygamma(order, r + y) - _polygamma(order, r)
    return np.where((r >= _HUGE_FROM) & (y > -0.5 * r), (-1.0) ** (order + 1) * huge, plain)


def log_beta(a: Node, b: Node) -> Node:
    """Precise where one argument is huge."""
    least, most = where(a < b, a, b), where(a < b, b, a)
    return apply("lgamma", least) - apply("log_rising", most, least)


GAMMAS = {
    "gamma_function": _inner(
        from_scipy("gamma"), lambda result, x: (result * apply("digamma", x),), c_name="tgamma"
    ),
    "lgamma": Operation(_lgamma, lambda _, x: (apply("digamma", x),), native="gammas.lgamma"),
    "digamma": Operation(_digamma, lambda _, x: (apply("trigamma", x),), native="gammas.digamma"),
    "trigamma": _inner(
        lambda x: _polygamma(np.ones(1), x),
        lambda _, x: (apply("polygamma", 2, x),),
        native="gammas.trigamma",
    ),
    "polygamma": _inner(
        _polygamma, lambda _, order, x: (0, apply("polygamma", order + 1, x)), arity=2
    ),
    # lgamma(r + y) - lgamma(r)
    "log_rising": composite(
        _log_rising, lambda _, r, y: (apply("digamma_rise", r, y), apply("digamma", r + y)), 2
    ),
    "digamma_rise": composite(
        _digamma_rise,
        lambda _, r, y: (apply("polygamma_rise", 1, r, y), apply("trigamma", r + y)),
        2,
    ),
    "polygamma_rise": _inner(
        _polygamma_rise,
        lambda _, order, r, y: (
            0,
            apply("polygamma_rise", order + 1, r, y),
            apply("polygamma", order + 1, r + y),
        ),
        arity=3,
    ),
}
