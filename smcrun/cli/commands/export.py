import sys
from pathlib import Path
from typing import Annotated

import typer

from smcrun.cli.flags import Run


def export(
    run: Run,
    to: Annotated[Path, typer.Option(metavar="FILE", help="A new .csv file, or .nc for ArviZ.")],
    weighted: Annotated[
        bool, typer.Option("--weighted", help="Keep the particles' own weights (.csv only).")
    ] = False,
) -> None:
    """Write a run's draws, equally weighted, as CSV or netCDF.

    \b
    Example:
      smcrun export results/run1 --to draws.nc
    """
    from smcrun.api import exporting
    from smcrun.display.terminal import printable
    from smcrun.results.stored import StoredRun

    for note in exporting.export(StoredRun(run), to, weighted):
        print(printable(note), file=sys.stderr)
