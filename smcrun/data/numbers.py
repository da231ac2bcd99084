"""Numbers as people write them: decimal commas, grouped thousands, currencies, percentages."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection

import numpy as np

from smcrun.data.cells import CellError, distinct, shown
from smcrun.support.arrays import Array, Floats

_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'")
_BLOCK_CELLS = 2000
# Only the common codes, since three capitals before a number are as often a label.
_CODES = (
    "USD|EUR|GBP|JPY|CNY|RMB|INR|CHF|CAD|AUD|NZD|HKD|SGD|SEK|NOK|DKK|PLN|CZK|HUF|RON|RUB|UAH|TRY|"
    "BRL|MXN|ARS|CLP|COP|ZAR|NGN|KES|EGP|AED|SAR|ILS|KRW|TWD|THB|IDR|MYR|VND|PKR|BDT"
)
_CURRENCY = rf"(?:US|AU|CA|NZ|HK|NT|MX|[ACRS])?\$|[€£¥₹₩₽₺₪₫฿₴₦₱]|{_CODES}"
_BEFORE, _AFTER = r"(?:kr|Rs|Fr)(?:\.|(?= ))", r"kr\.?|zł|Kč|руб\.?|грн|[元円%]"
_UNIT = re.compile(rf"^([-+(]?) ?({_CURRENCY}|{_BEFORE}) ?| ?({_CURRENCY}|{_AFTER})(\)?)$")
# Amounts as English writes them, in which a comma groups thousands.
_ENGLISH_AMOUNT = re.compile(r"[-+(]?(?:(?:US)?\$ ?|[£¥₹] ?|€|[A-Z]{3} ?)-?\d.*|.*(?:USD|GBP)")


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eED][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("D", "e", ", '"),
    ",": str.maketrans("D,", "e.", ". '"),
}


def _split_unit(cell: str) -> tuple[str, str]:
    unit = ""
    if not cell.isascii() and not set(cell) & set("¹²³"):
        cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    if found := _UNIT.search(cell):
        unit = found[2] or found[3]
        cell = _UNIT.sub(lambda match: match[1] or match[4] or "", cell, count=1)
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    return cell, unit


def _read(cell: str, mark: str) -> float | None:
    body, unit = _split_unit(cell)
    if not _PATTERNS[mark].fullmatch(body):
        return None
    value = float(body.translate(_TO_PYTHON[mark]))
    return value / 100 if unit == "%" else value


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    body, _ = _split_unit(cell)
    return any(pattern.fullmatch(body) for pattern in _PATTERNS.values())


def unit_of(cell: str) -> str:
    """The currency or percent sign that a number carries, if any."""
    return _split_unit(cell)[1]


def are_english_amounts(cells: list[str]) -> bool:
    """Whether the cells are money in a form that goes with a decimal point, such as `$1,210`."""
    return all(_ENGLISH_AMOUNT.fullmatch(cell) or cell == "0" for cell in cells)


def evident_marks(cells: list[str]) -> Counter[str]:
    """For each decimal mark, how many of a column's cells fit that mark alone."""
    votes: Counter[str] = Counter()
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in _PATTERNS if _read(cell, mark) is not None]
            if len(marks) == 1:
                votes[marks[0]] += 1
    # A format that padded the decimals of 2,500 with zeros would not leave 35 bare beside it.
    if not votes and any(re.fullmatch(r"-?[1-9]\d{0,2}", cell) for cell in cells):
        padded = (re.fullmatch(r"-?[1-9]\d{0,2},\d\d0", cell) for cell in cells)
        if any(padded) and not any(re.fullmatch(r"-?\d{4,}", cell) for cell in cells):
            votes["."] += 1
    return votes


def plain_numbers(cells: Array) -> Floats | None:
    """The column at full speed, if every cell is empty or a finite number as Python writes it."""
    filled = cells != ""
    try:
        with np.errstate(over="ignore"):
            values = (cells if filled.all() else np.where(filled, cells, "nan")).astype(np.float64)
    except ValueError:
        return None
    if not np.isfinite(values[filled]).all() or (np.strings.find(cells, "_") >= 0).any():
        return None
    return values


def readable_numbers(cells: Array, mark: str, missing: Collection[str]) -> Floats:
    """A column as floats, with NaN for whatever is no number or is listed in `missing`."""

    def read(cell: str) -> float:
        value = _read(cell, mark)
        return value if value is not None and math.isfinite(value) else math.nan

    # In blocks, so that a few words do not slow down a long column.
    blocks = []
    for start in range(0, len(cells), _BLOCK_CELLS):
        block = cells[start : start + _BLOCK_CELLS]
        values = plain_numbers(block if mark == "." else np.strings.replace(block, ".", "?"))
        if values is None:
            known = {cell: read(cell) for cell in set(block.tolist())}
            values = np.array([known[cell] for cell in block.tolist()])
        blocks.append(values)
    column = np.concatenate(blocks)
    return np.where(np.isin(column, [read(marker.strip()) for marker in missing]), np.nan, column)


def last_place(cell: str, mark: str) -> float:
    """The place of a number's last digit: 0.01 for 2.50. It is 0 for what is no number."""
    body, unit = _split_unit(cell)
    if not _PATTERNS[mark].fullmatch(body):
        return 0.0
    digits, _, power = body.translate(_TO_PYTHON[mark]).lower().partition("e")
    exponent = float(power or 0) - len(digits.partition(".")[2]) - 2 * (unit == "%")
    return 10.0 ** min(max(exponent, -300), 300)


def parse_numbers(cells: Array, mark: str | None, fallback: Callable[[], str | None]) -> Floats:
    """A column as floats, with NaN for empty cells.

    `mark` is the decimal mark where it is known. Otherwise the column's own cells decide, and
    where they cannot (`1,234`), `fallback` gives the mark that the rest of the file shows.
    """
    spellings = distinct(cells)
    if mark is None and (votes := evident_marks(spellings)):
        mark = votes.most_common(1)[0][0]
    if mark is None:
        mark = _settle_mark(spellings, fallback)
    values = {"": math.nan}
    unit = None
    for cell in spellings:
        value = _read(cell, mark)
        if value is None or not math.isfinite(value):
            raise CellError(cell, _complaint(cell, mark))
        unit = unit_of(cell) if unit is None else unit
        if unit_of(cell) != unit and (value != 0 or unit_of(cell)):
            raise CellError(cell, f"is not in the same unit as {shown(spellings[0])} above it.")
        values[cell] = value
    return np.array([values[cell] for cell in cells.tolist()])


def _settle_mark(spellings: list[str], fallback: Callable[[], str | None]) -> str:
    doubtful = [cell for cell in spellings if _read(cell, ".") != _read(cell, ",")]
    if not doubtful:
        return "."
    if mark := fallback():
        return mark
    cell = doubtful[0]
    raise CellError(
        cell,
        f"may mean {_read(cell, '.'):g} or {_read(cell, ','):g}. "
        "Set data.decimal to '.' for the first or ',' for the second.",
    )


def _complaint(cell: str, mark: str) -> str:
    if _read(cell, mark) is not None or cell.casefold().lstrip("+-") in ("inf", "infinity"):
        return "is not a finite number. Mend it, or list it under data.missing_values."
    if is_number(cell):
        return f"does not fit the column's decimal mark '{mark}'. Mend it, or set data.decimal."
    return (
        "is not a number. Mend it, list it under data.missing_values if it means an empty cell, "
        "list its line under data.skip, or list the column under data.text if it holds categories."
    )
