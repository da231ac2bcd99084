"""A table as a time series: its rows in order, with gaps kept as gaps."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import Field

from smcrun.data.cells import fold, listed
from smcrun.data.table import Table
from smcrun.model.expressions import Expression, column_formula, scope_of
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice
from smcrun.support.options import Count, Options

_PREDICTED = "The filter predicts through those steps."
# A spreadsheet's count of days reaches this in 2064.
_LAST_SERIAL = 6e4
_TIME_HEADINGS = ("date", "time", "year", "period", "t")


class SeriesOptions(Options):
    time: Literal[False] | str | None = Field(
        default=None,
        description="The column that orders and labels the rows; `false` to keep the file's "
        "order. Default: the first column of dates, or one called date, time, year, period or t.",
    )
    forecast: Count = Field(
        default=10, ge=0, le=10_000, description="Steps past the data to forecast in states.csv."
    )


@dataclass(frozen=True)
class Timeline:
    """`table` holds the used columns in time order; `column` is the one that gives the time."""

    table: Table
    column: str | None

    def labels(self, ahead: int) -> tuple[str, list[Any]]:
        """A heading and each row's time. Only evenly spaced numbers go on into the forecast."""
        if self.column is None:
            return "row", list(range(1, len(self.table) + ahead + 1))
        times = _times(self.table, self.column)
        if times.dtype.kind == "M":
            whole_days = (times == times.astype("datetime64[D]")).all()
            spelled = np.datetime_as_string(times, unit="D" if whole_days else "s")
            return self.column, [*spelled.tolist(), *[None] * ahead]
        gaps = np.diff(times)
        if len(gaps) and np.allclose(gaps, gaps[0], rtol=1e-9, atol=0):
            times, ahead = np.r_[times, times[-1] + gaps[0] * np.arange(1, ahead + 1)], 0
        numbers = [int(time) if time.is_integer() else time for time in times.tolist()]
        return self.column, [*numbers, *[None] * ahead]

    def for_formula(self, column: str) -> Floats:
        """Numbers, or dates as days since 1970. A spreadsheet's counts are days already."""
        if self.table.kind(column) != "date":
            numbers = self.numbers(column)
            if column != self.column or numbers.max() < _LAST_SERIAL:
                return numbers
        times = _times(self.table, column)
        if times.dtype.kind != "M":
            return times
        return (times - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")

    def numbers(self, column: str) -> Floats:
        if self.table.kind(column) == "date":
            raise InputError(f"'{column}' holds dates, where numbers are needed.", ("problem",))
        values = self.table.numeric(column)
        if np.isinf(values).any():
            place = self.table.place(int(np.isinf(values).argmax()))
            raise InputError(f"{place}: '{column}' is infinite.", ("data", "path"))
        return values

    def note_gaps(self, values: Floats, name: str, consequence: str = _PREDICTED) -> None:
        """Say which rows lack an observation, or refuse them if `data.missing` says so."""
        table, lacking = self.table, np.isnan(values).reshape(len(values), -1).any(axis=1)
        if np.isnan(values).all():
            raise InputError(f"{table.source} has no value of {name}.", ("data", "path"))
        if not lacking.any():
            return
        facts = (
            f"{lacking.sum():,} of {len(table):,} rows of {table.source} lack {name}: "
            f"{listed(table.lines[lacking].tolist())}."
        )
        if table.options.missing == "error":
            raise InputError(f"{facts} Fill them, or remove data.missing.", ("data", "missing"))
        table.notes.append(Notice("missing_observations", f"{facts} {consequence}"))


def observed(
    table: Table,
    responses: Sequence[str],
    covariates: Mapping[str, str],
    time: str | bool | None,
    needed_first: Collection[str] = (),
) -> tuple[Timeline, dict[str, Floats], dict[str, Floats]]:
    """The responses and covariates, each of which is a column or an expression in columns.

    A difference has no value in the first row, which matters only to covariates in `needed_first`.
    """
    seen = {text: column_formula(text, table, ("problem", "response")) for text in responses}
    known = {
        name: column_formula(text, table, ("problem", "covariates"))
        for name, text in covariates.items()
    }
    used = {one: one.columns_used((), table.columns) for one in (*seen.values(), *known.values())}
    columns = [column for names in used.values() for column in names.values()]
    in_model = {column for one in known.values() for column in used[one].values()}
    line = timeline(table, columns, time, in_model)

    values = {text: _evaluated(line, one, used[one])[0] for text, one in seen.items()}
    line.note_gaps(np.column_stack(list(values.values())), " or ".join(map(repr, values)))
    given = {
        name: _covariate(line, one, used[one], name, name in needed_first)
        for name, one in known.items()
    }
    return line, values, given


def _evaluated(line: Timeline, formula: Expression, used: Mapping[str, str]) -> tuple[Floats, bool]:
    """A value for each row, NaN where a cell is empty; and whether it starts at the second row."""
    table = line.table
    if not used:
        raise InputError(f"'{formula.text}' uses no column of {table.source}.", formula.key)
    columns = {name: line.for_formula(column) for name, column in used.items()}
    values = formula.numbers(scope_of({}, columns))[0]
    lacking: Array = np.asarray(np.isnan(list(columns.values())).any(axis=0))
    if is_difference := len(values) == len(table) - 1:
        values, lacking = np.r_[np.nan, values], lacking | np.r_[True, lacking[:-1]]
    elif len(values) not in (1, len(table)):
        raise InputError(
            f"{formula.text} gives {len(values):,} values for {len(table):,} rows. It must give "
            "one for each row or, as diff does, for each but the first.",
            formula.key,
        )
    if (faulty := ~lacking & ~np.isfinite(values)).any():
        place = table.place(int(faulty.argmax()))
        raise InputError(f"{place}: {formula.text} is not a finite number.", formula.key)
    return np.where(lacking, np.nan, values), is_difference


def _covariate(
    line: Timeline, formula: Expression, used: Mapping[str, str], name: str, is_needed_first: bool
) -> Floats:
    values, is_difference = _evaluated(line, formula, used)
    if is_difference and is_needed_first:
        raise InputError(
            f"{formula.text} has no value in the first row, so only `transition` can ask for "
            f"'{name}'. Put it in a column of its own, with a value for that row.",
            formula.key,
        )
    if (empty := np.any([*map(line.table.is_missing, used.values())], axis=0)).any():
        names = ", ".join(f"'{column}'" for column in used.values())
        raise InputError(
            f"{line.table.place(int(empty.argmax()))}: {names} is empty, and a covariate must be "
            "known at every step.",
            ("data", "path"),
        )
    # No step leads to the first row, so only the trial of the model on that row sees this.
    return np.nan_to_num(values, nan=values[-1]) if is_difference else values


def timeline(
    table: Table, columns: Sequence[str], time: str | bool | None, in_model: Collection[str] = ()
) -> Timeline:
    """Uneven steps are no news to a model that is given the time, as one of `in_model`."""
    column = _time_column(table, columns, time)
    if column is None:
        return Timeline(table.select(dict.fromkeys(columns)), None)
    table = table.select(dict.fromkeys([column, *columns]))
    key, advice = ("problem", "time"), "To take the rows as they come, set problem.time to false."
    if table.kind(column) == "text":
        raise InputError(
            f"'{column}' holds neither dates nor numbers. Set data.date_format. {advice}", key
        )
    if (empty := table.is_missing(column)).any():
        raise InputError(f"{table.place(int(empty.argmax()))}: '{column}' is empty. {advice}", key)
    times = _times(table, column)
    if times.dtype.kind == "M" and table.kind(column) == "number":
        first, day = table.text(column)[0], np.datetime_as_string(times[0], unit="D")
        message = f"The numbers in '{column}' were read as dates: {first} is {day}."
        table.notes.append(Notice("numbers_as_dates", message))
    order = np.argsort(times, kind="stable")
    if (repeated := np.flatnonzero(times[order][1:] == times[order][:-1])).size:
        first, second = order[repeated[0] : repeated[0] + 2]
        raise InputError(
            f"{table.place(second)} repeats the '{column}' of line {table.lines[first]}, "
            f"{table.text(column)[first]}. Remove one of them. {advice}",
            key,
        )
    if (np.diff(order) < 0).any():
        table = table.select(table.columns, order)
        how = "newest first" if (np.diff(order) < 0).all() else "out of order"
        message = f"The rows of {table.source} were {how}, and were sorted by '{column}'."
        table.notes.append(Notice("rows_sorted", message))
    if column not in in_model:
        _note_jumps(table, column, times[order])
    return Timeline(table, column)


def _times(table: Table, column: str) -> Array:
    """Dates also come as numbers: 20210331, or under the heading `date` a spreadsheet's count."""
    times = table.values(column)
    if times.dtype.kind != "f":
        return times
    is_serial = fold(column) == "date" and 2e4 < times.min() <= times.max() < _LAST_SERIAL
    if is_serial or 18e6 < times.min() <= times.max() < 22e6:
        with suppress(InputError):
            return table.dates(column)
    return times


def _time_column(table: Table, used: Sequence[str], time: str | bool | None) -> str | None:
    if isinstance(time, str):
        return table.resolve(time, ("problem", "time"))
    if time is False:
        return None
    dated = (name for name in table.columns if table.kind(name) == "date")
    if found := next(dated, None):
        return found
    for name in filter(None, map(table.find, _TIME_HEADINGS)):
        # A year that repeats, as in monthly data, does not order the rows.
        if table.kind(name) == "number" and len(set(table.text(name).tolist())) == len(table):
            return name
    return None


def _note_jumps(table: Table, column: str, times: Array) -> None:
    gaps = np.diff(times)
    if len(gaps) < 3:
        return
    usual = np.sort(gaps)[len(gaps) // 2]
    allowed = usual * 3 / 2
    if times.dtype.kind == "M" and usual < np.timedelta64(7, "D"):
        # Nights, weekends and holidays are no news.
        allowed = np.timedelta64(12, "D")
    if (jumps := np.flatnonzero(gaps > allowed)).size:
        message = (
            f"'{column}' skips ahead {jumps.size:,} time(s), first at {table.place(jumps[0] + 1)}. "
            "Each row is taken as one step; add rows with empty cells for the steps between."
        )
        table.notes.append(Notice("uneven_time", message))
