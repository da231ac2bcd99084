"""Which quantities get a profile, and what a run says of their intervals."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from smcrun.analysis.derived import Derived, derived_nodes
from smcrun.analysis.standard_errors import Uncertainty
from smcrun.execution.job import Job, Stopped
from smcrun.methods.common.examination import verdicts
from smcrun.methods.common.examination.diagnosis import diagnose
from smcrun.methods.common.examination.lines import Probe
from smcrun.methods.common.inference.profiles import Profiler, Quantity, keep_only_count
from smcrun.methods.common.outcome import Outcome, rows_as_columns
from smcrun.model import graph
from smcrun.problems.common.base import Findings
from smcrun.support.arrays import Floats
from smcrun.support.errors import Notice, first_few

Profile = dict[str, Any]

# Short of the top by more than this in log-likelihood, estimates are off by 0.1 standard errors.
SHORTFALL = 0.005
# A likelihood ratio has a chi-squared distribution for these, or one that errs on the safe side.
_PROFILED = (None, "on_bound", "at_infinity", "not_smooth", "no_curvature")
# An end that is off by this share of its distance takes a tail from 2.5% to 7% or to 0.7%.
_LOPSIDED = 0.25


def quantities(profiler: Profiler, found: Uncertainty, derived: Derived) -> list[Quantity]:
    """Each real parameter that is identified, and each derived quantity with a standard error."""
    space, point, errors = profiler.problem.space, profiler.point, found.standard_errors
    numbers, spreads, chosen = space.numbers(point[None, :])[0], profiler.spreads, []
    axes = {name: at for at, name in enumerate(space.names)}
    for one, span in zip(space.parameters, space.spans, strict=True):
        for index, (label, number) in enumerate(zip(one.labels, numbers[span], strict=True)):
            if one.is_discrete or found.flags.get(label) not in _PROFILED:
                continue
            if (at := axes.get(label)) is not None and at not in profiler.held:
                limits = (float(space.low[at]), float(space.high[at]))
                chosen.append(Quantity(label, float(point[at]), float(spreads[at]), limits, at))
            elif label in errors:
                # An equation determines it from the others.
                limits = (float(one.low[index]), float(one.high[index]))
                node = graph.element(one.leaf, index)
                chosen.append(Quantity(label, float(number), errors[label], limits, node=node))
    for label, node in derived_nodes(space).items():
        value, error = derived[label]
        if error > 0 and math.isfinite(value):
            chosen.append(Quantity(label, value, error, (-math.inf, math.inf), node=node))
    return chosen


def profiles_of(
    profiler: Profiler, chosen: list[Quantity], job: Job, outcome: Outcome, number: int
) -> Iterator[tuple[str, Profile]]:
    """As many as the limits allow. `number` counts the optima that have been profiled."""
    for at, one in enumerate(chosen):
        try:
            name = f"profile {number} of {one.label}"
            yield one.label, job.once(name, partial(profiler.profile, one))
        except Stopped as stopped:
            lacking = first_few(one.label for one in chosen[at:])
            message = f"method.{stopped} was reached before the profile of {lacking}."
            outcome.notices.append(Notice("no_profile", message))
            return


def go_on_from(profiler: Profiler, label: str, start: Floats, job: Job, outcome: Outcome) -> bool:
    """Make the optimum beyond a point of a profile the run's answer, if it is a regular one."""
    problem, region = profiler.problem, profiler.region

    def polished(part: Job) -> tuple[Floats, float, bool]:
        probe = Probe(problem, region, part)
        try:
            probe.enter(start)
            profiler.polish_best(problem, part, profiler.held)
            point, height = np.asarray(part.tally.best_point), part.tally.best_height
            return point, height, diagnose(probe, point, profiler.held).is_regular
        finally:
            keep_only_count(part)

    try:
        point, height, is_regular = job.once(f"beyond {label} from {profiler.height!r}", polished)
    except Stopped:
        return False
    if is_regular:
        verdicts.better_optimum(problem, outcome, point, height, label)
        job.tally.best_point, job.tally.best_height = point, height
        if "best" in outcome.state:
            outcome.state["best"] = job.tally
    return is_regular


def add_intervals(
    findings: Findings,
    profiles: Mapping[str, Profile],
    critical: float,
    estimates: Mapping[str, tuple[float, float]],
) -> None:
    """They replace all those in the tables. `estimates` have the model's own standard errors."""
    summary = findings.summary
    intervals = {label: _ends(one) for label, one in profiles.items()}
    summary["intervals"] = summary.get("intervals", {}) | intervals
    summary["profiles"] = {
        "critical_value": critical,
        "ends": {label: one["ends"] for label, one in profiles.items()},
    }
    for name, heading in (("estimates", "parameter"), ("derived", "quantity")):
        table = findings.tables.get(name, {})
        for at, label in enumerate(table.get(heading, ())):
            table["low"][at], table["high"][at] = summary["intervals"].get(label, (None, None))
    for label, entry in summary.get("derived", {}).items():
        entry |= dict(zip(("low", "high"), intervals.get(label, (None, None)), strict=True))
    findings.tables["profiles"] = rows_as_columns(
        [
            {"quantity": label, "value": value, "drop": drop}
            for label, one in profiles.items()
            for value, drop in zip(one["values"], one["drops"], strict=True)
        ]
    )
    findings.notices += _open_sides(profiles) + _held_back(profiles)
    findings.notices += _lopsided(profiles, estimates, critical)


def _ends(profile: Profile) -> list[float | None]:
    pairs = zip(profile["interval"], profile["ends"], strict=True)
    return [one if math.isfinite(one) and end != "unknown" else None for one, end in pairs]


def _open_sides(profiles: Mapping[str, Profile]) -> list[Notice]:
    open_sides, lost = [], []
    for label, profile in profiles.items():
        for way, end, value in zip(("down", "up"), profile["ends"], _ends(profile), strict=True):
            if end == "unknown":
                lost.append(f"{label} going {way}")
            elif end != "falls":
                place = "without end" if value is None else f"to its limit of {value:.6g}"
                open_sides.append(f"{label} going {way} {place}")
    notices = []
    if open_sides:
        message = (
            f"The data do not rule out {first_few(open_sides)}. The profile never "
            "falls far enough there, so the interval is one-sided, and estimate ± error misleads."
        )
        notices.append(Notice("one_sided", message))
    if lost:
        message = f"No end was found for the profile of {first_few(lost)}."
        notices.append(Notice("no_profile", message))
    if risen := [label for label, one in profiles.items() if one["gain"] > SHORTFALL]:
        message = (
            f"The profile of {first_few(risen)} rises above the optimum shown, toward "
            "no regular optimum that could replace it. No interval here can be trusted."
        )
        notices.append(Notice("no_profile", message))
    return notices


def _held_back(profiles: Mapping[str, Profile]) -> list[Notice]:
    said = [
        f"the {side} end for {label} rests on the bound of {other}"
        for label, profile in profiles.items()
        for side, other in zip(("lower", "upper"), profile["held_back_by"], strict=True)
        if other
    ]
    if not said:
        return []
    message = (
        f"Of the profile intervals, {first_few(said)}. Unless such a bound is a fact, "
        "the data allow more than the interval says."
    )
    return [Notice("interval_on_bound", message)]


def _lopsided(
    profiles: Mapping[str, Profile], estimates: Mapping[str, tuple[float, float]], critical: float
) -> list[Notice]:
    said = []
    for label, (value, error) in estimates.items():
        if label in profiles and profiles[label]["ends"] == ["falls", "falls"]:
            below, above = (abs(end - value) for end in profiles[label]["interval"])
            reach = critical * error
            if max(abs(arm / reach - 1) for arm in (below, above)) > _LOPSIDED:
                said.append(f"{label} (-{below:.3g} and +{above:.3g}, not ±{reach:.3g})")
    if not said:
        return []
    message = (
        f"The likelihood is so lopsided that estimate ± error misleads for "
        f"{first_few(said)}. Quote the profile interval."
    )
    return [Notice("lopsided", message)]


def other_optima(
    summary: dict[str, Any], intervals: Mapping[str, list[float | None]], profiler: Profiler
) -> list[Notice]:
    """A profile follows one peak, so it says nothing of another that fits nearly as well."""
    for other in summary.get("other_optima", []):
        drop = profiler.power * abs(other["value"] - summary["optimum"]["value"])
        for label, value in other["parameters"].items() if drop < profiler.critical**2 / 2 else ():
            low, high = intervals.get(label, (None, None))
            if (low is not None and value < low) or (high is not None and value > high):
                message = (
                    f"Another optimum, with {label} = {value:.6g}, fits well enough to belong in "
                    "the intervals, but lies outside them. They describe the best peak alone."
                )
                return [Notice("separate_interval", message)]
    return []
