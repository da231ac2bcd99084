"""Bessel functions of orders 0 and 1 on vectors: one polynomial near zero, and others in 1/x."""

import math
from functools import partial

from smcrun.model.native.coefficients import I0, I1, I_FAR, J0, J1, J_FAR, P0, P1, Q0, Q1
from smcrun.model.native.control import if_any
from smcrun.model.native.fastmath import fitted, polynomial, with_sign
from smcrun.model.native.lanes import Lanes
from smcrun.model.native.shared import exp
from smcrun.model.native.trigonometry import cos, sin

# Of the power series of I, enough up to I_FAR.
_TERMS = 26


def _j(order: int, x: Lanes) -> Lanes:
    size, square = abs(x), x * x
    near = 1.0 + square * fitted(square, (J0, J1)[order])

    def far() -> list[Lanes]:
        inverse, sine, cosine = 1.0 / size, sin(size), cos(size)
        share = inverse * inverse * J_FAR**2
        p, q = fitted(share, (P0, P1)[order]), inverse * fitted(share, (Q0, Q1)[order])
        plus, minus = sine + cosine, sine - cosine
        wave = with_sign(p * minus + q * plus, x) if order else p * plus - q * minus
        return [wave * (inverse * (1 / math.pi)).instruction("sqrt")]

    return if_any(size > J_FAR, [x * 0.5 * near if order else near], far)[0]


def _scaled_i(order: int, x: Lanes) -> Lanes:
    series = [1 / (math.factorial(k) * math.factorial(k + order)) for k in range(_TERMS)]
    half = x * 0.5
    near = polynomial(half * half, series) * exp(-x)
    near = (x < 0.0).choose(math.nan, half * near if order else near)

    def far() -> list[Lanes]:
        return [fitted(I_FAR / x, (I0, I1)[order]) / x.instruction("sqrt")]

    return if_any(x > I_FAR, [near], far)[0]


j0, j1 = partial(_j, 0), partial(_j, 1)
scaled_i0, scaled_i1 = partial(_scaled_i, 0), partial(_scaled_i, 1)
