"""Dates as people write them. One spelling must fit the whole column."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np

from smcrun.data.cells import CellError, distinct
from smcrun.support.arrays import Array

_TIME = re.compile(
    r"[T ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)?"
    r" ?(?:Z|UTC|GMT|([-+])(\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
_BARE_NUMBER = re.compile(r"[-+]?\d*\.?\d*(e[-+]?\d+)?", re.IGNORECASE)
_FIELDS = re.compile(r"M?\d{1,4}(/M?\d{1,4}){1,2}", re.IGNORECASE)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+", re.IGNORECASE)
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b|(?<=sep)t\b", re.IGNORECASE)
_MONTH = re.compile(
    r"\b(?:(jan)(?:uary)?|(feb)(?:ruary)?|(mar)(?:ch)?|(apr)(?:il)?|(may)|(jun)e?|(jul)y?"
    r"|(aug)(?:ust)?|(sep)(?:tember)?|(oct)(?:ober)?|(nov)(?:ember)?|(dec)(?:ember)?)\b",
    re.IGNORECASE,
)
# Formats in one group can be mistaken for each other; the first group that fits is used.
_FORMATS = (
    ("%Y/%m/%d",),
    ("%d/%m/%Y", "%m/%d/%Y"),
    ("%d/M%m/%Y",),
    ("M%m/%d/%Y",),
    ("%Y/M%m/%d",),
    ("%d/M%m/%y",),
    ("M%m/%d/%y",),
    ("%d/%m/%y", "%m/%d/%y", "%y/%m/%d"),
    ("%Y/%m",),
    ("%m/%Y",),
    ("M%m/%Y",),
    ("%Y",),
)
_EXCEL_EPOCH = datetime(1899, 12, 30)


def _normal_form(cell: str) -> tuple[str, timedelta]:
    """The date's fields between slashes, with month names as `M1`, and the time of day in UTC."""
    time = timedelta()
    if found := _TIME.search(cell):
        hour, minute, second, half, sign, zone_hours, zone_minutes = found.groups()
        hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
        zone = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
        time = timedelta(hours=hours, minutes=int(minute), seconds=float(second or 0))
        time += zone if sign == "-" else -zone
        cell = cell[: found.start()]
    cell = _ORDINAL.sub("", _WEEKDAY.sub("", cell))
    cell = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1/\2/\3", cell)
    cell = re.sub(r"^(\d{4}) ?-?Q([1-4])$", lambda q: f"{q[1]}/{3 * int(q[2]) - 2}", cell)
    cell = _MONTH.sub(lambda month: f"M{month.lastindex}", cell)
    return re.sub(r"[-./,\s年月日]+", "/", cell).strip("/"), time


def _read_all(forms: list[tuple[str, timedelta]], pattern: str) -> list[datetime]:
    """The dates up to the first that does not fit."""
    dates = []
    for text, time in forms:
        try:
            dates.append(datetime.strptime(text, pattern) + time)
        except (ValueError, OverflowError, re.error):
            break
    return dates


def is_date(cell: str) -> bool:
    """Whether the cell spells out a date; a bare number does not count."""
    if len(cell) > 60 or _BARE_NUMBER.fullmatch(cell):
        return False
    form = _normal_form(cell)
    # Trying every format is slow, and a wide table has thousands of cells to probe.
    if not _FIELDS.fullmatch(form[0]):
        return False
    return any(_read_all([form], each) for group in _FORMATS for each in group)


def parse_dates(cells: Array, date_format: str | None) -> Array:
    """A column as `datetime64[us]`, with NaT for empty cells."""
    spellings = distinct(cells)
    dates = _read_as(spellings, date_format) if date_format else _detect(spellings)
    naive = [date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date for date in dates]
    by_spelling = dict(zip(spellings, naive, strict=True))
    return np.array([by_spelling.get(cell) for cell in cells.tolist()], dtype="datetime64[us]")


def _read_as(spellings: list[str], date_format: str) -> list[datetime]:
    dates = _read_all([(cell, timedelta()) for cell in spellings], date_format)
    if len(dates) < len(spellings):
        raise CellError(spellings[len(dates)], f"does not fit data.date_format '{date_format}'.")
    return dates


def _detect(spellings: list[str]) -> list[datetime]:
    if all(re.fullmatch(r"[1-7]\d{4}(\.\d+)?", cell) for cell in spellings):
        return [_EXCEL_EPOCH + timedelta(days=float(cell)) for cell in spellings]
    forms = [_normal_form(cell) for cell in spellings]
    furthest = 0
    for group in _FORMATS:
        readings = {pattern: _read_all(forms, pattern) for pattern in group}
        furthest = max(furthest, *map(len, readings.values()))
        whole = {pattern: dates for pattern, dates in readings.items() if len(dates) == len(forms)}
        if whole:
            return _only_reading(whole, spellings)
    raise CellError(
        spellings[furthest], "is not a date like the others. Mend it, or set data.date_format."
    )


def _only_reading(readings: dict[str, list[datetime]], spellings: list[str]) -> list[datetime]:
    if len(readings) > 1:
        # Two-digit years come first so seldom that this reading counts only when it is alone.
        readings.pop("%y/%m/%d", None)
    (first_pattern, first), *others = readings.items()
    for pattern, other in others:
        for cell, one, two in zip(spellings, first, other, strict=True):
            if one != two:
                sign = next((sign for sign in "/.-" if sign in cell), " ")
                raise CellError(
                    cell,
                    f"may be {one:%d %B %Y} or {two:%d %B %Y}. Set data.date_format, such as "
                    f"'{first_pattern.replace('/', sign)}' or '{pattern.replace('/', sign)}'.",
                )
    return first
