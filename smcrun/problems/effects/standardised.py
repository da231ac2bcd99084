"""Each effect as a function of a standardised one, which ranges over the whole line.

A scale then multiplies the effect and does not divide its density, so the likelihood stays smooth
down to a scale of zero. It is the non-centred form of Papaspiliopoulos, Roberts and Sköld (2007).
"""

import math
from dataclasses import dataclass

from smcrun.model.distributions.law import INFINITY, MINUS_INFINITY, Law, Standard
from smcrun.model.graph import ONE, ZERO, Node, apply, exp, log, sqrt, square, where

_HALF_LOG_TAU, _LOG_2 = 0.5 * math.log(2 * math.pi), math.log(2)
_SHIFTED = ("normal", "lognormal", "laplace", "student_t", "cauchy", "skew_normal", "gumbel")


@dataclass(frozen=True)
class Standardised:
    """`value` is the effect, and `log_density` that of the standardised effect."""

    value: Node
    log_density: Node


def _scale_of(law: Law) -> Node | None:
    """The argument that makes all the effects equal when it is zero, if the law has one."""
    if law.name not in _SHIFTED:
        return None
    return law.parts[2 if law.name == "student_t" else 1]


def standardised(law: Law, z: Node) -> Standardised:
    if (scale := _scale_of(law)) is not None:
        return _shifted(law, scale, z)
    value, log_slope = _within_ends(law, z)
    return Standardised(value, law.checked_log_density(value) + log_slope)


def _shifted(law: Law, scale: Node, z: Node) -> Standardised:
    at = 1 if law.name == "student_t" else 0
    arguments = [*law.parts[:at], ZERO, ONE, *law.parts[at + 2 :]]
    unit, density = z, -0.5 * square(z) - _HALF_LOG_TAU
    if law.name == "laplace":
        # Its quantile at a normal's probability, since Newton's method cannot settle on a kink.
        below, above = (apply("log_normal_cdf", x) + _LOG_2 for x in (z, -z))
        unit = where(z < 0, below, -above)
    elif law.name not in ("normal", "lognormal"):
        density = Standard(law.name, arguments).checked_log_density(z)
    value = law.parts[at] + scale * unit
    density = where(scale >= 0, density, MINUS_INFINITY)
    return Standardised(exp(value) if law.name == "lognormal" else value, density)


def _within_ends(law: Law, z: Node) -> tuple[Node, Node]:
    """The effect, and the log of its slope in z."""
    (low, high), (centre, width) = law.ends, _centre_and_width(law)
    x = centre + width * z
    if low is MINUS_INFINITY and high is INFINITY:
        return z, ZERO
    if high is INFINITY:
        return low + exp(x), x + log(width)
    if low is MINUS_INFINITY:
        return high - exp(x), x + log(width)
    log_slope = log(width * (high - low)) - apply("softplus", x) - apply("softplus", -x)
    return low + (high - low) * apply("logistic", x), log_slope


def _centre_and_width(law: Law) -> tuple[Node, Node]:
    """Of the log or the logit of a draw, roughly."""
    match law.name, law.parts:
        case "gamma", (shape, rate):
            return log(shape / rate), 1 / sqrt(shape)
        case "inverse_gamma", (shape, scale):
            return log(scale / shape), 1 / sqrt(shape)
        case "beta", (a, b):
            return log(a / b), sqrt(1 / a + 1 / b)
        case "weibull", (shape, scale):
            return log(scale), 1 / shape
        case "exponential", (rate,):
            return -log(rate), ONE
        case "half_normal" | "half_cauchy", (scale,):
            return log(scale), ONE
    return ZERO, ONE
