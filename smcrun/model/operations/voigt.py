"""The Voigt profile and its derivatives.

The profile is the real part of G(x + i gamma), where G(u) = w(u / (sigma √2)) / (sigma √(2 pi))
and w is Faddeeva's function. G is analytic and obeys the heat equation, so a slope in x is G', one
in gamma is i G', and one in sigma is sigma G''.
"""

import math
from functools import partial

import numpy as np

from smcrun.model.graph import Node, apply
from smcrun.model.operations.record import Operation, from_scipy
from smcrun.support.arrays import Array

# Beyond this many sigmas from the centre, the recurrence for derivatives cancels, and this many
# terms of the asymptotic series are right to rounding.
FAR = 12.0
_FAR_TERMS = 18
# Beyond this many sigmas, the normal density underflows.
LAST_NORMAL = 40.0


def far_series(order: int) -> list[float]:
    """A derivative of G is i / u**(order + 1) times this series in (sigma / u)²."""
    return [
        (-1) ** order * math.factorial(2 * m + order) / (2**m * math.factorial(m) * math.pi)
        for m in range(_FAR_TERMS)
    ]


def _profile(order: int, turns: int, x: Array, sigma: Array, gamma: Array) -> Array:
    """The real part of i**turns times a derivative of G. NaN for a negative width."""
    x, sigma, gamma = np.broadcast_arrays(x, sigma, gamma)
    u, is_far = x + 1j * gamma, np.hypot(x, gamma) > FAR * sigma
    scaled = x / sigma + 1j * (gamma / sigma)
    # On the real axis the series lacks the normal density, which obeys the same recurrence.
    near = np.where(is_far, np.exp(-0.5 * (x / sigma) ** 2), from_scipy("wofz")(scaled / 2**0.5))
    near, before = near / math.sqrt(2 * math.pi), np.where(is_far, 0, -1j / math.pi)
    for n in range(order):
        near, before = -(scaled * near + max(n, 1) * before), near
    value = (1j**turns * near).real / sigma ** (order + 1)
    if is_far.any():
        series = np.polyval(far_series(order)[::-1], (sigma / u) ** 2) * (1 / u) ** (order + 1)
        normal = np.where((gamma == 0) & (np.abs(scaled) < LAST_NORMAL), value, 0.0)
        value = np.where(is_far, (1j ** (turns + 1) * series).real + normal, value)
    value = np.where(np.abs(x) + sigma + gamma == np.inf, 0.0, value)
    value = np.where(np.abs(x) + sigma + gamma == 0, np.nan if order else np.inf, value)
    return np.where((sigma >= 0) & (gamma >= 0), value, np.nan)


def _slopes(order: int, turns: int, _: Node, x: Node, sigma: Node, gamma: Node) -> list[Node]:
    def derivative(order: int, turns: int) -> Node:
        sign, turns = (-1) ** (turns // 2), turns % 2
        if (order, turns) in _NAMED:
            return sign * apply(_NAMED[order, turns], x, sigma, gamma)
        return sign * apply("voigt_derivative", order, turns, x, sigma, gamma)

    return [
        derivative(order + 1, turns),
        sigma * derivative(order + 2, turns),
        derivative(order + 1, turns + 1),
    ]


# By order and turns: the profile, and what its gradient needs.
_NAMED = {(0, 0): "voigt", (1, 0): "voigt_x", (1, 1): "voigt_gamma", (2, 0): "voigt_xx"}

VOIGT = {
    name: Operation(
        partial(_profile, *key),
        partial(_slopes, *key),
        native=f"voigt.{name}",
        arity=3,
        is_public=name == "voigt",
    )
    for key, name in _NAMED.items()
} | {
    # Its first two operands are literal numbers.
    "voigt_derivative": Operation(
        lambda order, turns, *rest: _profile(int(order.item()), int(turns.item()), *rest),
        lambda result, order, turns, *rest: (
            *(0, 0),
            *_slopes(int(order.attribute), int(turns.attribute), result, *rest),
        ),
        arity=5,
        is_public=False,
    )
}
