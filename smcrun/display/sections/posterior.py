"""A posterior and its evidence, to the digits that their Monte Carlo errors support."""

import math
from statistics import median
from typing import Any

from smcrun.data import cells
from smcrun.display.terminal import figure, say, table
from smcrun.results.vectors import listed_and_summarised, split

_SHOWN = ("2.5%", "50%", "97.5%")
_MOST_ROWS = 100


def show(summary: dict[str, Any]) -> None:
    posterior = summary["posterior"]
    say(f"Posterior, with Monte Carlo errors from {summary['mc_df'] + 1} independent groups:")
    listed, summarised = listed_and_summarised(posterior)
    shown = {name: posterior[name] for name in listed[:_MOST_ROWS]}
    if rows := [_row(name, one) for name, one in shown.items() if "mean" in one]:
        table(["Parameter", "Mean", "MC error", "SD", *_SHOWN], rows)
    shares = [
        [name, level, f"{one['probability']:.4f}", f"{one['mc_error']:.4f}"]
        for name, entry in shown.items()
        for level, one in entry.get("probabilities", {}).items()
    ]
    if shares:
        table(["Parameter", "Value", "Probability", "MC error"], shares, text_columns=2)
    numeric = {name: x for name, x in summarised.items() if "mean" in posterior[x[0]]}
    if rows := [_vector_row(name, labels, posterior) for name, labels in numeric.items()]:
        means = ["Lowest mean", "Median", "Highest mean"]
        table(["Vector", "Elements", *means, "Median SD", "Largest MC error"], rows)
    if len(shown) < len(posterior):
        keys = {"mean": "estimates.csv", "probabilities": "probabilities.csv"}
        files = [file for key, file in keys.items() if any(key in x for x in posterior.values())]
        say(f"All {len(posterior):,} are listed one by one in {' and '.join(files)}.")
    if modes := summary.get("modes"):
        weights = ", ".join(with_error(one["probability"], one["mc_error"]) for one in modes)
        say(f"It has {len(modes)} separate modes, with probabilities {weights} (see modes.csv).")
    if evidence := summary.get("log_evidence"):
        say(f"Log evidence: {with_error(evidence['value'], evidence['mc_error'])}")
    if loo := summary.get("loo"):
        _show_leave_one_out(loo)


def _show_leave_one_out(loo: dict[str, Any]) -> None:
    say(
        f"Leave-one-out accuracy (elpd): {loo['elpd']:.1f} ± {loo['se']:.1f}, with "
        f"{loo['effective_parameters']:.1f} effective parameters."
    )
    if count := loo["unreliable"]:
        lines = cells.listed(loo["unreliable_lines"], count)
        say(
            f"That accuracy may be too high: it cannot be trusted for {count:,} row(s) that sway "
            f"the posterior too much, on {lines} (see loo.csv)."
        )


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


def _vector_row(name: str, labels: list[str], posterior: dict[str, Any]) -> list[str]:
    means, sds, errors = ([posterior[x][key] for x in labels] for key in ("mean", "sd", "mc_error"))
    error = max(errors)
    lowest, highest = (
        f"{rounded(end, 10 * error)} ({split(labels[means.index(end)])[1]})"
        for end in (min(means), max(means))
    )
    middle, sd = (rounded(median(one), 10 * error) for one in (means, sds))
    return [name, f"{len(labels):,}", lowest, middle, highest, sd, rounded(error, error)]
