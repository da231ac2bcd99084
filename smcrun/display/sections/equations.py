"""How the differential equations were solved, and what a tighter tolerance showed."""

from typing import Any

from smcrun.display.terminal import figure, say


def show(summary: dict[str, Any]) -> None:
    found = summary["equations"]
    text = f"The equations were solved to a tolerance of {found['tolerance']:.2g}."
    if found["error"] is not None:
        change = figure(found["error"], 1)
        text += f" At {found['checked_at']:.2g}, the log-likelihood changes by {change}."
    if found["failed"]:
        where = "" if found["failed_nearby"] else ", none of them near the answer"
        text += f" They failed at {found['failed']:,} point(s){where}."
    say(text, is_trust=True)
    say("Their solutions, with 95% bands, are in trajectories.csv.")
