"""lgamma and its first two derivatives on vectors: Stirling's series for large arguments, the
recurrence for small ones, and reflection for negative ones."""

import math

from smcrun.model.native import coefficients
from smcrun.model.native.control import if_any
from smcrun.model.native.fastmath import fitted, polynomial
from smcrun.model.native.lanes import Lanes
from smcrun.model.native.shared import log
from smcrun.model.native.trigonometry import sin
from smcrun.model.operations.gammas import BERNOULLI, DIGAMMA_SERIES, LGAMMA_SERIES, STIRLING_FROM

_LAST_STEP = STIRLING_FROM - 1


def _from_whole(x: Lanes) -> Lanes:
    """pi times the distance from the nearest whole number."""
    return (x - x.instruction("rint")) * math.pi


def lgamma(x: Lanes) -> Lanes:
    size = abs(x)
    is_small, whole = size < STIRLING_FROM, size.instruction("rint")
    part = size - whole
    # Gamma(size) is Gamma(2 + part) times this product, or below 1.5 over it.
    product = (whole < 1.0).choose(part * (part + 1.0), (whole < 2.0).choose(size, 1.0))
    for step in range(2, STIRLING_FROM):
        product = product * (whole > step).choose(part + step, 1.0)
    logarithm, inverse = log(is_small.choose(product, size)), 1.0 / size
    small = part * fitted(part, coefficients.LGAMMA) + (whole < 2.0).choose(-logarithm, logarithm)
    rest = inverse * polynomial(inverse * inverse, LGAMMA_SERIES) + (math.log(math.tau) - 1) / 2
    value = is_small.choose(small, (size - 0.5) * (logarithm - 1.0) + rest)

    def reflected() -> list[Lanes]:
        return [math.log(math.pi) - log(abs(sin(_from_whole(x)))) - log(size) - value]

    return if_any((x < 0.0) & (x > -math.inf), [value], reflected, is_rare=True)[0]


def _paired_steps(x: Lanes) -> list[Lanes]:
    """The products of x + k and x + _LAST_STEP - k, which all have the same sum."""
    outer = x * (x + _LAST_STEP)
    return [outer + k * (_LAST_STEP - k) for k in range(STIRLING_FROM // 2)]


def digamma(x: Lanes) -> Lanes:
    size = (x < 0.0).choose(1.0 - x, abs(x))
    is_small = size < STIRLING_FROM
    above, (below, *others) = x.constant(1.0), _paired_steps(size)
    for product in others:
        above, below = above * product + below, below * product
    passed = is_small.choose((size * 2.0 + _LAST_STEP) * above / below, 0.0)
    large = is_small.choose(size + STIRLING_FROM, size)
    inverse = 1.0 / large
    rest = inverse * (0.5 + inverse * polynomial(inverse * inverse, DIGAMMA_SERIES))
    value = log(large) - rest - passed

    def reflected() -> list[Lanes]:
        angle = _from_whole(x)
        cotangent = sin(math.pi / 2 - abs(angle)) / sin(angle)
        return [angle.compare("==", 0.0).choose(math.nan, value - math.pi * cotangent)]

    return if_any(x < 0.0, [value], reflected, is_rare=True)[0]


def trigamma(x: Lanes) -> Lanes:
    size = (x < 0.0).choose(1.0 - x, abs(x))
    is_small, total, passed = size < STIRLING_FROM, size * 2.0 + _LAST_STEP, x.constant(0.0)
    for product in _paired_steps(size):
        passed = passed + (total * total - product * 2.0) / (product * product)
    inverse = 1.0 / is_small.choose(size + STIRLING_FROM, size)
    series = 0.5 + inverse * polynomial(inverse * inverse, BERNOULLI)
    value = inverse * (1.0 + inverse * series) + is_small.choose(passed, 0.0)

    def reflected() -> list[Lanes]:
        cosecant = math.pi / sin(_from_whole(x))
        return [cosecant * cosecant - value]

    return if_any(x < 0.0, [value], reflected, is_rare=True)[0]
