"""Pydantic's complaints, in words for someone who is editing a config."""

import reprlib
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from smcrun.support.errors import InputError, Key, nearest

M = TypeVar("M", bound=BaseModel)

_QUOTES = 'Within braces, text that holds a comma needs quotes, as in prior: "normal(0, 1)".'
_EXAMPLES = {
    "parameters": "each parameter as in x: {bounds: [0, 1]}",
    "data": "it as in data: {path: FILE}",
    "method": "it as in method: {kind: tempered}",
    "problem": "it as in problem: {kind: bimodal}",
}
# What other tools call a key.
_SYNONYMS = {
    "bounds": ("min", "max", "low", "high", "lower", "upper", "range"),
    "path": ("file", "filename", "csv"),
    "file": ("path", "module", "script"),
    "minimize": ("function", "objective", "cost", "loss", "expression", "formula"),
    "response": ("y", "target", "outcome"),
    "model": ("formula", "class"),
    "init": ("start", "x0", "guess", "value"),
    "max_evaluations": ("maxiter", "maxfev", "budget", "iterations"),
}
_OF_METHOD = ("particles", "groups", "max_evaluations", "max_seconds")


def validated(model: type[M], content: Any, key: Key, folder: Path = Path()) -> M:
    try:
        return model.model_validate({} if content is None else content, context={"folder": folder})
    except ValidationError as failure:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        error = min(failure.errors(), key=lambda one: one["type"] != "extra_forbidden")
    place = _within(content, error["loc"], keep_last=error["type"] == "missing")
    given = reprlib.repr(error["input"])
    match error["type"]:
        case "extra_forbidden":
            cause = _unknown_key(str(place[-1]), _keys_at(model, place[:-1]))
            if error["input"] is None and len(key) + len(place) > 2:
                cause = f"{cause} {_QUOTES}" if str(place[-1]).isidentifier() else _QUOTES
        case "missing":
            cause = "this key is required."
        case "model_type" | "dict_type":
            cause = f"needs keys and values, but is {given}."
            if example := _EXAMPLES.get(str([*key, *place, ""][0])):
                cause += f" Write {example}."
        case "list_type" | "tuple_type":
            cause = f"needs a list, but is {given}. Put it in square brackets."
        case "literal_error" if isinstance(error["input"], str):
            choices = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
            cause = f"{given} is not allowed.{nearest(error['input'], choices)}"
        case "value_error":
            cause = error["msg"].removeprefix("Value error, ").rstrip(".") + "."
        case _:
            cause = f"{error['msg'].removeprefix('Input ')}, but is {given}."
    raise InputError(cause, (*key, *place))


def _unknown_key(name: str, known: list[str]) -> str:
    if name in _OF_METHOD and "method" in known:
        return f"there is no such key here. Put it under 'method', as method.{name}."
    meant = next((one for one in known if name in _SYNONYMS.get(one, ())), name)
    return f"there is no such key.{nearest(meant, known)}"


def _within(content: Any, location: Key, keep_last: bool) -> Key:
    """The location without the names of union members, which are no keys of the config."""
    place: Key = ()
    for step in location:
        in_list = isinstance(content, list) and isinstance(step, int) and step < len(content)
        if in_list or (isinstance(content, dict) and step in content):
            content, place = content[step], (*place, step)
    return (*place, location[-1]) if keep_last else place


def _keys_at(model: type[BaseModel], place: Key) -> list[str]:
    for step in place:
        if step in model.model_fields:
            model = _section_in(model.model_fields[str(step)].annotation) or model
    return list(model.model_fields)


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if not get_args(annotation):
        is_section = isinstance(annotation, type) and issubclass(annotation, BaseModel)
        return annotation if is_section else None
    return next(filter(None, map(_section_in, get_args(annotation))), None)
