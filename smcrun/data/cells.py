"""Columns of raw cells, and the fault that one cell can have."""

import unicodedata

import numpy as np

from smcrun.support.arrays import Array

# Sixteen bytes a cell, against about sixty for a Python string.
TEXT = np.dtypes.StringDType()

_MISSING_WORDS = ("NA", "N/A", "#N/A", "NAN", "NULL", "NAT", "<NA>")
# Title case is left out: "Na" and "Nan" are an element and a name.
MISSING = frozenset({"", ".", "NaN", "NaT", *_MISSING_WORDS, *map(str.lower, _MISSING_WORDS)})


class CellError(Exception):
    """A cell that cannot be read. The table adds the file, the line and the column."""

    def __init__(self, cell: str, complaint: str) -> None:
        super().__init__(complaint)
        self.cell = cell
        self.complaint = complaint


def distinct(cells: Array) -> list[str]:
    """The different cells that are not empty, in the order in which they first come."""
    return [cell for cell in dict.fromkeys(cells.tolist()) if cell]


def fold(name: str) -> str:
    """A name with its letter case, spacing and underscores set aside."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def spelled(value: object) -> str:
    """A typed cell as text that reads back as the same value, whatever the decimal mark."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, float | np.floating):
        text = str(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return "" if value is None else str(value)


def shown(cell: str) -> str:
    """A cell as a message quotes it."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


def listed(lines: list[int], count: int = 0) -> str:
    """Line numbers for a message, cut short where they are many. There may be `count` in all."""
    more = f" and {max(count, len(lines)) - 5:,} more" if len(lines) > 5 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}"


def run_starts(labels: Array) -> Array:
    """Whether each row differs from the one before, as the first row of each series does."""
    return np.r_[True, labels[1:] != labels[:-1]]


def number_label(number: float) -> str:
    """A number as the label of a group or a category, so that 3.0 and 3 are one label."""
    return repr(number).removesuffix(".0")
