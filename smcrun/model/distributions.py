"""Distributions as users write them, such as `normal(mu, 2*sigma)`."""

import ast
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from smcrun.model.expressions import Expression, Scope, parse
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Key, nearest

_HALF_LOG_TAU = 0.5 * np.log(2 * np.pi)


def _lgamma(value: Array) -> Array:
    from scipy.special import gammaln

    return gammaln(value)


def _times_log(factor: Array, value: Array) -> Array:
    return np.where(factor == 0, 0.0, factor * np.log(value))


def _is_count(value: Array) -> Array:
    return (value >= 0) & (value == np.floor(value))


def _normal(x: Array, mean: Array, sd: Array) -> Array:
    return -0.5 * ((x - mean) / sd) ** 2 - (np.log(sd) + _HALF_LOG_TAU)


def _student_t(x: Array, df: Array, loc: Array, scale: Array) -> Array:
    constant = _lgamma((df + 1) / 2) - _lgamma(df / 2) - 0.5 * np.log(df * np.pi) - np.log(scale)
    return constant - (df + 1) / 2 * np.log1p(((x - loc) / scale) ** 2 / df)


def _gamma(x: Array, shape: Array, rate: Array) -> Array:
    return shape * np.log(rate) - _lgamma(shape) + _times_log(shape - 1, x) - rate * x


def _beta(x: Array, a: Array, b: Array) -> Array:
    constant = _lgamma(a + b) - _lgamma(a) - _lgamma(b)
    return constant + _times_log(a - 1, x) + _times_log(b - 1, 1 - x)


def _binomial(x: Array, n: Array, p: Array) -> Array:
    ways = _lgamma(n + 1) - _lgamma(x + 1) - _lgamma(n - x + 1)
    return ways + _times_log(x, p) + _times_log(n - x, 1 - p)


def _anywhere(*_: Array) -> tuple[float, float]:
    return -np.inf, np.inf


@dataclass(frozen=True)
class Family:
    """`support` gives the two ends from the arguments; `valid` says which arguments make sense."""

    arguments: tuple[str, ...]
    log_density: Callable[..., Array]
    draw: Callable[..., Array]
    valid: Callable[..., Array]
    support: Callable[..., tuple[Array | float, Array | float]] = _anywhere
    discrete: bool = False


def _positive(*_: Array) -> tuple[float, float]:
    return 0.0, np.inf


FAMILIES = {
    "normal": Family(
        ("mean", "sd"),
        _normal,
        lambda rng, size, mean, sd: mean + sd * rng.standard_normal(size),
        lambda mean, sd: sd > 0,
    ),
    "uniform": Family(
        ("low", "high"),
        lambda x, low, high: 0 * x - np.log(high - low),
        lambda rng, size, low, high: low + (high - low) * rng.random(size),
        lambda low, high: (low < high) & np.isfinite(high - low),
        lambda low, high: (low, high),
    ),
    "cauchy": Family(
        ("loc", "scale"),
        lambda x, loc, scale: -np.log1p(((x - loc) / scale) ** 2) - np.log(np.pi * scale),
        lambda rng, size, loc, scale: loc + scale * rng.standard_cauchy(size),
        lambda loc, scale: scale > 0,
    ),
    "student_t": Family(
        ("df", "loc", "scale"),
        _student_t,
        lambda rng, size, df, loc, scale: loc + scale * rng.standard_t(df, size),
        lambda df, loc, scale: (df > 0) & (scale > 0),
    ),
    "lognormal": Family(
        ("meanlog", "sdlog"),
        lambda x, meanlog, sdlog: _normal(np.log(x), meanlog, sdlog) - np.log(x),
        lambda rng, size, meanlog, sdlog: np.exp(meanlog + sdlog * rng.standard_normal(size)),
        lambda meanlog, sdlog: sdlog > 0,
        _positive,
    ),
    "gamma": Family(
        ("shape", "rate"),
        _gamma,
        lambda rng, size, shape, rate: rng.standard_gamma(shape, size) / rate,
        lambda shape, rate: (shape > 0) & (rate > 0),
        _positive,
    ),
    "inverse_gamma": Family(
        ("shape", "scale"),
        lambda x, shape, scale: _gamma(1 / x, shape, scale) - 2 * np.log(x),
        lambda rng, size, shape, scale: scale / rng.standard_gamma(shape, size),
        lambda shape, scale: (shape > 0) & (scale > 0),
        _positive,
    ),
    "beta": Family(
        ("a", "b"),
        _beta,
        lambda rng, size, a, b: rng.beta(a, b, size),
        lambda a, b: (a > 0) & (b > 0),
        lambda *_: (0.0, 1.0),
    ),
    "exponential": Family(
        ("rate",),
        lambda x, rate: np.log(rate) - rate * x,
        lambda rng, size, rate: rng.standard_exponential(size) / rate,
        lambda rate: rate > 0,
        _positive,
    ),
    "bernoulli": Family(
        ("p",),
        lambda x, p: np.log(np.where(x == 1, p, 1 - p)),
        lambda rng, size, p: rng.random(size) < p,
        lambda p: (p >= 0) & (p <= 1),
        lambda p: (0.0, 1.0),
        discrete=True,
    ),
    "binomial": Family(
        ("n", "p"),
        _binomial,
        lambda rng, size, n, p: rng.binomial(n.astype(int), p, size),
        lambda n, p: _is_count(n) & (p >= 0) & (p <= 1),
        lambda n, p: (0.0, n),
        discrete=True,
    ),
    "poisson": Family(
        ("mean",),
        lambda x, mean: _times_log(x, mean) - mean - _lgamma(x + 1),
        lambda rng, size, mean: rng.poisson(mean, size),
        lambda mean: mean >= 0,
        _positive,
        discrete=True,
    ),
}


class Distribution:
    """A family with its arguments, which may be expressions. Values have two axes, as there."""

    def __init__(self, text: str, key: Key = ()) -> None:
        self.text, self.key = text, key
        call = parse(text, key)
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise InputError(f"'{text}' is not a distribution, such as normal(0, 5).", key)
        self.name = call.func.id
        if self.name not in FAMILIES:
            raise InputError(
                f"there is no distribution '{self.name}'.{nearest(self.name, FAMILIES)}", key
            )
        wanted = self.family.arguments
        given = dict(zip(wanted, call.args, strict=False))
        given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
        if set(given) != set(wanted) or len(call.args) + len(call.keywords) != len(wanted):
            raise InputError(f"'{text}' should be written {self._signature}.", key)
        self.arguments = [Expression(text, key, given[name]) for name in wanted]
        self.names = list(dict.fromkeys(name for one in self.arguments for name in one.names))
        self._constants = None if self.names else [one.numbers({}) for one in self.arguments]
        # Arithmetic with plain numbers is quicker than with arrays of one element.
        is_scalar = self._constants and all(one.size == 1 for one in self._constants)
        self._scalars = [one.item() for one in self._constants or [] if is_scalar]
        if self._constants and not self._valid(self._constants).all():
            raise InputError(f"'{text}' has impossible arguments for {self._signature}.", key)

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    @property
    def _signature(self) -> str:
        return f"{self.name}({', '.join(self.family.arguments)})"

    @property
    def texts(self) -> set[str]:
        return {text for argument in self.arguments for text in argument.texts}

    def columns_used(
        self, parameters: Collection[str], columns: Collection[str] = ()
    ) -> dict[str, str]:
        used = [argument.columns_used(parameters, columns) for argument in self.arguments]
        return {name: column for one in used for name, column in one.items()}

    def values(self, scope: Scope) -> list[Floats]:
        """The arguments."""
        return self._constants or [argument.numbers(scope) for argument in self.arguments]

    def log_density(self, x: Array, scope: Scope) -> Floats:
        """Elementwise; minus infinity outside the support and where the arguments make no sense."""
        values = self.values(scope)
        with np.errstate(all="ignore"):
            if self._scalars and self.family.support is _anywhere:
                return np.fmax(self.family.log_density(x, *self._scalars), -np.inf)
            density = self.family.log_density(x, *values)
            low, high = self.family.support(*values)
            possible = (x >= low) & (x <= high) & (density == density)
            if self._constants is None:
                possible &= self._valid(values)
            if self.family.discrete:
                possible &= _is_count(x)
        return np.where(possible, density, -np.inf)

    def draw(self, rng: Generator, shape: tuple[int, int], scope: Scope) -> Floats:
        """NaN where the arguments make no sense."""
        values = self.values(scope)
        if any(value.shape[1] not in (1, shape[1]) for value in values):
            raise InputError(f"'{self.text}' does not have {shape[1]} element(s).", self.key)
        if self._scalars and not self.family.discrete:
            return self.family.draw(rng, shape, *self._scalars)
        valid = self._valid(values)
        with np.errstate(all="ignore"):
            drawn = self.family.draw(rng, shape, *(np.where(valid, one, 1.0) for one in values))
        return np.where(valid, drawn, np.nan)

    def _valid(self, values: list[Floats]) -> Array:
        with np.errstate(all="ignore"):
            return self.family.valid(*values) & np.isfinite(sum(values))
