"""Finds last rows that are sums, means or other statistics of the rows above them.

The numbers give the odds that such rows are no accident. How the rows look, beside those above,
sets the odds that it takes to warn of them and to leave them out.
"""

import math
from collections import Counter
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from smcrun.data import labels, numbers, summaries
from smcrun.data.cells import MISSING, listed
from smcrun.data.options import DataOptions
from smcrun.data.summaries import FEW_ROWS, Cell, Column
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice

# A footer of every statistic that is known here has this many rows.
_MOST_ROWS = 12
# Enough rows to show how a column is written.
_SAMPLE_ROWS = 60
# A footer's label stands in one of the first columns of text.
_LABEL_COLUMNS = 2
# Of a large table, only some columns are examined.
_FEWEST_COLUMNS, _MOST_COLUMNS, _MOST_CELLS = 3, 24, 1_000_000
# The odds of a row that is no statistic, below one that is.
_STRAY_ROW = 0.03
# The odds of a row that speaks for itself, and of a second row with an odd label.
_TELLING, _ODD_AGAIN = 20, 2
# The highest odds that count for a cell with more digits than all above it. Two cells count.
_MORE_DIGITS = 10


class _Look(IntEnum):
    """How a row differs from those above it, whatever its numbers add up to."""

    REGULAR = 0  # It continues a sequence, or has a label like theirs.
    PLAIN = 1
    UNUSUAL = 2  # It has a gap, more digits, or a value beyond their range.
    ODD = 3  # Its label is missing or unlike theirs, or a blank line sets it apart.
    NAMED = 4  # Its label is a word such as Total.


# The odds that it takes to warn, and to leave out.
_NEEDED = {
    _Look.REGULAR: (1e3, 1e12),
    _Look.PLAIN: (20, 1e6),
    _Look.UNUSUAL: (20, 1e3),
    _Look.ODD: (3, 20),
    _Look.NAMED: (1, 2),
}


@dataclass(frozen=True)
class _Row:
    """`statistic` is what the row holds, if anything."""

    index: int
    look: _Look
    statistic: str | None
    log_odds: float


def footer_rows(
    columns: list[Array], lines: Array, options: DataOptions, source: str, notes: list[Notice]
) -> list[int]:
    """The positions of the rows to leave out. These, and any that are in doubt, get a note."""
    count = len(lines)

    def place(rows: list[int]) -> str:
        return f"{source}, {listed(lines[rows].tolist())}"

    if options.footer is not None:
        if options.footer >= count:
            message = f"data.footer is {options.footer}, but {source} has only {count} row(s)."
            raise InputError(message, ("data", "footer"))
        given = list(range(count - options.footer, count))
        if given:
            notes.append(Notice("data_footer", f"{place(given)}: left out, as data.footer asks."))
        return given
    with np.errstate(all="ignore"):
        certain, doubtful = _Foot(columns, lines, options).judged()
    dropped = [row.index for row in certain]
    if certain:
        message = (
            f"{place(dropped)}: left out as a footer{_holding(certain)}. "
            "Set data.footer to 0 if every row is data."
        )
        notes.append(Notice("data_footer", message))
    if doubtful:
        message = (
            f"{place([row.index for row in doubtful])}: kept as data, but this may be a "
            f"footer{_holding(doubtful)}. If it is, set data.footer to "
            f"{count - min(row.index for row in certain + doubtful)}; if every row is data, to 0."
        )
        notes.append(Notice("possible_footer", message))
    return dropped


def _holding(rows: list[_Row]) -> str:
    names = list(dict.fromkeys(row.statistic for row in rows if row.statistic))
    return f" with the {', '.join(names)} of the rows above" if names else ""


class _Foot:
    """The last rows of a table, beside the numbers and labels above them."""

    def __init__(self, columns: list[Array], lines: Array, options: DataOptions) -> None:
        self._columns, self._lines, self._count = columns, lines, len(lines)
        self._first = max(0, self._count - _SAMPLE_ROWS)
        missing = MISSING.union(marker.strip() for marker in options.missing_values)
        # Of too many columns, the first and those that the last row fills say the most.
        order = sorted(range(len(columns)), key=lambda at: at > 0 and columns[at][-1] in missing)
        most = min(max(_MOST_CELLS // self._count, _FEWEST_COLUMNS), _MOST_COLUMNS)
        self._tails: dict[int, list[str]] = {}
        numeric: list[int] = []
        for at in order:
            tail = [cell * (cell not in missing) for cell in columns[at][self._first :].tolist()]
            self._tails[at] = tail
            # A footer's labels may outnumber the rows of a short table, so the top rows decide.
            top = [cell for cell in tail if cell][: max(2, len(tail) - _MOST_ROWS)]
            if 2 * sum(map(numbers.is_number, top)) > len(top):
                numeric.append(at)
            if len(numeric) == most:
                break
        votes = {at: numbers.evident_marks(self._tails[at]) for at in numeric}
        usual = max(".,", key=lambda mark: sum(vote[mark] for vote in votes.values()))
        self._values: dict[int, Floats] = {}
        self._units: dict[int, list[float]] = {}
        for at, vote in votes.items():
            evident = max(vote, key=vote.__getitem__, default=usual)
            mark: str = options.decimal or evident
            self._values[at] = numbers.readable_numbers(columns[at], mark, options.missing_values)
            self._units[at] = [numbers.last_place(cell, mark) for cell in self._tails[at]]

    def judged(self) -> tuple[list[_Row], list[_Row]]:
        """The rows that are a footer, and those that may be."""
        starts = range(self._count - 1, max(1, self._count - _MOST_ROWS - 1), -1)
        readings = {start: rows for start in starts if (rows := self._reading(start))}
        certain: list[_Row] = []
        doubtful: list[_Row] = []
        for rows in sorted(readings.values(), key=_log_odds, reverse=True):
            telling = [row for row in rows if row.log_odds >= math.log(_TELLING)]
            look = rows[0].look
            if look != _Look.REGULAR and len(rows) > 1 and telling:
                is_plural = len(telling) > 1
                look = max(look, _Look.UNUSUAL if is_plural else look, *(r.look for r in telling))
            to_warn, to_drop = (math.log(odds) for odds in _NEEDED[look])
            if _log_odds(rows) >= to_drop and (telling or look >= _Look.ODD):
                # The first row may be a real one, if the rest fit nearly as well with it as data.
                doubtful = []
                while (
                    rows[0].look < _Look.ODD
                    and (rest := readings.get(rows[0].index + 1))
                    and _log_odds(rows) - _log_odds(rest) < math.log(_TELLING)
                ):
                    doubtful, rows = [*doubtful, rows[0]], rest
                certain = [row for row in rows if row.statistic or row.look >= _Look.ODD]
                doubtful += [row for row in rows if row not in certain]
                break
            if _log_odds(rows) >= to_warn and not doubtful:
                doubtful = rows
        certain, doubtful = self._with_named(certain, doubtful)
        judged = {row.index for row in certain + doubtful}
        doubtful += self._subtotals([index for index in starts if index not in judged])
        return certain, sorted(doubtful, key=lambda row: row.index)

    def _subtotals(self, indices: list[int]) -> list[_Row]:
        """Those of the rows that have a label of their own, and sum up one group of the others."""
        found: dict[int, _Row] = {}
        for at in [at for at in self._tails if at not in self._values][:_LABEL_COLUMNS]:
            counts = Counter(self._tails[at])
            groups = [label for label, count in counts.items() if label and count > 1]
            if not groups or len(counts) - len(groups) > len(groups) + 2:
                continue
            apart = [
                index
                for index in indices
                if self._tails[at][index - self._first] not in groups or self._is_odd(index, index)
            ]
            for label in groups[-_MOST_ROWS:] if apart else ():
                members = self._columns[at] == label
                members[apart] = False
                above = self._above(min(apart), members)
                for index in apart:
                    name, log_odds = summaries.best_statistic(
                        self._cells(index, above), above, set()
                    )
                    if log_odds >= math.log(_TELLING * len(groups)):
                        found[index] = _Row(index, _Look.ODD, f"group {name}", log_odds)
        return list(found.values())

    def _with_named(
        self, certain: list[_Row], doubtful: list[_Row]
    ) -> tuple[list[_Row], list[_Row]]:
        """Adds last rows that are only called totals or means, as of rows that are not shown."""
        known = {row.index: row for row in doubtful}
        left_out = {row.index for row in certain}
        for index in range(self._count - 1, max(0, self._count - _MOST_ROWS - 1), -1):
            if index in left_out:
                continue
            if not self._words(index, index):
                break
            row = known.pop(index, _Row(index, _Look.NAMED, None, 0.0))
            if self._is_total(index):
                certain = [row, *certain]
            else:
                known[index] = row
        return certain, list(known.values())

    def _is_total(self, index: int) -> bool:
        if not any(map(labels.TOTAL_WORD.fullmatch, self._words(index, index))):
            return False
        above = self._above(index)
        cells = self._cells(index, above)
        beyond = sum(cell.value > above[at].largest for at, cell in cells.items())
        return self._is_odd(index, index) or 2 * beyond >= len(cells)

    def _reading(self, start: int) -> list[_Row]:
        """The rows from `start` on as a footer, or none if the first is no statistic."""
        above = self._above(start)
        rows: list[_Row] = []
        for index in range(start, self._count):
            cells = self._cells(index, above)
            taken = {row.statistic for row in rows}
            statistic, log_odds = summaries.best_statistic(cells, above, taken)
            if not rows and not statistic:
                break
            look = self._look(index, start, cells, above)
            finer = sum(cell.unit < above[at].unit for at, cell in cells.items())
            log_odds += min(finer, 2) * math.log(min(start + 1, _MORE_DIGITS))
            if statistic and rows and look < _Look.ODD:
                log_odds += math.log(summaries.TOP_SHARE)
            elif statistic and rows:
                log_odds -= summaries.log_share(statistic, taken)
            if rows and look == _Look.REGULAR and log_odds < math.log(_NEEDED[look][0]):
                statistic = None
            if look >= _Look.ODD:
                log_odds = log_odds + math.log(_ODD_AGAIN) * bool(rows) if statistic else 0.0
            elif not statistic:
                log_odds = math.log(_STRAY_ROW)
            rows.append(_Row(index, look, statistic, log_odds))
        # The rest of a table below a chance match is no footer, even if its labels are new.
        return rows if sum(not row.statistic for row in rows) < start / 2 else []

    def _above(self, start: int, rows: Array | None = None) -> dict[int, Column]:
        above = {}
        for at, values in self._values.items():
            units = [unit for unit in self._units[at][: start - self._first] if unit > 0]
            chosen = values[:start] if rows is None else values[rows]
            if units and len(column := Column(chosen, min(units))) > 1:
                above[at] = column
        return above

    def _cells(self, index: int, above: dict[int, Column]) -> dict[int, Cell]:
        return {
            at: Cell(float(self._values[at][index]), self._units[at][index - self._first])
            for at in above
            if not np.isnan(self._values[at][index])
        }

    def _labels(self, index: int, start: int) -> list[tuple[str, list[str], list[str]]]:
        """The row's cells other than numbers, each with those above `start` and those from it."""
        return [
            (label, tail[: start - self._first], tail[start - self._first :])
            for at, tail in self._tails.items()
            for label in [tail[index - self._first]]
            if at not in self._values or (label and not numbers.is_number(label))
        ]

    def _words(self, index: int, start: int) -> list[str]:
        return [
            label
            for label, above, _ in self._labels(index, start)
            if labels.SUMMARY_WORD.fullmatch(label) and label not in above
        ]

    def _is_odd(self, index: int, start: int) -> bool:
        steps = np.diff(self._lines[self._first : start + 1])
        if len(steps) > 1 and steps[-1] > steps[:-1].max():
            return True
        # Among many columns of text a new label is no surprise, and one that recurs is a group.
        return any(
            labels.is_odd(label, above) and below.count(label) == 1
            for label, above, below in self._labels(index, start)[:_LABEL_COLUMNS]
        )

    def _look(
        self, index: int, start: int, cells: dict[int, Cell], above: dict[int, Column]
    ) -> _Look:
        if self._words(index, start):
            return _Look.NAMED
        if self._is_odd(index, start):
            return _Look.ODD
        texts = self._labels(index, start)
        continued = [above[at].is_continued_by(cell) for at, cell in cells.items()]
        # A row of counts happens to continue a column that numbers the rows from 0.
        is_counts = not all(continued) and all(one.value == start for one in cells.values())
        if (any(continued) and not is_counts) or any(
            labels.is_regular(label, others) for label, others, _ in texts
        ):
            return _Look.REGULAR
        has_gap = len(cells) < len(above) or any(
            not one and all(others) for one, others, _ in texts
        )
        if has_gap or any(
            cell.unit < above[at].unit or (start >= FEW_ROWS and not above[at].spans(cell))
            for at, cell in cells.items()
        ):
            return _Look.UNUSUAL
        return _Look.PLAIN


def _log_odds(rows: list[_Row]) -> float:
    return sum(row.log_odds for row in rows)
