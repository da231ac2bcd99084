"""Excel workbooks and Parquet files."""

import io
import zipfile
from collections.abc import Iterator

import numpy as np

from smcrun.data.cells import TEXT, fold
from smcrun.data.delimited import Row
from smcrun.data.limits import check_bytes, check_cells
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError, Notice, nearest
from smcrun.support.extras import install_hint

WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
PARQUET_MARK = b"PAR1"


def _spelled(value: object) -> str:
    """A typed cell as text that reads back as the same value, whatever the decimal mark."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return "" if value is None else str(value)


def workbook_rows(raw: bytes, sheet: str | None, source: str, notes: list[Notice]) -> Iterator[Row]:
    """The rows of one sheet, numbered as the spreadsheet shows them."""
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
        sheets = [book.get_sheet_by_name(name) for name in names]
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{source} is not a readable workbook: {error}", ("data", "path")
        ) from None
    chosen = max(sheets, key=lambda each: each.height * each.width)
    if sum(each.height > 0 for each in sheets) > 1:
        message = f"{source} has several sheets; the largest, '{chosen.name}', was read."
        notes.append(Notice("data_sheet", f"{message} Set data.sheet for another."))
    check_cells(chosen.height, chosen.width, source)
    first_line = chosen.start[0] + 1 if chosen.start else 1
    for line, values in enumerate(chosen.to_python(), first_line):
        yield line, [_spelled(value) for value in values]


def parquet_columns(raw: bytes, source: str) -> dict[str, Array]:
    """The columns of a Parquet file, as cells."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        message = f"Reading {source} needs pyarrow. {install_hint('parquet')}"
        raise InputError(message, ("data", "path")) from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        check_cells(file.metadata.num_rows, file.metadata.num_columns, source)
        table = file.read()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{source} is not readable Parquet: {error}", ("data", "path")) from None
    if table.num_rows == 0:
        raise InputError(f"{source} has no rows.", ("data", "path"))
    return {
        name.strip(): np.array([_spelled(value).strip() for value in column.to_pylist()], TEXT)
        for name, column in zip(table.column_names, table.columns, strict=True)
        if not name.startswith("__index_level_")
    }
