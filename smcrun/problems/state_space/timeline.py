"""A table as a time series: its rows in order, with gaps kept as gaps."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from pydantic import Field

from smcrun.data.cells import distinct, fold, listed, run_starts
from smcrun.data.table import Table
from smcrun.model.expressions import Expression, column_formula, scope_of
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice
from smcrun.support.options import Count, Options

_PREDICTED = "The filter predicts through those steps."
# A spreadsheet's count of days reaches this in 2064.
_LAST_SERIAL = 6e4
_TIME_HEADINGS = ("date", "time", "year", "period", "t")
_KEY, _ADVICE = ("problem", "time"), "To take the rows as they come, set problem.time to false."

FORECAST = 10
FilterKind = Literal["auto", "kalman", "particle"]
FILTER = (
    "`auto` takes the Kalman filter if the model is linear and normal, unless `method` asks for a "
    "particle filter."
)


class SeriesOptions(Options):
    time: Literal[False] | str | None = Field(
        default=None,
        description="The column that orders and labels the rows; `false` to keep the file's "
        "order. Default: the first column of dates, or one called date, time, year, period or t.",
    )
    forecast: Count = Field(
        default=FORECAST,
        ge=0,
        le=10_000,
        description="Steps past the data to forecast in states.csv.",
    )


class FilterChoice(SeriesOptions):
    filter: FilterKind = Field(default="auto", description=FILTER)

    @property
    def has_states(self) -> bool:
        return True


@dataclass(frozen=True)
class Timeline:
    """`table` has its rows in time order, and `column` is the one that gives the time. If there is
    a column of `series`, that holds for the rows of each, which are together."""

    table: Table
    column: str | None
    series: str | None = None

    @cached_property
    def starts(self) -> Array:
        """Whether each row is the first of its series."""
        labels = self.table.text(self.series) if self.series else np.zeros(len(self.table))
        return run_starts(labels)

    def labels(self, ahead: int) -> tuple[str, list[Any]]:
        """A heading, and the time of each row and of `ahead` more after each series."""
        times = _times(self.table, self.column) if self.column else np.zeros(len(self.table))
        parts: list[Array] = np.split(times, np.flatnonzero(self.starts)[1:])
        if self.column is None:
            return "row", [row + 1 for one in parts for row in range(len(one) + ahead)]
        if times.dtype.kind != "M":
            return self.column, [time for one in parts for time in _continued(one, ahead)]
        unit: Literal["D", "s"] = "D" if (times == times.astype("datetime64[D]")).all() else "s"
        spelled = ([*np.datetime_as_string(x, unit=unit).tolist(), *[None] * ahead] for x in parts)
        return self.column, [time for one in spelled for time in one]

    def for_formula(self, column: str) -> Floats:
        """Numbers, or dates as days since 1970. A spreadsheet's counts are days already."""
        if self.table.kind(column) != "date":
            return self.numbers(column)
        return (self.table.dates(column) - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")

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


def _continued(times: Floats, ahead: int) -> list[Any]:
    """Only evenly spaced numbers go on into the forecast."""
    gaps = np.diff(times)
    if len(gaps) and np.allclose(gaps, gaps[0], rtol=1e-9, atol=0):
        times, ahead = np.r_[times, times[-1] + gaps[0] * np.arange(1, ahead + 1)], 0
    return [*(int(time) if time.is_integer() else time for time in times.tolist()), *[None] * ahead]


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
    """Of these columns alone. Those `in_model` are given to the model."""
    line = in_time_order(table, time)
    line = replace(
        line, table=line.table.select(dict.fromkeys(filter(None, [line.column, *columns])))
    )
    check_steps(line, line.column in in_model)
    return line


def in_time_order(table: Table, time: str | bool | None, series: str | None = None) -> Timeline:
    """All the columns, with the rows of each series together and in order."""
    series = series and table.resolve(series, ("problem", "series"))
    codes = np.zeros(len(table), dtype=int)
    if series:
        known = {label: at for at, label in enumerate(distinct(table.text(series)))}
        codes = np.array([known.get(label, -1) for label in table.text(series).tolist()])
    order = np.argsort(codes, kind="stable")
    if column := _time_column(table, time, series, codes):
        times = _checked_times(table, column)
        is_converted = times.dtype.kind == "M" and table.kind(column) == "number"
        # To a formula, 20210331 and 20210401 must be one day apart.
        if is_converted and table.numeric(column).max() >= _LAST_SERIAL:
            table = table.with_dates(column)
        grouped, order = order, np.lexsort((times, codes))
        if (order != grouped).any():
            is_reversed = (np.diff(order) < 0)[np.diff(codes[order]) == 0].all()
            how = "newest first" if is_reversed else "out of order"
            message = f"The rows of {table.source} were {how}, and were sorted by '{column}'."
            table.notes.append(Notice("rows_sorted", message))
    return Timeline(table.part(order) if (np.diff(order) < 0).any() else table, column, series)


def _checked_times(table: Table, column: str) -> Array:
    if table.kind(column) == "text":
        message = f"'{column}' holds neither dates nor numbers. Set data.date_format. {_ADVICE}"
        raise InputError(message, _KEY)
    if (empty := table.is_missing(column)).any():
        place = table.place(int(empty.argmax()))
        raise InputError(f"{place}: '{column}' is empty. {_ADVICE}", _KEY)
    times = _times(table, column)
    if times.dtype.kind == "M" and table.kind(column) == "number":
        first, day = table.text(column)[0], np.datetime_as_string(times[0], unit="D")
        message = f"The numbers in '{column}' were read as dates: {first} is {day}."
        table.notes.append(Notice("numbers_as_dates", message))
    return times


def check_steps(line: Timeline, is_in_model: bool, may_repeat: bool = False) -> None:
    """Uneven steps are no news to a model that is given the time, nor, if it `may_repeat` one,
    are steps of no length."""
    if not (column := line.column) or (is_in_model and may_repeat):
        return
    table, rows = line.table, np.flatnonzero(~line.starts)
    times = _times(table, column)
    gaps = times[rows] - times[rows - 1]
    if (repeated := rows[gaps.astype(float) == 0]).size:
        several = " If these are several series, name their column as problem.series."
        raise InputError(
            f"{table.place(repeated[0])} repeats the '{column}' of line "
            f"{table.lines[repeated[0] - 1]}, {table.text(column)[repeated[0]]}. Remove one of "
            f"them.{several * (may_repeat and not line.series)} {_ADVICE}",
            _KEY,
        )
    if not is_in_model:
        _note_jumps(table, column, gaps, rows)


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


def _time_column(
    table: Table, time: str | bool | None, series: str | None, codes: Array
) -> str | None:
    if isinstance(time, str):
        return table.resolve(time, _KEY)
    if time is False:
        return None
    dated = (name for name in table.columns if name != series and table.kind(name) == "date")
    if found := next(dated, None):
        return found
    for name in filter(None, map(table.find, _TIME_HEADINGS)):
        # A year that repeats, as in monthly data, does not order the rows.
        times = zip(codes.tolist(), table.text(name).tolist(), strict=True)
        if table.kind(name) == "number" and len(set(times)) == len(table):
            return name
    return None


def _note_jumps(table: Table, column: str, gaps: Array, rows: Array) -> None:
    if len(gaps) < 3:
        return
    usual = np.sort(gaps)[len(gaps) // 2]
    allowed = usual * 3 / 2
    if gaps.dtype.kind == "m" and usual < np.timedelta64(7, "D"):
        # Nights, weekends and holidays are no news.
        allowed = np.timedelta64(12, "D")
    if (jumps := rows[gaps > allowed]).size:
        message = (
            f"'{column}' skips ahead {jumps.size:,} time(s), first at {table.place(jumps[0])}. "
            "Each row is taken as one step; add rows with empty cells for the steps between."
        )
        table.notes.append(Notice("uneven_time", message))
