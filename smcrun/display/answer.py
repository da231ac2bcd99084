"""A run's summary, in words."""

from collections.abc import Callable
from typing import Any

from smcrun.display.sections import (
    effects,
    equations,
    fit,
    methods,
    optimum,
    posterior,
    ratings,
    replicates,
    selection,
    states,
    wald,
)
from smcrun.display.terminal import say

Summary = dict[str, Any]

# Each is shown, in this order, where the summary has its key.
_SECTIONS: dict[str, Callable[[Summary], None]] = {
    "optimum": optimum.show,
    "standard_errors_from": wald.show_source,
    "profiles": wald.show_profiles,
    "fit": fit.show,
    "derived": optimum.show_derived,
    "effects": effects.show,
    "integration": effects.show_integration,
    "selection": selection.show,
    "subset": selection.show_subset,
    "ratings": ratings.show,
    "wald_tests": wald.show,
    "posterior": posterior.show,
    "odds_ratios": optimum.show_odds_ratios,
    "tempered": methods.show_tempered,
    "sabl": methods.show_sabl,
    "psmco": methods.show_psmco,
    "mcmc": methods.show_mcmc,
    "states": states.show,
    "equations": equations.show,
    "replicates": replicates.show,
    "table_2": replicates.show_table_two,
}


def show_sections(summary: Summary) -> None:
    for key, show in _SECTIONS.items():
        if key in summary:
            show(summary)


def show_answer(summary: Summary) -> None:
    show_sections(summary)
    show_warnings(summary["warnings"])
    say(
        f"Status: {summary['status']}, after {summary['evaluations']:,} evaluations in "
        f"{summary['seconds']:.3g} s (seed {summary['seed']})."
    )
    if "run" in summary:
        copy = ", with a copy of the data columns that it used" if "data" in summary else ""
        say(f"Saved in {summary['run']}{copy}.")


def show_warnings(warnings: list[dict[str, str]]) -> None:
    for warning in warnings:
        say(f"Warning: {warning['message']}", indent="  ")
