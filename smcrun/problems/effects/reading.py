"""Which of a model's parameters are random effects, and the model in terms of standardised ones."""

from collections.abc import Sequence
from graphlib import TopologicalSorter
from typing import NoReturn

import numpy as np

from smcrun.data.cells import run_starts
from smcrun.model import graph
from smcrun.model.check import Model
from smcrun.model.graph import Node
from smcrun.model.values import COEFFICIENTS, Misuse
from smcrun.parameters.parameters import Parameter
from smcrun.parameters.space import Space
from smcrun.problems.effects.cholesky import TooDense
from smcrun.problems.effects.joint import EFFECTS, Joint
from smcrun.problems.effects.standardised import standardised
from smcrun.problems.effects.terms import Term, term_of
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError

_SAMPLE = "Use `smcrun sample`"


def random_effects(model: Model, space: Space) -> list[Parameter]:
    """Those that a statement draws by group, from a distribution that has parameters."""
    return [
        one
        for one in space.parameters
        if (unknown := model.parameters[one.name]).law
        and unknown.axis
        and one.free.any()
        and graph.input_names(unknown.law.parts)
    ]


class Effects:
    """A model's random effects, `drawn`, as functions of one `vector` of standardised ones.

    `values` has each by name, `terms` are the log-likelihood's, and `joint` adds the effects' own
    density to those. `others` are the remaining parameters.
    """

    def __init__(self, model: Model, space: Space, terms: Sequence[Node]) -> None:
        self._model, self.drawn = model, random_effects(model, space)
        self.others = [one for one in space.parameters if one not in self.drawn]
        for one in self.drawn:
            self._check(one, space)
        self.vector = graph.given(EFFECTS, sum(one.size for one in self.drawn))
        self._meanings: dict[Node, Node] = {}
        densities = self._standardise()
        try:
            self.terms = self._terms("term", self.standardised(terms))
            if any(one.has_corner for one in self.terms):
                raise Misuse(
                    "a row's log density has a corner in these effects, as under laplace(...), "
                    f"so they cannot be integrated out. {_SAMPLE}, or student_t for long tails"
                )
            own = self._terms("density", densities)
            values = self._terms("effect", [self._meanings[one.leaf] for one in self.drawn])
            leaves = [one.leaf for one in self.others]
            self.joint = Joint([*self.terms, *own], values, self.vector, leaves)
        except Misuse as error:
            self._refuse(self.drawn[0], str(error))
        except TooDense:
            cause = f"the groups cross so widely that the integral would need gigabytes. {_SAMPLE}"
            self._refuse(self.drawn[0], cause)
        self.values = {one.name: term for one, term in zip(self.drawn, values, strict=True)}

    def standardised(self, nodes: Sequence[Node]) -> list[Node]:
        """Functions of the effects, as functions of the `vector`."""
        return graph.substituted(nodes, self._meanings)

    def are_in(self, node: Node) -> bool:
        return not {one.name for one in self.drawn}.isdisjoint(graph.input_names([node]))

    def _standardise(self) -> list[Node]:
        """Gives each effect its meaning, after those that it is nested in, and the densities."""
        by_name = {one.name: one for one in self.drawn}
        starts = dict(zip(by_name, np.cumsum([0, *(x.size for x in self.drawn)]), strict=False))
        needs = {x.name: [y for y in x.prior.names if y in by_name] for x in self.drawn if x.prior}
        densities = []
        for name in TopologicalSorter(needs).static_order():
            one, law = by_name[name], self._model.parameters[name].law
            assert law
            at = graph.data(starts[name] + np.arange(one.size), one.leaf.axis)
            form = standardised(law, graph.gather(self.vector, at))
            self._meanings[one.leaf], density = self.standardised([form.value, form.log_density])
            densities.append(density)
        return densities

    def _terms(self, kind: str, nodes: Sequence[Node]) -> list[Term]:
        series = self._series()
        return [term_of(x, self.vector, series, f"{kind} {at}") for at, x in enumerate(nodes)]

    def _series(self) -> Array:
        table, column = self._model.table, self._model.request.series
        assert table is not None
        if column is None:
            return np.zeros(len(table), dtype=int)
        labels = table.text(table.resolve(column, ("problem", "series")))
        return np.cumsum(run_starts(labels)) - 1

    def _check(self, one: Parameter, space: Space) -> None:
        name, axis, law = one.name, one.leaf.axis, self._model.parameters[one.name].law
        assert axis and law
        if axis.name == COEFFICIENTS:
            cause = f"{name} multiplies columns, and only effects by group can be integrated out"
            self._refuse(one, f"{cause}. {_SAMPLE}, or give its distribution numbers")
        if law.discrete or one.is_simplex:
            kind = "whole numbers" if law.discrete else "shares"
            self._refuse(one, f"effects that are {kind} cannot be integrated out. {_SAMPLE}")
        if keys := one.options.model_dump(exclude_defaults=True).keys() - {"by", "size", "init"}:
            raise InputError(
                f"{name} is integrated out over its whole distribution, so this cannot apply. To "
                "limit it, write truncated(...) in the model.",
                (*one.key, min(keys)),
            )
        if name in space.constrained_names:
            cause = f"{name} is integrated out, so no constraint can hold it."
            raise InputError(cause, ("constraints",))
        for other in self.others:
            if any(x and name in x.names for x in (other.prior, other.init)):
                cause = f"this is integrated out, so {other.name} cannot be drawn from it"
                self._refuse(one, f"{cause}. {_SAMPLE}")

    def _refuse(self, one: Parameter, cause: str) -> NoReturn:
        self._model.request.source.refuse(cause, self._model.parameters[one.name].place)
