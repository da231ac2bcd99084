"""The error function, its relatives and Lambert's W on vectors."""

import math
from typing import Any

from smcrun.model.native import coefficients
from smcrun.model.native.control import State, called, if_any, repeat
from smcrun.model.native.fastmath import fitted, polynomial, with_sign
from smcrun.model.native.lanes import Lanes
from smcrun.model.native.shared import exp, log

# W about its branch point, in p = sqrt(2 (e x + 1)) (Corless and others 1996). It is the first
# guess below this x, and the answer below this p, where an iteration would divide by almost zero.
_BRANCH_SERIES = (-1.0, 1.0, -1 / 3, 11 / 72, -43 / 540, 769 / 17280)
_NEAR_BRANCH, _AT_BRANCH = -0.25, 5e-3
# Each triples the digits of a guess that has at least one.
_HALLEY_STEPS = 3


def _erfcx(x: Lanes) -> Lanes:
    """erfc(x) exp(x²), for x from 0."""
    share = coefficients.ERFCX_CENTRE / (x + coefficients.ERFCX_CENTRE)
    return share * fitted(share, coefficients.ERFCX)


def _beyond(x: Lanes) -> Lanes:
    """erfc(|x|)"""
    return called("special.erfcx", _erfcx, abs(x)) * exp(-(x * x))


def erf(x: Lanes) -> Lanes:
    near = x * fitted(x * x, coefficients.ERF)
    return if_any(abs(x) > 1.0, [near], lambda: [with_sign(1.0 - _beyond(x), x)])[0]


def erfc(x: Lanes) -> Lanes:
    beyond = _beyond(x)
    return (x < 0.0).choose(2.0 - beyond, beyond)


def _normal_tail(z: Lanes) -> tuple[Lanes, Lanes]:
    """Two factors of the mass beyond |z|. The second is exp(-z²/2), and may underflow."""
    return called("special.erfcx", _erfcx, abs(z) * math.sqrt(0.5)) * 0.5, exp(z * -0.5 * z)


def log_normal_cdf(z: Lanes) -> Lanes:
    scaled, fall = _normal_tail(z)
    above = scaled * fall
    below = 1.0 - above
    # What rounding took from `below` matters only where that is near 1.
    lost = (1.0 - below) - above
    return log((z < 0.0).choose(scaled, below)) + (z < 0.0).choose(z * -0.5 * z, lost)


def log_normal_cdf_slope(z: Lanes) -> Lanes:
    scaled, fall = _normal_tail(z)
    mass = (z < 0.0).choose(scaled, 1.0 - scaled * fall)
    return (z < 0.0).choose(1.0, fall) / (mass * math.sqrt(math.tau))


def lambertw(x: Lanes) -> Lanes:
    """Halley's iteration, from Winitzki's (2003) approximation."""
    p = ((x + 1 / math.e) * (2 * math.e)).instruction("sqrt")
    series, size = polynomial(p, _BRANCH_SERIES), log(x + 1.0)
    guess = (x < _NEAR_BRANCH).choose(series, size * (1.0 - log(size + 1.0) / (size + 2.0)))

    def step(_: Any, state: State) -> State:
        (w,) = state
        excess, slope = w - x * exp(-w), w + 1.0
        return [w - excess / (slope - (w + 2.0) * excess / (slope * 2.0))]

    (w,) = repeat(x.builder, 0, _HALLEY_STEPS, [guess], step)
    return (p < _AT_BRANCH).choose(series, x.compare("==", math.inf).choose(x, w))
