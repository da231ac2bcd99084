"""The Voigt profile and the derivatives that its gradient needs: see `operations/voigt.py`."""

import math
from functools import partial
from typing import Any

from smcrun.model.native.control import State, called, if_any, repeat
from smcrun.model.native.lanes import Lanes, larger
from smcrun.model.native.shared import exp
from smcrun.model.native.tables import entry
from smcrun.model.native.trigonometry import cos, sin
from smcrun.model.operations.voigt import FAR, LAST_NORMAL, far_series

Complex = tuple[Lanes, Lanes]

# The trapezoidal rule's error is exp(-(pi / step)²), and its last nodes weigh as little.
_STEP = 0.5
_PAIRS = 13
_WEIGHTS = [_STEP / math.pi * math.exp(-(((k + 0.5) * _STEP) ** 2)) for k in range(_PAIRS)]


def _times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _faddeeva(is_imaginary: bool, x: Lanes, y: Lanes) -> Lanes:
    """One part of w(x + iy), by the trapezoidal rule with a term for its pole (Matta and Reichel
    1971). The nodes move with x, which stays midway between two, so nothing cancels."""
    builder = x.builder
    middle = (x * (1 / _STEP)).instruction("rint") * _STEP
    offset = x - middle
    rise, first = exp(offset * _STEP), exp(-(offset * offset))
    fall = 1.0 / rise

    def add_pair(index: Any, state: State) -> State:
        total, left_weight, right_weight, distance = state
        left, right = middle + distance, middle - distance
        to_left, to_right = left * left + y * y, right * right + y * y
        from_left, from_right = left_weight * to_right, right_weight * to_left
        both = from_left * left + from_right * right if is_imaginary else from_left + from_right
        total = total + entry(builder, "voigt.weights", _WEIGHTS, index) * both / (
            to_left * to_right
        )
        return [total, left_weight * (rise * rise), right_weight * (fall * fall), distance + _STEP]

    start = [x.constant(0.0), first * rise, first * fall, x.constant(_STEP / 2)]
    total = repeat(builder, 0, _PAIRS, start, add_pair)[0]
    pole = exp(y * y - x * x) * 2.0 / (1.0 + exp(y * (math.tau / _STEP)))
    pole = (y < math.pi / _STEP).choose(pole, 0.0)
    return total - pole * sin(x * y * 2.0) if is_imaginary else total * y + pole * cos(x * y * 2.0)


def _near(order: int, turns: int, x: Lanes, sigma: Lanes, gamma: Lanes) -> Lanes:
    inverse = 1.0 / sigma
    scaled = x * inverse, gamma * inverse
    z = [one * math.sqrt(0.5) for one in scaled]
    real = called("voigt.real", partial(_faddeeva, False), *z)
    imaginary = called("voigt.imaginary", partial(_faddeeva, True), *z) if order else real
    now = real * math.tau**-0.5, imaginary * math.tau**-0.5
    before, factor = (x.constant(0.0), x.constant(-1 / math.pi)), inverse
    for n in range(order):
        product, weight = _times(scaled, now), -float(max(n, 1))
        now, before = (before[0] * weight - product[0], before[1] * weight - product[1]), now
        factor = factor * inverse
    return (-now[1] if turns else now[0]) * factor


def _far(order: int, turns: int, x: Lanes, sigma: Lanes, gamma: Lanes) -> Lanes:
    # Scaled first, so that no square overflows.
    unit = 1.0 / larger(abs(x), gamma)
    real, imaginary = x * unit, gamma * unit
    unit = unit / (real * real + imaginary * imaginary)
    inverse = real * unit, -(imaginary * unit)
    ratio = inverse[0] * sigma, inverse[1] * sigma
    square, series = _times(ratio, ratio), far_series(order)[::-1]

    def add_term(index: Any, state: State) -> State:
        product = _times((state[0], state[1]), square)
        return [product[0] + entry(x.builder, f"voigt.series.{order}", series, index), product[1]]

    real, imaginary = repeat(x.builder, 0, len(series), [x.constant(0.0)] * 2, add_term)
    for _ in range(order + 1):
        real, imaginary = _times((real, imaginary), inverse)
    return -real if turns else -imaginary


def _profile(order: int, turns: int, x: Lanes, sigma: Lanes, gamma: Lanes) -> Lanes:
    across, up = x / sigma, gamma / sigma
    is_normal = gamma.compare("==", 0.0) & (abs(across) < LAST_NORMAL)
    is_near = (across * across + up * up < FAR**2) | is_normal
    state = if_any(is_near, [x.constant(0.0)], lambda: [_near(order, turns, x, sigma, gamma)])
    (value,) = if_any(~is_near, state, lambda: [_far(order, turns, x, sigma, gamma)])
    size = abs(x) + sigma + gamma
    value = size.compare("==", math.inf).choose(0.0, value)
    value = size.compare("==", 0.0).choose(math.nan if order else math.inf, value)
    return ((sigma < 0.0) | (gamma < 0.0)).choose(math.nan, value)


voigt, voigt_x = partial(_profile, 0, 0), partial(_profile, 1, 0)
voigt_gamma, voigt_xx = partial(_profile, 1, 1), partial(_profile, 2, 0)
