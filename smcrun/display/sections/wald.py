"""Wald tests, and where the standard errors behind them come from."""

from typing import Any

from smcrun.display.terminal import figure, say, table

_SOURCES = {"curvature": "the curvature at the optimum", "particles": "the cloned particles"}


def show_source(summary: dict[str, Any]) -> None:
    source = summary["standard_errors_from"]
    if clusters := summary.get("clusters"):
        said = (
            "The standard errors are sandwich errors that allow for correlation within each of "
            f"the {clusters['count']:,} clusters of {clusters['column']}."
        )
    elif source == "sandwich":
        said = "The standard errors are sandwich errors, which allow for a wrong variance."
    else:
        said = f"The standard errors come from {_SOURCES[source]}."
    say(said, is_trust=True)


def show_profiles(summary: dict[str, Any]) -> None:
    caveat = ", and so take the model to be right" * ("model_standard_errors" in summary)
    say(f"The intervals come from the profile likelihood{caveat}.", is_trust=True)


def show(summary: dict[str, Any]) -> None:
    table(
        ["Wald test", "Statistic", "df", "p"],
        (
            [one["hypothesis"], figure(one["statistic"], 4), one["df"], chance(one["p_value"])]
            for one in summary["wald_tests"]
        ),
    )


def chance(p_value: float) -> str:
    return figure(p_value, 2) if p_value > 1e-300 else "< 1e-300"
