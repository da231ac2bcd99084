from typing import Annotated

import typer

from smcrun.cli.flags import Run, RunFlags, with_run_flags
from smcrun.support.errors import InputError


@with_run_flags
def update(
    run: Run,
    allow_repeats: Annotated[
        bool, typer.Option("--allow-repeats", help="Add rows even if they repeat earlier ones.")
    ] = False,
    *,
    flags: RunFlags,
) -> None:
    """Take in new rows without starting over, as a new run.

    \b
    Example:
      smcrun update results/run1 --data april.csv
    """
    from smcrun.api import updating
    from smcrun.api.continuing import child_source
    from smcrun.cli.launching import launch, overridden
    from smcrun.results.stored import StoredRun

    if not flags.data:
        raise InputError("name the file of new rows with --data FILE.")
    if any(not one.startswith(("method.", "data.")) for one in flags.assignments or []):
        raise InputError(
            "a stored cloud fits only its own model: only method.* and data.* can be set."
        )
    parent = StoredRun(run)
    source = child_source(parent)
    if any(one.startswith("method.kind=") for one in flags.assignments or []):
        del source.content["method"]  # Another method has other keys.
    source = overridden(source, flags)
    launch(lambda context: updating.update(parent, source, allow_repeats, context), flags)
