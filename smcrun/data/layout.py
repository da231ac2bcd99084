"""Finds the table among a file's rows: its header, its body, and what stands around them."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from smcrun.data.cells import MISSING, TEXT, listed, shown
from smcrun.data.dates import is_date
from smcrun.data.delimited import Row
from smcrun.data.footer import footer_rows
from smcrun.data.labels import SUMMARY_WORD
from smcrun.data.limits import check_cells
from smcrun.data.numbers import is_number
from smcrun.data.options import DataOptions
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError, Notice

_SAMPLE_ROWS = 300
_CHUNK_CELLS = 200_000
_UNITS = re.compile(r"|[-=:+%]+|\[.*\]|\(\D.*\)")


@dataclass
class TableLayout:
    """Arranges rows as named columns, and notes whatever it leaves out."""

    options: DataOptions
    source: str
    notes: list[Notice]
    # Split at runs of spaces, a row cannot show which of its cells is the empty one.
    by_whitespace: bool = False

    def arrange(self, rows: Iterable[Row]) -> tuple[dict[str, Array], Array]:
        """The columns of trimmed cells by name, and the line of each row."""
        skipped = set(self.options.skip)
        rows = (row for row in rows if row[0] not in skipped)
        filled = (row for row in rows if "".join(row[1]).strip())
        names, body = self._split_header(filled)
        columns, lines = self._collect(self._regular(body, len(names)), len(names))
        if footer := footer_rows(columns, lines, self.options, self.source, self.notes):
            kept = np.delete(np.arange(len(lines)), footer)
            columns, lines = [column[kept] for column in columns], lines[kept]
        named = self._name(names, columns)
        if len(named) == 1:
            return self._restore_gaps(named, lines)
        return named, lines

    def _split_header(self, rows: Iterator[Row]) -> tuple[list[str], Iterator[Row]]:
        header = self.options.header
        if header:
            rows = (row for row in rows if row[0] >= header)
        top = [(line, [c.strip() for c in cells]) for line, cells in islice(rows, _SAMPLE_ROWS)]
        if not top or (header and top[0][0] != header):
            where = f"{self.source}, line {header}" if header else self.source
            raise InputError(f"{where} is empty.", ("data", "header" if header else "path"))
        width = Counter(len(cells) for _, cells in top[len(top) // 2 :]).most_common(1)[0][0]
        at = 0 if header else None if header is False else self._find_header(top, width)
        if at is not None and top[at + 2 :] and all(map(_UNITS.fullmatch, top[at + 1][1])):
            self._note("data_units", f"line {top.pop(at + 1)[0]} holds units or rules; left out.")
        if at is None:
            self._header_line = top[0][0] - 1
            names = [f"column{index + 1}" for index in range(width)]
        else:
            self._header_line, names = top[at][0], self._header_names(top[at][1], width)
        if at:
            self._note(
                "data_header",
                f"line {top[at][0]} was taken as the header, and what is above it was left out. "
                "Set data.header if that is wrong.",
            )
        if given := self.options.columns:
            if len(given) != width:
                message = f"data.columns has {len(given)} names, but {self.source} has {width}."
                raise InputError(message, ("data", "columns"))
            names = list(given)
        return names, chain(top[0 if at is None else at + 1 :], rows)

    def _header_names(self, cells: list[str], width: int) -> list[str]:
        if cells[0] == "#" and len(cells) > width:  # as numpy.savetxt writes it
            return cells[1:]
        if self.by_whitespace and len(cells) == width - 1:  # R leaves its row names unnamed
            return ["", *cells]
        return [cells[0].removeprefix("# "), *cells[1:]]

    def _find_header(self, top: list[Row], width: int) -> int | None:
        """The fullest row of names above the first row of numbers; of equals, the lowest."""
        body = [cells for _, cells in top[len(top) // 2 :]]
        numeric = [index for index in range(width) if _mostly(is_number, body, index)]
        others = sorted(set(range(width)) - set(numeric))
        dated = [index for index in others if _mostly(is_date, body, index)]
        usual = np.median([sum(map(bool, cells)) for cells in body])

        def is_full(cells: list[str]) -> bool:
            if self.by_whitespace:
                return width - 1 <= len(cells) - (cells[0] == "#") <= width
            is_indexed = len(cells) == width > 1 and all(cells[1:])  # as pandas writes a Series
            return is_indexed or sum(map(bool, cells)) > usual / 2

        def is_data(cells: list[str]) -> bool:
            probed = [cells[index] for index in numeric if index < len(cells)]
            has_date = any(is_date(cells[index]) for index in dated if index < len(cells))
            return has_date or any(map(is_number, probed)) or all(one in MISSING for one in probed)

        full = [at for at, (_, cells) in enumerate(top) if is_full(cells)]
        if not numeric or not full:
            return full[0] if full else 0
        # A title can hold a number too, so the data start with two such rows running.
        data = [is_data(top[at][1]) for at in full] + [True]
        start = next((k for k in range(len(full)) if data[k] and (data[k + 1] or k)), len(full))
        above = [at for k, at in enumerate(full[:start]) if not data[k]]
        if above := [at for at in above if not all(map(_UNITS.fullmatch, top[at][1]))]:
            return max(reversed(above), key=lambda at: min(len(set(top[at][1]) - {""}), width - 1))
        line, cells = top[full[0]]
        if any(
            not is_number(cells[k]) and cells[k] not in MISSING for k in numeric if k < len(cells)
        ):
            return full[0]
        if self.options.columns:
            return None
        raise InputError(
            f"{self.source}, line {line} holds numbers where the names of the columns should be. "
            f"If they are names, set data.header to {line}; if not, name them in data.columns.",
            ("data", "header"),
        )

    def _regular(self, rows: Iterator[Row], width: int) -> Iterator[Row]:
        """The rows at the header's width, without comments and without notes at the foot."""
        held: list[Row] = []  # remarks, which are notes only if no data follow
        remarks, short = [], []

        def fitted(line: int, cells: list[str]) -> Row:
            if "".join(cells[width:]).strip() or (self.by_whitespace and len(cells) < width):
                raise InputError(
                    f"{self.source}, line {line} has {len(cells)} cells, but the header has "
                    f"{width}. Mend the line, or set data.delimiter, data.header or data.skip.",
                    ("data", "path"),
                )
            if len(cells) < width:
                short.append(line)
            return line, cells[:width] + [""] * (width - len(cells))

        for row in rows:
            line, cells = row
            first = cells[0].strip()
            if first[:1].isdigit() or not self._is_remark(first, cells, width):
                yield from (fitted(*each) for each in held)
                held.clear()
                yield row if len(cells) == width else fitted(line, cells)
            elif first.startswith("#"):
                remarks.append(line)
            else:
                held.append(row)
        if remarks := sorted(remarks + [line for line, _ in held]):
            self._note(
                "data_remarks", f"comments, notes or totals were left out: {listed(remarks)}."
            )
        if short:
            self._note(
                "data_short_rows", f"cells that a row lacks count as empty: {listed(short)}."
            )

    def _is_remark(self, first: str, cells: list[str], width: int) -> bool:
        if first == "#" or first.startswith("# "):
            return True
        # A total that has the table's columns is judged by its numbers, once they are all read.
        is_ragged = len(cells) != width if self.by_whitespace else "".join(cells[width:]).strip()
        if is_ragged and SUMMARY_WORD.fullmatch(first):
            return True
        if self.by_whitespace:
            return len(cells) != width and not any(map(is_number, cells))
        alone = width > 1 and not "".join(cells[1:]).strip()
        wordy = len(cells) < width or " " in first
        return alone and wordy and first not in MISSING and not is_number(first)

    def _collect(self, rows: Iterator[Row], width: int) -> tuple[list[Array], Array]:
        blocks, lines = [], []
        while chunk := list(islice(rows, _CHUNK_CELLS // width + 1)):
            lines.extend([line for line, _ in chunk])
            check_cells(len(lines), width, self.source)
            blocks.append(np.array([cells for _, cells in chunk], dtype=TEXT))
        if not blocks:
            raise InputError(f"{self.source} has a header but no rows.", ("data", "path"))
        columns = [
            np.strings.strip(np.concatenate([block[:, index] for block in blocks]))
            for index in range(width)
        ]
        return columns, np.array(lines)

    def _name(self, names: list[str], columns: list[Array]) -> dict[str, Array]:
        named: dict[str, Array] = {}
        for index, (name, cells) in enumerate(zip(names, columns, strict=True)):
            name = " ".join(name.split())
            if not name and not (cells != "").any():
                continue
            if index == 0 and name in ("", "Unnamed: 0") and _are_row_numbers(cells):
                self._note(
                    "data_row_numbers", "the unnamed first column numbers the rows; left out."
                )
                continue
            name = name or f"column{index + 1}"
            if name in named:
                raise InputError(
                    f"{self.source}, line {self._header_line}: two columns are named {shown(name)}."
                    " Rename one, or set data.columns or data.header.",
                    ("data", "columns"),
                )
            named[name] = cells
        return named

    def _restore_gaps(
        self, named: dict[str, Array], lines: Array
    ) -> tuple[dict[str, Array], Array]:
        """In a table of one column, a blank line is the only way to write an empty cell."""
        every = np.setdiff1d(np.arange(self._header_line + 1, lines[-1] + 1), self.options.skip)
        double_spaced = len(lines) > 2 and (np.diff(lines) == 2).all()
        if len(every) == len(lines) or double_spaced:
            return named, lines
        ((name, cells),) = named.items()
        spread = np.full(len(every), "", dtype=TEXT)
        spread[np.searchsorted(every, lines)] = cells
        gaps = np.setdiff1d(every, lines).tolist()
        self._note("data_blank_lines", f"lines with no value count as empty cells: {listed(gaps)}.")
        return {name: spread}, every

    def _note(self, code: str, message: str) -> None:
        self.notes.append(Notice(code, f"{self.source}: {message}"))


def _mostly(test: Callable[[str], bool], rows: list[list[str]], index: int) -> bool:
    cells = [row[index] for row in rows[-40:] if index < len(row) and row[index] not in MISSING]
    return 2 * sum(map(test, cells)) >= len(cells) > 0


def _are_row_numbers(cells: Array) -> bool:
    return bool(np.strings.isdecimal(cells).all()) and len(set(cells.tolist())) == len(cells)
