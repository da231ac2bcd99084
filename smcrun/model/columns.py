"""A table's columns as the constants of a graph: numbers, text, groups, matrices and series."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from smcrun.data.cells import distinct, fold, run_starts, shown
from smcrun.model import graph
from smcrun.model.evaluate import constant
from smcrun.model.graph import ROWS, Axis, Node
from smcrun.model.values import Matrix, Misuse, Text, date_column, days_of
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import Key, first_few, nearest

if TYPE_CHECKING:
    from smcrun.data.encoding import Encoding
    from smcrun.data.table import Table


@dataclass
class Coding:
    """How labels and text became numbers, so that new rows can be read alike.

    `first_dates` has the day on which each series' equations start.
    """

    axes: dict[tuple[str, ...], Axis] = field(default_factory=dict)
    encodings: dict[tuple[str, ...], "Encoding"] = field(default_factory=dict)
    first_dates: dict[str, float] = field(default_factory=dict)


def column_values(table: "Table", name: str) -> Array:
    """Numbers as they are, dates as days since 1970, and text."""
    kind = table.kind(name)
    if kind == "text":
        return table.text(name).astype(object)
    return days_of(table.dates(name)) if kind == "date" else table.numeric(name)


def sorted_labels(labels: Sequence[str], are_numbers: bool) -> tuple[str, ...]:
    """Numbers by value, and text by the alphabet, with c2 before c10."""

    def natural(label: str) -> tuple[list[str | int], str]:
        pieces = re.split(r"([0-9]{1,18})", fold(label))
        return [int(x) if at % 2 else x for at, x in enumerate(pieces)], label

    return tuple(sorted(labels, key=float) if are_numbers else sorted(labels, key=natural))


def labels_of(table: "Table", names: Sequence[str]) -> Axis:
    labels = dict.fromkeys(label for name in names for label in distinct(table.text(name)))
    are_numbers = all(table.kind(name) == "number" for name in names)
    return Axis(names[0], sorted_labels(list(labels), are_numbers))


def _codes(cells: Array, labels: Sequence[str]) -> Array:
    """-1 where a cell is none of the labels."""
    positions = {label: at for at, label in enumerate(labels)}
    return np.array([positions.get(cell, -1) for cell in cells.tolist()], dtype=float)


def _data_behind(node: Node) -> Iterator[Array]:
    """Matrices with a row for each row. Where those agree, so does the node."""

    def is_entered(part: Node) -> bool:
        is_plain = part.is_elementwise or (part.op == "gather" and part.operands[0].axis != ROWS)
        return part.axis == ROWS and is_plain and not part.is_constant

    for part in graph.ordered([node], is_entered):
        if part.axis != ROWS or is_entered(part):
            continue
        if part.is_constant:
            yield constant(part)[:, None]
        else:
            yield part.attribute.array if part.op == "product" else np.arange(part.length)[:, None]


class Columns:
    """`series` is the column whose labels each start recursions afresh; its rows are together."""

    def __init__(self, table: "Table", coding: Coding, series: str | None, key: Key) -> None:
        self.table, self.coding, self._series, self._key = table, coding, series, key
        self._values: dict[str, Node | Text] = {}
        self._indices: dict[tuple[str, Axis], Node] = {}
        self._matrices: dict[tuple[str, ...], Matrix] = {}

    def __getitem__(self, name: str) -> Node | Text:
        if name not in self._values:
            if self.table.kind(name) == "text":
                cells = self.table.text(name)
                levels = tuple(dict.fromkeys(cells.tolist()))
                self._values[name] = Text(graph.data(_codes(cells, levels), ROWS), levels, name)
            elif self.table.kind(name) == "date":
                self._values[name] = date_column(self.table.dates(name))
            else:
                self._values[name] = graph.data(self.table.numeric(name), ROWS)
        return self._values[name]

    def name_of(self, value: object) -> str | None:
        return next((name for name, one in self._values.items() if one is value), None)

    def axis(self, names: Sequence[str]) -> Axis:
        """The labels of all these columns, as for teams at home and away."""
        key = tuple(dict.fromkeys(names))
        if key not in self.coding.axes:
            self.coding.axes[key] = labels_of(self.table, key)
        return self.coding.axes[key]

    def index(self, name: str, axis: Axis) -> Node:
        """Each row's position among the labels."""
        if (name, axis) not in self._indices:
            cells = self.table.text(name)
            codes = _codes(cells, axis.labels)
            if (strange := (codes < 0) & (cells != "")).any():
                row = int(strange.argmax())
                hint = nearest(cells[row], axis.labels)
                raise Misuse(
                    f"{self.table.place(row)}: {shown(name)} is {shown(cells[row])}, which is not "
                    f"among the fitted labels of {shown(axis.name)}.{hint}"
                )
            # A row with an empty label counts for nothing that uses it.
            self._indices[name, axis] = graph.data(np.maximum(codes, 0), ROWS)
        return self._indices[name, axis]

    def by_group(self, node: Node, name: str, axis: Axis) -> Node:
        """A formula of the rows as one value for each label, which its rows must agree on."""
        if node.axis != ROWS:
            return node
        codes = constant(self.index(name, axis)).astype(int)
        present, first = np.unique(codes, return_index=True)
        if len(present) < len(axis.labels):
            absent = (x for at, x in enumerate(axis.labels) if at not in present)
            raise Misuse(
                f"this needs a row for each label, and {name} is never {first_few(absent, 5)}"
            )
        for rows in _data_behind(node):
            if (differs := (rows != rows[first[codes]]).any(axis=1)).any():
                row = int(differs.argmax())
                raise Misuse(
                    f"this needs one value for each {name}, but {self.table.place(row)} differs "
                    f"from the first row with {name} = {shown(axis.labels[codes[row]])}"
                )
        return graph.taken(node, graph.data(first, axis))

    def matrix(self, names: Sequence[str]) -> Matrix:
        from smcrun.data.encoding import Encoding

        key = tuple(names)
        if key not in self.coding.encodings:
            self.coding.encodings[key] = Encoding.of(self.table, names, self._key)
        if key not in self._matrices:
            encoding = self.coding.encodings[key]
            self._matrices[key] = Matrix(encoding.matrix(self.table), tuple(encoding.names))
        return self._matrices[key]

    @cached_property
    def starts(self) -> Array:
        """For each row, the first row of its series."""
        rows = np.arange(len(self.table))
        if self._series is None:
            return np.zeros_like(rows)
        labels = self.table.text(self._series)
        return np.maximum.accumulate(np.where(run_starts(labels), rows, 0))

    def first_dates(self, days: Floats) -> Floats:
        """For each row, the earliest of these days in its series, or the one that was fitted."""
        firsts, counts = np.unique(self.starts, return_counts=True)
        labels = self.table.text(self._series)[firsts].tolist() if self._series else [""]
        pairs = zip(labels, np.fmin.reduceat(days, firsts).tolist(), strict=True)
        return np.repeat([self.coding.first_dates.setdefault(*pair) for pair in pairs], counts)

    @cached_property
    def position(self) -> Node:
        """Of each row within its series, from 0."""
        return graph.data(np.arange(len(self.table)) - self.starts, ROWS)


def with_series_together(table: "Table", series: str) -> "Table":
    """Each series keeps the order of its rows."""
    labels = table.text(series)
    codes = _codes(labels, distinct(labels))
    if (np.diff(codes) >= 0).all():
        return table
    return table.select(table.columns, np.argsort(codes, kind="stable"))
