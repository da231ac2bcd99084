"""From the lines of a text file to rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import dropwhile, islice, takewhile

from smcrun.data.numbers import is_number
from smcrun.support.errors import InputError

Row = tuple[int, list[str]]  # the line, from 1, and its cells

WHITESPACE = "whitespace"
# A file whose cells fall into one column. No text file holds this character.
UNDIVIDED = "\0"
# Where two fit equally well the earlier wins: commas and spaces also occur inside cells.
_CANDIDATES = ("\t", ";", "|", ",", WHITESPACE)
_SAMPLE_LINES = 400
_END_COMMENT = re.compile(r'(?<=\d)\s+#(?: [^"]*|[^\W\d][\w ]*)$')
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^ \t]+)')


def split_rows(lines: list[str], delimiter: str, source: str) -> Iterator[Row]:
    """Every record of the file, blank ones included."""
    if delimiter == WHITESPACE:
        for number, line in enumerate(lines, 1):
            yield (
                number,
                [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)],
            )
        return
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=delimiter != " "
    )
    start = 0
    try:
        for cells in reader:
            if reader.line_num > start + 1:
                # A quote that is never closed would swallow the rows below it.
                list(csv.reader(lines[start : reader.line_num], delimiter=delimiter, strict=True))
            yield start + 1, cells
            start = reader.line_num
    except csv.Error:
        message = f"{source}, line {start + 1}: a quotation mark is not closed, or a cell is huge."
        raise InputError(message, ("data", "path")) from None


def detect_delimiter(lines: list[str]) -> str:
    """The delimiter under which most lines have the same number of cells."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        lines[0] = ""
        return declared[1]
    filled = (line for line in lines if line.strip())
    plain = (_END_COMMENT.sub("", line) for line in filled if not line.lstrip().startswith("#"))
    sample = list(islice(plain, _SAMPLE_LINES))
    if len(sample) < 2:  # The rows' labels may be what starts with a `#`.
        sample = list(islice(filter(str.strip, lines), _SAMPLE_LINES))
    elif all(is_number(line.strip()) for line in sample):
        # Numbers such as `1,5` are two cells only if the header in a comment says so.
        comments = takewhile(lambda line: line.lstrip().startswith("#"), filter(str.strip, lines))
        sample[:0] = [line.lstrip("# ").replace(" ", ",") for line in comments][-1:]
    if not sample:
        return UNDIVIDED
    fits = {delimiter: _fit(sample, delimiter) for delimiter in _CANDIDATES}
    best = max(fits, key=fits.__getitem__)
    if best == "\t" and fits[WHITESPACE] == fits[best] and _tabs_only_align(sample):
        return WHITESPACE
    return best if fits[best] > 0 else UNDIVIDED


def _tabs_only_align(sample: list[str]) -> bool:
    return all(re.search(r"\d +[-+.\d]", line) for line in sample[1:]) and " " in sample[0].strip()


def _fit(sample: list[str], delimiter: str) -> float:
    rows = []
    try:
        for _, cells in split_rows(sample, delimiter, ""):
            rows.append(cells)
    except InputError:
        pass  # The sample may end inside a quoted cell; a real fault is reported by the full read.
    if not rows:
        return 0
    width = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0][0]
    if width < 2 or _is_one_column(sample, rows):
        return 0
    if delimiter not in (",", WHITESPACE):
        # These never split by accident, so titles above the table do not count against them.
        rows = list(dropwhile(lambda cells: len(cells) == 1, rows))
    share = sum(len(cells) == width for cells in rows) / len(rows)
    if delimiter == WHITESPACE:
        # "a, b" splits evenly at spaces too, but leaves the real delimiter in the cells.
        last = [cell for cell in rows[-1] if cell and not (is_number(cell) and cell[-1] != ",")]
        if any(cell[-1:] in ",;|" or ";" in cell or cell.count(",") > 2 for cell in last):
            return share / 4
    return share


def _is_one_column(sample: list[str], rows: list[list[str]]) -> bool:
    """One name above numbers such as `1,5` or `1 200`, which only look like two cells."""
    return len(rows[0]) == 1 and all(is_number(line.strip()) for line in sample[1:])
