"""Columns of any kind as a matrix of numbers, in a way that can be repeated on new rows."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from smcrun.data.cells import distinct, fold, shown
from smcrun.data.limits import check_cells
from smcrun.data.table import Table
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Key, Notice, first_few, nearest

# A text column with more levels than this, and with nearly one for each row, names the rows.
_MANY_LEVELS = 20
EMPTY = "(missing)"
_NO_LEVEL, _UNSEEN = -1, -2


@dataclass(frozen=True)
class Rules:
    """How columns become numbers. The defaults suit a model that uses every column.

    With `text` as `contrasts` the first level is the reference and has no indicator; a selection
    wants `indicators` for all levels, since any of them may be the one that matters. Unless `fill`
    is `none`, an empty text is a level of its own and an empty number is filled; `median` also
    marks it with an indicator.
    """

    text: Literal["contrasts", "indicators", "codes"] = "contrasts"
    fill: Literal["none", "median", "zero"] = "none"


@dataclass(frozen=True)
class Encoded:
    """One column. Text has `levels`. `filler` stands for an empty number, if anything does."""

    column: str
    rules: Rules
    levels: tuple[str, ...] = ()
    is_date: bool = False
    filler: float = math.nan
    has_gaps: bool = False
    keeps_case: bool = False

    @property
    def _indicated(self) -> range:
        """The levels with an indicator. Of two, each says as much as the other."""
        count = len(self.levels)
        if self.rules.text == "codes" or not count:
            return range(0)
        is_pair = count == 2 and not self.has_gaps
        return range(int(count > 1 and (self.rules.text == "contrasts" or is_pair)), count)

    @property
    def _marks_gaps(self) -> bool:
        return self.has_gaps and bool(
            self._indicated if self.levels else self.rules.fill == "median"
        )

    @property
    def names(self) -> list[str]:
        names = [f"{self.column}={self.levels[level]}" for level in self._indicated]
        return (names or [self.column]) + [f"{self.column}={EMPTY}"] * self._marks_gaps

    def against(self, reference: str) -> "Encoded":
        """With this level first."""
        key = str if self.keeps_case else fold
        if key(reference) not in map(key, self.levels):
            hint = nearest(reference, self.levels)
            raise InputError(
                f"{shown(self.column)} is never {shown(reference)}.{hint}",
                ("problem", "reference", self.column),
            )
        levels = sorted(self.levels, key=lambda level: key(level) != key(reference))
        return replace(self, levels=tuple(levels))

    def numbers(self, table: Table) -> Floats:
        if self.levels:
            codes = self.codes(table)[:, None]
            gaps = codes == _NO_LEVEL
            numbers = codes == self._indicated if self._indicated else np.maximum(codes, _NO_LEVEL)
            numbers = np.where(gaps & (self.rules.fill == "none"), np.nan, numbers)
        else:
            numbers = _figures(table, self.column, self.is_date)[:, None]
            gaps = np.isnan(numbers)
            numbers = np.where(gaps, self.filler, numbers)
        return np.hstack([numbers, gaps]) if self._marks_gaps else numbers

    def codes(self, table: Table) -> Array:
        """Each row's position among the levels; negative for an empty cell or a new level."""
        cells, positions = table.text(self.column), {"": _NO_LEVEL}
        key = str if self.keeps_case else fold
        known = {key(level): position for position, level in enumerate(self.levels)}
        for cell in distinct(cells):
            # Against a reference level, a new one would silently count as that.
            if key(cell) not in known and self.rules.text == "contrasts":
                raise InputError(
                    f"{table.place(int(np.argmax(cells == cell)))}: {shown(self.column)} is "
                    f"{shown(cell)}, which the model was not fitted to.{nearest(cell, self.levels)}"
                )
            positions[cell] = known.get(key(cell), _UNSEEN)
        return np.array([positions[cell] for cell in cells.tolist()], dtype=int)

    def unseen(self, table: Table) -> list[Notice]:
        """What `numbers` does with the levels of new rows that it does not know."""
        if not self.levels or not (rows := self.codes(table) == _UNSEEN).any():
            return []
        levels = distinct(table.text(self.column)[rows])
        listing = first_few(map(shown, levels), 10)
        rule = "all its indicators were 0" if self._indicated else f"its code was {_NO_LEVEL}"
        message = (
            f"In {rows.sum():,} row(s), {shown(self.column)} has a level that the model was not "
            f"fitted to ({listing}). There, {rule}."
        )
        return [Notice("unseen_level", message)]

    def describe(self) -> dict[str, Any]:
        described: dict[str, Any] = {"column": self.column, "names": self.names}
        if self.levels:
            return described | {"levels": list(self.levels)}
        return described | ({} if math.isnan(self.filler) else {"fill": self.filler})


@dataclass(frozen=True)
class Encoding:
    """Numbers as they are, dates as days since 1970, and text as indicators or codes."""

    parts: tuple[Encoded, ...]

    @classmethod
    def of(
        cls,
        table: Table,
        columns: Iterable[str],
        key: Key = (),
        rules: Rules | None = None,
        references: Mapping[str, str] | None = None,
    ) -> "Encoding":
        """What was decided is added to the table's notes. `references` has, for some columns, the
        level to put first."""
        rules, chosen = rules or Rules(), references or {}
        parts = (_encoded(table, column, key, rules) for column in columns)
        encoding = cls(
            tuple(x.against(chosen[x.column]) if x.column in chosen else x for x in parts)
        )
        check_cells(len(table), len(encoding.names), f"{table.source}, with its indicators,")
        if encoding.texts:
            table.notes.append(_text_notice(encoding.texts, rules))
        table.notes += encoding.fillings(table)
        return encoding

    @property
    def texts(self) -> list[Encoded]:
        return [part for part in self.parts if part.levels]

    @property
    def names(self) -> list[str]:
        return [name for part in self.parts for name in part.names]

    def matrix(self, table: Table) -> Floats:
        """A column for each name, with NaN for empty cells that no rule fills."""
        return np.hstack([np.empty((len(table), 0)), *(one.numbers(table) for one in self.parts)])

    def fillings(self, table: Table) -> list[Notice]:
        """What `matrix` does with this table's empty cells, by the rule applied."""
        by_rule: dict[str, dict[str, Array]] = {}
        for part in self.parts:
            gaps = table.text(part.column) == "" if part.levels else table.is_missing(part.column)
            if part.rules.fill != "none" and gaps.any():
                by_rule.setdefault(_filling(part), {})[part.column] = gaps
        notices = []
        for rule, columns in by_rule.items():
            rows = np.logical_or.reduce(list(columns.values())).sum()
            counts = ", ".join(f"{shown(name)} ({gaps.sum():,})" for name, gaps in columns.items())
            message = f"In {rows:,} of {len(table):,} rows, {rule}: {counts}."
            notices.append(Notice("cells_filled", message))
        return notices


def is_label(table: Table, column: str) -> bool:
    """Whether the column is text that names the rows rather than grouping them."""
    if table.kind(column) != "text":
        return False
    return table.count_labels(column) > max(_MANY_LEVELS, len(table) / 2)


def _figures(table: Table, column: str, is_date: bool) -> Floats:
    if is_date:
        return (table.dates(column) - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    return table.numeric(column)


def _filling(part: Encoded) -> str:
    if part.levels:
        code = f", with code {_NO_LEVEL}" if part.rules.text == "codes" else ""
        return f"empty text counted as a level of its own{code}"
    if part.rules.fill == "zero":
        return "an empty number was filled with 0"
    mark = f", and marked by the indicator COLUMN={EMPTY}" if part.has_gaps else ""
    return f"an empty number was filled with its column's median in the fitted rows{mark}"


def _text_notice(texts: list[Encoded], rules: Rules) -> Notice:
    if rules.text == "contrasts":
        levels = ", ".join(f"{shown(one.column)} = {shown(one.levels[0])}" for one in texts)
        return Notice(
            "reference_levels", f"Text became indicators, against these levels: {levels}."
        )
    form = "indicators named COLUMN=level"
    if rules.text == "codes":
        form = "codes 0, 1, ... in the sorted order of their levels"
    return Notice("text_encoded", f"{len(texts)} column(s) of text became {form}.")


def _encoded(table: Table, column: str, key: Key, rules: Rules) -> Encoded:
    kind = table.kind(column)
    has_gaps = rules.fill != "none" and bool(table.is_missing(column).any())
    if kind == "date":
        message = f"The dates in {shown(column)} were taken as days since 1970."
        table.notes.append(Notice("dates_as_days", message))
    if kind != "text":
        filler = 0.0 if rules.fill == "zero" else math.nan
        if rules.fill == "median" and not table.is_missing(column).all():
            filler = float(np.nanmedian(_figures(table, column, kind == "date")))
        return Encoded(column, rules, (), kind == "date", filler, has_gaps)
    keeps_case = table.keeps_case(column)
    # The rows that an earlier version stored can still hold several spellings of a level.
    spellings = reversed(distinct(table.text(column)))
    levels = {cell if keeps_case else fold(cell): cell for cell in spellings}
    if is_label(table, column):
        raise InputError(
            f"{shown(column)} has {len(levels):,} different texts in {len(table):,} rows, so it "
            "looks like a label. List the predictors without it.",
            key,
        )
    # Codes follow the order of the characters, as in pandas and scikit-learn.
    ordered = sorted(sorted(levels.values()), key=str if rules.text == "codes" else fold)
    return Encoded(column, rules, tuple(ordered), has_gaps=has_gaps, keeps_case=keeps_case)
