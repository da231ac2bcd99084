"""Columns of any kind as a matrix of numbers, in a way that can be repeated on new rows."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from smcrun.errors import InputError, Key, Notice, nearest
from smcrun.inputs.arrays import Array, Floats
from smcrun.inputs.tables.cells import distinct, fold, shown
from smcrun.inputs.tables.limits import check_cells
from smcrun.inputs.tables.table import Table

# A text column with more levels than this, and with nearly one for each row, names the rows.
_MANY_LEVELS = 20


@dataclass(frozen=True)
class Encoded:
    """One column. Text has `levels`, of which the first is the reference and gets no indicator."""

    column: str
    levels: tuple[str, ...] = ()
    is_date: bool = False

    @property
    def names(self) -> list[str]:
        if not self.levels:
            return [self.column]
        return [f"{self.column}={level}" for level in self.levels[1:] or self.levels]

    def numbers(self, table: Table) -> Floats:
        if self.is_date:
            days = (table.dates(self.column) - np.datetime64(0, "D")) / np.timedelta64(1, "D")
            return days[:, None]
        if not self.levels:
            return table.numeric(self.column)[:, None]
        codes = self.codes(table)[:, None]
        indicators = codes == np.arange(len(self.levels))[-len(self.names) :]
        return np.where(codes < 0, np.nan, indicators)

    def codes(self, table: Table) -> Array:
        """Each row's position among the levels; -1 for an empty cell."""
        cells, positions = table.text(self.column), {"": -1}
        known = {fold(level): position for position, level in enumerate(self.levels)}
        for cell in distinct(cells):
            if fold(cell) not in known:
                raise InputError(
                    f"{table.place(int(np.argmax(cells == cell)))}: {shown(self.column)} is "
                    f"{shown(cell)}, which the model was not fitted to.{nearest(cell, self.levels)}"
                )
            positions[cell] = known[fold(cell)]
        return np.array([positions[cell] for cell in cells.tolist()])


@dataclass(frozen=True)
class Encoding:
    """Numbers as they are, dates as days since 1970, and text as an indicator for each level."""

    parts: tuple[Encoded, ...]

    @classmethod
    def of(cls, table: Table, columns: Iterable[str], key: Key = ()) -> "Encoding":
        """What was decided is added to the table's notes."""
        encoding = cls(tuple(_encoded(table, column, key) for column in columns))
        check_cells(len(table), len(encoding.names), f"{table.source}, with its indicators,")
        if texts := [f"{shown(one.column)} = {shown(one.levels[0])}" for one in encoding.texts]:
            message = f"Text became indicators, against these levels: {', '.join(texts)}."
            table.notes.append(Notice("reference_levels", message))
        return encoding

    @property
    def texts(self) -> list[Encoded]:
        return [part for part in self.parts if part.levels]

    @property
    def names(self) -> list[str]:
        return [name for part in self.parts for name in part.names]

    def matrix(self, table: Table) -> Floats:
        """A column for each name, with NaN for empty cells."""
        return np.hstack([np.empty((len(table), 0)), *(one.numbers(table) for one in self.parts)])


def _encoded(table: Table, column: str, key: Key) -> Encoded:
    kind = table.kind(column)
    if kind == "date":
        message = f"The dates in {shown(column)} were taken as days since 1970."
        table.notes.append(Notice("dates_as_days", message))
    if kind != "text":
        return Encoded(column, is_date=kind == "date")
    spellings = distinct(table.text(column))
    levels = {fold(cell): cell for cell in reversed(spellings)}
    if len(levels) > max(_MANY_LEVELS, len(table) / 2):
        raise InputError(
            f"{shown(column)} has {len(levels):,} different texts in {len(table):,} rows, so it "
            "looks like a label. List the predictors without it.",
            key,
        )
    if len(levels) < len(spellings):
        message = f"In {shown(column)}, levels that differ only in case or spacing were merged."
        table.notes.append(Notice("levels_merged", message))
    return Encoded(column, tuple(levels[folded] for folded in sorted(levels)))
