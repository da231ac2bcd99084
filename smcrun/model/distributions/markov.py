"""A hidden Markov chain, summed out by the scaled forward algorithm (Rabiner 1989)."""

from collections.abc import Sequence
from functools import partial, reduce

from numpy.random import Generator

from smcrun.model import graph
from smcrun.model.distributions.law import MINUS_INFINITY, Compute, Law, Requirement, Shape, every
from smcrun.model.distributions.wrappers import Mixture, any_of, shares
from smcrun.model.graph import ONE, ZERO, Node, apply, equal, exp, log, where
from smcrun.model.values import Misuse
from smcrun.support.arrays import Floats

MAX_STATES = 20


class HiddenMarkov(Law):
    """Its log density is that of each row given those before. A NaN is a step that was not seen.

    `is_first` marks the rows at which the chain starts afresh.
    """

    name = "hidden_markov"

    def __init__(
        self,
        transitions: Sequence[Sequence[Node]],
        emissions: Sequence[Law],
        initial: Sequence[Node] | None,
        is_first: Node,
    ) -> None:
        count = len(emissions)
        if count > MAX_STATES:
            raise Misuse(f"there are {count} states, and the limit is {MAX_STATES}")
        if {len(transitions), *map(len, transitions), len(initial or emissions)} != {count}:
            raise Misuse(
                f"{count} distributions need a matrix of {count} lists of {count} probabilities, "
                f"and `initial`, if given, needs {count}"
            )
        rows = [shares(row) for row in transitions]
        self.matrix = [row for row, _ in rows]
        self.initial, valid = shares(initial) if initial else (_stationary(self.matrix), ONE)
        self.valid = every([valid, *(x for _, x in rows), *(one.valid for one in emissions)])
        self.emissions, self.is_first = emissions, is_first
        self.discrete, self.categories = emissions[0].discrete, emissions[0].categories
        given = [*(x for row in transitions for x in row), *(initial or ())]
        self.parts = (*given, *(part for one in emissions for part in one.parts))

    def log_density(self, x: Node) -> Node:
        *_, likelihood, shift = self._filtered(x)
        return where(likelihood > 0, log(likelihood) + shift, MINUS_INFINITY)

    def given_earlier(self, x: Node) -> Law:
        """The law of each row, given the rows before it."""
        before = [graph.lag(one, 1) for one in self._filtered(x)[:-2]]
        return Mixture(self._stepped(before), self.emissions)

    def _stepped(self, before: Sequence[Node]) -> list[Node]:
        """The chance of each state, from those of a row earlier."""
        rows = list(zip(before, self.matrix, strict=True))
        return [
            where(self.is_first, first, sum((chance * row[state] for chance, row in rows), ZERO))
            for state, first in enumerate(self.initial)
        ]

    def _filtered(self, x: Node) -> list[Node]:
        """The chance of each state, then the row's likelihood over exp(shift), and that shift."""
        logs = [where(equal(x, x), one.log_density(x), 0) for one in self.emissions]
        # The result does not depend on this shift, which only keeps the largest term at one.
        shift = apply("held", reduce(partial(apply, "maximum"), logs))
        before = [graph.carried(state, 1, x.length, x.axis) for state in range(len(logs))]
        pairs = zip(self._stepped(before), logs, strict=True)
        joint = [chance * exp(emitted - shift) for chance, emitted in pairs]
        total = sum(joint, ZERO)
        return [*graph.scan([*(one * (1 / total) for one in joint), total]), shift]

    def draw(self, rng: Generator, shape: Shape, compute: Compute) -> Floats:
        raise Misuse("hidden_markov describes a column, so it is no prior")

    def requirements(self, x: Node) -> list[Requirement]:
        return any_of(self.emissions, x)


def _stationary(transitions: Sequence[Sequence[Node]]) -> list[Node]:
    """By the elimination of Grassmann, Taksar and Heyman (1985), which subtracts nothing."""
    matrix = [list(row) for row in transitions]
    for last in reversed(range(1, len(matrix))):
        leaving = sum(matrix[last][:last], ZERO)
        for row in matrix[:last]:
            row[last] /= leaving
            row[:last] = [row[at] + row[last] * matrix[last][at] for at in range(last)]
    masses = [ONE]
    for state in range(1, len(matrix)):
        masses.append(sum((masses[at] * matrix[at][state] for at in range(state)), ZERO))
    return [mass / sum(masses, ZERO) for mass in masses]
