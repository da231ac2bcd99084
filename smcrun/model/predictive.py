"""The law of a new observation, at many draws and rows at once."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.random import Generator

from smcrun.model import graph
from smcrun.model.distributions.law import Compute, Law, Standard, every
from smcrun.model.distributions.wrappers import quantiles
from smcrun.model.evaluate import Interpreter, constant
from smcrun.model.graph import Node, apply, equal, exp, log, where
from smcrun.model.program import Program
from smcrun.model.simplify import stable
from smcrun.support.arrays import Floats

Arguments = Sequence[Floats]
"""An array for each argument. They spread to one shape: a row for each draw, a column for each row
of the data."""

_LINKS = ("exp", "logistic", "normal_cdf")
_VALUE = graph.given("value")
# Native code pays for its compiling from about so many cells.
_NATIVE_FROM = 1_000_000
# NumPy cannot draw much larger counts.
_LARGEST_COUNT = 1e15


class Predictive:
    """A law whose arguments are given as arrays. Every result is NaN where they make no sense."""

    def __init__(self, law: Law, count: int) -> None:
        """The law is in the inputs `argument(0)` to `argument(count - 1)`."""
        self.law, self._leaves = law, [argument(at) for at in range(count)]
        self._valid = law.valid & every([equal(one, one) for one in self._leaves])
        self._programs: dict[tuple[object, ...], Program] = {}
        self._steps: dict[tuple[Node, ...], Interpreter] = {}

    @classmethod
    def of(cls, law: Law) -> tuple["Predictive", list[Node]]:
        """With the nodes that give its arguments. Where the model applies a link, such as `exp`,
        the argument is what comes before that, on whose scale errors are nearest to normal."""
        nodes: dict[Node, Node] = {}

        def detached(node: Node) -> Node:
            if node.is_constant and node.length == 1 and node.axis is None:
                return node if node.op == "number" else graph.as_node(constant(node)[0])
            if node.op in _LINKS:
                return apply(node.op, detached(node.operands[0]))
            return nodes.setdefault(node, argument(len(nodes)))

        changed = law.with_arguments(detached)
        if not nodes:
            # Some array must give the shape.
            nodes[graph.ZERO] = argument(0)
        return cls(changed, len(nodes)), list(nodes)

    @classmethod
    def normal(cls) -> "Predictive":
        """Of a mean and an sd."""
        return cls(Standard("normal", [argument(0), argument(1)]), 2)

    @classmethod
    def log_odds(cls) -> "Predictive":
        """Of an event."""
        return cls(Standard("bernoulli", [apply("logistic", argument(0))]), 1)

    @cached_property
    def categories(self) -> list["Predictive"]:
        """For each category, whether an observation falls in it."""
        count = self.law.categories[0] if self.law.categories else 0
        chances = [exp(self.law.checked_log_density(graph.as_node(at))) for at in range(count)]
        return [Predictive(Standard("bernoulli", [one]), len(self._leaves)) for one in chances]

    def _run(self, nodes: Sequence[Node], arguments: Arguments, *value: Floats) -> list[Floats]:
        arrays = np.broadcast_arrays(*arguments, *value)
        is_native = arrays[0].size >= _NATIVE_FROM
        if (key := (*nodes, is_native)) not in self._programs:
            self._programs[key] = Program(stable(nodes), is_native)
        leaves = zip([*self._leaves, _VALUE], arrays, strict=False)
        found = self._programs[key]({leaf.attribute: x.reshape(-1, 1) for leaf, x in leaves})
        return [one.reshape(arrays[0].shape) for one in found]

    def _checked(self, *nodes: Node) -> list[Node]:
        return [where(self._valid, one, math.nan) for one in nodes]

    def parts(self, arguments: Arguments) -> list[Floats]:
        """The arguments after their links."""
        return self._run(self.law.parts, arguments)

    @property
    def has_mean(self) -> bool:
        return self.law.mean is not None

    def centre(self, arguments: Arguments) -> Floats:
        """The mean, or else the median."""
        if (mean := self.law.mean) is None:
            return self.quantiles(np.array(0.5), arguments)
        if self.law.name == "normal" and self.law.parts[1] in self._leaves[1:]:
            # The mean of a curve is known even where its noise is not.
            return self._run([mean], arguments)[0]
        return self._run(self._checked(mean), arguments)[0]

    @cached_property
    def _link(self) -> tuple[Node, Node]:
        """The mean on a scale with no ends, and the way back from a value on that scale."""
        law, mean = self.law, self.law.mean
        assert mean is not None
        low, high = (constant(end)[0] if end.is_constant else math.nan for end in law.ends)
        if law.name in ("bernoulli", "binomial"):
            share, back = law.parts[-1], law.ends[1] * apply("logistic", _VALUE)
        elif math.isfinite(high - low):
            share, back = (
                (mean - low) / (high - low),
                low + (high - low) * apply("logistic", _VALUE),
            )
        elif math.isfinite(low):
            return log(mean - low), apply("minimum", low + exp(_VALUE), law.ends[1])
        else:
            return mean, _VALUE
        return share.operands[0] if share.op == "logistic" else log(share) - log(1 - share), back

    def linked(self, arguments: Arguments) -> Floats:
        """The centre on a scale with no ends: its logarithm if it is positive, and so on."""
        if not self.has_mean:
            return self.centre(arguments)
        return self._run(self._link[:1], arguments)[0]

    def unlinked(self, linked: Floats, arguments: Arguments) -> Floats:
        if not self.has_mean:
            return np.clip(linked, *self._run(self.law.ends, arguments))
        return self._run(self._link[1:], arguments, linked)[0]

    def log_tails(self, x: Floats, arguments: Arguments) -> list[Floats]:
        """log P(X <= x) and log P(X > x)."""
        return self._run(self._checked(*self.law.log_tails(_VALUE)), arguments, x)

    def below(self, x: Floats, arguments: Arguments) -> Floats:
        """P(X <= x)"""
        return self._run(self._checked(exp(self.law.log_tails(_VALUE)[0])), arguments, x)[0]

    def draw(self, rng: Generator, arguments: Arguments) -> Floats:
        valid = self._valid
        if self.law.discrete and self.law.mean is not None:
            valid &= self.law.mean < _LARGEST_COUNT
        is_valid = self._run([valid], arguments)[0] != 0
        drawn = np.full(is_valid.shape, np.nan)
        if is_valid.any():
            kept = [np.broadcast_to(one, drawn.shape)[is_valid] for one in arguments]
            drawn[is_valid] = self.law.draw(rng, (len(kept[0]), 1), self._compute(kept))[:, 0]
        return drawn

    def quantiles(self, shares: Floats, arguments: Arguments) -> Floats:
        from scipy.special import ndtri

        if self.law.name in ("normal", "lognormal"):
            centre, sd = self._run(self._checked(*self.law.parts), arguments)
            found = centre + sd * ndtri(shares)
            return found if self.law.name == "normal" else np.exp(found)
        shares, *arrays = np.broadcast_arrays(shares, *arguments)
        found = quantiles(self.law, shares.reshape(-1, 1), self._compute(arrays))
        return np.where(np.isnan(sum(arrays)), np.nan, found.reshape(shares.shape))

    def _compute(self, arrays: Arguments) -> Compute:
        inputs = {x.attribute: a.reshape(-1, 1) for x, a in zip(self._leaves, arrays, strict=True)}

        def compute(nodes: Sequence[Node], **more: Floats) -> list[Floats]:
            if (key := tuple(nodes)) not in self._steps:
                self._steps[key] = Interpreter(stable(nodes))
            return self._steps[key](inputs | more)

        return compute


def argument(position: int) -> Node:
    return graph.given(f"argument {position}")
