"""sin, cos and arctan on vectors. The C library takes over for huge or infinite arguments."""

import math
from functools import partial

from smcrun.model.native import coefficients
from smcrun.model.native.control import called, from_c, if_any
from smcrun.model.native.fastmath import fitted, polynomial, with_sign
from smcrun.model.native.lanes import Lanes

# pi/2 in parts so short that their products with a count of quarter turns are exact, up to this
# angle (Cody and Waite 1980).
_QUARTER_TURN = (
    1.5707963407039642,
    -1.3909067675399456e-08,
    6.123233932053594e-17,
    6.36831716351095e-25,
)
_LARGEST_ANGLE = 1e8
# Adding this rounds to a whole number, and leaves it in the low bits.
_ROUNDER = 1.5 * 2**52
# Taylor's series in x², after the first term, to rounding within an eighth of a turn.
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(1, 9)]
# Beyond this, the sum of two sides may overflow.
_LONGEST_SIDE = 1e307


def _sine(quarters: int, c_name: str, x: Lanes) -> Lanes:
    """The sine of x plus some quarter turns."""
    shifted = x * (2 / math.pi) + _ROUNDER
    whole, rest = shifted - _ROUNDER, x
    for part in _QUARTER_TURN:
        rest = rest - whole * part
    square, quadrant = rest * rest, shifted.as_words() + quarters
    sine = rest + rest * square * polynomial(square, _SINE)
    cosine = 1.0 + square * polynomial(square, _COSINE)
    is_odd = with_sign(x.constant(1.0), quadrant << 63) < 0.0
    value = with_sign(is_odd.choose(cosine, sine), quadrant << 62)
    return if_any(abs(x) > _LARGEST_ANGLE, [value], lambda: [from_c(c_name, x)], is_rare=True)[0]


sine, cosine = partial(_sine, 0, "sin"), partial(_sine, 1, "cos")
# As calls, for the functions that are built on them.
sin = partial(called, "trigonometry.sine", sine)
cos = partial(called, "trigonometry.cosine", cosine)


def arctan2(y: Lanes, x: Lanes) -> Lanes:
    is_steep = abs(y) > abs(x)
    short, long = is_steep.choose(abs(x), abs(y)), is_steep.choose(abs(y), abs(x))
    # Past a sixteenth of a turn, the angle is measured from the diagonal.
    is_wide = short > long * math.tan(math.pi / 8)
    ratio = is_wide.choose(short - long, short) / is_wide.choose(short + long, long)
    square = ratio * ratio
    angle = ratio + ratio * square * fitted(square, coefficients.ARCTAN)
    angle = angle + is_wide.choose(math.pi / 4, 0.0)
    angle = is_steep.choose(math.pi / 2 - angle, angle)
    value = with_sign((x < 0.0).choose(math.pi - angle, angle), y)
    is_extreme = ~((long > 1 / _LONGEST_SIDE) & (long < _LONGEST_SIDE))
    return if_any(is_extreme, [value], lambda: [from_c("atan2", y, x)], is_rare=True)[0]


def arctan(x: Lanes) -> Lanes:
    return arctan2(x, x.constant(1.0))
