"""exp and log on vectors, in float64, with no branch and no table."""

import math
from collections.abc import Sequence

from numpy.polynomial import Chebyshev, Polynomial

from smcrun.model.native.lanes import Lanes

_ONE = 0x3FF0000000000000
_ROOT_HALF = 0x3FE6A09E667F3BCD
_FRACTION = 2**52 - 1
_SIGN = 2**63
# log(2) in two parts, the first so short that its product with any exponent is exact.
_LOG2_HEAD = 0.693359375
_LOG2_TAIL = -2.1219444005469058e-4
_UNDERFLOW, _OVERFLOW = -708.4, 710.0
# A little over log(2)/2: what is left of a number once a power of two is split off its exp.
_REDUCED = 0.347


def shortened(series: Sequence[float], low: float, high: float, degree: int) -> list[float]:
    """A power series cut to `degree` in the Chebyshev basis, which spreads the error evenly."""
    short = Polynomial(series).convert(kind=Chebyshev, domain=[low, high]).cutdeg(degree)
    return [float(c) for c in short.convert(kind=Polynomial).coef]


# Leading terms are kept exact, so that exp(0) is 1 and log(1) is 0.
_EXP = [1.0, *shortened([1 / math.factorial(n + 1) for n in range(18)], -_REDUCED, _REDUCED, 10)]
_ATANH = [2.0, *shortened([2 / (2 * n + 3) for n in range(16)], 0, 0.0295, 6)]


def polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    value = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        value = value * x + coefficient
    return value


def _in_pairs(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """A polynomial as two chains in x², which the processor runs side by side. The first terms,
    which decide the rounding, follow Horner's rule."""
    square = x * x
    even, odd = (polynomial(square, coefficients[start::2]) for start in (2, 3))
    return ((odd * x + even) * x + coefficients[1]) * x + coefficients[0]


def fitted(x: Lanes, fit: tuple[float, float, Sequence[float]]) -> Lanes:
    """One of `coefficients.py`."""
    low, high, coefficients = fit
    return polynomial(x * (2 / (high - low)) - (high + low) / (high - low), coefficients)


def with_sign(size: Lanes, like: Lanes) -> Lanes:
    """`size`, negated where the sign bit of `like` is set."""
    return (size.as_words() ^ (like.as_words() & _SIGN)).as_floats()


def exp(x: Lanes) -> Lanes:
    """Results below 4e-308 become zero."""
    x = (x > _OVERFLOW).choose(_OVERFLOW, x)
    return _exp_in_range((x < _UNDERFLOW).choose(_UNDERFLOW, x))


def exp_of_negative(x: Lanes) -> Lanes:
    """`exp` of a number that is at most zero."""
    return _exp_in_range((x < _UNDERFLOW).choose(_UNDERFLOW, x))


def expm1(x: Lanes) -> Lanes:
    return (abs(x) < _REDUCED).choose(x * polynomial(x, _EXP[1:]), exp(x) - 1.0)


def weight(log_weight: Lanes) -> Lanes:
    """`exp` of a number that is at most zero. NaN gets no weight."""
    return _exp_in_range((log_weight > _UNDERFLOW).choose(log_weight, _UNDERFLOW))


def _exp_in_range(x: Lanes) -> Lanes:
    # Adding this rounds to a whole number k, and leaves the exponent of 2**(k - 1) in the low bits.
    rounder = 1.5 * 2**52 + 1022
    shifted = x * (1 / math.log(2)) + rounder
    whole = shifted - rounder
    rest = x - whole * _LOG2_HEAD - whole * _LOG2_TAIL
    return _in_pairs(rest, [2 * c for c in _EXP]) * (shifted.as_words() << 52).as_floats()


def _split_ordinary(x: Lanes) -> tuple[Lanes, Lanes]:
    """A positive, finite, normal x as an exponent of two and a factor near one."""
    words = x.as_words() + (_ONE - _ROOT_HALF)
    exponent = ((words >> 52) | 0x4330000000000000).as_floats() - (2.0**52 + 1023)
    return exponent, ((words & _FRACTION) + _ROOT_HALF).as_floats()


def split(x: Lanes) -> tuple[Lanes, Lanes]:
    """The same for any x. The exponent is infinite or NaN where the logarithm is."""
    tiny = x < 2.0**-1022
    exponent, near_one = _split_ordinary(tiny.choose(x * 2.0**54, x))
    exponent = (x < math.inf).choose(exponent - tiny.choose(54.0, 0.0), x)
    return (x < 0.0).choose(math.nan, x.compare("==", 0.0).choose(-math.inf, exponent)), near_one


def log(x: Lanes) -> Lanes:
    exponent, near_one = split(x)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    return exponent * math.log(2) + ratio * polynomial(ratio * ratio, _ATANH)


def log1p(x: Lanes) -> Lanes:
    rounded = x + 1.0
    lost = (x - (rounded - 1.0)) / rounded
    return log(rounded) + (abs(lost) < 1.0).choose(lost, 0.0)
