"""A table whose columns get their type when they are first asked for."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from smcrun.data import labels, numbers
from smcrun.data.cells import MISSING, TEXT, CellError, distinct, fold, listed, number_label, shown
from smcrun.data.dates import is_date, parse_dates
from smcrun.data.options import DataOptions
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Key, Notice, first_few, nearest

if TYPE_CHECKING:
    import pandas as pd

ColumnKind = Literal["number", "date", "text"]
_SAMPLE_CELLS = 2000


class Table:
    """Named columns, with the place in the file of every row.

    A fault in a column that no model uses does no harm, since cells stay text until then.
    `notes` grows as columns are read, so collect it after reading them.
    """

    def __init__(
        self,
        columns: dict[str, Array],
        lines: Array,
        options: DataOptions,
        sha256: str,
        notes: Iterable[Notice] = (),
        delimiter: str | None = None,
        is_read: bool = False,
    ) -> None:
        """Each column holds text cells, or else floats or dates that were read before.

        With `is_read` the labels were read before too, and keep their spellings.
        """
        self._is_read = is_read
        self._preferred: dict[str, set[str]] = {}
        self._texts: dict[str, Array] = {}
        self._columns = columns
        self.delimiter = delimiter
        self._cleaned: set[str] = set()
        self.lines = lines
        self.options = options
        self.sha256 = sha256
        self.notes = list(notes)
        self._numbers: dict[str, Floats] = {}
        self._plains: dict[str, Floats | None] = {}
        self._kinds: dict[str, ColumnKind] = {}

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def columns(self) -> list[str]:
        return list(self._columns)

    @property
    def source(self) -> str:
        """The file's name."""
        return self.options.path.name

    def words(self) -> list[str]:
        """The names of the columns and their labels, which a file of more rows should repeat."""
        texts = (name for name in self._columns if self.kind(name) == "text")
        return [*self._columns, *(x for name in texts for x in distinct(self.text(name))[:100])]

    def place(self, row: int) -> str:
        """The file and line of a row (counted from 0), for a message."""
        return f"{self.source}, {'line' if self.delimiter else 'row'} {self.lines[row]}"

    def find(self, name: str) -> str | None:
        """The column that `name` means, forgiving letter case and spaces; None if there is none."""
        if name in self._columns:
            return name
        matches = [column for column in self._columns if fold(column) == fold(name)]
        return matches[0] if len(matches) == 1 else None

    def resolve(self, name: str, key: Key = ()) -> str:
        """As `find`, but a column that is not there is an error at `key` of the config."""
        if (found := self.find(name)) is None:
            hint = nearest(name, self._columns)
            if any(note.code == "data_header" for note in self.notes):
                hint += " If the wrong line was taken as the header, set data.header and data.skip."
            raise InputError(f"{self.source} has no column '{name}'.{hint}", key)
        return found

    def kind(self, name: str) -> ColumnKind:
        """What most of the column holds. A few stray words leave it a column of numbers."""
        name = self.resolve(name)
        column = self._columns[name]
        if column.dtype.kind in "fM":
            return "number" if column.dtype.kind == "f" else "date"
        if any(self.resolve(each, ("data", "text")) == name for each in self.options.text):
            return "text"
        if name not in self._kinds:
            self._kinds[name] = "number" if self._plain(name) is not None else self._guess(name)
        return self._kinds[name]

    def _guess(self, name: str) -> ColumnKind:
        cells = self._cells(name)
        cells = cells[cells != ""]
        counts = Counter(cells[:: len(cells) // _SAMPLE_CELLS + 1].tolist())
        figures = [cell for cell in counts if numbers.is_number(cell)]
        if 2 * sum(counts[cell] for cell in figures) >= counts.total():
            return "number"
        if len(figures) > 3 * (len(counts) - len(figures)):
            return "number"
        probed = list(counts)[:20]
        return "date" if 2 * sum(map(is_date, probed)) > len(probed) else "text"

    def numeric(self, name: str) -> Floats:
        """The column as floats, with NaN for empty cells. Anything else in it is an error."""
        name = self.resolve(name)
        if self._columns[name].dtype.kind == "f":
            return self._columns[name]
        if self._columns[name].dtype.kind == "M":
            raise InputError(f"{shown(name)} holds dates, where numbers are needed.", ("data",))
        if name not in self._numbers:
            self._numbers[name] = self._parse_numbers(name)
        return self._numbers[name]

    def dates(self, name: str) -> Array:
        """The column as `datetime64[us]`, with NaT for empty cells."""
        name = self.resolve(name)
        if self._columns[name].dtype.kind == "M":
            return self._columns[name]
        try:
            return parse_dates(self._cells(name), self.options.date_format)
        except CellError as error:
            raise self._located(error, name) from None

    def text(self, name: str) -> Array:
        """The column as trimmed strings, with "" for empty cells.

        Labels that differ only in letter case or spacing get one spelling, and a note says so.
        """
        name = self.resolve(name)
        if self._is_read or self.kind(name) != "text" or self.keeps_case(name):
            return self._cells(name)
        if name not in self._texts:
            self._texts[name] = self._merged(name)
        return self._texts[name]

    def cells(self, name: str) -> Array:
        """The column as it was written, with "" for empty cells."""
        return self._cells(self.resolve(name))

    def prefer(self, spellings: Collection[str], name: str | None = None) -> None:
        """Have `text` spell labels as a model does, so that the two can be compared exactly.

        That holds for the column `name`, or else for all.
        """
        for column in self._columns if name is None else [self.resolve(name)]:
            self._preferred[column] = {*self._preferred.get(column, ()), *spellings}
            self._texts.pop(column, None)

    def keeps_case(self, name: str) -> bool:
        """Whether `data.keep_case` lists the column."""
        return self.resolve(name) in map(self.find, self.options.keep_case)

    def count_labels(self, name: str) -> int:
        """How many different labels the column has. Asking is no use of it, and adds no note."""
        cells = distinct(self._cells(self.resolve(name)))
        return len(cells if self.keeps_case(name) else set(map(fold, cells)))

    def _add(self, note: Notice) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _merged(self, name: str) -> Array:
        cells = self._cells(name)
        if not (changes := labels.respellings(cells, self._preferred.get(name, ()))):
            return cells
        pairs = first_few((f"{shown(old)} as {shown(new)}" for old, new in changes.items()), 5)
        note = Notice(
            "levels_merged",
            f"In {shown(name)}, levels that differ only in case or spacing were merged, by reading "
            f"{pairs}. List the column under data.keep_case if they are different.",
        )
        self._add(note)
        return labels.respelled(cells, changes)

    def values(self, name: str) -> Array:
        """The column as its own kind: floats, dates or strings."""
        return {"number": self.numeric, "date": self.dates, "text": self.text}[self.kind(name)](
            name
        )

    def is_missing(self, name: str) -> Array:
        """Which cells of the column are empty."""
        if self.kind(name) == "number":
            return np.isnan(self.numeric(name))
        return self._cells(self.resolve(name)) == ""

    def select(self, names: Iterable[str], rows: Array | slice = slice(None)) -> "Table":
        """Some columns, each read as its own kind, and some rows."""
        columns = {name: self.values(name)[rows] for name in map(self.resolve, names)}
        text = tuple(name for name, column in columns.items() if column.dtype == TEXT)
        options = self.options.model_copy(update={"text": text})
        lines = self.lines[rows]
        return Table(columns, lines, options, self.sha256, self.notes, self.delimiter, is_read=True)

    def part(self, rows: Array | slice) -> "Table":
        """Some rows of every column, still unread, with one decimal mark for the whole file."""
        columns = {name: column[rows] for name, column in self._columns.items()}
        lines = self.lines[rows]
        part = Table(columns, lines, self.options, self.sha256, (), self.delimiter, self._is_read)
        part.notes = self.notes
        part._votes, part._preferred = self._votes, dict(self._preferred)
        return part

    def with_dates(self, name: str) -> "Table":
        """The same, but that this column of numbers such as 20210331 holds their dates."""
        table = self.part(slice(None))
        table._columns[self.resolve(name)] = self.dates(name)
        return table

    def complete(self, names: Iterable[str], excused: Mapping[str, Array] | None = None) -> "Table":
        """The named columns, under the rule `data.missing` for rows with an empty cell in them.

        `excused` has, for some columns, the rows in which an empty cell does no harm.
        """
        used = self.select(names)
        empty = {x: used.is_missing(x) & ~(excused or {}).get(x, np.False_) for x in used.columns}
        gaps = {name: gap for name, gap in empty.items() if gap.any()}
        if not gaps:
            return used
        lacking = np.logical_or.reduce(list(gaps.values()))
        counts = ", ".join(f"{shown(name)} ({gap.sum():,})" for name, gap in gaps.items())
        facts = (
            f"{lacking.sum():,} of {len(self):,} rows of {self.source} have an empty cell in "
            f"{counts}: {listed(self.lines[lacking].tolist())}."
        )
        if lacking.all():
            raise InputError(f"{facts} No row is left.", ("data", "path"))
        if self.options.missing == "error":
            raise InputError(
                f"{facts} Fill them, or set data.missing to drop.", ("data", "missing")
            )
        used.notes.append(Notice("rows_dropped", f"{facts} Those rows were left out."))
        return used.select(used.columns, ~lacking)

    @cached_property
    def frame(self) -> "pd.DataFrame":
        """Every column, for a user's own code. Whole numbers with no gaps are integers."""
        import pandas as pd

        return pd.DataFrame({name: self._for_frame(name) for name in self._columns})

    def _for_frame(self, name: str) -> Array:
        values = self.values(name)
        if values.dtype == TEXT:
            return np.array([cell or None for cell in values.tolist()], dtype=object)
        if values.dtype.kind == "f" and ((values == values.round()) & (abs(values) < 2**53)).all():
            return values.astype(np.int64)
        return values

    def _cells(self, name: str) -> Array:
        column = self._columns[name]
        if column.dtype.kind == "f":
            spelled = [number_label(value) for value in column.tolist()]
            return np.where(np.isnan(column), "", np.array(spelled, dtype=TEXT))
        if column.dtype.kind == "M":
            spelled_dates = np.datetime_as_string(column, unit="auto").astype(TEXT)
            return np.where(np.isnat(column), "", spelled_dates)
        if name not in self._cleaned:
            markers = MISSING.union(marker.strip() for marker in self.options.missing_values)
            for marker in markers.intersection(column.tolist()):
                column[column == marker] = ""
            self._cleaned.add(name)
        return column

    def _plain(self, name: str) -> Floats | None:
        """The column's numbers if Python reads them all; most have no empty cell to look for."""
        if name not in self._plains:
            values = numbers.plain_numbers(self._columns[name])
            self._plains[name] = (
                numbers.plain_numbers(self._cells(name)) if values is None else values
            )
        return self._plains[name]

    def _parse_numbers(self, name: str) -> Floats:
        values, mark = self._plain(name), self.options.decimal
        cells = self._cells(name) if values is None else self._columns[name]
        if values is not None and (mark == "." or not self._may_be_grouped(cells)):
            return self._without_codes(values)
        try:
            values = numbers.parse_numbers(cells, mark, lambda: self._mark_of_file(cells))
        except CellError as error:
            raise self._located(error, name) from None
        if any(cell.endswith("%") for cell in distinct(cells)):
            message = f"{self.source}: {shown(name)} holds percentages; 5% was read as 0.05."
            self._add(Notice("data_percent", message))
        elif (unit := numbers.unit_of(cell := distinct(cells)[0])).isalpha():
            value = values[np.argmax(cells == cell)]
            message = f"{shown(name)} holds amounts in {unit}; {shown(cell)} was read as {value:g}."
            self._add(Notice("data_currency", f"{self.source}: {message}"))
        return self._without_codes(values)

    def _may_be_grouped(self, cells: Array) -> bool:
        point = np.strings.find(cells, ".")
        decimals = (np.strings.str_len(cells) - point - 1)[point >= 0]
        return len(decimals) > 0 and (self.options.decimal == "," or bool((decimals == 3).all()))

    def _without_codes(self, values: Floats) -> Floats:
        """Matches a code such as -999 by value, so that -999.0 is missing too."""
        for marker in self.options.missing_values:
            if (code := numbers.plain_numbers(np.array([marker], dtype=TEXT))) is not None:
                values[values == code[0]] = np.nan
        return values

    @cached_property
    def _votes(self) -> Counter[str]:
        votes: Counter[str] = Counter()
        for column in self._columns.values():
            if column.dtype == TEXT:
                cells = distinct(column[:: len(column) // _SAMPLE_CELLS + 1])
                if 2 * sum(map(numbers.is_number, cells[:50])) > len(cells[:50]):
                    votes += numbers.evident_marks(cells)
        return votes

    def _mark_of_file(self, doubtful: Array) -> str | None:
        if self._votes:
            return next(iter(self._votes)) if len(self._votes) == 1 else None
        if self.delimiter != ";" and numbers.are_english_amounts(distinct(doubtful)):
            return "."
        # Between semicolons, 1.234 is as likely to be a thousand and more.
        has_commas = (np.strings.find(doubtful, ",") >= 0).any()
        return None if has_commas or self.delimiter == ";" else "."

    def _located(self, error: CellError, name: str) -> InputError:
        row = int(np.argmax(self._cells(name) == error.cell))
        message = f"{self.place(row)}, column {shown(name)}: {shown(error.cell)} {error.complaint}"
        return InputError(message, ("data", "path"))
