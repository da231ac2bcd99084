"""A distribution as a config states it for a parameter, such as `normal(mu, 2*sigma)`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.model import graph
from smcrun.model.distributions.law import INFINITY, MINUS_INFINITY, Law, Shape
from smcrun.model.distributions.wrappers import Rounded, Truncated
from smcrun.model.evaluate import Inputs, Interpreter, constant
from smcrun.model.formulas import Formulas
from smcrun.model.graph import Node
from smcrun.model.laws import read_law, signature
from smcrun.model.simplify import stable
from smcrun.model.syntax import SourceText
from smcrun.model.values import Misuse, Value
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, Key

_DRAWN = "value drawn"


class Distribution:
    """Its arguments may be formulas in the `known` parameters, which are then its `names`. A model
    has read its own priors already, and passes the `law`."""

    def __init__(
        self,
        text: str,
        key: Key = (),
        known: Mapping[str, Value] | None = None,
        law: Law | None = None,
    ) -> None:
        self.text, self.key = text, key
        self.law = law or _read(SourceText(text, key), known or {})
        self.name, self.discrete = self.law.name, self.law.discrete
        self.names = graph.input_names(self.law.parts)
        self._evaluators: dict[tuple[Node, ...], Interpreter] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_evaluators": {}}

    def compute(self, inputs: Inputs, nodes: Sequence[Node], **more: Floats) -> list[Floats]:
        if (evaluator := self._evaluators.get(tuple(nodes))) is None:
            evaluator = self._evaluators[tuple(nodes)] = Interpreter(stable(nodes))
        return evaluator({**inputs, **more})

    def values(self, inputs: Inputs) -> list[Floats]:
        """The arguments."""
        return self.compute(inputs, self.law.parts)

    def log_density(self, x: Floats, inputs: Inputs) -> Floats:
        """Elementwise; minus infinity outside the support and where the arguments make no sense."""
        if (evaluator := self._evaluators.get((leaf := graph.given(_DRAWN, x.shape[1]),))) is None:
            density = self.law.checked_log_density(leaf)
            evaluator = self._evaluators[leaf,] = Interpreter(stable([density]))
        return np.fmax(evaluator({**inputs, _DRAWN: x})[0], -np.inf)

    def draw(self, rng: Generator, shape: Shape, inputs: Inputs) -> Floats:
        """NaN where the arguments make no sense."""
        self.check_size(shape[1])
        return self.law.draw(rng, shape, partial(self.compute, inputs))

    def check_size(self, size: int) -> None:
        if any(part.length not in (1, size) for part in self.law.parts):
            raise InputError(f"'{self.text}' does not have {size} element(s).", self.key)

    @property
    def range(self) -> tuple[Floats, Floats]:
        """The values that it can ever give, whatever the parameters that it depends on."""
        low, high = (
            constant(end) if end.is_constant else np.array([limit])
            for end, limit in zip(self.law.ends, (-np.inf, np.inf), strict=True)
        )
        return low, high

    def within(self, low: Floats, high: Floats, is_whole: bool) -> "Distribution":
        """Cut to these ends and normalised again. With `is_whole`, its draws are rounded."""
        self.check_size(len(low))
        law = Rounded(self.law) if is_whole and not self.discrete else self.law
        first, last = self.range
        ends = [
            graph.data(end) if cuts.any() else none
            for end, cuts, none in (
                (low, low > first, MINUS_INFINITY),
                (high, high < last, INFINITY),
            )
        ]
        # Shares are cut by the test of their bounds, as they are by any constraint.
        if ends != [MINUS_INFINITY, INFINITY] and law.name != "dirichlet":
            law = Truncated(law, *ends)
        return Distribution(self.text, self.key, law=law)


def _read(source: SourceText, known: Mapping[str, Value]) -> Law:
    formulas, tree = Formulas(source, known), source.parse()
    law = read_law(formulas, tree)
    with formulas.at(tree):
        if law.name == "censored":
            raise Misuse("only a column can be censored; for a parameter, use truncated")
        is_infinite = law.name != "truncated" and any(
            one.is_constant and not np.isfinite(constant(one)).all() for one in law.parts
        )
        if is_infinite or (law.valid.is_constant and not constant(law.valid).all()):
            raise Misuse(f"these are impossible arguments for {signature(law.name)}")
    return law
