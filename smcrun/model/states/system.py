"""A state-space model as graph nodes. Statements and Python classes yield it, and filters take it.

The nodes of a step are single numbers, made elementwise from numbers and from leaves that are named
by a kind and a position, as in `state 0`:

    state      An element of the state: within a `Step` at the row before, and elsewhere at this row
    draw       What one of the step's `Draw`s gave
    parameter  One of `StateSystem.parameters`
    row        This row's element of one of `StateSystem.columns`
    varying    This row's element of one of `StateSystem.varying`
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from smcrun.model import graph
from smcrun.model.distributions.law import Law
from smcrun.model.evaluate import constant
from smcrun.model.graph import ONE, Node, where
from smcrun.support.arrays import Array, Floats


def leaf(kind: str, position: int) -> Node:
    return graph.given(f"{kind} {position}")


def kind_of(node: Node) -> str:
    """A leaf's kind, or any other node's op."""
    return str(node.attribute.split()[0]) if node.op == "input" else node.op


def position_of(node: Node) -> int:
    """Which of its kind a leaf is."""
    return int(node.attribute.split()[1])


def replaced(roots: Sequence[Node], meanings: Mapping[Node, Node]) -> list[Node]:
    """Nodes of a step, with others of any length in the place of some leaves."""
    new = dict(meanings)
    for node in graph.ordered(roots):
        if node not in new:
            new[node] = graph.with_operands(node, [new[one] for one in node.operands])
    return [new[root] for root in roots]


@dataclass(frozen=True)
class Draw:
    """A random number, for which the leaf `value` stands. Its law may use earlier draws."""

    value: Node
    law: Law


@dataclass(frozen=True)
class Step:
    """The draws of one row in their order, and each element of the state that they lead to."""

    draws: tuple[Draw, ...]
    states: tuple[Node, ...]


@dataclass(frozen=True)
class Observed:
    """One term of a row's log density given its state. It counts only where `seen` holds, and may
    be NaN elsewhere. If it is known to be the density of `value` under a `law`, it has both."""

    log_density: Node
    seen: Node = ONE
    value: Node | None = None
    law: Law | None = None

    @property
    def term(self) -> Node:
        return where(self.seen, self.log_density, 0.0)


@dataclass(frozen=True)
class StateSystem:
    """`first` gives the state in each row that `starts` a series, and `later` in every other.

    `labels` name the elements of the state, and `reported` are the series that a run shows.

    The last three say what the other leaves mean, as nodes of the whole model, whose inputs are
    the parameters by their own names. Each of `parameters` is one number. Each of `columns` is a
    constant with an element for each row, and so is each of `varying`, but for being no constant.
    """

    labels: tuple[str, ...]
    first: Step
    later: Step
    observations: tuple[Observed, ...]
    starts: Array
    reported: dict[str, Node] = field(default_factory=dict)
    parameters: tuple[Node, ...] = ()
    columns: tuple[Node, ...] = ()
    varying: tuple[Node, ...] = ()

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def states(self) -> list[Node]:
        return [leaf("state", at) for at in range(len(self.labels))]

    @property
    def meanings(self) -> dict[Node, Node]:
        """For each leaf that is neither a state nor a draw."""
        kinds = {"parameter": self.parameters, "row": self.columns, "varying": self.varying}
        return {leaf(kind, at): x for kind, nodes in kinds.items() for at, x in enumerate(nodes)}

    def rows(self) -> Floats:
        """The `columns` side by side."""
        cells = np.empty((len(self), len(self.columns)))
        for at, column in enumerate(self.columns):
            cells[:, at] = constant(column)
        return cells
