from typing import Annotated

import typer

from smcrun.cli.flags import Run, RunFlags, with_run_flags
from smcrun.support.errors import InputError


@with_run_flags
def refine(
    run: Run,
    clone: Annotated[
        int,
        typer.Option(min=0, metavar="ROUNDS", help="More cloning rounds, each at 4× the power."),
    ] = 0,
    duplicate: Annotated[
        int | None, typer.Option(min=2, metavar="K", help="Duplicate the cloud K-fold.")
    ] = None,
    *,
    flags: RunFlags,
) -> None:
    """Sharpen a stored optimum, as a new run.

    \b
    Example:
      smcrun refine results/run1 --clone 3
    """
    from smcrun.api import refining
    from smcrun.api.continuing import child_source
    from smcrun.cli.launching import launch, overridden
    from smcrun.results.stored import StoredRun

    if not (clone or duplicate):
        raise InputError("say how to refine: --clone ROUNDS, --duplicate K, or both.")
    if flags.data or any(not one.startswith("method.") for one in flags.assignments or []):
        raise InputError("a stored cloud fits only its own problem, so only method.* can be set.")
    parent = StoredRun(run)
    source = overridden(child_source(parent), flags)
    launch(lambda context: refining.refine(parent, source, clone, duplicate, context), flags)
