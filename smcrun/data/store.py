"""Tables as plain arrays, for `.npz` files that load without pickle."""

import hashlib
import re
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from smcrun.data.cells import TEXT, distinct, fold
from smcrun.data.options import DataOptions
from smcrun.data.table import Table
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError

# A code such as 007, or one with more digits than a float has.
_LOSSY = re.compile(r"^0[0-9]|^[0-9]{16,}$")
_EMPTY = {"number": np.nan, "date": np.datetime64("NaT"), "text": ""}


def to_arrays(table: Table) -> dict[str, Array]:
    """Every column of the table; pass `table.select(used)` to store only some."""
    arrays = {
        "names": np.array(table.columns, dtype=str),
        "lines": table.lines,
        "source": np.array(table.source),
        "sha256": np.array(table.sha256),
    }
    if cased := [name for name in table.columns if table.keeps_case(name)]:
        arrays["keep_case"] = np.array(cased, dtype=str)
    for index, name in enumerate(table.columns):
        values = table.values(name)
        arrays[f"column{index}"] = (
            np.array(values.tolist(), str) if values.dtype == TEXT else values
        )
    return arrays


def from_arrays(arrays: Mapping[str, Array]) -> Table:
    """The table that `to_arrays` stored."""
    columns = {}
    for index, name in enumerate(arrays["names"].tolist()):
        values = arrays[f"column{index}"]
        columns[name] = values.astype(TEXT) if values.dtype.kind == "U" else values
    options = DataOptions(
        path=Path(str(arrays["source"])),
        text=_text_columns(columns),
        keep_case=tuple(arrays["keep_case"].tolist()) if "keep_case" in arrays else (),
    )
    return Table(columns, arrays["lines"], options, str(arrays["sha256"]), is_read=True)


def like(model: Table, table: Table, optional: Collection[str] = ()) -> Table:
    """The table with the columns of `model`, each read as the kind that it has there.

    An `optional` column that it lacks is empty.
    """
    readers = {"number": table.numeric, "date": table.dates, "text": table.text}
    absent = [name for name in model.columns if table.find(name) is None]
    if lacking := [name for name in absent if name not in optional]:
        names = ", ".join(f"'{name}'" for name in lacking)
        raise InputError(f"{table.source} lacks columns that the run used: {names}.")
    for name in model.columns:
        if model.kind(name) == "text" and name not in absent:
            table.prefer(distinct(model.text(name)), name)
    columns = {
        name: np.full(len(table), _EMPTY[model.kind(name)], model.values(name).dtype)
        if name in absent
        else readers[model.kind(name)](name)
        for name in model.columns
    }
    options = table.options.model_copy(update={"text": _text_columns(columns)})
    return Table(
        columns, table.lines, options, table.sha256, table.notes, table.delimiter, is_read=True
    )


def with_labels(table: Table, names: Collection[str]) -> Table:
    """With these columns as text, whatever they hold."""
    columns = {x: table.text(x) if x in names else table.values(x) for x in table.columns}
    options = table.options.model_copy(update={"text": _text_columns(columns)})
    return Table(columns, table.lines, options, table.sha256, (), table.delimiter, is_read=True)


def as_written(table: Table, name: str) -> Array | list[int | float | None]:
    """A column to pass on: numbers where reading them loses nothing, and otherwise its cells."""
    cells = table.cells(name)
    if table.kind(name) != "number" or any(map(_LOSSY.search, distinct(cells))):
        return cells
    try:
        numbers = table.numeric(name).tolist()
    except InputError:
        return cells
    return [None if x != x else int(x) if x.is_integer() and abs(x) < 1e15 else x for x in numbers]


def append(first: Table, second: Table) -> Table:
    """The rows of two tables with like columns, under the name of the second."""
    columns = {
        name: np.concatenate([first.values(name), second.values(name)]) for name in first.columns
    }
    sha256 = hashlib.sha256((first.sha256 + second.sha256).encode()).hexdigest()
    lines = np.concatenate([first.lines, second.lines])
    return Table(
        columns, lines, second.options, sha256, second.notes, second.delimiter, is_read=True
    )


def _text_columns(columns: dict[str, Array]) -> tuple[str, ...]:
    return tuple(name for name, values in columns.items() if values.dtype == TEXT)


def row_digests(table: Table) -> Array:
    """A 64-bit digest of each row's values, whatever the file's format and order of columns."""
    digests = np.zeros(len(table), dtype=np.uint64)
    for name in sorted(table.columns, key=fold):
        if table.kind(name) == "text":
            cells = table.text(name).tolist()
            key = str if table.keeps_case(name) else fold
            codes = {cell: _digest(key(cell)) for cell in set(cells)}
            bits = np.array([codes[cell] for cell in cells], dtype=np.uint64)
        else:
            values = table.values(name)
            # Adding zero turns -0.0 into 0.0.
            bits = (values + 0.0 if values.dtype.kind == "f" else values).view(np.uint64)
        digests = (digests ^ bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        digests = (digests ^ (digests >> np.uint64(29))) + np.uint64(1)
    return digests


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())
