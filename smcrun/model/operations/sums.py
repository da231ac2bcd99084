"""The continued fractions, quadratures and sums that tail probabilities rest on.

Their terms are plain arithmetic, so the NumPy loops here and the native loops share them.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from smcrun.model.operations.record import Operation
from smcrun.support.arrays import Array, Floats

# A continued fraction that has not settled after this many steps gives NaN. At worst it needs about
# ten times the cube root of its smaller shape. So does a sum that has more than this many terms.
MOST_STEPS, MOST_TERMS = 20_000, 1_000_000
SETTLED = 1e-15
# Gauss-Legendre nodes enough for an integrand that falls by exp(-NEGLIGIBLE) across the interval.
_NODES = 32
NEGLIGIBLE = 36.0

Terms = Callable[..., tuple[Any, Any]]
"""From m and the operands, the mth partial numerator and denominator of a continued fraction."""


def beta_terms(m: Any, a: Any, b: Any, x: Any, y: Any) -> tuple[Any, Any]:
    """x**a y**b / B(a, b) over the mass below x, with y = 1 - x (DiDonato and Morris 1992)."""
    share = x / (a + (2 * m - 1))
    rising = m * (b - m) * share
    rest = (a + m) / (a + (2 * m + 1)) * (a * y - b * x + 1 + m * (1 + y))
    return rising * (a + (m - 1)) * ((a + b + (m - 1)) * share), m + rising + rest


def gamma_below_terms(m: Any, a: Any, z: Any) -> tuple[Any, Any]:
    """z**a exp(-z) / Gamma(a) over the mass below z: the limit of the above as b grows."""
    share = z / (a + (2 * m - 1))
    rest = (a + m) / (a + (2 * m + 1)) * (a - z + (2 * m + 1))
    return m * share * (a + (m - 1)) * share, m + m * share + rest


def gamma_above_terms(m: Any, a: Any, z: Any) -> tuple[Any, Any]:
    """The same over the mass above z, by Legendre's fraction."""
    return m * (a - m), z - a + (2 * m + 1)


def lentz_step(terms: tuple[Any, Any], value: Any, c: Any, d: Any) -> tuple[Any, Any, Any]:
    """One step of Lentz's (1976) method. The fraction has settled when c * d is 1."""
    numerator, denominator = terms
    c, d = denominator + numerator / c, 1 / (denominator + numerator * d)
    return value * (c * d), c, d


def _fraction(terms: Terms, first: Floats, needed: Array, *operands: Floats) -> Floats:
    """`first` is the leading term, and the result wherever the fraction is not `needed`."""
    result, at = first.flatten(), np.flatnonzero(needed)
    state = [result[at], result[at], np.zeros(len(at)), *(x.ravel()[at] for x in operands)]
    for m in range(1, MOST_STEPS):
        if not len(at):
            break
        state[:3] = lentz_step(terms(m, *state[3:]), *state[:3])
        result[at] = state[0]
        if not (goes_on := np.abs(state[1] * state[2] - 1) > SETTLED).all():
            at, state = at[goes_on], [one[goes_on] for one in state]
    result[at] = np.nan
    return result.reshape(first.shape)


def _gamma_fraction(a: Floats, z: Floats) -> Floats:
    """That of the mass below z where z < a + 1, and else that of the mass above."""
    a, z = np.broadcast_arrays(a, z)
    is_below, is_valid = z < a + 1, (a > 0) & (z >= 0)
    below = _fraction(gamma_below_terms, a / (a + 1) * (a - z + 1), is_valid & is_below, a, z)
    above = _fraction(gamma_above_terms, z - a + 1, is_valid & ~is_below, a, z)
    return np.where(is_valid, np.where(is_below, below, above), np.nan)


def _beta_fraction(a: Floats, b: Floats, x: Floats, y: Floats) -> Floats:
    """NaN unless x is so low that the fraction settles quickly."""
    a, b, x, y = np.broadcast_arrays(a, b, x, y)
    is_valid = (a > 0) & (b > 0) & (x >= 0) & (y >= 0) & ~((a + 1) * y < (b + 1) * x)
    first = np.where(is_valid, a / (a + 1) * (a * y - b * x + 1), np.nan)
    return _fraction(beta_terms, first, is_valid, a, b, x, y)


def beta_binomial_ratio(j: Any, n: Any, a: Any, b: Any) -> Any:
    """The probability of j - 1 over that of j."""
    return j * (n - j + b) / ((n - j + 1) * (j - 1 + a))


def _beta_binomial_sum(k: Floats, n: Floats, a: Floats, b: Floats) -> Floats:
    """The mass up to k over the probability of k. It may overflow where that mass is near 1."""
    k, n, a, b = np.broadcast_arrays(k, n, a, b)
    is_valid = (k >= 0) & (k <= n) & (k < MOST_TERMS) & (a > 0) & (b > 0)
    total, term = np.where(is_valid, 1.0, np.nan), np.ones(k.shape)
    for step in range(int(k[is_valid].max(initial=0))):
        term = np.where(k - step >= 1, term * beta_binomial_ratio(k - step, n, a, b), 0.0)
        total += term
    return total


@cache
def legendre_rule() -> tuple[Floats, Floats]:
    """Nodes and weights from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return 0.5 * (nodes + 1), 0.5 * weights


def owen_integrand(functions: Any, step: Any, start: Any, h: Any) -> Any:
    """That of Owen's T at start + step, over its exponential at start."""
    t = start + step
    return functions.exp(-0.5 * (h * step) * (h * (t + start))) / (1 + t * t)


def von_mises_integrand(functions: Any, step: Any, start: Any, kappa: Any) -> Any:
    """The density at start + step over that at start."""
    return functions.exp(-2 * kappa * functions.sin(start + 0.5 * step) * functions.sin(0.5 * step))


def _integral(integrand: Callable[..., Floats], width: Floats, *operands: Floats) -> Floats:
    rule = zip(*legendre_rule(), strict=True)
    return width * sum(weight * integrand(np, node * width, *operands) for node, weight in rule)


def _part(name: str, compute: Callable[..., Floats], arity: int) -> dict[str, Operation]:
    return {name: Operation(compute, native=f"sums.{name}", arity=arity, is_public=False)}


# These have no slopes: they stand only within the formulas of `tails.py`, which have their own.
SUMS = (
    _part("gamma_fraction", _gamma_fraction, 2)
    | _part("beta_fraction", _beta_fraction, 4)
    | _part("beta_binomial_sum", _beta_binomial_sum, 4)
    | _part("owen_integral", partial(_integral, owen_integrand), 3)
    | _part("von_mises_integral", partial(_integral, von_mises_integrand), 3)
)
