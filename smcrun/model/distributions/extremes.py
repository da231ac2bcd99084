"""The families of extreme values, in the terms of Coles (2001)."""

import math

import numpy as np

from smcrun.model.distributions.record import POSITIVE, REAL, Family
from smcrun.model.distributions.terms import Tails, times_log
from smcrun.model.graph import Node, apply, equal, exp, log, where
from smcrun.model.operations.formulas import polynomial
from smcrun.support.arrays import Floats

# Within this of zero, log1p(v) / v gives way to its series, whose slopes do not cancel.
_NEAR_ZERO = 0.01
_LOG1P_OVER_V = [(-1) ** k / (k + 1) for k in range(9)]
# Below this logarithm of h, 1 - exp(-h) is h to rounding, and h itself may underflow.
_TINY_LOG_HAZARD = -37.0


def _hazard_tails(log_hazard: Node) -> Tails:
    """Of a distribution whose mass above is exp(-hazard)."""
    above = -exp(log_hazard)
    return where(log_hazard < _TINY_LOG_HAZARD, log_hazard, apply("log1m_exp", above)), above


def _weibull(x: Node, shape: Node, scale: Node) -> Node:
    hazard = exp(shape * (log(x) - log(scale)))
    return log(shape) - shape * log(scale) + times_log(shape - 1, x) - hazard


def _gumbel(x: Node, loc: Node, scale: Node) -> Node:
    z = (x - loc) * (1 / scale)
    return -z - exp(-z) - log(scale)


def _reduced(x: Node, loc: Node, scale: Node, shape: Node) -> tuple[Node, Node]:
    """log(1 + shape z) / shape, which is z at shape 0; and whether x is short of the end that the
    shape sets."""
    z = (x - loc) * (1 / scale)
    v = shape * z
    series = z * polynomial(v, _LOG1P_OVER_V)
    direct = apply("log1p", where(v < -1, -1, v)) / where(equal(shape, 0), 1, shape)
    return where(abs(v) < _NEAR_ZERO, series, direct), v > -1


def _at_the_end(shape: Node) -> Node:
    return where(shape > -1, -math.inf, where(shape < -1, math.inf, 0))


def _gev(x: Node, loc: Node, scale: Node, shape: Node) -> Node:
    u, is_inside = _reduced(x, loc, scale, shape)
    return where(is_inside, -(1 + shape) * u - exp(-u), _at_the_end(shape)) - log(scale)


def _generalized_pareto(x: Node, loc: Node, scale: Node, shape: Node) -> Node:
    u, is_inside = _reduced(x, loc, scale, shape)
    return where(is_inside, -(1 + shape) * u, _at_the_end(shape)) - log(scale)


def _generalized_pareto_tails(x: Node, loc: Node, scale: Node, shape: Node) -> Tails:
    above = -_reduced(x, loc, scale, shape)[0]
    return apply("log1m_exp", above), above


def _top(loc: Node, scale: Node, shape: Node) -> Node:
    return where(shape < 0, loc - scale / shape, math.inf)


def _from_reduced(u: Floats, loc: Floats, scale: Floats, shape: Floats) -> Floats:
    bent = np.expm1(shape * u) / np.where(shape == 0, 1.0, shape)
    return loc + scale * np.where(shape == 0, u, bent)


def _gev_mean(loc: Node, scale: Node, shape: Node) -> Node:
    """Near a shape of 0, the first two terms of its series."""
    series = np.euler_gamma + (np.euler_gamma**2 / 2 + math.pi**2 / 12) * shape
    exact = apply("expm1", apply("lgamma", 1 - shape)) / shape
    return where(shape < 1, loc + scale * where(abs(shape) < 1e-5, series, exact), math.inf)


EXTREMES = {
    "weibull": Family(
        {"shape": POSITIVE, "scale": POSITIVE},
        _weibull,
        lambda x, shape, scale: _hazard_tails(shape * (log(x) - log(scale))),
        lambda rng, size, shape, scale: scale * rng.weibull(shape, size),
        POSITIVE,
        mean=lambda shape, scale: scale * exp(apply("lgamma", 1 + 1 / shape)),
    ),
    "gumbel": Family(
        {"loc": REAL, "scale": POSITIVE},
        _gumbel,
        lambda x, loc, scale: _hazard_tails(-((x - loc) * (1 / scale)))[::-1],
        lambda rng, size, loc, scale: loc + scale * rng.gumbel(size=size),
        mean=lambda loc, scale: loc + np.euler_gamma * scale,
    ),
    "gev": Family(
        {"loc": REAL, "scale": POSITIVE, "shape": REAL},
        _gev,
        lambda *values: _hazard_tails(-_reduced(*values)[0])[::-1],
        lambda rng, size, *values: _from_reduced(rng.gumbel(size=size), *values),
        support=lambda loc, scale, shape: (
            where(shape > 0, loc - scale / shape, -math.inf),
            _top(loc, scale, shape),
        ),
        mean=_gev_mean,
    ),
    "generalized_pareto": Family(
        {"loc": REAL, "scale": POSITIVE, "shape": REAL},
        _generalized_pareto,
        _generalized_pareto_tails,
        lambda rng, size, *values: _from_reduced(rng.standard_exponential(size), *values),
        support=lambda loc, scale, shape: (loc, _top(loc, scale, shape)),
        mean=lambda loc, scale, shape: where(shape < 1, loc + scale / (1 - shape), math.inf),
    ),
}
