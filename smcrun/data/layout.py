"""Finds the table among a file's rows: its header, its body, and what stands around them."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from smcrun.data.cells import MISSING, TEXT, listed, shown
from smcrun.data.delimited import Row
from smcrun.data.footer import footer_rows
from smcrun.data.header import Top, body_of, is_commented
from smcrun.data.labels import SUMMARY_WORD
from smcrun.data.limits import check_cells
from smcrun.data.mentions import Mentions
from smcrun.data.numbers import is_number
from smcrun.data.options import DataOptions
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError, Notice

_SAMPLE_ROWS = 300
_CHUNK_CELLS = 200_000
_MOST_UNIT_ROWS = 3


@dataclass
class TableLayout:
    """Arranges rows as named columns, and notes whatever it leaves out."""

    options: DataOptions
    mentions: Mentions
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

    @property
    def source(self) -> str:
        return self.options.path.name

    def _split_header(self, rows: Iterator[Row]) -> tuple[list[str], Iterator[Row]]:
        header = self.options.header
        if header:
            rows = (row for row in rows if row[0] >= header)
        first = _first_rows(rows)
        if not first or (header and first[0][0] != header):
            where = f"{self.source}, line {header}" if header else self.source
            raise InputError(f"{where} is empty.", ("data", "header" if header else "path"))
        width = Counter(map(self._width, body_of(first))).most_common(1)[0][0]
        top = Top(
            [self._trimmed(row, width) for row in first], width, self.by_whitespace, self.mentions
        )
        self._starts_in_numbers, self._ends_in_numbers = 0 in top.numeric, top.ends_in_numbers
        at = 0 if header else None if header is False else self._find_header(top)
        if at is None:
            start, self._header_line = 0, first[0][0] - 1
            names = [f"column{index + 1}" for index in range(width)]
        else:
            start, self._header_line, names = at + 1, first[at][0], top.names(at)
            while (
                start <= at + _MOST_UNIT_ROWS
                and start < len(first)
                and top.gives_units(start, self.options.missing_values)
            ):
                self._note("data_units", f"line {first[start][0]} holds units or rules; left out.")
                start += 1
        if at:
            self._note(
                "data_header",
                f"line {first[at][0]} was taken as the header, and what is above it was left out. "
                "Set data.header if that is wrong.",
            )
        if given := self.options.columns:
            if len(given) != width:
                message = f"data.columns has {len(given)} names, but {self.source} has {width}."
                raise InputError(message, ("data", "columns"))
            names = list(given)
        return names, chain(first[start:], rows)

    def _width(self, cells: list[str]) -> int:
        return cells.index("#") if self.by_whitespace and "#" in cells[1:] else len(cells)

    def _trimmed(self, row: Row, width: int) -> Row:
        """Without a comment after its last cell."""
        line, cells = row
        is_followed = cells[width:] and cells[width].lstrip().startswith("#")
        return (line, cells[:width]) if is_followed and not is_commented(cells[0]) else row

    def _find_header(self, top: Top) -> int | None:
        at = top.find_header()
        if at is not None or self.options.columns:
            return at
        line = top.first_full_line
        raise InputError(
            f"{self.source}, line {line} holds numbers where the names of the columns should be. "
            f"If they are names, set data.header to {line}; if not, name them in data.columns.",
            ("data", "header"),
        )

    def _without_comment(self, row: Row, width: int) -> Row:
        line, cells = self._trimmed(row, width)
        if len(cells) >= width and self._ends_in_numbers:
            number, sign, _ = cells[width - 1].partition("#")
            if sign and is_number(number.strip()):
                return line, [*cells[: width - 1], number]
        return line, cells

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
            if (len(row[1]) > width or "#" in row[1][-1]) and not is_commented(row[1][0].strip()):
                if (bare := self._without_comment(row, width)) != row:
                    remarks.append(row[0])
                row = bare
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
        if is_commented(first) and (self._starts_in_numbers or len(cells) != width):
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


def _first_rows(rows: Iterator[Row]) -> list[Row]:
    """Enough rows to show the columns, trimmed, however long a comment stands above them."""
    first: list[Row] = []
    while more := [
        (line, [x.strip() for x in cells]) for line, cells in islice(rows, _SAMPLE_ROWS)
    ]:
        first += more
        if not is_commented(more[len(more) // 2][1][0]) or len(first) > 30 * _SAMPLE_ROWS:
            break
    return first


def _are_row_numbers(cells: Array) -> bool:
    return bool(np.strings.isdecimal(cells).all()) and len(set(cells.tolist())) == len(cells)
