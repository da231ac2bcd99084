"""Differential equations in the graph: the `solution` node, and what it is a solution of.

Time is cut into pieces, within which every input is steady, and each piece is rescaled to run from
0 to 1. A solution has one element for each piece: a component's value at the end of it.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smcrun.model import graph
from smcrun.model.graph import Axis, Node

PIECES = Axis("piece of time")
# The share of the current piece that has passed.
CLOCK = graph.given("(clock)")
# What the status of a solve can be. After a failure, the series is NaN to its end.
SOLVED, EXPLODED, STALLED = 0.0, 1.0, 2.0


class Component(NamedTuple):
    """A state, or its derivative in some variables, which are in rising order.

    The variables are numbered from the states' starting values on through the arguments.
    """

    state: int
    variables: tuple[int, ...] = ()

    def slope(self, variable: int) -> "Component":
        return Component(self.state, tuple(sorted((*self.variables, variable))))


STATUS = Component(-1)


class Controls(NamedTuple):
    """The first operands of a solution, in which it has no slope.

    `begins` marks the first piece of each series, and `span` is each piece's length in time. A
    step may be `longest_step` of a piece, and a series may take `spare_steps` more than the
    allowance of its pieces.
    """

    begins: Node
    span: Node
    tolerance: Node
    longest_step: Node
    spare_steps: Node


CONTROL_COUNT = len(Controls._fields)


def leaf(component: Component) -> Node:
    return graph.given(f"(state {component.state} in {component.variables})")


def argument(position: int) -> Node:
    return graph.given(f"(argument {position})")


@dataclass(frozen=True)
class System:
    """`rates` are formulas in CLOCK, the states' `leaf` and each `argument`.

    If `is_chained`, an argument that has a slope changes within a series. Derivatives then start
    afresh in each piece, from the states at its beginning, and the chain rule joins them. Otherwise
    they run on through the series. `is_precise` asks for the method for tight tolerances.
    """

    rates: tuple[Node, ...]
    argument_count: int
    is_chained: bool = False
    is_precise: bool = False

    @property
    def size(self) -> int:
        return len(self.rates)

    @property
    def states(self) -> list[Component]:
        return [Component(state) for state in range(self.size)]

    @cached_property
    def variables(self) -> list[Node]:
        return [*map(leaf, self.states), *map(argument, range(self.argument_count))]

    @cached_property
    def _influences(self) -> list[set[int]]:
        """For each state, the variables that it depends on."""
        numbers = {one.attribute: at for at, one in enumerate(self.variables)}
        found = [
            {state} | {numbers[name] for name in graph.input_names([rate]) if name in numbers}
            for state, rate in enumerate(self.rates)
        ]
        for through in range(self.size):
            for own in found:
                own |= found[through] if through in own else set()
        return found

    def is_zero(self, component: Component) -> bool:
        return not self._influences[component.state].issuperset(component.variables)


def solution(system: System, component: Component, operands: Sequence[Node]) -> Node:
    """The operands are the `Controls`, and then a value for each variable."""
    return graph.make("solution", operands, (system, component), operands[0].length, PIECES)


def beside(node: Node, component: Component) -> Node:
    """Another component of the same solve."""
    return solution(node.attribute[0], component, node.operands)


def worst_status(node: Node) -> Node:
    """Over all the series of a solve."""
    return graph.reduced("max", beside(node, STATUS))


def solutions_in(roots: Iterable[Node]) -> list[Node]:
    return [x for x in graph.ordered(roots, lambda x: x.has_input) if x.op == "solution"]


def with_controls(roots: Sequence[Node], **changes: Node) -> list[Node]:
    """The roots with other `Controls` in every solve."""

    def changed(node: Node) -> Node:
        if node.op != "solution":
            return node
        controls = Controls(*node.operands[:CONTROL_COUNT])._replace(**changes)
        return graph.with_operands(node, [*controls, *node.operands[CONTROL_COUNT:]])

    return graph.rewritten(roots, changed, lambda x: x.has_input)


def gathered_into_solves(roots: Sequence[Node]) -> list[Node]:
    """For native code: one `solve` gives all the components that are wanted of it, piece by piece.

    Only the states choose the steps, so no component depends on which others are there.
    """
    wanted: defaultdict[Node, set[Component]] = defaultdict(set)
    for node in solutions_in(roots):
        wanted[beside(node, STATUS)].update({node.attribute[1], *node.attribute[0].states, STATUS})

    def read(node: Node) -> Node:
        if node.op != "solution":
            return node
        system, component = node.attribute
        components = tuple(sorted(wanted[beside(node, STATUS)]))
        length = node.length * len(components)
        solve = graph.make("solve", node.operands, (system, components), length)
        at = np.arange(components.index(component), length, len(components))
        return graph.gather(solve, graph.data(at, PIECES))

    return graph.rewritten(roots, read, lambda x: x.has_input) if wanted else list(roots)
