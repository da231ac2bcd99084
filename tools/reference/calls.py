"""The public Python names, from their signatures and docstrings."""

import inspect
import textwrap
from collections.abc import Callable
from functools import cached_property
from typing import Any

import smcrun

_WIDTH = 88


def functions() -> str:
    public = {name: getattr(smcrun, name) for name in smcrun.__all__}
    return "\n".join(
        _entry(f"smcrun.{name}", one) for name, one in public.items() if inspect.isfunction(one)
    )


def result() -> str:
    return "\n".join(
        f"### result.{name}\n\n{inspect.getdoc(one)}\n"
        if isinstance(one, cached_property)
        else _entry(f"result.{name}", one)
        for name, one in vars(smcrun.Result).items()
        if not name.startswith("_")
    )


def _entry(name: str, function: Callable[..., Any]) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in parameters if one.name != "self"]
    call = textwrap.fill(f"{name}{inspect.Signature(bare)}", _WIDTH, subsequent_indent="    ")
    signature = f"<!-- not run: a signature -->\n```python\n{call}\n```"
    return f"### {name}\n\n{signature}\n\n{inspect.getdoc(function)}\n"
