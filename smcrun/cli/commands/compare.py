from pathlib import Path
from typing import Annotated

import typer

from smcrun.cli.flags import Json


def compare(
    a: Annotated[Path, typer.Argument(metavar="A", help="A run folder.")],
    b: Annotated[Path, typer.Argument(metavar="B", help="Another, on the same data.")],
    df: Annotated[
        int | None,
        typer.Option(min=1, help="State that the models are nested, by this many restrictions."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Compare two models by evidence, predictive accuracy or likelihood.

    \b
    Example:
      smcrun compare results/run1 results/run2
    """
    from smcrun.api import comparing
    from smcrun.display.answer import show_warnings
    from smcrun.display.sections import comparison
    from smcrun.results.files import json_text
    from smcrun.results.stored import StoredRun

    found = comparing.compare(StoredRun(a), StoredRun(b), df)
    if as_json:
        print(json_text(found), end="")
        return
    comparison.show(found)
    show_warnings(found["warnings"])
