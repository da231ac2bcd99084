"""A distribution with its arguments in place."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.model.distributions import FAMILIES
from smcrun.model.distributions.record import ANGLE, Family
from smcrun.model.graph import ONE, ZERO, Node, apply, as_node, equal, where
from smcrun.model.values import Misuse
from smcrun.support.arrays import Floats

MINUS_INFINITY, INFINITY = as_node(-math.inf), as_node(math.inf)

Shape = tuple[int, int]
Compute = Callable[..., list[Floats]]
"""`compute(nodes, **more_inputs)` gives the nodes' values for the particles at hand."""
Requirement = tuple[Node, str]
"""A condition on data, and the words for it, as in "a count"."""


class Law:
    """To add a way of building distributions, subclass this and add a case to `reading.py`.

    `valid` is the condition that the arguments make sense, which every method may assume. `ends`
    are the least and the greatest value. `parts` are all the nodes that it was built from, and
    `categories`, if it has any, how many there are and perhaps their labels; an observation is then
    the position of its label. A `Misuse` from a method says that the law has no such thing.
    """

    name: str
    parts: tuple[Node, ...]
    valid: Node = ONE
    ends: tuple[Node, Node] = (MINUS_INFINITY, INFINITY)
    discrete = False
    categories: tuple[int, tuple[Any, ...] | None] | None = None

    def log_density(self, x: Node) -> Node:
        """Elementwise; minus infinity outside the support."""
        raise NotImplementedError

    def tails_within(self, x: Node) -> tuple[Node, Node]:
        """As `log_tails`, for an x between the ends that is whole if the law is discrete."""
        raise Misuse(f"{self.name} has no tails, so it cannot be cut or censored")

    def draw(self, rng: Generator, shape: Shape, compute: Compute) -> Floats:
        """NaN where the arguments make no sense."""
        raise NotImplementedError

    @property
    def mean(self) -> Node | None:
        """None if it has none, or no formula for it."""
        return None

    def with_arguments(self, change: Callable[[Node], Node]) -> "Law":
        """The law of the true value, uncensored, with each argument passed through `change`."""
        raise Misuse(f"{self.name} does not describe one number")

    def limits(self, x: Node) -> tuple[Node, Node]:
        """The least and the greatest that the true value can be, if x was recorded."""
        return x, x

    def requirements(self, x: Node) -> list[Requirement]:
        """What an observation must meet. Those that no parameter affects are checked at once."""
        return []

    def checked_log_density(self, x: Node) -> Node:
        """Minus infinity where the arguments make no sense, too."""
        return where(self.valid, self.log_density(x), MINUS_INFINITY)

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        """log P(X <= x) and log P(X > x), for any x."""
        x = apply("floor", x) if self.discrete else x
        before, after = x < self.ends[0] if self.discrete else x <= self.ends[0], x >= self.ends[1]
        below, above = self.tails_within(x)
        return (
            where(after, 0, where(before, MINUS_INFINITY, below)),
            where(after, MINUS_INFINITY, where(before, 0, above)),
        )

    def log_mass(self, low: Node, high: Node) -> Node:
        """log P(low <= X <= high), from whichever tails are small."""
        if low is MINUS_INFINITY:
            return ZERO if high is INFINITY else self.log_tails(high)[0]
        below_low, above_low = self.log_tails(apply("ceil", low) - 1 if self.discrete else low)
        if high is INFINITY:
            return above_low
        below_high, above_high = self.log_tails(high)
        return where(
            below_low < -math.log(2),
            _log_difference(below_high, below_low),
            _log_difference(above_low, above_high),
        )


def _log_difference(larger: Node, smaller: Node) -> Node:
    """log(exp(larger) - exp(smaller))"""
    return larger + apply("log1m_exp", apply("minimum", apply("gap", smaller, larger), 0))


def every(conditions: Sequence[Node]) -> Node:
    return reduce(and_, conditions, ONE)


def within(x: Node, low: Node, high: Node) -> Node:
    above = ONE if low is MINUS_INFINITY else x >= low
    return above & (ONE if high is INFINITY else x <= high)


class Standard(Law):
    """A member of one of the families."""

    def __init__(self, name: str, arguments: Sequence[Node]) -> None:
        self.name, self.parts, family = name, tuple(arguments), FAMILIES[name]
        domains = zip(family.arguments.values(), arguments, strict=True)
        self.valid = every([domain.holds(argument) for domain, argument in domains])
        if family.valid:
            self.valid &= family.valid(*arguments)
        usual = family.observed.low, family.observed.high
        low, high = family.support(*arguments) if family.support else usual
        self.ends, self.discrete = (as_node(low), as_node(high)), family.discrete

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    @property
    def mean(self) -> Node | None:
        return self.family.mean(*self.parts) if self.family.mean else None

    def with_arguments(self, change: Callable[[Node], Node]) -> Law:
        return Standard(self.name, list(map(change, self.parts)))

    def _is_periodic(self, x: Node) -> bool:
        """An observed angle may lie on any turn; a parameter keeps to one, to have a density."""
        return self.family.observed is ANGLE and x.is_constant

    def log_density(self, x: Node) -> Node:
        is_whole = equal(x, apply("floor", x)) if self.discrete else ONE
        possible = ONE if self._is_periodic(x) else is_whole & within(x, *self.ends)
        return where(possible, self.family.log_density(x, *self.parts), MINUS_INFINITY)

    def tails_within(self, x: Node) -> tuple[Node, Node]:
        return self.family.log_tails(x, *self.parts)

    def draw(self, rng: Generator, shape: Shape, compute: Compute) -> Floats:
        valid, *arguments = compute([self.valid, *self.parts])
        with np.errstate(all="ignore"):
            usable = (valid != 0) & np.isfinite(sum(arguments))
            if usable.all():
                return np.asarray(self.family.draw(rng, shape, *arguments), dtype=float)
            harmless = (np.where(usable, one, 1.0) for one in arguments)
            return np.where(usable, self.family.draw(rng, shape, *harmless), np.nan)

    def requirements(self, x: Node) -> list[Requirement]:
        observed, (low, high) = self.family.observed, self.ends
        found = [(observed.holds(x), observed.words)]
        if self.name in ("bernoulli", "binomial"):
            is_whole = equal(high, apply("floor", high))
            return [*found, ((x <= high) & is_whole, "within a whole number of trials")]
        words = "within the range that the arguments give"
        return found if self._is_periodic(x) else [*found, (x >= low, words), (x <= high, words)]
