from pathlib import Path
from typing import Annotated, Literal

import typer

from smcrun.cli.flags import RunFlags, with_run_flags
from smcrun.support.errors import InputError


@with_run_flags
def replicate(
    config: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG]", help="A YAML config.")
    ] = None,
    runs: Annotated[int, typer.Option(min=2, max=1_000_000, help="How many runs.")] = 100,
    command: Annotated[
        Literal["optimize", "sample"] | None,
        typer.Option(help="What to repeat. Default: sample if the config has priors."),
    ] = None,
    *,
    flags: RunFlags,
) -> None:
    """Repeat a run with other seeds, and show how its answer scatters.

    With no config, reproduce Table 2 of Duan, Li and Xu (2022).

    \b
    Example:
      smcrun replicate configs/bimodal.yaml --runs 50
    """
    from smcrun.api import table_two
    from smcrun.api.running import execute
    from smcrun.api.tasks import Task
    from smcrun.cli.launching import launch, overridden
    from smcrun.config.source import Source
    from smcrun.config.spec import Spec

    spec = Spec.of(overridden(Source.of(config or table_two.CONFIG), flags), command)
    if not config and (spec.kind, spec.method_entry.kind, spec.command) != (
        "bimodal",
        "cloning",
        "optimize",
    ):
        raise InputError(
            "Table 2 is for cloning on bimodal. Give a config to repeat anything else."
        )
    task = Task(spec, "replicate", {"runs": runs, "table_2": not config})
    launch(lambda context: execute(task, context), flags)
