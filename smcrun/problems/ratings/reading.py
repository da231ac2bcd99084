"""A user's panel and target matrix, read from tables."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from smcrun.data.cells import fold, shown
from smcrun.data.options import DataOptions
from smcrun.data.reader import read_table
from smcrun.data.table import Table
from smcrun.problems.ratings.panel import Panel
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice

_TARGET = ("problem", "target")
_MOST_GRADES = 100
_DEFAULT = {"d", "def", "default", "defaulted", "d/sd", "sd/d"}
_WITHDRAWN = {"nr", "n.r.", "wr", "wd", "withdrawn", "not rated"}
_YES = {"1", "yes", "y", "true", "t"} | _DEFAULT
_NO = {"", "0", "no", "n", "false", "f"}
_DAYS_A_YEAR = 365.25
# Digits that a float would change: a leading zero, or more than it can hold.
_CODE = re.compile(r"0\d+|\d{16,}")


@dataclass(frozen=True)
class TargetMatrix:
    """`rates` has a row and a column for each grade, then a column for default if there is one."""

    grades: list[str]
    rates: Floats
    notices: list[Notice]


def read_target(path: Path) -> TargetMatrix:
    try:
        table = read_table(DataOptions(path=path, header=1))
        return _target(table)
    except InputError as error:
        raise InputError(str(error), _TARGET) from None


def _target(table: Table) -> TargetMatrix:
    label, *headings = table.columns
    names = table.text(label).tolist()
    rows = [row for row, name in enumerate(names) if fold(name) not in _DEFAULT | _WITHDRAWN]
    grades = [names[row] for row in rows]
    if lacking := [grade for grade in grades if table.find(grade) in (None, label)]:
        raise InputError(
            f"{table.source} has a row for {shown(lacking[0])} but no column. Its first column "
            "must name the grades, best first, and its first line the same grades."
        )
    columns = [table.resolve(grade) for grade in grades]
    if len(set(columns)) < len(columns) or not 2 <= len(grades) <= _MOST_GRADES:
        raise InputError(f"{table.source} needs one row for each of 2 to {_MOST_GRADES} grades.")
    others = [heading for heading in headings if heading not in columns]
    if unknown := [heading for heading in others if fold(heading) not in _DEFAULT | _WITHDRAWN]:
        raise InputError(
            f"{table.source} has a column {shown(unknown[0])}, which is not a grade with a row of "
            "its own, D for default, or NR for withdrawn."
        )
    defaults = [heading for heading in others if fold(heading) in _DEFAULT]
    cells = np.column_stack([table.numeric(name) for name in columns + defaults])[rows]
    is_bad = ~(np.isfinite(cells) & (cells >= 0)).all(axis=1) | (cells.sum(axis=1) == 0)
    if is_bad.any():
        raise InputError(
            f"{table.place(rows[is_bad.argmax()])}: rates cannot be empty, negative or all zero."
        )
    if defaults:
        cells = np.column_stack([cells[:, : len(grades)], cells[:, len(grades) :].sum(axis=1)])
    rates = cells / cells.sum(axis=1, keepdims=True)
    if defaults and rates[0, -1] > rates[-1, -1]:
        raise InputError(
            f"in {table.source}, {shown(grades[0])} defaults more often than {shown(grades[-1])}. "
            "List the grades from best to worst."
        )
    notices = list(table.notes)
    if len(others) > len(defaults):
        message = f"Withdrawn ratings were removed from {table.source}, and its rows renormalised."
        notices.append(Notice("withdrawn_removed", message))
    if not defaults:
        message = f"{table.source} has no column D, so defaults were removed like withdrawals."
        notices.append(Notice("no_default_rates", message))
    return TargetMatrix(grades, rates, notices)


def keep_codes(table: Table, firm: str) -> None:
    """Have identifiers such as 001690 read as text, so that the results name the same firms."""
    if any(map(_CODE.fullmatch, set(table.text(firm).tolist()))):
        table.options = table.options.model_copy(update={"text": (*table.options.text, firm)})


def read_panel(table: Table, firm: str, date: str, chance: str, marker: str) -> tuple[Panel, str]:
    """The panel, and the unit of its times. What was done to the rows joins the table's notes."""
    failed = _defaults(table, marker)
    if failed.all():
        raise InputError(f"{shown(marker)} marks every row as a default.", ("problem", "default"))
    rated = table.select([firm, date, chance], ~failed).complete([firm, date, chance])
    parts = [rated]
    if failed.any():
        parts.append(table.select([firm, date], failed).complete([firm, date]))
    table.notes = list(dict.fromkeys(note for part in (table, *parts) for note in part.notes))
    rows = np.flatnonzero(np.isin(table.lines, np.concatenate([part.lines for part in parts])))
    chances = table.numeric(chance)
    if (is_bad := ((chances < 0) | (chances > 1)) & ~failed).any():
        row = int(is_bad.argmax())
        raise InputError(
            f"{table.place(row)}: {shown(chance)} is {chances[row]:g}, but a probability lies "
            "between 0 and 1. Divide percentages by 100.",
            ("problem", "probability"),
        )
    firms = np.unique(table.values(firm)[rows], return_inverse=True)[1]
    times, unit = _times(table, date, rows)
    order = np.lexsort((failed[rows], times, firms))
    rows, firms, times = rows[order], firms[order], times[order]
    if (is_twice := (np.diff(firms) == 0) & (np.diff(times) == 0)).any():
        one, other = rows[is_twice.argmax() :][:2]
        raise InputError(
            f"{table.place(other)} has the same {shown(firm)} and {shown(date)} as line "
            f"{table.lines[one]}. Keep one row for each firm and date.",
            ("data",),
        )
    labels = {"line": table.lines[rows]} | {
        key: _as_label(table.values(name)[rows]) for key, name in (("firm", firm), ("date", date))
    }
    return Panel(firms, times, chances[rows], failed[rows], labels), unit


def _as_label(values: Array) -> Array:
    """Whole numbers are written as they were read, with no decimal point."""
    is_whole = values.dtype == float and ((values % 1 == 0) & (np.abs(values) < 2**53)).all()
    return values.astype(np.int64) if is_whole else values


def _defaults(table: Table, marker: str) -> Array:
    cells = table.text(marker)
    failed = np.zeros(len(table), dtype=bool)
    for cell in dict.fromkeys(cells.tolist()):
        word = fold(cell).removesuffix(".0")
        if word not in _YES | _NO:
            raise InputError(
                f"{table.place(int((cells == cell).argmax()))}: {shown(marker)} is {shown(cell)}. "
                "Mark a default by 1, yes, true or D, and other rows by 0, no, false or nothing.",
                ("problem", "default"),
            )
        failed[cells == cell] = word in _YES
    return failed


def _times(table: Table, date: str, rows: Array) -> tuple[Floats, str]:
    """Years for calendar dates, those written as 202103 or 20210331 included."""
    if table.kind(date) != "number":
        days = (table.dates(date)[rows] - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        return days / _DAYS_A_YEAR, "year(s)"
    numbers = table.numeric(date)[rows]
    for scale in (1, 100):
        (years, months), days = np.divmod(numbers // scale, 100), numbers % scale
        is_day = (days % 1 == 0) & (days <= 31)
        if (is_day & (years >= 1900) & (years < 2200) & (months >= 1) & (months <= 12)).all():
            return years + months / 12 + days / _DAYS_A_YEAR, "year(s)"
    return numbers, f"unit(s) of {shown(date)}"
