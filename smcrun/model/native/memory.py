"""Where emitted code finds the data, and where it keeps vectors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from smcrun.model.evaluate import constant
from smcrun.model.graph import Node
from smcrun.model.native.lanes import FLOAT, WORD, Lanes
from smcrun.support.arrays import Array, Floats

# The numbers in one strip of a loop: few enough that many buffers stay in the nearest cache.
STRIP = 256
# A little more, or the same place in each buffer would compete for the same lines of the cache.
_BUFFER = STRIP + 16


def offset(builder: Any, base: Any, *terms: Any) -> Any:
    """`base` moved on by the sum of the terms, each a whole number or a word."""
    for term in terms:
        base = builder.gep(base, [WORD(term) if isinstance(term, int) else term], inbounds=True)
    return base


def load(builder: Any, address: Any, width: int) -> Lanes:
    vector = builder.bitcast(address, ir.VectorType(FLOAT, width).as_pointer())
    return Lanes(builder, builder.load(vector, align=8))


def store(address: Any, lanes: Lanes) -> None:
    vector = lanes.builder.bitcast(address, lanes.value.type.as_pointer())
    lanes.builder.store(lanes.value, vector, align=8)


class Constants:
    """All the data in one array, so that one register reaches every column.

    The settings have an array of their own, which each call fills by the names in `starts`.
    """

    def __init__(self, builder: Any, base: Any) -> None:
        self._builder, self._base = builder, base
        self.starts: dict[Any, int] = {}
        self._arrays: list[Array] = [np.zeros(0)]
        self._size = 0

    def _address(self, key: Any, values: Array, *terms: Any) -> Any:
        if key not in self.starts:
            self.starts[key] = self._size
            self._arrays.append(values.ravel())
            self._size += values.size
        return offset(self._builder, self._base, *terms, self.starts[key])

    def floats(self, node: Node, index: Any) -> Any:
        return self._address(node, constant(node), index)

    def position(self, node: Node, index: Any, scale: int) -> Any:
        """An element of a constant index times `scale`, as a word."""
        whole = (constant(node).astype(np.int64) * scale).view(float)
        address = self._address((node, scale), whole, index)
        return self._builder.load(self._builder.bitcast(address, WORD.as_pointer()))

    def matrix_row(self, node: Node, row: Any) -> Any:
        held = node.attribute
        start = self._builder.mul(row, WORD(held.array.shape[1]))
        return self._address(held.name or held, held.array, start)

    def setting(self, node: Node, index: Any) -> Any:
        return self._address(node.attribute, np.zeros(node.length), index)

    def array(self) -> Floats:
        return np.concatenate(self._arrays)


class Workspace:
    """One block of lanes for each element of each stored vector.

    A vector that `lag` reads has zeros beyond its ends, which nothing overwrites. One that is in
    `scratch` is followed by that many more blocks.
    """

    def __init__(
        self,
        builder: Any,
        base: Any,
        width: int,
        stored: Sequence[Node],
        nodes: Sequence[Node],
        scratch: Mapping[Node, int],
    ) -> None:
        self._builder, self._base, self.width = builder, base, width
        margins = dict.fromkeys(stored, 0)
        for node in nodes:
            if node.op == "lag" and not node.is_constant:
                source = node.operands[0]
                margins[source] = max(margins[source], abs(node.attribute))
        self._starts: dict[Node, int] = {}
        self.size = 0
        for node, margin in margins.items():
            self._starts[node] = self.size + margin * width
            self.size += (node.length + 2 * margin + scratch.get(node, 0)) * width
        self._buffers = self.size

    def buffer(self, number: int, position: Any) -> Any:
        """The address of a position in a strip. All loops share the buffers."""
        start = self._buffers + number * _BUFFER
        self.size = max(self.size, start + _BUFFER)
        return offset(
            self._builder, self._base, self._builder.mul(position, WORD(self.width)), start
        )

    def cell(self, node: Node, scaled: Any) -> Any:
        """The address of an element, given its position times the width."""
        return offset(self._builder, self._base, scaled, self._starts[node])

    def element(self, node: Node, index: Any) -> Any:
        if isinstance(index, int):
            return self.cell(node, index * self.width)
        return self.cell(node, self._builder.mul(index, WORD(self.width), flags=["nsw"]))
