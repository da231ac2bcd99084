"""A model's parameters: their shapes from the data, and their priors from its statements."""

import ast
from collections.abc import Mapping
from functools import cached_property, partial

from smcrun.model import graph
from smcrun.model.distributions.law import Law
from smcrun.model.distributions.record import Domain
from smcrun.model.evaluate import constant
from smcrun.model.graph import ROWS, Axis, Node
from smcrun.model.laws import implied_domains, read_law, signature
from smcrun.model.roles import is_flat
from smcrun.model.scope import Scope
from smcrun.model.unknowns import Listed, Unknown
from smcrun.model.values import COEFFICIENTS, Misuse, Text
from smcrun.support.errors import InputError, first_few, nearest


class ParameterReader:
    def __init__(self, scope: Scope, listed: Mapping[str, Listed]) -> None:
        self.scope, self._listed = scope, listed
        self.names, self.roles, self.source = scope.names, scope.names.roles, scope.source

    def read(self, name: str) -> Unknown:
        """It also defines the name in the scope. What its prior uses must be defined first."""
        statement, listed = self.roles.priors.get(name), self._listed.get(name, Listed())
        place = statement.left if statement else self.names.implicit.get(name)
        with self.scope.at(place or ast.Name(name)):
            axis = self._axis(name)
        law, size = None, len(axis.labels) if axis else listed.size
        if axis and listed.size not in (None, size):
            message = f"the data give {name} {size:,} elements: {first_few(axis.labels)}."
            raise InputError(message, ("parameters", name, "size"))
        if statement and not is_flat(statement):
            law = read_law(
                self.scope, statement.right, adjusted=partial(self.for_prior, name, axis)
            )
            with self.scope.at(statement.right):
                size = _size_under(law, name, size)
        leaf = graph.given(name, size or 1, axis)
        self.scope.defined[name] = Text(leaf, listed.choices) if listed.choices else leaf
        return Unknown(
            size,
            axis,
            self.source.of(statement.right) if statement else None,
            law,
            tuple(domain for one, domain in self._domains if one == name),
            place,
            name in self.names.implicit,
        )

    @cached_property
    def _domains(self) -> list[tuple[str, Domain]]:
        drawn = [*self.roles.observations, *self.roles.priors.values()]
        drawn += [x for one in self.roles.recursions.values() for x in one.lines if x.sign == "~"]
        trees = [one.right for one in drawn if not is_flat(one)]
        return [pair for tree in trees for pair in implied_domains(self.source, tree)]

    def _axis(self, name: str) -> Axis | None:
        if name in self.names.indexed:
            return self.scope.data.axis(self.names.indexed[name])
        if name in self.names.coefficients:
            return Axis(COEFFICIENTS, self.scope.matrix(self.names.coefficients[name]).names)
        return None

    def for_prior(self, name: str, axis: Axis | None, argument: Node) -> Node:
        """An argument of a prior, with one value for each label where it varies by row."""
        if name in self.names.indexed and axis:
            argument = self.scope.data.by_group(argument, self.names.indexed[name][0], axis)
        if argument.axis == ROWS:
            raise Misuse(
                f"'{name}' is no column, so this is a prior, which cannot vary by row."
                f"{nearest(name, self.names.available)}"
            )
        if argument.axis and axis and argument.axis != axis:
            other = argument.axis.name
            raise Misuse(f"this has one value for each {other}: write NAME[{other}]")
        return argument


def _size_under(law: Law, name: str, size: int | None) -> int | None:
    """A prior with a list for an argument makes its parameter a vector."""
    if law.name == "censored":
        raise Misuse(f"'{name}' is no column, and only a column can be censored")
    length = graph.extent(law.parts)[0]
    if not length:
        raise Misuse("an argument has no elements")
    if length not in (1, size or length):
        raise Misuse(f"{name} has {size:,} element(s), and the arguments have {length:,}")
    if law.valid.is_constant and not constant(law.valid).all():
        raise Misuse(f"these arguments are impossible for {signature(law.name)}")
    return size or (length if length > 1 else None)
