"""Which of a file's first rows names its columns, and which only give their units."""

import re
from collections.abc import Callable

import numpy as np

from smcrun.data.cells import MISSING
from smcrun.data.dates import is_date
from smcrun.data.delimited import Row
from smcrun.data.mentions import Mentions
from smcrun.data.numbers import is_number

_BRACKETED = re.compile(r"|[-=:+%]+|\[.*\]|\(\D.*\)|\(1/.*\)")
_BASE_UNIT = (
    r"(?:[kMGTcdhmµμunp]?(?:m|g|s|l|L|mol|M|Pa|N|J|W|Wh|V|A|Ah|Hz|eV|K|S|F|T|Bq|Gy|Sv|bar|cal|Ω)"
    r"|mins?|secs?|h|hrs?|d|yr|a|t|ha|in|ft|lbs?|mi|mph|psi|atm|rpm|dB|pp[mb]|mmHg|[Oo]hm|rad"
    r"|(?:°|deg) ?[CF]?|C|IU|U|a\.u\.|seconds|minutes|hours|days|weeks|months|years|counts"
    r"|USD|EUR|GBP|[%$€£]|1(?=/))(?:\^?-?[1-3]|[²³])?"
)
_UNIT = re.compile(rf"{_BASE_UNIT}(?:[/*·. ]{_BASE_UNIT})*")
# What follows a digit or a sign is a mistyped or censored value, and no unit.
_MAY_BE_UNIT = re.compile(r"[^\d<>≤≥~=+.,-].*|1/\D.*|10\^.*|1000 ?\D.*", re.S)
_SHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{4,}")


def is_commented(cell: str) -> bool:
    """Whether a row that starts with this cell may be a comment, as one with `#N/A` is not."""
    return cell.startswith("#") and cell not in MISSING and not _SHEET_ERROR.fullmatch(cell)


class Top:
    """The first rows of a file, trimmed. The later half of them shows what the columns hold."""

    def __init__(
        self, rows: list[Row], width: int, by_whitespace: bool, mentions: Mentions
    ) -> None:
        self.rows, self.width = rows, width
        self.by_whitespace, self.mentions = by_whitespace, mentions
        self.body = body_of(rows)
        self.numeric = [index for index in range(width) if self._mostly(is_number, index)]
        others = sorted(set(range(width)) - set(self.numeric))
        self.dated = [index for index in others if self._mostly(is_date, index)]
        self._usual = np.median([sum(map(bool, cells)) for cells in self.body])

    def _mostly(self, test: Callable[[str], bool], index: int) -> bool:
        cells = [row[index] for row in self.body[-40:] if index < len(row)]
        cells = [cell.partition(" #")[0].strip() for cell in cells if cell not in MISSING]
        return 2 * sum(map(test, cells)) >= len(cells) > 0

    @property
    def ends_in_numbers(self) -> bool:
        """Whether the last column is so clearly numbers that a `#` in it starts a comment."""
        last = [
            row[self.width - 1].partition("#")[0].strip()
            for row in self.body
            if row[self.width - 1 :]
        ]
        return sum(is_number(one) or one in MISSING for one in last) > 0.9 * len(last)

    @property
    def first_full_line(self) -> int:
        full = (line for line, cells in self.rows if self._is_full(cells) and cells[0][:1] != "#")
        return next(full, self.rows[0][0])

    def find_header(self) -> int | None:
        """Of the full rows above the first row of numbers, the one with most of the model's names.

        None if the first full row holds numbers.
        """
        full = [at for at in range(len(self.rows)) if self._is_full(self.names(at))]
        if not self.numeric or not full:
            return max(full[:3], key=lambda at: self._rank(at)[:2], default=0)
        # A title can hold a number too, so the data start with two such rows running.
        data = [self._is_data(self.rows[at][1]) for at in full] + [True]
        start = next((k for k in range(len(full)) if data[k] and (data[k + 1] or k)), len(full))
        above = [at for k, at in enumerate(full[:start]) if not data[k]]
        above = [at for at in above if not all(map(_BRACKETED.fullmatch, self.names(at)))]
        if above := [at for at in above if not all(map(is_number, self.names(at)))]:
            return max(reversed(above), key=self._rank)
        cells = self.names(full[0])
        probed = [cells[index] for index in self.numeric if index < len(cells)]
        return full[0] if any(not is_number(x) and x not in MISSING for x in probed) else None

    def _rank(self, at: int) -> tuple[int, bool, bool, int]:
        names = self.names(at)
        is_comment = is_commented(self.rows[at][1][0])
        are_units = all(_UNIT.fullmatch(one) or _BRACKETED.fullmatch(one) for one in names)
        fullness = min(len(set(names) - {""}), self.width - 1)
        return self.mentions.count(names), not is_comment, not are_units, fullness

    def _is_full(self, names: list[str]) -> bool:
        if self.by_whitespace:
            return len(names) == self.width
        is_indexed = len(names) == self.width > 1 and all(names[1:])  # as pandas writes a Series
        return is_indexed or sum(map(bool, names)) > self._usual / 2

    def _is_data(self, cells: list[str]) -> bool:
        if is_commented(cells[0]) and 0 in self.numeric:
            return False
        probed = [cells[index] for index in self.numeric if index < len(cells)]
        has_date = any(is_date(cells[index]) for index in self.dated if index < len(cells))
        return has_date or any(map(is_number, probed)) or all(one in MISSING for one in probed)

    def names(self, at: int) -> list[str]:
        """The row as a header."""
        cells = self.rows[at][1]
        if is_commented(cells[0]):
            return self._uncommented(cells)
        if self.by_whitespace and len(cells) == self.width - 1:  # R leaves its row names unnamed
            return ["", *cells]
        return cells

    def _uncommented(self, cells: list[str]) -> list[str]:
        """A header within a comment need not be divided as the rows are."""
        first = cells[0].lstrip("#").strip()
        if len(cells) == self.width and not self.by_whitespace:
            # `#` and `#cases` are also ordinary names.
            is_name = self.mentions and (cells[0] in self.mentions or first not in self.mentions)
            if not first or (is_name and not cells[0].startswith("# ")):
                return cells
            return [re.sub(r"^(columns|fields): *", "", first, flags=re.I), *cells[1:]]
        text = (" " if self.by_whitespace else "\t").join([first, *cells[1:]]).strip()
        text = re.sub(r"^(columns|fields): *", "", text, flags=re.I)
        splits = [re.split(gap, text) for gap in (r" *[,;|\t] *", r"\s+(?![(\[])", r"\s+")]
        fitting = [names for names in splits if len(names) == self.width]
        if not fitting and self.by_whitespace and len(cells) == self.width:
            return cells if cells[0] == "#" and self.mentions.count(cells) else [text]
        return fitting[0] if fitting else [text]

    def gives_units(self, at: int, markers: tuple[str, ...]) -> bool:
        """Whether a row below the header describes the columns. `markers` spell an empty cell."""
        cells, below = self.rows[at][1], [cells for _, cells in self.rows[at + 1 :]]
        if not below or is_commented(cells[0]):
            return False
        if all(map(_BRACKETED.fullmatch, cells)):
            return True
        words = {k: x for k, x in enumerate(cells) if x not in MISSING and x not in markers}
        if not words.keys() & set(self.numeric):
            return False
        for index, cell in words.items():
            is_typed = index in self.numeric or index in self.dated
            if _BRACKETED.fullmatch(cell):
                continue
            if any(row[index : index + 1] == [cell] for row in below) or is_date(cell):
                return False
            if is_number(cell) or not _MAY_BE_UNIT.fullmatch(cell):
                return False
            if not is_typed and any(map(str.isdigit, cell)):
                return False
        # One word among numbers may as well stand for an empty cell, which the user must settle.
        typed = {cell for index, cell in words.items() if index in self.numeric + self.dated}
        return len(typed) > 1 or all(_UNIT.fullmatch(x) or _BRACKETED.fullmatch(x) for x in typed)


def body_of(rows: list[Row]) -> list[list[str]]:
    """The later half of the rows, which is clear of titles and comments however many they are."""
    plain = [cells for _, cells in rows if not is_commented(cells[0])]
    if not any(is_number(cell) for cells in plain for cell in cells):
        plain = [cells for _, cells in rows]
    return plain[len(plain) // 2 :]
