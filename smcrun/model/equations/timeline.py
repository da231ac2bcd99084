"""The rows of the data as pieces of time."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from smcrun.data.cells import listed, run_starts, shown
from smcrun.model.columns import column_values
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice

if TYPE_CHECKING:
    from smcrun.data.table import Table

TIME = ("problem", "time")


@dataclass(frozen=True)
class Pieces:
    """Each runs from `start` to `end` with the inputs of the row `held`, in the series whose
    earliest row is `first`. `of_row` has the piece that ends at each row's time."""

    start: Floats
    end: Floats
    held: Array
    first: Array
    of_row: Array

    def __len__(self) -> int:
        return len(self.start)

    @property
    def begins(self) -> Array:
        return run_starts(self.first)

    def split(self, pieces: Array, times: Floats) -> "Pieces":
        """With each of these pieces cut at its time."""
        parents = np.r_[np.arange(len(self)), pieces]
        ends = np.r_[self.end, times]
        order = np.lexsort((ends, parents))
        parents, ends = parents[order], ends[order]
        is_first = run_starts(parents)
        starts = np.where(is_first, self.start[parents], np.roll(ends, 1))
        of_row = np.searchsorted(parents, self.of_row, side="right") - 1
        return Pieces(starts, ends, self.held[parents], self.first[parents], of_row)


def pieces_of(times: Floats, series: Array, origins: Floats) -> Pieces:
    """`series` numbers each row's series, and `origins` has the time at which that starts.

    Rows may be in any order. Of those at one time, the last gives the inputs from then on.
    """
    order = np.lexsort((times, series))
    end, is_first = times[order], run_starts(series[order])
    start = np.where(is_first, origins[order], np.roll(end, 1))
    held = np.where(is_first, order, np.roll(order, 1))
    first = order[np.maximum.accumulate(np.where(is_first, np.arange(len(order)), 0))]
    kept = is_first | (end > start)
    of_row = np.empty(len(order), dtype=int)
    of_row[order] = np.cumsum(kept) - 1
    pieces = Pieces(start[kept], end[kept], held[kept], first[kept], of_row)
    # A node with one element would be taken for a single number.
    return pieces if len(pieces) > 1 else pieces.split(np.zeros(1, dtype=int), pieces.end)


def times_of(table: "Table", time: str) -> Floats:
    """Dates are days since 1970."""
    return column_values(table, time) if table.kind(time) == "date" else table.numeric(time)


def in_time_order(table: "Table", time: str, series: str | None) -> tuple[Array, Array]:
    """The rows that have a time, series by series; and which of them is the first of its series."""
    times = times_of(table, time)
    labels = table.text(series) if series else np.full(len(table), "all")
    codes = np.unique(labels, return_inverse=True)[1]
    order = np.lexsort((times, codes))
    order = order[np.isfinite(times[order]) & (labels[order] != "")]
    return order, run_starts(codes[order])[: len(order)]


def with_inputs_held(
    table: "Table", inputs: Collection[str], time: str, series: str | None
) -> "Table":
    """An empty cell of an input takes the last value before it in its series, with a note."""
    order, is_first = in_time_order(table, time, series)
    columns, notes = {name: table.values(name) for name in table.columns}, []
    for name in inputs:
        is_empty = table.is_missing(name)[order]
        sources = np.maximum.accumulate(np.where(is_empty & ~is_first, 0, np.arange(len(order))))
        if (filled := order[is_empty & ~is_empty[sources]]).size:
            columns[name] = columns[name].copy()
            columns[name][order] = columns[name][order[sources]]
            message = (
                f"{shown(name)} is empty in {len(filled):,} row(s) of {table.source}, where it "
                f"keeps its last value: {listed(np.sort(table.lines[filled]).tolist())}."
            )
            notes.append(Notice("input_held", message))
    about = table.lines, table.options, table.sha256, table.notes + notes, table.delimiter
    return type(table)(columns, *about, is_read=True) if notes else table


def rows_that_drive(
    table: "Table",
    in_rates: Collection[str],
    in_starts: Collection[str],
    time: str,
    series: str | None,
) -> Array:
    """Which rows the solution at other rows depends on."""
    order, is_first = in_time_order(table, time, series)
    drives = is_first & (table.kind(time) == "date")
    for name in {*in_rates, *in_starts}:
        cells = table.text(name)[order]
        changes = (cells != np.roll(cells, 1)) & ~is_first
        # An input may change at the last row to no effect.
        drives |= changes & ~np.roll(is_first, -1) & (name in in_rates)
        drives |= is_first & np.roll(changes, -1)
    found = np.zeros(len(table), dtype=bool)
    found[order] = drives
    return found


def require_kept(whole: "Table", kept: "Table", drives: Array) -> None:
    if (lost := drives & ~np.isin(whole.lines, kept.lines)).any():
        row = int(lost.argmax())
        empty = ", ".join(shown(name) for name in whole.columns if whole.is_missing(name)[row])
        raise InputError(
            f"{whole.place(row)} is empty in {empty}, but cannot be left out: it starts the "
            "equations or changes an input of theirs. Fill it in. A problem of kind 'model' also "
            "takes such a row with no observation.",
            ("data", "path"),
        )
