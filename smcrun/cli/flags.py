"""The arguments and flags that commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

import typer

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML config.")]
Run = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder, such as results/run1.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a config key; repeatable."),
]
Data = Annotated[
    Path | None, typer.Option("--data", metavar="FILE", help="Use this table as the data.")
]
Workers = Annotated[
    int | None,
    typer.Option(
        min=1, max=1024, metavar="N", help="Processes to use. Default: the cores, if that pays."
    ),
]
Cluster = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Use the workers of this Dask scheduler."),
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]
Report = Annotated[bool, typer.Option("--report", help="Also write report.html and its figures.")]


@dataclass(frozen=True)
class RunFlags:
    """The flags of every command that runs something."""

    assignments: Assignments = None
    seed: Annotated[int | None, typer.Option(min=0, help="Fix every random number.")] = None
    data: Data = None
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The run's folder. Default: the next free results/runN."),
    ] = None
    workers: Workers = None
    cluster: Cluster = None
    quiet: Quiet = False
    as_json: Json = False
    report: Report = False


def with_run_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Offer each field of `RunFlags` as a flag, and pass them to the command as `flags`."""
    own = [one for one in inspect.signature(command).parameters.values() if one.name != "flags"]
    shared = [
        inspect.Parameter(
            one.name, inspect.Parameter.KEYWORD_ONLY, default=one.default, annotation=one.type
        )
        for one in fields(RunFlags)
    ]

    @functools.wraps(command)
    def call(**given: Any) -> None:
        command(flags=RunFlags(**{one.name: given.pop(one.name) for one in shared}), **given)

    call.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    call.__annotations__ = {one.name: one.annotation for one in (*own, *shared)}
    return call
