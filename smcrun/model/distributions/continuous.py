"""The families of real numbers."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from smcrun.model.distributions.extremes import EXTREMES
from smcrun.model.distributions.record import ANGLE, FRACTION, NOT_NEGATIVE, POSITIVE, REAL, Family
from smcrun.model.distributions.terms import (
    Tails,
    beta_tails,
    gamma_tails,
    times_log,
    vanishing_at_zero,
)
from smcrun.model.graph import Node, apply, exp, extent, log, spread, sqrt, square, where
from smcrun.model.operations.tails import either_tail, von_mises_exponent
from smcrun.support.arrays import Floats

_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)
_ROOT_2_OVER_PI = math.sqrt(2 / math.pi)
_LOG_2, _LOG_PI = math.log(2), math.log(math.pi)
# Within this many scales of its centre, Student's distribution function is a straight line to
# rounding. The incomplete beta function would give it no slope at the centre itself.
_STRAIGHT = 1e-6


def _standard(x: Node, loc: Node, scale: Node) -> Node:
    return (x - loc) * (1 / scale)


def _symmetric_tails(z: Node, log_beyond: Callable[[Node], Node]) -> Tails:
    """From the log of the mass beyond a distance. `abs` would have no slope at the centre."""
    beyond = log_beyond(where(z < 0, -z, z))
    return either_tail(z < 0, beyond), either_tail(z >= 0, beyond)


def _tails_of_shares(below: Node, above: Node) -> Tails:
    """From both masses, of which only the smaller need be precise."""
    smaller = log(where(below < above, below, above))
    return either_tail(below < above, smaller), either_tail(below >= above, smaller)


def _normal(x: Node, mean: Node | float, sd: Node) -> Node:
    if sd.op == "sqrt":
        squared = square(x - mean) * (1 / sd.operands[0])
    else:
        squared = square((x - mean) * (1 / sd))
    return -0.5 * squared - log(sd) - _HALF_LOG_TAU


def _normal_tails(x: Node, mean: Node, sd: Node) -> Tails:
    z = _standard(x, mean, sd)
    return apply("log_normal_cdf", z), apply("log_normal_cdf", -z)


def _half_normal_tails(x: Node, sd: Node) -> Tails:
    z = x * (1 / sd)
    below, above = log(apply("erf", math.sqrt(0.5) * z)), _LOG_2 + apply("log_normal_cdf", -z)
    smaller = where(z < 1, below, above)
    return either_tail(z < 1, smaller), either_tail(z >= 1, smaller)


def _skew_normal(x: Node, loc: Node, scale: Node, shape: Node) -> Node:
    skew = apply("log_normal_cdf", shape * _standard(x, loc, scale))
    return _normal(x, loc, scale) + skew + _LOG_2


def _skew_normal_tails(x: Node, loc: Node, scale: Node, shape: Node) -> Tails:
    z = _standard(x, loc, scale)
    return apply("log_skew_normal_cdf", z, shape), apply("log_skew_normal_cdf", -z, -shape)


def _draw_skew_normal(
    rng: Generator, size: tuple[int, ...], loc: Floats, scale: Floats, shape: Floats
) -> Floats:
    folded, free = np.abs(rng.standard_normal(size)), rng.standard_normal(size)
    return loc + scale * (shape * folded + free) / np.hypot(1, shape)


def _cauchy(z: Node, scale: Node) -> Node:
    return -apply("log1p", square(z)) - log(scale) - _LOG_PI


def _half_cauchy_tails(x: Node, scale: Node) -> Tails:
    below, above = apply("arctan2", x, scale), apply("arctan2", scale, x)
    return _tails_of_shares(below * (2 / math.pi), above * (2 / math.pi))


def _student_peak(df: Node) -> Node:
    return apply("log_rising", 0.5 * df, 0.5) - 0.5 * log(math.pi * df)


def _student_t(x: Node, df: Node, loc: Node, scale: Node) -> Node:
    fall = apply("log1p", square(_standard(x, loc, scale)) * (1 / df))
    return _student_peak(df) - log(scale) - 0.5 * (df + 1) * fall


def _student_t_tails(x: Node, df: Node, loc: Node, scale: Node) -> Tails:
    def log_beyond(z: Node) -> Node:
        both = apply("log_beta_below", 0.5 * df, 0.5, log(df) - 2 * log(z))
        straight = apply("log1p", -2 * exp(_student_peak(df)) * z)
        return where(z < _STRAIGHT * sqrt(df / (1 + df)), straight, both) - _LOG_2

    return _symmetric_tails(_standard(x, loc, scale), log_beyond)


def _gamma(x: Node, shape: Node, rate: Node) -> Node:
    return shape * log(rate) - apply("lgamma", shape) + times_log(shape - 1, x) - rate * x


def _inverse_gamma(x: Node, shape: Node, scale: Node) -> Node:
    constant = shape * log(scale) - apply("lgamma", shape)
    return vanishing_at_zero(x, constant - (shape + 1) * log(x) - scale * (1 / x))


def _beta(x: Node, a: Node, b: Node) -> Node:
    constant = apply("lgamma", a + b) - apply("lgamma", a) - apply("lgamma", b)
    return constant + times_log(a - 1, x) + times_log(b - 1, 1 - x)


def _uniform(x: Node, low: Node, high: Node) -> Node:
    return spread(-log(high - low), *extent([x, low, high]))


def _log_ratio(larger: Node, smaller: Node) -> Node:
    """Precise where the two are close, and where their ratio overflows."""
    excess = (larger - smaller) / smaller
    return where(excess < 1, apply("log1p", excess), log(larger) - log(smaller))


def _log_uniform_tails(x: Node, low: Node, high: Node) -> Tails:
    whole = _log_ratio(high, low)
    return _tails_of_shares(_log_ratio(x, low) / whole, _log_ratio(high, x) / whole)


def _draw_log_uniform(rng: Generator, size: tuple[int, ...], low: Floats, high: Floats) -> Floats:
    return np.clip(np.exp(np.log(low) + (np.log(high) - np.log(low)) * rng.random(size)), low, high)


def _log_von_mises_total(kappa: Node) -> Node:
    return log(2 * math.pi * apply("scaled_i0", kappa))


def _von_mises_tails(x: Node, mean: Node, kappa: Node) -> Tails:
    total = _log_von_mises_total(kappa)
    return _symmetric_tails(x - mean, lambda z: apply("log_von_mises_mass", z, kappa) - total)


CONTINUOUS = {
    "normal": Family(
        {"mean": REAL, "sd": POSITIVE},
        _normal,
        _normal_tails,
        lambda rng, size, mean, sd: mean + sd * rng.standard_normal(size),
        mean=lambda mean, sd: mean,
    ),
    "half_normal": Family(
        {"sd": POSITIVE},
        lambda x, sd: _normal(x, 0.0, sd) + _LOG_2,
        _half_normal_tails,
        lambda rng, size, sd: sd * np.abs(rng.standard_normal(size)),
        NOT_NEGATIVE,
        mean=lambda sd: _ROOT_2_OVER_PI * sd,
    ),
    "lognormal": Family(
        {"meanlog": REAL, "sdlog": POSITIVE},
        lambda x, meanlog, sdlog: vanishing_at_zero(x, _normal(log(x), meanlog, sdlog) - log(x)),
        lambda x, meanlog, sdlog: _normal_tails(log(x), meanlog, sdlog),
        lambda rng, size, meanlog, sdlog: np.exp(meanlog + sdlog * rng.standard_normal(size)),
        POSITIVE,
        mean=lambda meanlog, sdlog: exp(meanlog + 0.5 * square(sdlog)),
    ),
    "skew_normal": Family(
        {"loc": REAL, "scale": POSITIVE, "shape": REAL},
        _skew_normal,
        _skew_normal_tails,
        _draw_skew_normal,
        mean=lambda loc, scale, shape: (
            loc + _ROOT_2_OVER_PI * scale * shape / sqrt(1 + square(shape))
        ),
    ),
    "uniform": Family(
        {"low": REAL, "high": REAL},
        _uniform,
        lambda x, low, high: _tails_of_shares((x - low) / (high - low), (high - x) / (high - low)),
        lambda rng, size, low, high: low + (high - low) * rng.random(size),
        support=lambda low, high: (low, high),
        valid=lambda low, high: (low < high) & (high - low < math.inf),
        mean=lambda low, high: 0.5 * (low + high),
    ),
    "log_uniform": Family(
        {"low": POSITIVE, "high": POSITIVE},
        lambda x, low, high: -log(x) - log(_log_ratio(high, low)),
        _log_uniform_tails,
        _draw_log_uniform,
        POSITIVE,
        support=lambda low, high: (low, high),
        valid=lambda low, high: (low < high) & (high < math.inf),
        mean=lambda low, high: (high - low) / _log_ratio(high, low),
    ),
    "cauchy": Family(
        {"loc": REAL, "scale": POSITIVE},
        lambda x, loc, scale: _cauchy(_standard(x, loc, scale), scale),
        lambda x, loc, scale: _symmetric_tails(
            x - loc, lambda distance: log(apply("arctan2", scale, distance)) - _LOG_PI
        ),
        lambda rng, size, loc, scale: loc + scale * rng.standard_cauchy(size),
        mean=lambda loc, scale: loc,
    ),
    "half_cauchy": Family(
        {"scale": POSITIVE},
        lambda x, scale: _cauchy(x * (1 / scale), scale) + _LOG_2,
        _half_cauchy_tails,
        lambda rng, size, scale: scale * np.abs(rng.standard_cauchy(size)),
        NOT_NEGATIVE,
    ),
    "student_t": Family(
        {"df": POSITIVE, "loc": REAL, "scale": POSITIVE},
        _student_t,
        _student_t_tails,
        lambda rng, size, df, loc, scale: loc + scale * rng.standard_t(df, size),
        mean=lambda df, loc, scale: loc,
    ),
    "laplace": Family(
        {"loc": REAL, "scale": POSITIVE},
        lambda x, loc, scale: -abs(x - loc) * (1 / scale) - log(scale) - _LOG_2,
        lambda x, loc, scale: _symmetric_tails(_standard(x, loc, scale), lambda z: -z - _LOG_2),
        lambda rng, size, loc, scale: loc + scale * rng.laplace(size=size),
        mean=lambda loc, scale: loc,
    ),
    "exponential": Family(
        {"rate": POSITIVE},
        lambda x, rate: log(rate) - rate * x,
        lambda x, rate: (apply("log1m_exp", -(rate * x)), -(rate * x)),
        lambda rng, size, rate: rng.standard_exponential(size) / rate,
        NOT_NEGATIVE,
        mean=lambda rate: 1 / rate,
    ),
    "gamma": Family(
        {"shape": POSITIVE, "rate": POSITIVE},
        _gamma,
        lambda x, shape, rate: gamma_tails(shape, rate * x),
        lambda rng, size, shape, rate: rng.standard_gamma(shape, size) / rate,
        POSITIVE,
        mean=lambda shape, rate: shape / rate,
    ),
    "inverse_gamma": Family(
        {"shape": POSITIVE, "scale": POSITIVE},
        _inverse_gamma,
        lambda x, shape, scale: gamma_tails(shape, scale * (1 / x))[::-1],
        lambda rng, size, shape, scale: scale / rng.standard_gamma(shape, size),
        POSITIVE,
        mean=lambda shape, scale: where(shape > 1, scale / (shape - 1), math.inf),
    ),
    "beta": Family(
        {"a": POSITIVE, "b": POSITIVE},
        _beta,
        lambda x, a, b: beta_tails(a, b, log(x) - apply("log1p", -x)),
        lambda rng, size, a, b: rng.beta(a, b, size),
        FRACTION,
        mean=lambda a, b: a / (a + b),
    ),
    # The density is periodic, so it holds for any angle. The support, the tails and the draws are
    # those of the one turn about the mean, on which it integrates to 1.
    "von_mises": Family(
        {"mean": REAL, "kappa": NOT_NEGATIVE},
        lambda x, mean, kappa: von_mises_exponent(x - mean, kappa) - _log_von_mises_total(kappa),
        _von_mises_tails,
        lambda rng, size, mean, kappa: mean + rng.vonmises(0.0, kappa, size),
        ANGLE,
        support=lambda mean, kappa: (mean - math.pi, mean + math.pi),
        mean=lambda mean, kappa: mean,
    ),
} | EXTREMES
