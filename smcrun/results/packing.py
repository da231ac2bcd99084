"""Nested plain data as named arrays, so that state is stored exactly and without pickle."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from smcrun.engine.cloud import Cloud, Stage
from smcrun.engine.job import Tally
from smcrun.inputs.arrays import Array

_RECORDS = {record.__name__: record for record in (Cloud, Stage, Tally)}


def pack(value: Any) -> dict[str, Array]:
    """`layout` is JSON that describes the nesting and refers to the other arrays."""
    arrays: dict[str, Array] = {}
    names: dict[int, str] = {}

    def described(part: Any) -> Any:
        if isinstance(part, np.ndarray):
            name = names.setdefault(id(part), f"array{len(names)}")
            arrays[name] = part
            return {"array": name}
        if isinstance(part, np.generic):
            return part.item()
        if isinstance(part, dict):
            return {"dict": {name: described(one) for name, one in part.items()}}
        if isinstance(part, list | tuple):
            return {type(part).__name__: [described(one) for one in part]}
        if type(part) in _RECORDS.values():
            content = {one.name: described(getattr(part, one.name)) for one in fields(part)}
            return {type(part).__name__: content}
        return part

    layout = json.dumps(described(value)).encode()
    return {"layout": np.frombuffer(layout, dtype=np.uint8), **arrays}


def unpack(arrays: Mapping[str, Array]) -> Any:
    def built(part: Any) -> Any:
        if not isinstance(part, dict):
            return part
        ((kind, content),) = part.items()
        if kind == "array":
            return arrays[content]
        if kind in ("list", "tuple"):
            return (list if kind == "list" else tuple)(map(built, content))
        parts = {name: built(one) for name, one in content.items()}
        return parts if kind == "dict" else _RECORDS[kind](**parts)

    return built(json.loads(arrays["layout"].tobytes()))
