"""The families of counts."""

import numpy as np
from numpy.random import Generator

from smcrun.model.distributions.record import (
    COUNT,
    NOT_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    Domain,
    Family,
)
from smcrun.model.distributions.terms import beta_tails, gamma_tails, times_log
from smcrun.model.graph import Node, apply, equal, log, where
from smcrun.model.operations.tails import log_beta_binomial, log_choose
from smcrun.support.arrays import Array, Floats

# NumPy refuses a Poisson mean much above this, where a draw is its mean to nine digits.
_LARGEST_POISSON_MEAN = 1e18


def _negative_binomial(x: Node, mean: Node, size: Node) -> Node:
    ways = apply("log_rising", size, x) - apply("lgamma", x + 1)
    odds = times_log(x, mean) - x * log(size)
    return ways + odds - (size + x) * apply("log1p", mean * (1 / size))


def _draw_negative_binomial(
    rng: Generator, shape: tuple[int, ...], mean: Floats, size: Floats
) -> Array:
    rate = mean * (rng.standard_gamma(size, shape) / size)
    is_ordinary = rate < _LARGEST_POISSON_MEAN
    return np.where(is_ordinary, rng.poisson(np.where(is_ordinary, rate, 0.0)), rate)


DISCRETE = {
    "bernoulli": Family(
        {"p": PROBABILITY},
        lambda x, p: where(equal(x, 1), log(p), log(1 - p)),
        lambda x, p: (log(1 - p), log(p)),
        lambda rng, shape, p: rng.random(shape) < p,
        Domain("0 or 1", 0.0, 1.0, is_whole=True),
        mean=lambda p: p,
    ),
    "binomial": Family(
        {"n": COUNT, "p": PROBABILITY},
        lambda x, n, p: log_choose(n, x) + times_log(x, p) + times_log(n - x, 1 - p),
        lambda x, n, p: beta_tails(n - x, x + 1, log(1 - p) - log(p)),
        lambda rng, shape, n, p: rng.binomial(np.asarray(n).astype(int), p, shape),
        COUNT,
        lambda n, p: (0.0, n),
        mean=lambda n, p: n * p,
    ),
    "poisson": Family(
        {"mean": NOT_NEGATIVE},
        lambda x, mean: times_log(x, mean) - mean - apply("lgamma", x + 1),
        lambda x, mean: gamma_tails(x + 1, mean)[::-1],
        lambda rng, shape, mean: rng.poisson(mean, shape),
        COUNT,
        mean=lambda mean: mean,
    ),
    "negative_binomial": Family(
        {"mean": NOT_NEGATIVE, "size": POSITIVE},
        _negative_binomial,
        lambda x, mean, size: beta_tails(size, x + 1, log(size) - log(mean)),
        _draw_negative_binomial,
        COUNT,
        mean=lambda mean, size: mean,
    ),
    "beta_binomial": Family(
        {"n": COUNT, "a": POSITIVE, "b": POSITIVE},
        log_beta_binomial,
        lambda *values: (
            apply("log_beta_binomial_below", *values),
            apply("log_beta_binomial_above", *values),
        ),
        lambda rng, shape, n, a, b: rng.binomial(np.asarray(n).astype(int), rng.beta(a, b, shape)),
        COUNT,
        lambda n, a, b: (0.0, n),
        mean=lambda n, a, b: n * a / (a + b),
    ),
}
