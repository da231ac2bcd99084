"""Nested plain data as named arrays, so that state is stored exactly and without pickle."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from smcrun.execution.journal import Entry, Tally
from smcrun.smc.cloud import Cloud, Stage
from smcrun.support.arrays import Array
from smcrun.support.errors import Notice

# These tags, and the names of the records' fields, are in stored runs. They outlast any rename.
_RECORDS = {"Cloud": Cloud, "Stage": Stage, "Tally": Tally, "Entry": Entry, "Notice": Notice}
_TAGS = {record: tag for tag, record in _RECORDS.items()}
_PLAIN = (float, int, str, bool, type(None))


def pack(value: Any) -> dict[str, Array]:
    """`layout` is JSON that describes the nesting and refers to the other arrays."""
    arrays: dict[str, Array] = {}
    seen: dict[int, tuple[str, Array]] = {}

    def described(part: Any) -> Any:
        if type(part) in _PLAIN:
            return part
        if isinstance(part, np.ndarray):
            name, _ = seen.setdefault(id(part), (f"array{len(seen)}", part))
            # Saving would turn a view of columns into rows, whose sums round differently.
            arrays[name] = part if part.flags.forc else part.copy("K")
            return {"array": name}
        if isinstance(part, np.generic):
            # These divide by zero and overflow without the exceptions of Python's own numbers.
            return {"scalar": [part.dtype.str, part.item()]}
        if isinstance(part, dict):
            # A copy, since the thread of a part may be adding to a journal.
            items = list(part.items())
            if all(type(name) is str for name, _ in items):
                return {"dict": {name: described(one) for name, one in items}}
            return {"pairs": [[described(name), described(one)] for name, one in items]}
        if type(part) in (list, tuple):
            return {type(part).__name__: [described(one) for one in part]}
        if type(part) in _TAGS:
            content = {one.name: described(getattr(part, one.name)) for one in fields(part)}
            return {_TAGS[type(part)]: content}
        raise TypeError(f"a {type(part).__name__} is not plain data, and cannot be stored")

    layout = json.dumps(described(value)).encode()
    return {"layout": np.frombuffer(layout, dtype=np.uint8), **arrays}


def unpack(arrays: Mapping[str, Array]) -> Any:
    def built(part: Any) -> Any:
        if not isinstance(part, dict):
            return part
        ((kind, content),) = part.items()
        if kind == "array":
            return arrays[content]
        if kind == "scalar":
            return np.dtype(content[0]).type(content[1])
        if kind == "pairs":
            return {built(name): built(one) for name, one in content}
        if kind in ("list", "tuple"):
            return (list if kind == "list" else tuple)(map(built, content))
        parts = {name: built(one) for name, one in content.items()}
        return parts if kind == "dict" else _RECORDS[kind](**parts)

    return built(json.loads(arrays["layout"].tobytes()))
