"""A distribution cut to an interval: the mass that is left, and exact draws from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.model.distributions import Distribution
from smcrun.model.expressions import Scope
from smcrun.support.arrays import Array, Floats

_REDRAWS = 12
_TINY, _HUGE = 1e-300, 1e300


def _symmetric(below: Callable[[Floats], Floats], z: Floats) -> tuple[Floats, Floats]:
    return below(z), below(-z)


def _gamma(special: Any, shape: Floats, x: Floats) -> tuple[Floats, Floats]:
    return special.gammainc(shape, x), special.gammaincc(shape, x)


def _beta(special: Any, x: Floats, a: Floats, b: Floats) -> tuple[Floats, Floats]:
    return special.betainc(a, b, x), special.betainc(b, a, 1 - x)


# The mass up to x and the mass above it, each precise when small. `s` is scipy.special.
_TAILS: dict[str, Callable[..., tuple[Floats, ...]]] = {
    "normal": lambda s, x, mean, sd: _symmetric(s.ndtr, (x - mean) / sd),
    "lognormal": lambda s, x, mean, sd: _symmetric(s.ndtr, (np.log(x) - mean) / sd),
    "uniform": lambda s, x, low, high: ((x - low) / (high - low), (high - x) / (high - low)),
    "cauchy": lambda s, x, loc, scale: _symmetric(
        lambda z: np.arctan2(1, -z) / np.pi, (x - loc) / scale
    ),
    "student_t": lambda s, x, df, loc, scale: _symmetric(
        lambda z: s.stdtr(df, z), (x - loc) / scale
    ),
    "gamma": lambda s, x, shape, rate: _gamma(s, shape, rate * x),
    "inverse_gamma": lambda s, x, shape, scale: _gamma(s, shape, scale / x)[::-1],
    "exponential": lambda s, x, rate: (-np.expm1(-rate * x), np.exp(-rate * x)),
    "beta": _beta,
    "bernoulli": lambda s, x, p: (1 - p, p),
    "binomial": lambda s, x, n, p: _beta(s, p, np.floor(x) + 1, n - np.floor(x))[::-1],
    "poisson": lambda s, x, mean: _gamma(s, np.floor(x) + 1, mean)[::-1],
}


@dataclass(frozen=True)
class Truncated:
    """`low` and `high` have an entry for each element.

    With `is_whole`, draws are rounded, and `log_density` is the log probability of a whole number.
    """

    distribution: Distribution
    low: Floats
    high: Floats
    is_whole: bool = False

    def draw(self, rng: Generator, count: int, scope: Scope) -> Floats:
        """NaN where the arguments make no sense."""
        shape, (low, high) = (count, len(self.low)), self._ends
        drawn = self.distribution.draw(rng, shape, scope)
        for _ in range(_REDRAWS):
            if not (outside := (drawn < low) | (drawn > high)).any():
                break
            drawn = np.where(outside, self.distribution.draw(rng, shape, scope), drawn)
        values = self.distribution.values(scope)
        if (outside := (drawn < low) | (drawn > high)).any():
            first, last, *rest = (np.broadcast_to(x, shape)[outside] for x in (low, high, *values))
            drawn[outside] = self._by_bisection(rng, first, last, rest)
        if self.is_whole:
            return np.clip(np.rint(drawn), self.low, self.high)
        # A vague gamma or beta rounds to an end of its range, where its density is infinite.
        least, most = self.distribution.family.support(*values)
        inside = np.nextafter(least + _TINY, np.inf), np.nextafter(most, -np.inf)
        return np.clip(np.clip(drawn, *inside), -_HUGE, _HUGE)

    def log_density(self, x: Floats, scope: Scope) -> Floats:
        """Elementwise and normalised, for values between the ends."""
        values = self.distribution.values(scope)
        if self.is_whole and not self.distribution.family.discrete:
            density = self._log_mass(x - 0.5, x + 0.5, values)
        else:
            density = self.distribution.log_density(x, scope)
        kept = self._log_kept(values) if self.distribution.names else self.constant_log_mass
        return np.where(np.isfinite(kept), density - kept, -np.inf)

    @cached_property
    def constant_log_mass(self) -> Floats:
        """Between the ends, for a distribution that depends on no parameter."""
        return self._log_kept(self.distribution.values({}))

    @property
    def _ends(self) -> tuple[Floats, Floats]:
        return self.low - 0.5 * self.is_whole, self.high + 0.5 * self.is_whole

    def _log_kept(self, values: list[Floats]) -> Floats:
        (low, high), (first, last) = self._ends, self.distribution.family.support(*values)
        if (low <= first).all() and (high >= last).all():
            return np.zeros((1, len(low)))
        return self._log_mass(low[None, :], high[None, :], values)

    def _log_mass(self, low: Floats, high: Floats, values: list[Floats]) -> Floats:
        (below_low, above_low), (below_high, above_high) = (
            self._tails(end, values) for end in (low, high)
        )
        mass = np.where(below_low < 0.5, below_high - below_low, above_low - above_high)
        with np.errstate(all="ignore"):
            return np.where(mass > 0, np.log(mass), -np.inf)

    def _tails(self, x: Floats, values: list[Floats]) -> tuple[Floats, Floats]:
        from scipy import special

        first, last = self.distribution.family.support(*values)
        with np.errstate(all="ignore"):
            below, above = _TAILS[self.distribution.name](special, x, *values)
        before = (x < first) if self.distribution.family.discrete else (x <= first)
        outside, after = before | (x >= last), x >= last
        return np.where(outside, after, below), np.where(outside, ~after, above)

    def _by_bisection(
        self, rng: Generator, low: Floats, high: Floats, values: list[Floats]
    ) -> Floats:
        """Inverts the distribution function by halving a range of floats, at any scale."""
        (below_low, above_low), (below_high, above_high) = (
            self._tails(end, values) for end in (low, high)
        )
        share = rng.random(len(low))
        goal_below = below_low + share * (below_high - below_low)
        goal_above = above_low + share * (above_high - above_low)
        left, right = _ordered(low.view(np.int64)), _ordered(high.view(np.int64))
        for _ in range(64):
            middle = (left >> 1) + (right >> 1) + (left & right & 1)
            below, above = self._tails(_ordered(middle).view(float), values)
            is_short = np.where(goal_below < 0.5, below < goal_below, above > goal_above)
            left, right = np.where(is_short, middle, left), np.where(is_short, right, middle)
        return _ordered(right).view(float)


def _ordered(bits: Array) -> Array:
    """The bits of floats as integers in the same order, and back."""
    return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)
