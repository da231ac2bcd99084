"""The filter and the hidden states of a state-space model."""

from typing import Any

from smcrun.display.terminal import say
from smcrun.support.errors import first_few


def show(summary: dict[str, Any]) -> None:
    states, filter_ = summary["states"], summary["filter"]
    for key in ("assumed", "chosen"):
        if key in states:
            say(states[key])
    is_exact = states.get("filter") == "kalman"
    if not is_exact and (cloning := summary.get("cloning")):
        say(
            f"Cloning ended with {cloning['clones']} independent filters of "
            f"{cloning['state_particles']:,} particles for each parameter value."
        )
    if not is_exact and "noise" in filter_:
        say(
            f"With {filter_['state_particles']:,} state particles the log-likelihood's noise has "
            f"an sd of {filter_['noise']:.2g}."
        )
    ahead = f", and a forecast {states['forecast']} step(s) ahead" if states["forecast"] else ""
    if states["names"]:
        say(f"states.csv has the filtered and smoothed {first_few(states['names'])}{ahead}.")
