"""An optimum, and how far to trust it."""

from typing import Any

from smcrun.cli.terminal import figure, say, table


def show(summary: dict[str, Any]) -> None:
    optimum, errors = summary["optimum"], summary.get("standard_errors")
    extreme = "Lowest" if optimum.get("goal") == "minimize" else "Highest"
    error = f" ± {figure(optimum['mc_error'], 2)}" if optimum.get("mc_error") else ""
    say(f"{extreme} {optimum.get('of', 'value')} found: {figure(optimum['value'], 10)}{error}")
    table(
        ["Parameter", "Value", *(["Standard error"] if errors else [])],
        (
            [name, value, *([figure(errors.get(name), 4)] if errors else [])]
            for name, value in optimum["parameters"].items()
        ),
    )
    if optimum.get("active"):
        say(f"Limits that hold it back: {'; '.join(optimum['active'])}.")
    if bound := summary.get("bound"):
        say(bound_sentence(bound, optimum["value"]))
    if optimum.get("searches", 0) > 1:
        say(f"{optimum['found_by']} of {optimum['searches']} independent searches reached it.")
    if others := summary.get("other_optima"):
        values = ", ".join(figure(one["value"]) for one in others[:5])
        more = ", ..." if len(others) > 5 else ""
        say(f"Other optima met: {values}{more} (see optima.csv).")


def bound_sentence(bound: dict[str, Any], best: float) -> str:
    gap = abs(bound["value"] - best)
    room = f"at most {gap:.2g} better" if gap else "no better"
    return (
        f"With {100 * bound['level']:g}% confidence, the top of this peak is {room} than that. "
        "This says nothing of other peaks."
    )
