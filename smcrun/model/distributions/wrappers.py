"""Laws that are made of others: cut, censored, inflated at zero, or mixed."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add, or_

import numpy as np
from numpy.random import Generator

from smcrun.model import graph
from smcrun.model.distributions.law import (
    INFINITY,
    MINUS_INFINITY,
    Compute,
    Law,
    Requirement,
    Shape,
    every,
    within,
)
from smcrun.model.distributions.record import NOT_NEGATIVE, PROBABILITY
from smcrun.model.graph import ONE, ZERO, Node, apply, as_node, equal, exp, log, where
from smcrun.model.values import Misuse
from smcrun.support.arrays import Array, Floats

# Inverting the distribution function costs about as much as this many plain draws.
_REDRAWS = 200
# The mean of a truncated count is found by taking off at most so many terms.
_MOST_CUT_COUNTS = 30
_TRIED = "point tried"

log_sum = partial(reduce, partial(apply, "logaddexp"))


def shares(weights: Sequence[Node]) -> tuple[list[Node], Node]:
    """The weights over their sum, and the condition that they are weights."""
    if len(weights) == 2 and (weights[1] is 1 - weights[0] or weights[0] is 1 - weights[1]):
        return list(weights), PROBABILITY.holds(weights[weights[0] is 1 - weights[1]])
    total = reduce(add, weights)
    valid = every([NOT_NEGATIVE.holds(one) for one in weights]) & (total > 0)
    return [one / total for one in weights], valid


def drawn_position(rng: Generator, shape: Shape, chances: Sequence[Floats]) -> Array:
    ends = np.cumsum(np.broadcast_arrays(*chances, np.empty(shape))[:-1], axis=0)
    return (rng.random(shape) >= ends[:-1]).sum(axis=0)


def quantiles(law: Law, share: Floats, compute: Compute) -> Floats:
    """Inverts the distribution function by halving a range of floats, at any scale."""
    tails = law.log_tails(graph.given(_TRIED, share.shape[1]))
    low, high, valid = compute([*law.ends, law.valid])
    left, right = (
        _in_order(np.broadcast_to(end, share.shape).copy().view(np.int64))
        for end in (low - law.discrete, high)
    )
    for _ in range(64):
        middle = (left >> 1) + (right >> 1) + (left & right & 1)
        below, above = compute(tails, **{_TRIED: _in_order(middle).view(float)})
        is_short = np.where(share < 0.5, np.exp(below) < share, np.exp(above) > 1 - share)
        left, right = np.where(is_short, middle, left), np.where(is_short, right, middle)
    return np.where(valid, _in_order(right).view(float), np.nan)


def _in_order(bits: Array) -> Array:
    """The bits of floats as integers in the same order, and back."""
    return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)


class Truncated(Law):
    """The inner law, given that it lies from `low` to `high`."""

    name = "truncated"

    def __init__(self, inner: Law, low: Node = MINUS_INFINITY, high: Node = INFINITY) -> None:
        self.inner, self.low, self.high = inner, low, high
        self.parts, self.discrete = (*inner.parts, low, high), inner.discrete
        self.categories = inner.categories
        self.log_kept = inner.log_mass(low, high)
        self.valid = inner.valid & (self.log_kept > MINUS_INFINITY)
        first, last = inner.ends
        self.ends = (
            first if low is MINUS_INFINITY else apply("maximum", first, low),
            last if high is INFINITY else apply("minimum", last, high),
        )

    def log_density(self, x: Node) -> Node:
        density = self.inner.log_density(x) - self.log_kept
        return where(within(x, self.low, self.high), density, MINUS_INFINITY)

    def tails_within(self, x: Node) -> tuple[Node, Node]:
        below = self.inner.log_mass(self.low, x)
        above = self.inner.log_mass(x + 1 if self.discrete else x, self.high)
        return below - self.log_kept, above - self.log_kept

    @property
    def mean(self) -> Node | None:
        inner, low, high = self.inner, self.low, self.high
        if inner.name == "normal":
            centre, sd = inner.parts
            first, last = (exp(inner.log_density(end) - self.log_kept) for end in (low, high))
            return centre + graph.square(sd) * (first - last)
        is_short = low.op == "number" and 0 <= low.attribute <= _MOST_CUT_COUNTS
        if not (inner.discrete and is_short and high is INFINITY) or inner.mean is None:
            return None
        cut = (k * exp(inner.log_density(as_node(k))) for k in range(1, math.ceil(low.attribute)))
        return (inner.mean - sum(cut, ZERO)) * exp(-self.log_kept)

    def with_arguments(self, change: Callable[[Node], Node]) -> Law:
        return Truncated(self.inner.with_arguments(change), change(self.low), change(self.high))

    def requirements(self, x: Node) -> list[Requirement]:
        words = "from `low` to `high`"
        return [*self.inner.requirements(x), (x >= self.low, words), (x <= self.high, words)]

    def draw(self, rng: Generator, shape: Shape, compute: Compute) -> Floats:
        low, high, log_kept = compute([self.low, self.high, self.log_kept])
        drawn = self.inner.draw(rng, shape, compute)
        can_finish = not (np.exp(log_kept) * _REDRAWS < np.log(drawn.size + 1)).any()
        for _ in range(_REDRAWS if can_finish else 0):
            if not (outside := (drawn < low) | (drawn > high)).any():
                return drawn
            drawn = np.where(outside, self.inner.draw(rng, shape, compute), drawn)
        if (outside := (drawn < low) | (drawn > high)).any():
            drawn = np.where(outside, quantiles(self, rng.random(shape), compute), drawn)
        return drawn


class Rounded(Law):
    """The nearest whole number to a draw of a continuous law."""

    name, discrete = "rounded", True

    def __init__(self, inner: Law) -> None:
        self.inner, self.parts, self.valid = inner, inner.parts, inner.valid
        self.ends = apply("floor", inner.ends[0] + 0.5), apply("ceil", inner.ends[1] - 0.5)

    def log_density(self, x: Node) -> Node:
        return self.inner.log_mass(x - 0.5, x + 0.5)

    def tails_within(self, x: Node) -> tuple[Node, Node]:
        return self.inner.log_tails(x + 0.5)

    def draw(self, rng: Generator, shape: Shape, compute: Compute) -> Floats:
        return np.rint(self.inner.draw(rng, shape, compute))


class Censored(Law):
    """The truth is at least the observation where `right` holds, at most that where `left` does,
    and elsewhere between it and `upper`, if that is given. An `upper` of NaN sets no limit."""

    name = "censored"

    def __init__(self, inner: Law, right: Node, left: Node, upper: Node | None) -> None:
        self.inner, self.right, self.left = inner, right, left
        self.upper = None if upper is None else where(equal(upper, upper), upper, INFINITY)
        self.parts = (*inner.parts, right, left, *([] if upper is None else [upper]))
        self.valid, self.discrete, self.categories = inner.valid, inner.discrete, inner.categories

    def log_density(self, x: Node) -> Node:
        inner = self.inner
        density = inner.log_density(x)
        if self.upper is not None:
            density = where(equal(self.upper, x), density, inner.log_mass(x, self.upper))
        density = where(self.left, inner.log_mass(MINUS_INFINITY, x), density)
        return where(self.right, inner.log_mass(x, INFINITY), density)

    def draw(self, rng: Generator, shape: Shape, compute: Compute) -> Floats:
        raise Misuse("censored describes how a column was observed, so it is no prior")

    def with_arguments(self, change: Callable[[Node], Node]) -> Law:
        return self.inner.with_arguments(change)

    def limits(self, x: Node) -> tuple[Node, Node]:
        high = where(self.left, x, x if self.upper is None else self.upper)
        return where(self.left, MINUS_INFINITY, x), where(self.right, INFINITY, high)

    def requirements(self, x: Node) -> list[Requirement]:
        is_open = self.right | self.left
        found = [(~(self.right & self.left), "censored on one side only")]
        found.append((~self.right | (x < self.inner.ends[1] + self.discrete), "below the top"))
        found.append((~self.left | (x + self.discrete > self.inner.ends[0]), "above the bottom"))
        if self.upper is not None:
            found.append((is_open | (x <= self.upper), "at most `upper`"))
            is_open |= x < self.upper
        return found + [(is_open | holds, words) for holds, words in self.inner.requirements(x)]


class ZeroInflated(Law):
    """Zero with probability `p`, and otherwise a draw of the inner law."""

    name = "zero_inflated"

    def __init__(self, p: Node, inner: Law) -> None:
        self.p, self.inner, self.parts = p, inner, (p, *inner.parts)
        self.valid, self.discrete = PROBABILITY.holds(p) & inner.valid, inner.discrete
        self.categories = inner.categories
        # A continuous law is taken to have no mass at its least value, which zero here has.
        least = ZERO if self.discrete else graph.as_node(-5e-324)
        self.ends = apply("minimum", inner.ends[0], least), apply("maximum", inner.ends[1], 0)

    def log_density(self, x: Node) -> Node:
        at_zero = log(self.p)
        if self.discrete:
            at_zero = log_sum([at_zero, log(1 - self.p) + self.inner.log_density(ZERO)])
        return where(equal(x, 0), at_zero, log(1 - self.p) + self.inner.log_density(x))

    def tails_within(self, x: Node) -> tuple[Node, Node]:
        below, above = (log(1 - self.p) + tail for tail in self.inner.log_tails(x))
        return (
            where(x < 0, below, log_sum([log(self.p), below])),
            where(x < 0, log_sum([log(self.p), above]), above),
        )

    def log_mass(self, low: Node, high: Node) -> Node:
        others = log(1 - self.p) + self.inner.log_mass(low, high)
        return where(within(ZERO, low, high), log_sum([log(self.p), others]), others)

    def draw(self, rng: Generator, shape: Shape, compute: Compute) -> Floats:
        p, valid = compute([self.p, self.valid])
        drawn = np.where(rng.random(shape) < p, 0.0, self.inner.draw(rng, shape, compute))
        return np.where(valid, drawn, np.nan)

    @property
    def mean(self) -> Node | None:
        return None if self.inner.mean is None else (1 - self.p) * self.inner.mean

    def with_arguments(self, change: Callable[[Node], Node]) -> Law:
        return ZeroInflated(change(self.p), self.inner.with_arguments(change))

    def requirements(self, x: Node) -> list[Requirement]:
        inner = self.inner.requirements(x)
        return [(equal(x, 0) | holds, f"0 or {words}") for holds, words in inner]


class Mixture(Law):
    name = "mixture"

    def __init__(self, weights: Sequence[Node], components: Sequence[Law]) -> None:
        if len(weights) != len(components):
            raise Misuse(f"there are {len(weights)} weights for {len(components)} distributions")
        if len({one.discrete for one in components}) > 1:
            raise Misuse(
                "counts and real numbers have no common density. For a share of exact zeros, "
                "use zero_inflated"
            )
        (self.weights, valid), self.components = shares(weights), components
        self.parts = (*weights, *(part for one in components for part in one.parts))
        self.valid = valid & every([one.valid for one in components])
        self.discrete, self.categories = components[0].discrete, components[0].categories
        lows, highs = zip(*(one.ends for one in components), strict=True)
        self.ends = (
            reduce(partial(apply, "minimum"), lows),
            reduce(partial(apply, "maximum"), highs),
        )

    def _mixed(self, logs: Sequence[Node]) -> Node:
        return log_sum([one + log(share) for one, share in zip(logs, self.weights, strict=True)])

    def log_density(self, x: Node) -> Node:
        return self._mixed([one.log_density(x) for one in self.components])

    def tails_within(self, x: Node) -> tuple[Node, Node]:
        below, above = zip(*(one.log_tails(x) for one in self.components), strict=True)
        return self._mixed(below), self._mixed(above)

    def draw(self, rng: Generator, shape: Shape, compute: Compute) -> Floats:
        valid, *weights = compute([self.valid, *self.weights])
        which = drawn_position(rng, shape, weights)
        draws = np.array([one.draw(rng, shape, compute) for one in self.components])
        return np.where(valid, np.take_along_axis(draws, which[None], axis=0)[0], np.nan)

    @property
    def mean(self) -> Node | None:
        pairs = zip(self.weights, self.components, strict=True)
        terms = [share * mean for share, one in pairs if (mean := one.mean) is not None]
        return reduce(add, terms) if len(terms) == len(self.components) else None

    def with_arguments(self, change: Callable[[Node], Node]) -> Law:
        components = [one.with_arguments(change) for one in self.components]
        return Mixture(list(map(change, self.weights)), components)

    def requirements(self, x: Node) -> list[Requirement]:
        return any_of(self.components, x)


def any_of(laws: Sequence[Law], x: Node) -> list[Requirement]:
    """What an observation must meet if it may come from any of the laws."""
    known = [[one for one in law.requirements(x) if one[0].is_constant] for law in laws]
    words = dict.fromkeys(one[0][1] for one in known if one)
    fits = reduce(or_, [every([holds for holds, _ in one]) for one in known], ~ONE)
    return [(fits, f"possible in some component ({' or '.join(words)})")]
