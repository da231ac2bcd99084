from typing import Annotated

import typer

from smcrun.cli.flags import Cluster, Json, Quiet, Report, Run, RunFlags, Workers


def resume(
    run: Run,
    assignments: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Raise a limit, or change what is done about failing calls; repeatable.",
        ),
    ] = None,
    workers: Workers = None,
    cluster: Cluster = None,
    quiet: Quiet = False,
    as_json: Json = False,
    report: Report = False,
) -> None:
    """Go on with a run that was interrupted, killed, or stopped at a limit.

    \b
    Examples:
      smcrun resume results/run1
      smcrun resume results/run1 --set method.max_evaluations=1e6
    """
    from smcrun.api import resuming
    from smcrun.cli.launching import launch

    flags = RunFlags(workers=workers, cluster=cluster, quiet=quiet, as_json=as_json, report=report)
    launch(lambda context: resuming.resume(run, assignments or [], context), flags)
