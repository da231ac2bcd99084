"""An optimum, and how far to trust it."""

from typing import Any

from smcrun.display.sections.wald import chance
from smcrun.display.terminal import figure, say, table
from smcrun.support.errors import first_few

_ENDS = ["95% from", "to"]


def show(summary: dict[str, Any]) -> None:
    optimum, errors = summary["optimum"], summary.get("standard_errors")
    extreme = "Lowest" if optimum.get("goal") == "minimize" else "Highest"
    error = f" ± {figure(optimum['mc_error'], 2)}" if optimum.get("mc_error") else ""
    say(f"{extreme} {optimum.get('of', 'value')} found: {figure(optimum['value'], 10)}{error}")
    headings = ["Parameter", "Value"]
    rows = [[name, value] for name, value in optimum["parameters"].items()]
    if errors is not None:
        headings += ["Standard error", "t" if "residual_df" in summary else "z", "p"]
        rows = [[*row, *_inference(summary, row[0])] for row in rows]
    if "profiles" in summary:
        headings += _ENDS
        rows = [[*row, *_profile_ends(summary, row[0])] for row in rows]
    table(headings, rows)
    if optimum.get("active"):
        say(f"Limits that hold it back: {'; '.join(optimum['active'])}.")
    if bound := summary.get("bound"):
        say(_bound_sentence(bound, optimum["value"]), is_trust=True)
    if optimum.get("searches", 0) > 1 and "found_by" not in optimum:
        chosen = f"It is the best of {optimum['searches']} independent searches, measured afresh."
        say(chosen, is_trust=True)
    elif optimum.get("searches", 0) > 1:
        reached = f"{optimum['found_by']} of {optimum['searches']} independent searches reached it."
        say(reached, is_trust=True)
    if others := summary.get("other_optima"):
        values = first_few((figure(one["value"]) for one in others), 5)
        say(f"Other optima met: {values} (see optima.csv).")


def show_derived(summary: dict[str, Any]) -> None:
    derived, profiled = summary["derived"], summary.get("profiles", {}).get("ends", {})
    headings, rows = ["Derived", "Value"], [[name, one["value"]] for name, one in derived.items()]
    if any("standard_error" in one for one in derived.values()):
        headings += ["Standard error", *_ENDS]
        for row, (name, one) in zip(rows, derived.items(), strict=True):
            ends = [figure(one.get(key), 5) for key in ("low", "high")]
            row.append(figure(one["standard_error"], 4))
            row += _profile_ends(summary, name) if name in profiled else ends
    table(headings, rows)


def show_odds_ratios(summary: dict[str, Any]) -> None:
    centre = "Median odds ratio" if "posterior" in summary else "Odds ratio"
    table(
        ["Predictor", centre, *_ENDS],
        (
            [name, *(figure(x, 4) for x in one.values())]
            for name, one in summary["odds_ratios"].items()
        ),
    )


def _profile_ends(summary: dict[str, Any], name: str) -> list[str]:
    if name not in summary["profiles"]["ends"]:
        return ["", ""]
    shown = []
    for value, end in zip(
        summary["intervals"][name], summary["profiles"]["ends"][name], strict=True
    ):
        if value is None:
            shown.append("not found" if end == "unknown" else "no end")
        else:
            shown.append(figure(value, 5) + " (limit)" * (end != "falls"))
    return shown


def _inference(summary: dict[str, Any], name: str) -> list[str]:
    if name not in summary["standard_errors"]:
        return [summary.get("flags", {}).get(name, "").replace("_", " "), "", ""]
    test = summary.get("z_tests", {}).get(name)
    tested = [f"{test['z']:.2f}", chance(test["p_value"])] if test else ["", ""]
    return [figure(summary["standard_errors"][name], 4), *tested]


def _bound_sentence(bound: dict[str, Any], best: float) -> str:
    gap = abs(bound["value"] - best)
    room = f"at most {gap:.2g} better" if gap else "no better"
    return (
        f"With {100 * bound['level']:g}% confidence, the top of this peak is {room} than that. "
        "This says nothing of other peaks."
    )
