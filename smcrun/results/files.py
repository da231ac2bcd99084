"""Each kind of file in a run folder, written whole or not at all."""

import csv
import errno
import io
import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from smcrun.support.arrays import Array
from smcrun.support.errors import RunError

# A spreadsheet would run text that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


@contextmanager
def atomically(path: Path, reserve: Path | None = None) -> Iterator[IO[bytes]]:
    """The file that this replaces becomes `reserve`, if that is given."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if reserve and path.exists():
            path.replace(reserve)
        partial.replace(path)
        sync_folder(path.parent)
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def sync_folder(folder: Path) -> None:
    """A new or renamed file outlasts a power cut only once its folder is on the disk too."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        return  # Windows opens no folder, and neither does POSIX one that cannot be listed.
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network and virtual file systems cannot sync a folder.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF):
            raise
    finally:
        os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    with atomically(path) as file:
        file.write(text.encode())


def strict(value: Any) -> Any:
    """Plain JSON types, with null for a number that is not finite."""
    if isinstance(value, Mapping):
        return {name: strict(one) for name, one in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return strict(value.tolist())
    if isinstance(value, list | tuple):
        return [strict(one) for one in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(content: Any) -> str:
    return json.dumps(strict(content), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def write_arrays(path: Path, arrays: Mapping[str, Any], reserve: Path | None = None) -> None:
    if objects := [name for name, one in arrays.items() if np.asarray(one).dtype.hasobject]:
        raise TypeError(f"{path.name}: {objects} would need pickling")
    with atomically(path, reserve) as file:
        np.savez(file, **arrays)


def csv_text(columns: Mapping[str, Array | list[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    rows = zip(*map(_cells, columns.values()), strict=True)
    writer.writerows(rows)
    return text.getvalue()


def _cells(column: Array | list[Any]) -> list[Any]:
    if isinstance(column, np.ndarray):
        if column.dtype.kind == "M":
            return np.datetime_as_string(column, unit="auto").tolist()
        column = column.tolist()
    return [_cell(value) for value in column]


def _cell(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str):
        return f"'{value}" if value.startswith(_FORMULA_STARTS) else value
    return None if value != value else value


def unguarded(cell: Any) -> Any:
    """A cell as it was before `csv_text` shielded it from spreadsheets."""
    return cell.removeprefix("'") if isinstance(cell, str) else cell
