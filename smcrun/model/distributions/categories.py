"""Laws of a choice among categories, and of shares."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.model import graph
from smcrun.model.distributions.law import (
    INFINITY,
    MINUS_INFINITY,
    Compute,
    Law,
    Shape,
    every,
    within,
)
from smcrun.model.distributions.wrappers import drawn_position, shares
from smcrun.model.graph import ONE, ZERO, Node, apply, as_node, equal, log, reduced, where
from smcrun.model.values import Misuse
from smcrun.support.arrays import Floats


def _entry(options: Sequence[Node], x: Node) -> Node:
    """The option at position x, and any of them where there is no such position."""
    if all(one.length == 1 for one in options) and x.length != 1:
        at = where((x >= 0) & (x < len(options)), apply("floor", x), 0)
        return graph.gather(graph.join(options), at)
    entry = options[-1]
    for position in reversed(range(len(options) - 1)):
        entry = where(equal(x, position), options[position], entry)
    return entry


class _Choice(Law):
    """Of a position from 0."""

    discrete = True

    def __init__(self, count: int, levels: tuple[Any, ...] | None) -> None:
        if count < 2:
            raise Misuse(f"{self.name} needs two or more categories")
        if levels is not None and len(levels) != count:
            raise Misuse(f"there are {len(levels)} levels, but arguments for {count} categories")
        self.count, self.categories, self.ends = count, (count, levels), (ZERO, as_node(count - 1))
        self.levels = levels

    def log_chance(self, x: Node) -> Node:
        raise NotImplementedError

    def log_density(self, x: Node) -> Node:
        possible = equal(x, apply("floor", x)) & within(x, *self.ends)
        return where(possible, self.log_chance(x), MINUS_INFINITY)

    def draw(self, rng: Generator, shape: Shape, compute: Compute) -> Floats:
        logs = [self.log_chance(as_node(position)) for position in range(self.count)]
        valid, *chances = compute([self.valid, *map(graph.exp, logs)])
        return np.where(valid, drawn_position(rng, shape, chances), np.nan)


class Categorical(_Choice):
    name = "categorical"

    def __init__(self, weights: Sequence[Node], levels: tuple[Any, ...] | None) -> None:
        super().__init__(len(weights), levels)
        self.parts, (self.chances, self.valid) = tuple(weights), shares(weights)

    def with_arguments(self, change: Callable[[Node], Node]) -> Law:
        return Categorical(list(map(change, self.parts)), self.levels)

    def log_chance(self, x: Node) -> Node:
        if all(one.length == 1 for one in self.chances):
            return _entry([log(one) for one in self.chances], x)
        return log(_entry(self.chances, x))

    def tails_within(self, x: Node) -> tuple[Node, Node]:
        chances, ends = self.chances, range(1, self.count)
        below = _entry([sum(chances[:end], ZERO) for end in ends], x)
        return log(below), log(_entry([sum(chances[end:], ZERO) for end in ends], x))


class OrderedLogistic(_Choice):
    """P(X <= k) = logistic(cuts[k] - score), as in McCullagh (1980)."""

    name = "ordered_logistic"

    def __init__(self, score: Node, cuts: Sequence[Node], levels: tuple[Any, ...] | None) -> None:
        super().__init__(len(cuts) + 1, levels)
        self.score, self.cuts, self.parts = score, cuts, (score, *cuts)
        self.valid = every([a < b for a, b in pairwise(cuts)])

    def with_arguments(self, change: Callable[[Node], Node]) -> Law:
        return OrderedLogistic(change(self.score), list(map(change, self.cuts)), self.levels)

    def log_chance(self, x: Node) -> Node:
        # A difference of two logistics is a product of three factors, none of which cancels.
        lower, upper = _entry([MINUS_INFINITY, *self.cuts], x), _entry([*self.cuts, INFINITY], x)
        widths = [apply("log1m_exp", a - b) for a, b in pairwise(self.cuts)]
        sides = apply("softplus", self.score - upper) + apply("softplus", lower - self.score)
        return _entry([ZERO, *widths, ZERO], x) - sides

    def tails_within(self, x: Node) -> tuple[Node, Node]:
        gap = self.score - _entry(self.cuts, x)
        return -apply("softplus", gap), -apply("softplus", -gap)


class Dirichlet(Law):
    """Of shares that add up to one. Its density is in all of them but one, and is spread over the
    elements so that they add up to it."""

    name, ends = "dirichlet", (ZERO, ONE)

    def __init__(self, concentrations: Node) -> None:
        if concentrations.length < 2:
            raise Misuse("dirichlet needs a list with an entry for each share, as in [1, 1, 1]")
        self.parts, self.valid = (concentrations,), reduced("min", concentrations > 0)

    def log_density(self, x: Node) -> Node:
        (a,) = self.parts
        constant = apply("lgamma", reduced("sum", a)) / a.length - apply("lgamma", a)
        density = constant + where(equal(a, 1), 0, (a - 1) * log(x))
        return where(within(x, *self.ends), density, MINUS_INFINITY)

    def draw(self, rng: Generator, shape: Shape, compute: Compute) -> Floats:
        valid, a = compute([self.valid, *self.parts])
        a = np.where(valid, a, 1.0)
        # In logs, since a gamma with a small shape rounds to zero.
        logs = np.log(rng.standard_gamma(a + 1, shape)) + np.log1p(-rng.random(shape)) / a
        sizes = np.exp(logs - logs.max(axis=1, keepdims=True))
        return np.where(valid, sizes / sizes.sum(axis=1, keepdims=True), np.nan)
