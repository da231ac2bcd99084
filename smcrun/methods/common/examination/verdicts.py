"""What an outcome says once the examination has found fault with its best point."""

import numpy as np

from smcrun.execution.journal import Tally
from smcrun.methods.common.convergence import found_once, withdraw_bound
from smcrun.methods.common.examination.recovery import Recovery
from smcrun.methods.common.optimum import best_so_far
from smcrun.methods.common.outcome import ClonedOutcome, Outcome
from smcrun.problems.common.base import Objective
from smcrun.problems.common.goodness import CODES
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import Notice

NO_PEAK = "The objective improves without limit, so it has no highest peak."
UNEXAMINED = Notice(
    "unexamined",
    "A limit ended the run before it could check that its best point is a regular optimum.",
)
FAULTS = ("unbounded", "rounding_noise", "out_of_range")
# These describe the point that has been set aside.
_OUTDATED = {
    "limit",
    "unbounded",
    "on_bound",
    "found_once",
    "tied_optima",
    "swappable_terms",
    "still_improving",
    "no_bound",
}


def unbounded(problem: Objective, outcome: Outcome, recovery: Recovery) -> None:
    fault, names = recovery.fault, problem.space.names
    ends = " and ".join(f"{names[at]} nears {limit:.8g}" for at, limit in fault.limits.items())
    extreme = "minimum" if problem.goal == "minimize" else "maximum"
    message = f"The {problem.label} improves without limit as {ends}, so it has no {extreme}. "
    _set_aside(outcome, NO_PEAK)
    if recovery.best:
        _report_recovered(problem, outcome, recovery)
        message += f"What is shown is the best regular local {extreme} that was found."
    else:
        outcome.status = "limit"
        outcome.summary["flags"] = {names[at]: "unbounded" for at in fault.limits}
        message += (
            f"No regular local {extreme} was found. The values shown are only where the search "
            "stopped, and are not estimates."
        )
    outcome.notices.insert(0, Notice("unbounded", message))


def rounding(problem: Objective, outcome: Outcome, recovery: Recovery, claimed: float) -> None:
    fault, names = recovery.fault, problem.space.names
    message = f"The best {problem.label} met, {problem.value_of(claimed):.10g}, comes from rounding"
    if fault.cuts:
        cut = fault.cuts[0]
        name = names[cut.axis]
        message += (
            f" at {name} = {problem.space.describe(fault.point)[name]:.10g}. Digits are lost as "
            f"{name} goes there, so points past {name} = {cut.value:.8g} were set aside."
        )
    else:
        message += (
            f": around the optimum, values scatter by {fault.noise:.2g} between neighbouring "
            "points. It was set aside for a typical value at the middle of that region."
        )
    _set_aside(outcome, "Rounding noise, and not the shape of a peak, decides the best values.")
    if recovery.best:
        _report_recovered(problem, outcome, recovery)
    else:
        outcome.status = "limit"
        message += " No other optimum was found, so the values shown are not estimates."
    outcome.notices.insert(0, Notice("rounding_noise", message))


def valley(
    problem: Objective, outcome: Outcome, end: Floats, height: float, left: float, is_floor: bool
) -> None:
    """The method left off at the height `left`, and a polish went on to `end`."""
    _set_aside(outcome, "The cloud stopped short of the point that a polish reached.")
    _report(problem, outcome, end, height)
    outcome.summary["optimum"]["found_by"] = 1
    outcome.status = "converged" if is_floor else "limit"
    message = (
        f"The search stopped at {problem.value_of(left):.10g}, in a narrow valley that crosses "
        "orders of magnitude. A polish followed that valley "
    )
    if is_floor:
        outcome.notices.append(Notice("valley_followed", message + "to the floor that is shown."))
    else:
        outcome.notices.append(Notice("still_improving", message + "but did not reach its floor."))


def better_optimum(
    problem: Objective, outcome: Outcome, point: Floats, height: float, label: str
) -> None:
    """The profile likelihood of `label` led to it."""
    left = outcome.summary["optimum"]["value"]
    faults = [one for one in outcome.notices if one.code in FAULTS]
    _set_aside(outcome, "The cloud lies around the optimum that the search found, not this one.")
    _report(problem, outcome, point, height)
    outcome.summary["optimum"]["found_by"] = 1
    message = (
        f"The search ended at {left:.10g}, but the profile of {label} led to a better optimum, "
        "from which the run went on. A search that missed this one may have missed others."
    )
    outcome.notices += [one for one in faults if one not in outcome.notices]
    outcome.notices.append(Notice("better_optimum", message))


def out_of_range(problem: Objective, outcome: Outcome, axes: Array) -> None:
    names = ", ".join(problem.space.names[at] for at in np.flatnonzero(axes))
    message = (
        f"The {problem.label} was still improving when {names} reached the end of the range of "
        "floating point, so the optimum was not reached."
    )
    withdraw_bound(outcome, "The optimum was not reached.")
    outcome.status = "limit"
    outcome.notices.insert(0, Notice("out_of_range", message))


def _set_aside(outcome: Outcome, reason: str) -> None:
    withdraw_bound(outcome, reason)
    outcome.notices = [one for one in outcome.notices if one.code not in _OUTDATED]
    outcome.summary["optimum"].pop("active", None)
    outcome.summary.pop("other_optima", None)
    outcome.tables.pop("optima", None)


def _report_recovered(problem: Objective, outcome: Outcome, recovery: Recovery) -> None:
    assert recovery.best
    _report(problem, outcome, recovery.best.point, recovery.best.height)
    # Whatever kept the method from settling belonged to the point that was set aside.
    outcome.status = "converged"
    outcome.held = recovery.best.held
    if recovery.searches > 1:
        outcome.summary["optimum"] |= {"searches": recovery.searches, "found_by": recovery.found_by}
        outcome.notices += [found_once(recovery.searches)] * (recovery.found_by == 1)


def _report(problem: Objective, outcome: Outcome, point: Floats, height: float) -> None:
    found = best_so_far(problem, Tally(best_height=height, best_point=point))
    outcome.summary["optimum"] |= found.summary.pop("optimum")
    found.add(problem.findings(point))
    codes = {one.code for one in found.notices}
    outcome.notices = [one for one in outcome.notices if one.code not in {*codes, *CODES}]
    outcome.add(found)
    # Neither errors nor an update may come from a cloud around the point that was set aside.
    if isinstance(outcome, ClonedOutcome):
        outcome.clones = []
    outcome.state.pop("seen", None)
