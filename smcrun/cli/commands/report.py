from pathlib import Path
from typing import Annotated

import typer

from smcrun.cli.flags import Run


def report(
    run: Run,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write. Default: the run's folder.")
    ] = None,
) -> None:
    """Show a run as one HTML page, with figures for a paper.

    Writes report.html, which needs no network, and each figure as PNG and SVG in figures/.

    \b
    Example:
      smcrun report results/run1
    """
    from smcrun.cli.reporting import report_on

    print(report_on(run, out))
