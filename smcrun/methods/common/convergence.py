"""What is said of searches that were cut short, or that give no bound."""

import numpy as np

from smcrun.methods.common.outcome import Outcome
from smcrun.smc.schedules import MOST_STAGES
from smcrun.support.errors import Notice


def found_once(searches: int) -> Notice:
    message = (
        f"Only 1 of {searches} searches reached this value, so a better optimum may well exist. "
        "Search for longer with a larger method.max_evaluations, or narrow the bounds."
    )
    return Notice("found_once", message)


def mark_unsettled(outcome: Outcome) -> None:
    message = (
        f"The cloud's values still differed after {MOST_STAGES:,} stages, so the optimum may be "
        "far off, or there may be none. Give finite bounds, or use method auto."
    )
    outcome.status = "limit"
    outcome.notices.insert(0, Notice("limit", message))
    withdraw_bound(outcome, "The run did not finish.")


def withdraw_bound(outcome: Outcome, reason: str, warning: str = "") -> None:
    """For a cloud that is no sample of its peak, on which the bound would rest."""
    outcome.summary.pop("bound", None)
    outcome.notices = [one for one in outcome.notices if one.code != "left_best_mode"]
    outcome.notices += [Notice("no_bound", warning)] if warning else []
    outcome.documents["evt"] = {"applies": False, "reason": reason}
    if "peak" in outcome.arrays:
        outcome.arrays["peak"]["obstacle"] = np.asarray(reason)


def few_searches(limit: Exception) -> Notice:
    message = f"method.{limit} ended the searches early, so a better optimum is more likely."
    return Notice("few_searches", message)
