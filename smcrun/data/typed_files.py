"""Files that name and type their own columns: Parquet, Feather, Stata, SAS and JSON."""

import io
import json
import re
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from smcrun.data.limits import check_cells
from smcrun.support.errors import InputError, Notice
from smcrun.support.extras import install_hint

if TYPE_CHECKING:
    import pandas as pd

_KEY = ("data", "path")
_CHUNK_ROWS = 20_000
_SAS_MARK = b"\0" * 12 + b"\xc2\xea\x81\x60"
_JSON_START = re.compile(r'\s*(\[\s*[\[{]|\{\s*")')
_UNREAD = {
    b"$FL2": "an SPSS file",
    b"$FL3": "an SPSS file",
    b"\x89HDF": "an HDF5 file",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard",
    b"7z\xbc\xaf": "packed with 7-Zip",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"RDX": "an R workspace",
    b"X\n\0\0\0": "an R object",
}


def binary_frame(raw: bytes, source: str, notes: list[Notice]) -> "pd.DataFrame | None":
    """None if the bytes are in none of these formats."""
    reader: Callable[[bytes, str, list[Notice]], pd.DataFrame]
    if (raw.startswith(b"PAR1") and raw.endswith(b"PAR1")) or raw.startswith(b"ARROW1\0"):
        name, reader = "Parquet" if raw.startswith(b"P") else "Feather", _arrow
    elif re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0", raw):
        name, reader = "Stata", _stata
    elif raw.startswith((_SAS_MARK, b"HEADER RECORD*******LIB")):
        name, reader = "SAS", _sas
    else:
        for mark, what in _UNREAD.items():
            if raw.startswith(mark) and b"\0" in raw[:4000]:
                message = f"{source} is {what}, which cannot be read. Save the table as CSV."
                raise InputError(message, _KEY)
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            return reader(raw, source, notes)
    except InputError:
        raise
    except Exception as error:  # A damaged file raises whatever its parser happens to meet.
        raise InputError(f"{source} is not readable {name}: {error}", _KEY) from None


def _arrow(raw: bytes, source: str, notes: list[Notice]) -> "pd.DataFrame":
    try:
        import pyarrow.dataset
    except ImportError:
        message = f"Reading {source} needs pyarrow. {install_hint('parquet')}"
        raise InputError(message, _KEY) from None
    formats = pyarrow.dataset
    kind = formats.ParquetFileFormat() if raw.startswith(b"P") else formats.IpcFileFormat()
    file = kind.make_fragment(pyarrow.py_buffer(raw))
    check_cells(file.count_rows(), len(file.physical_schema), source)
    table = file.to_table().replace_schema_metadata(file.physical_schema.metadata)
    return table.to_pandas(integer_object_nulls=True)


def _stata(raw: bytes, source: str, notes: list[Notice]) -> "pd.DataFrame":
    import pandas as pd

    # A Stata file is not compressed, so the limit on bytes bounds what it can hold.
    try:
        return pd.read_stata(io.BytesIO(raw))
    except ValueError:
        frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    message = f"{source}: two values share a label, so all columns were read as their codes."
    notes.append(Notice("data_codes", message))
    return frame


def _sas(raw: bytes, source: str, notes: list[Notice]) -> "pd.DataFrame":
    import pandas as pd

    form, encoding = ("sas7bdat", "infer") if raw.startswith(_SAS_MARK) else ("xport", "latin-1")
    file = io.BytesIO(raw)
    with pd.read_sas(file, format=form, encoding=encoding, chunksize=_CHUNK_ROWS) as chunks:
        frame = _joined(chunks, source)
    # pandas reads the zero of a transport file as the smallest number of its IBM format.
    return frame.replace(16.0**-65, 0.0) if form == "xport" else frame


def _joined(chunks: Iterable["pd.DataFrame"], source: str) -> "pd.DataFrame":
    import pandas as pd

    kept = []
    for chunk in chunks:
        kept.append(chunk)
        check_cells(sum(map(len, kept)), chunk.shape[1], source)
    return pd.concat(kept, ignore_index=True) if kept else pd.DataFrame()


def json_frame(lines: list[str], source: str) -> "pd.DataFrame | None":
    """None if the text is no JSON. Python's parser is used, since that of pandas guesses at
    dates and rounds numbers."""
    if not _JSON_START.match("".join(line[:200] for line in lines[:20])):
        return None
    import pandas as pd

    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
    is_by_line = len(filled) > 1 and all(re.fullmatch(r"\s*\{.*\}\s*", x) for _, x in filled[:2])
    parsed = []
    for number, text in filled if is_by_line else [(1, "\n".join(lines))]:
        try:
            parsed.append(json.loads(text))
        except (ValueError, RecursionError) as error:
            place = f"{source}, line {number + getattr(error, 'lineno', 1) - 1}"
            raise InputError(
                f"{place} is not valid JSON: {getattr(error, 'msg', error)}.", _KEY
            ) from None
    rows = _records(parsed if is_by_line else parsed[0])
    if not rows:
        raise InputError(f"{source} holds JSON, but neither a list of records nor columns.", _KEY)
    try:
        flat = [_flattened(row) for row in rows]
    except RecursionError:
        raise InputError(f"{source} is nested too deeply to be a table.", _KEY) from None
    check_cells(len(flat), len({name for row in flat for name in row}), source)
    return pd.DataFrame(flat, dtype=object)


def _records(content: Any) -> list[dict[str, Any]] | None:
    """From records, a header and rows, columns, or an object that holds one list of records."""
    if isinstance(content, list):
        if _are(dict, content):
            return content
        return _zipped(content[0], content[1:]) if _are(list, content) else None
    if _are(list, [content.get("columns"), content.get("data")]) and _are(list, content["data"]):
        return _zipped(content["columns"], content["data"])
    values = list(content.values())
    if inner := [one for one in values if isinstance(one, list) and _are(dict, one)]:
        return None if inner[1:] else inner[0]
    if _are(list, values) and len(set(map(len, values))) == 1:
        return _zipped(list(content), list(map(list, zip(*values, strict=True))))
    if not _are(dict, values):
        return None
    # Of objects within objects, the keys that count the rows are the ones that are numbers.
    if all(map(str.isdecimal, content)):
        return values
    keys = dict.fromkeys(key for one in values for key in one)
    return [{name: one.get(key) for name, one in content.items()} for key in keys]


def _are(kind: type, values: list[Any]) -> bool:
    return bool(values) and all(isinstance(one, kind) for one in values)


def _zipped(names: list[Any], rows: list[list[Any]]) -> list[dict[str, Any]] | None:
    if not _are(str, names) or len(set(names)) < len(names) or {*map(len, rows)} != {len(names)}:
        return None
    return [dict(zip(names, row, strict=True)) for row in rows]


def _flattened(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in record.items():
        is_nested = isinstance(value, dict)
        flat |= _flattened(value, f"{prefix}{name}.") if is_nested else {prefix + name: value}
    return flat
