"""Reads the file that a config's `data` section names."""

import gzip
import hashlib
import io
import zlib
from pathlib import Path

import numpy as np

from smcrun.data import binary, limits
from smcrun.data.decoding import decode_lines
from smcrun.data.delimited import WHITESPACE, detect_delimiter, split_rows
from smcrun.data.footer import footer_rows
from smcrun.data.layout import TableLayout
from smcrun.data.options import DataOptions
from smcrun.data.table import Table
from smcrun.support.errors import InputError, Notice, nearest

_KEY = ("data", "path")


def read_table(options: DataOptions) -> Table:
    """The table in `options.path`. Its format is told from its contents, not from its name."""
    source = options.path.name
    raw = _read_bytes(options.path)
    sha256 = hashlib.sha256(raw).hexdigest()
    if raw.startswith(b"\x1f\x8b"):
        raw = _gunzip(raw, source)
    notes: list[Notice] = []
    delimiter = None
    if raw.startswith(binary.PARQUET_MARK) and raw.endswith(binary.PARQUET_MARK):
        columns = binary.parquet_columns(raw, source)
        lines = np.arange(len(next(iter(columns.values())))) + 1
        if footer := footer_rows(list(columns.values()), lines, options, source, notes):
            kept = np.delete(lines - 1, footer)
            columns, lines = {name: cells[kept] for name, cells in columns.items()}, lines[kept]
    elif raw.startswith(binary.WORKBOOK_MARKS):
        rows = binary.workbook_rows(raw, options.sheet, source, notes)
        columns, lines = TableLayout(options, source, notes).arrange(rows)
    else:
        text = decode_lines(raw, options.encoding, source, notes)
        delimiter = "\t" if options.delimiter == "tab" else options.delimiter
        delimiter = delimiter or detect_delimiter(text)
        layout = TableLayout(options, source, notes, by_whitespace=delimiter == WHITESPACE)
        columns, lines = layout.arrange(split_rows(text, delimiter, source))
    table = Table(columns, lines, options, sha256, notes, delimiter)
    for name in options.keep_case:
        table.resolve(name, ("data", "keep_case"))
    return table


def _read_bytes(path: Path) -> bytes:
    try:
        limits.check_bytes(path.stat().st_size, path.name)
        with path.open("rb") as file:
            # A pipe or a device states no size, so the read has its own end.
            raw = file.read(None if path.is_file() else limits.MAX_BYTES + 1)
    except FileNotFoundError:
        beside = [each.name for each in path.parent.glob("*")]
        raise InputError(f"There is no file {path}.{nearest(path.name, beside)}", _KEY) from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.", _KEY) from None
    limits.check_bytes(len(raw), path.name)
    return raw


def _gunzip(raw: bytes, source: str) -> bytes:
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(limits.MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source} is a damaged gzip file: {error}", _KEY) from None
    limits.check_bytes(len(unpacked), source)
    return unpacked
