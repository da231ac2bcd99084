from typing import Annotated

import typer

from smcrun.cli.flags import Json, Run
from smcrun.support.errors import InputError


def evt(
    run: Run,
    blocks: Annotated[int, typer.Option(min=5, help="Blocks for the Weibull fit.")] = 20,
    level: Annotated[float, typer.Option(help="The confidence level of the bound.")] = 0.95,
    as_json: Json = False,
) -> None:
    """Check a stored optimum by extreme-value theory.

    \b
    Example:
      smcrun evt results/run1 --level 0.99
    """
    from smcrun.api.reading import extreme_values
    from smcrun.display.terminal import figure, say, table
    from smcrun.results.files import json_text
    from smcrun.results.stored import StoredRun

    if not 0 < level < 1:
        raise InputError(f"--level must lie between 0 and 1, as in 0.95, but is {level:g}.")
    check = extreme_values(StoredRun(run), blocks, level)
    if as_json:
        print(json_text(check), end="")
        return
    if not check["applies"]:
        say(f"No extreme-value check applies. {check['reason']}")
        return
    fit, bound = check["weibull"], check["bound"]
    rows = [
        ("Best value found", figure(check["best"], 12)),
        (f"Bound on this peak, with {100 * level:g}% confidence", figure(bound["value"], 12)),
        ("Most that may remain", figure(abs(bound["value"] - check["best"]), 2)),
    ]
    if "reason" not in fit:
        rows += [
            (f"Weibull fit to {blocks} blocks: optimum", figure(fit["predicted_optimum"], 12)),
            ("Its chance that a block beats the best", f"{fit['exceedance_probability']:.2%}"),
        ]
    table(["Extreme-value check", ""], rows)
    say(bound["scope"])
    say(
        fit.get(
            "reason", "Rely on the bound: above a few dimensions the Weibull fit is optimistic."
        )
    )
