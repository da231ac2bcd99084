import sys
from pathlib import Path
from typing import Annotated

import typer

from smcrun.cli.flags import Assignments, Json, Run, RunFlags
from smcrun.support.errors import InputError


def predict(
    run: Run,
    data: Annotated[Path, typer.Option("--data", metavar="FILE", help="The new rows.")],
    to: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the CSV here, not to the screen.")
    ] = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Predict new rows, with intervals for the mean and for a new value.

    \b
    Example:
      smcrun predict results/run1 --data applicants.csv --to predictions.csv
    """
    from smcrun.api import predicting
    from smcrun.cli.launching import overridden
    from smcrun.display.terminal import printable
    from smcrun.results.files import csv_text, json_text, write_text
    from smcrun.results.stored import StoredRun

    if any(not one.startswith("data.") for one in assignments or []):
        raise InputError("only data.* can be set, to say how the new file is written.")
    if to and to.exists():
        raise InputError(f"{to} is in the way, and smcrun overwrites nothing. Choose another name.")
    stored = StoredRun(run)
    found = predicting.predict(
        stored, overridden(stored.source(), RunFlags(assignments, data=data))
    )
    predictions, warnings = found.tables["predictions"], [vars(one) for one in found.notices]
    if to:
        write_text(to, csv_text(predictions))
        print(f"Wrote {printable(str(to))}.", file=sys.stderr)
    if as_json:
        print(json_text({"predictions": predictions, "warnings": warnings}), end="")
        return
    if not to:
        print(csv_text(predictions), end="")
    for warning in warnings:
        print(f"Warning: {printable(warning['message'])}", file=sys.stderr)
