"""A posterior and its evidence, to the digits that their Monte Carlo errors support."""

import math
from typing import Any

from smcrun.cli.terminal import figure, say, table

_SHOWN = ("2.5%", "50%", "97.5%")


def show(summary: dict[str, Any]) -> None:
    posterior = summary["posterior"]
    say(f"Posterior, with Monte Carlo errors from {summary['mc_df'] + 1} independent groups:")
    if rows := [_row(name, one) for name, one in posterior.items() if "mean" in one]:
        table(["Parameter", "Mean", "MC error", "SD", *_SHOWN], rows)
    shares = [
        [name, level, f"{one['probability']:.4f}", f"{one['mc_error']:.4f}"]
        for name, entry in posterior.items()
        for level, one in entry.get("probabilities", {}).items()
    ]
    if shares:
        table(["Parameter", "Value", "Probability", "MC error"], shares, text_columns=2)
    if modes := summary.get("modes"):
        weights = ", ".join(with_error(one["probability"], one["mc_error"]) for one in modes)
        say(f"It has {len(modes)} separate modes, with probabilities {weights} (see modes.csv).")
    if evidence := summary.get("log_evidence"):
        say(f"Log evidence: {with_error(evidence['value'], evidence['mc_error'])}")


def with_error(value: float, error: float) -> str:
    return f"{rounded(value, error)} ± {rounded(error, error)}"


def rounded(value: float, error: float) -> str:
    """To the second digit of the error, however large the value."""
    if not error or not value:
        return figure(value)
    places = 1 - math.floor(math.log10(error))
    digits = min(max(places + math.floor(math.log10(abs(value))) + 1, 1), 16)
    if 0 <= places <= 8 and digits < 16:
        return f"{value:.{places}f}"
    return f"{value:.0f}" if -4 < places < 0 and digits < 16 else f"{value:.{digits - 1}e}"


def _row(name: str, entry: dict[str, Any]) -> list[str]:
    error = entry["mc_error"]
    return [
        name,
        rounded(entry["mean"], error),
        rounded(error, error),
        rounded(entry["sd"], error),
        *(
            figure(value) if "probabilities" in entry else rounded(value, 10 * error)
            for value in (entry["quantiles"][percent]["value"] for percent in _SHOWN)
        ),
    ]
