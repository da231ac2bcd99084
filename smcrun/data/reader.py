"""Reads the file that a config's `data` section names."""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from smcrun.data import limits
from smcrun.data.archives import unpacked
from smcrun.data.decoding import decode_lines
from smcrun.data.delimited import WHITESPACE, detect_delimiter, split_rows
from smcrun.data.footer import footer_rows
from smcrun.data.frames import frame_columns
from smcrun.data.layout import TableLayout
from smcrun.data.mentions import Mentions
from smcrun.data.options import DataOptions
from smcrun.data.table import Table
from smcrun.data.typed_files import binary_frame, json_frame
from smcrun.data.workbooks import WORKBOOK_MARKS, workbook_rows
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError, Notice, nearest

if TYPE_CHECKING:
    import pandas as pd

_KEY = ("data", "path")


def read_table(options: DataOptions, mentions: Mentions | None = None) -> Table:
    """The table in `options.path`. Its format is told from its contents, not from its name."""
    mentions = mentions or Mentions()
    table = _of_file(options, mentions) if options.frame is None else _in_memory(options, mentions)
    for name in options.keep_case:
        table.resolve(name, ("data", "keep_case"))
    return table


def _in_memory(options: DataOptions, mentions: Mentions) -> Table:
    notes: list[Notice] = []
    columns, lines = _of_frame(options.frame, options, mentions, notes)
    digest = hashlib.sha256()
    for name, cells in columns.items():
        digest.update("\0".join([name, *cells.tolist(), ""]).encode(errors="replace"))
    # A table travels to workers, which have no use for the frame too.
    return Table(columns, lines, options.holding(None), digest.hexdigest(), notes)


def _of_file(options: DataOptions, mentions: Mentions) -> Table:
    source, raw = options.path.name, _read_bytes(options.path)
    sha256 = hashlib.sha256(raw).hexdigest()
    raw = unpacked(raw, options.member, source)
    notes: list[Notice] = []
    delimiter, text = None, []
    if (frame := binary_frame(raw, source, notes)) is None and not raw.startswith(WORKBOOK_MARKS):
        text = decode_lines(raw, options.encoding, mentions, source, notes)
        frame = json_frame(text, source)
    if frame is not None:
        columns, lines = _of_frame(frame, options, mentions, notes)
    elif text:
        delimiter = "\t" if options.delimiter == "tab" else options.delimiter
        delimiter = delimiter or detect_delimiter(text)
        layout = TableLayout(options, mentions, notes, by_whitespace=delimiter == WHITESPACE)
        columns, lines = layout.arrange(split_rows(text, delimiter, source))
    else:
        rows = workbook_rows(raw, options.sheet, mentions, source, notes)
        columns, lines = TableLayout(options, mentions, notes).arrange(rows)
    return Table(columns, lines, options, sha256, notes, delimiter)


def _of_frame(
    frame: "pd.DataFrame", options: DataOptions, mentions: Mentions, notes: list[Notice]
) -> tuple[dict[str, Array], Array]:
    source = options.path.name
    columns, lines = frame_columns(frame, mentions, source), np.arange(len(frame)) + 1
    if footer := footer_rows(list(columns.values()), lines, options, source, notes):
        kept = np.delete(lines - 1, footer)
        return {name: cells[kept] for name, cells in columns.items()}, lines[kept]
    return columns, lines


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
