"""Excel and OpenDocument workbooks."""

import io
import zipfile
from collections.abc import Iterator
from typing import Any

from smcrun.data.cells import fold, spelled
from smcrun.data.delimited import Row
from smcrun.data.limits import check_bytes, check_cells
from smcrun.data.mentions import Mentions
from smcrun.data.numbers import is_number
from smcrun.support.errors import InputError, Notice, first_few, nearest

WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_HEADER_ROWS = 60


def workbook_rows(
    raw: bytes, sheet: str | None, mentions: Mentions, source: str, notes: list[Notice]
) -> Iterator[Row]:
    """The rows of one sheet, numbered as the spreadsheet shows them."""
    sheets = _sheets(raw, sheet, source)
    for one in sheets:
        check_cells(one.height, one.width, source)
    filled = [one for one in sheets if one.height] or sheets
    chosen = _choose(filled, mentions, source, notes) if filled[1:] else filled[0]
    first_line = chosen.start[0] + 1 if chosen.start else 1
    for line, values in enumerate(chosen.to_python(), first_line):
        yield line, [spelled(value) for value in values]


def _sheets(raw: bytes, sheet: str | None, source: str) -> list[Any]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if raw.startswith(b"PK"):
            members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
            check_bytes(sum(member.file_size for member in members), source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = [name for name in book.sheet_names if sheet is None or fold(name) == fold(sheet)]
        if not names:
            message = f"{source} has no sheet '{sheet}'.{nearest(sheet or '', book.sheet_names)}"
            raise InputError(message, ("data", "sheet"))
        return [book.get_sheet_by_name(name) for name in names]
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{source} is not a readable workbook: {error}", ("data", "path")
        ) from None


def _choose(sheets: list[Any], mentions: Mentions, source: str, notes: list[Notice]) -> Any:
    """The sheet whose header has most of the model's names; of equals, the largest."""
    fits = [_fit(one, mentions) for one in sheets]
    best = [one for one, fit in zip(sheets, fits, strict=True) if fit == max(fits)]
    chosen = max(best, key=lambda one: one.height * one.width)
    if not max(fits)[0]:
        how = f"the largest, '{chosen.name}', was read"
    elif others := [f"'{one.name}'" for one in best if one is not chosen]:
        how = f"'{chosen.name}' was read, but the columns are also in {first_few(others, 5)}"
    else:
        how = f"'{chosen.name}', which has the model's columns, was read"
    message = f"{source} has several sheets; {how}. Set data.sheet for another."
    notes.append(Notice("data_sheet", message))
    return chosen


def _fit(sheet: Any, mentions: Mentions) -> tuple[int, int]:
    """The most names in one row, and how many of them head numbers, which a codebook's do not."""
    rows = [[spelled(one).strip() for one in row] for row in sheet.to_python(nrows=_HEADER_ROWS)]
    best = (0, 0)
    for at, row in enumerate(rows[:-1]):
        named = {cell: index for index, cell in enumerate(row) if cell in mentions}.values()
        numeric = sum(any(is_number(one[index]) for one in rows[at + 1 :]) for index in named)
        best = max(best, (len(named), numeric))
    return best
