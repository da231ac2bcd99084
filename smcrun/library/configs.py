"""A config from a call's keywords, with its DataFrame, callables and SciPy distributions."""

import inspect
from collections.abc import Callable, Mapping
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np

from smcrun.config.sections import Sections
from smcrun.config.source import ConfigLike, Source, plain
from smcrun.data.frames import FRAME_NAME, as_frame
from smcrun.data.options import DataOptions
from smcrun.library.distributions import with_distributions
from smcrun.library.seeds import seed_of
from smcrun.support.errors import InputError
from smcrun.support.user_code import keyword_signature

_OF_METHOD = ("max_evaluations", "max_seconds", "particles", "groups", "precision")
_GOALS = ("minimize", "maximize", "log_likelihood", "residuals")
# These say where the table is in one file, and mean nothing for another table.
_OF_ONE_FILE = ("sheet", "member", "header", "columns", "skip", "encoding", "delimiter", "footer")


def source_of(config: ConfigLike | None, keys: Mapping[str, Any], command: str) -> Source:
    """The keywords are laid over the config. One that is None is as good as left out."""
    if not (config is None or isinstance(config, Mapping | str | PathLike)):
        raise InputError(
            "the first argument is a config: the path of a YAML file, or a dict. Pass a function "
            "as minimize=, maximize=, log_likelihood= or residuals=, or use smcrun.minimize."
        )
    given = {name: value for name, value in keys.items() if value is not None}
    if isinstance(config, Mapping) and "data" in config:
        given.setdefault("data", config["data"])
        config = {name: one for name, one in config.items() if name != "data"} | _options(config)
    source = Source.of({} if config is None else config)
    if (data := given.pop("data", None)) is not None:
        with_data(source, data)
    if isinstance(seed := given.get("seed"), np.random.Generator | np.random.RandomState):
        given["seed"] = seed_of(None, seed)
    for name, value in given.items():
        key = _key(name, value)
        value = plain(value)
        if name in ("file", "files") and config is not None:
            value = np.vectorize(lambda one: str(Path(one).resolve()))(value).tolist()
        source.set(key, value, f"{name}=")
    if isinstance(problem := source.content.get("problem"), dict):
        _complete(problem, source, command)
    with_distributions(source.content)
    return source


def _options(config: Mapping[str, Any]) -> dict[str, Any]:
    """How the config's table is to be read, which holds for a table in its place too."""
    data = config["data"]
    return {"data": {**data, "path": ""}} if _is_section(data) else {}


def _is_section(data: Any) -> bool:
    """Whether it is a config's `data`, as against a dict of columns."""
    if not isinstance(data, Mapping):
        return False
    has_columns = any(
        np.ndim(one) == 1 for x, one in data.items() if x not in DataOptions.model_fields
    )
    return not has_columns and not isinstance(data.get("path"), list | np.ndarray)


def _key(name: str, value: Any) -> tuple[str, ...]:
    if name in _OF_METHOD:
        return "method", name
    if name == "method" and isinstance(value, str):
        return "method", "kind"
    if name == "prior" and not isinstance(value, Mapping):
        return ("prior", "log_density") if callable(value) else ("problem", "prior")
    return (name,) if name in Sections.model_fields else ("problem", name)


def with_data(source: Source, data: Any, are_all_rows: bool = False) -> None:
    """Put a path, a table in memory or a whole `data` section in the place of the config's.

    With `are_all_rows` it is another table than the config's, and has no footer to look for.
    """
    if _is_section(data):
        for name, value in data.items():
            if name != "path":
                source.set(("data", str(name)), plain(value), "data=")
        if "path" not in data:
            return
        data = data["path"]
    is_path = isinstance(data, str | PathLike)
    source.frame = None if is_path else as_frame(data)
    source.set(
        ("data", "path"), str(Path(fspath(data)).absolute()) if is_path else FRAME_NAME, "data="
    )
    if are_all_rows and not is_path:
        for name in _OF_ONE_FILE:
            source.content["data"].pop(name, None)
        source.content["data"]["footer"] = 0


def _complete(problem: dict[str, Any], source: Source, command: str) -> None:
    """Tell the kind of problem from its keys, and what a callable `model` stands for."""
    model = problem.get("model")
    if isinstance(model, type):
        problem.setdefault("kind", "state-space")
    elif callable(model) and "response" in problem:
        problem |= {"kind": "python", "residuals": _Misfit(problem.pop("model"), problem, source)}
    elif callable(model) and command == "sample":
        problem |= {"kind": "python", "log_likelihood": problem.pop("model")}
    elif callable(model):
        raise InputError(
            "say what the function is: pass it as minimize=, maximize=, log_likelihood= or "
            "residuals=, or name the column that it predicts as response=."
        )
    goals = [problem[key] for key in _GOALS if key in problem]
    if goals:
        is_code = "file" in problem or any(map(callable, goals))
        problem.setdefault("kind", "python" if is_code else "expression")


class _Misfit:
    """The residuals of a curve whose function takes columns and parameters by name."""

    def __init__(self, curve: Callable[..., Any], problem: dict[str, Any], source: Source) -> None:
        self.curve, self.response = curve, problem["response"]
        self.__name__ = getattr(curve, "__name__", "the model")
        arguments = inspect.signature(curve).parameters
        if not source.content.get("parameters"):
            if source.frame is None:
                raise InputError("list the function's parameters, as in parameters={'a': [0, 1]}.")
            known = {*source.frame.columns, *source.frame.index.names}
            needed = (name for name, one in arguments.items() if one.default is one.empty)
            source.content["parameters"] = {name: {} for name in needed if name not in known}
        names = [name for name in arguments if name in source.content["parameters"]]
        self.columns = [
            x for x, one in arguments.items() if x not in names and one.default is one.empty
        ]
        self.__signature__ = keyword_signature([*names, "data"])

    def __call__(self, data: Any, **parameters: Any) -> Any:
        columns = {name: data[name].to_numpy() for name in self.columns}
        return data[self.response].to_numpy() - self.curve(**columns, **parameters)
