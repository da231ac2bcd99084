"""A state-space model with further rows after each series, in which nothing is seen."""

import math
from dataclasses import replace

import numpy as np

from smcrun.model import graph
from smcrun.model.evaluate import constant
from smcrun.model.graph import ROWS, Node, where
from smcrun.model.states.system import StateSystem, leaf
from smcrun.support.arrays import Array


def extended_rows(starts: Array, steps: int) -> tuple[Array, Array]:
    """With `steps` rows after each series: each row's source, which is the series' last row for an
    added one, and how far past that it lies."""
    copies = 1 + steps * np.roll(starts, -1)
    sources = np.repeat(np.arange(len(starts)), copies)
    return sources, np.arange(len(sources)) - (np.cumsum(copies) - copies)[sources]


def extended(system: StateSystem, steps: int) -> StateSystem | None:
    """None if a step needs a column whose future is unknown. A reported series that needs one is
    NaN in the added rows."""
    future = _Future(system.starts, steps)
    meanings = {x: future.of(node) for x, node in system.meanings.items() if node.axis == ROWS}
    unknown = {x for x, (_, is_known) in meanings.items() if not is_known}
    later = [*system.later.states, *(x for one in system.later.draws for x in one.law.parts)]
    if not unknown.isdisjoint(graph.ordered(later)):
        return None
    in_data = leaf("row", len(system.columns))
    return replace(
        system,
        observations=tuple(replace(x, seen=x.seen & (in_data > 0)) for x in system.observations),
        starts=system.starts[future.sources] & (future.ahead == 0),
        reported={
            name: x if unknown.isdisjoint(graph.ordered([x])) else where(in_data, x, math.nan)
            for name, x in system.reported.items()
        },
        columns=(
            *(meanings[leaf("row", at)][0] for at in range(len(system.columns))),
            graph.data(future.ahead == 0, ROWS),
        ),
        varying=tuple(meanings[leaf("varying", at)][0] for at in range(len(system.varying))),
    )


class _Future:
    """What is known of the added rows: their positions, and whatever a series keeps constant."""

    def __init__(self, starts: Array, steps: int) -> None:
        self.sources, self.ahead = extended_rows(starts, steps)
        rows = np.arange(len(starts))
        self._firsts = np.maximum.accumulate(np.where(starts, rows, 0))
        self._positions, self._index = rows - self._firsts, graph.data(self.sources, ROWS)

    def of(self, root: Node) -> tuple[Node, bool]:
        """The node for all the rows, and whether it is right in the added ones."""
        if self._positions.max() and _is_data(root, self._positions):
            return graph.data(self._positions[self.sources] + self.ahead, ROWS), True
        if root.axis != ROWS:
            return root, True
        is_level = root.is_constant and (constant(root) == constant(root)[self._firsts]).all()
        if is_level and not any(_is_data(x, self._positions) for x in graph.ordered([root])):
            return graph.gather(root, self._index), True
        return self._from_operands(root) or (graph.gather(root, self._index), False)

    def _from_operands(self, node: Node) -> tuple[Node, bool] | None:
        is_lookup = node.op == "gather" and node.operands[0].axis != ROWS
        if not (node.is_elementwise or is_lookup or node.op == "lag"):
            return None
        if any(one.axis == ROWS and one.length != len(self._firsts) for one in node.operands):
            return None
        operands, are_known = zip(*map(self.of, node.operands), strict=True)
        made = graph.make(node.op, operands, node.attribute, len(self.sources), ROWS)
        return (made, True) if all(are_known) else None


def _is_data(node: Node, values: Array) -> bool:
    return node.op == "data" and np.array_equal(constant(node), values)
