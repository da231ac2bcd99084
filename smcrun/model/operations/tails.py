"""Logarithms of the tail probabilities that have no elementary form, right however small.

A slope in a shape of the gamma, beta or beta-binomial distribution, or in von Mises's kappa, is a
central difference of the fourth order, good to about ten digits. All other slopes are exact.
"""

import math
from functools import partial

from smcrun.model.graph import Node, Operand, apply, equal, exp, log, sqrt, square, where
from smcrun.model.operations.formulas import central_difference, composite
from smcrun.model.operations.gammas import log_beta
from smcrun.model.operations.sums import NEGLIGIBLE, SUMS

# From this distance on, the poles of Owen's integrand are too far away to spoil the quadrature.
_OWEN_FAR = 2.0


def either_tail(is_it: Node, known: Node) -> Node:
    """A log probability: the one that is `known`, or else that of its complement."""
    return where(is_it, known, apply("log1m_exp", known))


def _at_most_zero(x: Node) -> Node:
    """Rounding may carry a log probability above it."""
    return where(x > 0, 0, x)


def _shape_scale(shape: Node, others: Operand = math.inf) -> Node:
    """How far a shape must move to shift its distribution by about one standard deviation."""
    return shape * sqrt(apply("minimum", 1 / shape + 1 / others, 1))


def _gamma_front(a: Node, z: Node) -> Node:
    return where(equal(z, math.inf), -math.inf, a * log(z) - z - apply("lgamma", a))


def _gamma_tail(is_lower: bool, a: Node, z: Node) -> Node:
    known = _at_most_zero(_gamma_front(a, z) - log(apply("gamma_fraction", a, z)))
    return either_tail(z < a + 1 if is_lower else z >= a + 1, known)


def _gamma_slopes(sign: int, result: Node, a: Node, z: Node) -> tuple[Node, Node]:
    log_density = where(equal(a, 1) & equal(z, 0), 0, (a - 1) * log(z)) - z - apply("lgamma", a)
    return central_difference(result, 0, _shape_scale(a)), sign * exp(log_density - result)


def _beta_front(a: Node, b: Node, logit: Node) -> Node:
    return -a * apply("softplus", -logit) - b * apply("softplus", logit) - log_beta(a, b)


def _beta_tail(is_lower: bool, a: Node, b: Node, logit: Node) -> Node:
    """The point comes as its logit, which keeps its distance from both 0 and 1."""
    x, y = apply("logistic", logit), apply("logistic", -logit)
    is_high = (a + 1) * y < (b + 1) * x
    turned = [where(is_high, *pair) for pair in ((b, a), (a, b), (y, x), (x, y))]
    known = _at_most_zero(_beta_front(a, b, logit) - log(apply("beta_fraction", *turned)))
    return either_tail(~is_high if is_lower else is_high, known)


def _beta_slopes(sign: int, result: Node, a: Node, b: Node, logit: Node) -> tuple[Node, ...]:
    return (
        central_difference(result, 0, _shape_scale(a, b)),
        central_difference(result, 1, _shape_scale(b, a)),
        sign * exp(_beta_front(a, b, logit) - result),
    )


def log_choose(n: Node, k: Node) -> Node:
    return apply("log_rising", n - k + 1, k) - apply("lgamma", k + 1)


def log_beta_binomial(k: Node, n: Node, a: Node, b: Node) -> Node:
    rising = partial(apply, "log_rising")
    return log_choose(n, k) + rising(a, k) + rising(b, n - k) - rising(a + b, n)


def _beta_binomial_tail(is_lower: bool, k: Node, n: Node, a: Node, b: Node) -> Node:
    below, above = (
        log_beta_binomial(*operands) + log(apply("beta_binomial_sum", *operands))
        for operands in ((k, n, a, b), (n - k - 1, n, b, a))
    )
    is_low = below < above
    return either_tail(is_low if is_lower else ~is_low, apply("minimum", below, above))


def _beta_binomial_slopes(result: Node, k: Node, n: Node, a: Node, b: Node) -> tuple[Operand, ...]:
    # The draw of n trials widens the distribution as a shape of the smaller count would.
    fewer = apply("minimum", k + 1, n - k)
    return (
        *(0, 0),
        central_difference(result, 2, _shape_scale(a, apply("minimum", b, fewer))),
        central_difference(result, 3, _shape_scale(b, apply("minimum", a, fewer))),
    )


def _log_wedge(h: Node, a: Node) -> Node:
    """log(Phi(-h) - 2 T(h, a)) for h and a from 0, where T is Owen's (1956) function.

    Far out that cancels, so Owen's integral is taken from a upward instead. Near the origin, his
    identity for T(ah, 1/a) keeps the interval within 0 to 1."""
    k = a * h
    squared = square(h) + square(k)
    is_far, is_steep = squared > _OWEN_FAR**2, a > 1
    reach = 2 * NEGLIGIBLE / (k + sqrt(square(k) + 2 * NEGLIGIBLE)) / h
    width = where(is_far, reach, where(is_steep, 1 / a, a))
    depth = where(is_steep & ~is_far, k, h)
    integral = apply("owen_integral", width, where(is_far, a, 0), depth) * (1 / math.pi)
    twice_t, beyond = exp(-0.5 * square(depth)) * integral, apply("normal_cdf", -depth)
    near = where(is_steep, twice_t - beyond * apply("erf", math.sqrt(0.5) * h), beyond - twice_t)
    value = log(where(is_far, integral, near)) - where(is_far, 0.5 * squared, 0)
    return where(equal(square(h), math.inf) | equal(square(k), math.inf), -math.inf, value)


def _log_skew_normal_cdf(z: Node, shape: Node) -> Node:
    wedge = _log_wedge(abs(z), abs(shape))
    both = math.log(2) + apply("log_normal_cdf", -abs(z))
    heavy = both + apply("log1m_exp", apply("minimum", apply("gap", wedge, both), -math.log(2)))
    outer = where(apply("not_equal", z > 0, shape < 0), heavy, wedge)
    inner = log(apply("erf", math.sqrt(0.5) * z) + exp(wedge))
    return where((z > 0) & (outer > -math.log(2)) & (shape > 0), inner, either_tail(z <= 0, outer))


def _skew_normal_slopes(result: Node, z: Node, shape: Node) -> tuple[Node, Node]:
    widened = 1 + square(shape)
    log_density = apply("log_normal_cdf", shape * z) - 0.5 * square(z)
    return (
        math.sqrt(2 / math.pi) * exp(log_density - result),
        -exp(-0.5 * square(z) * widened - result) / (math.pi * widened),
    )


def von_mises_exponent(angle: Node, kappa: Node) -> Node:
    """kappa (cos(angle) - 1), which cancels as written when kappa is large."""
    return -2 * kappa * square(apply("sin", 0.5 * angle))


def _log_von_mises_mass(angle: Node, kappa: Node) -> Node:
    """Of the exponential of `von_mises_exponent`, from an angle of at least 0 up to pi."""
    height = square(apply("sin", 0.5 * angle)) + 0.5 * NEGLIGIBLE / abs(kappa)
    end = where(height < 1, 2 * apply("arcsin", sqrt(height)), math.pi)
    integral = apply("von_mises_integral", end - angle, angle, kappa)
    return von_mises_exponent(angle, kappa) + log(integral)


def _von_mises_slopes(result: Node, angle: Node, kappa: Node) -> tuple[Node, Node]:
    in_kappa = central_difference(result, 1, apply("maximum", kappa, 1))
    return -exp(von_mises_exponent(angle, kappa) - result), in_kappa


TAILS = SUMS | {
    "log_gamma_below": composite(partial(_gamma_tail, True), partial(_gamma_slopes, 1), 2),
    "log_gamma_above": composite(partial(_gamma_tail, False), partial(_gamma_slopes, -1), 2),
    "log_beta_below": composite(partial(_beta_tail, True), partial(_beta_slopes, 1), 3),
    "log_beta_above": composite(partial(_beta_tail, False), partial(_beta_slopes, -1), 3),
    "log_beta_binomial_below": composite(
        partial(_beta_binomial_tail, True), _beta_binomial_slopes, 4
    ),
    "log_beta_binomial_above": composite(
        partial(_beta_binomial_tail, False), _beta_binomial_slopes, 4
    ),
    "log_skew_normal_cdf": composite(_log_skew_normal_cdf, _skew_normal_slopes, 2),
    "log_von_mises_mass": composite(_log_von_mises_mass, _von_mises_slopes, 2),
}
