"""Frequentist output: what is added to an optimum when the objective is a likelihood."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from smcrun.analysis.cloned import USUAL_COST
from smcrun.analysis.derived import derived_at
from smcrun.analysis.wald import critical_value
from smcrun.execution.job import Job, Stopped
from smcrun.methods.common.convergence import withdraw_bound
from smcrun.methods.common.examination import examined
from smcrun.methods.common.inference import intervals
from smcrun.methods.common.inference.model_errors import ModelErrors, model_errors
from smcrun.methods.common.inference.profiles import Profiler
from smcrun.methods.common.inference.sandwich import sandwiched
from smcrun.methods.common.inference.tables import derived_findings, inference_findings
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.updating import normal_cloud
from smcrun.problems.common.base import Findings, Objective, Problem
from smcrun.problems.common.goodness import CODES, goodness
from smcrun.support.errors import Notice

__all__ = ["complete", "inference_findings", "with_inference"]

# The most of a budget that standard errors may take from the search, and with them profiles.
_RESERVED_SHARE, _PROFILES_SHARE = 0.2, 0.5
# The part of a budget that may be kept for a cloud, which only a rough likelihood will need.
_CLOUD_SHARE = 0.1
# A profile takes about this many evaluations for each coordinate.
_PROFILE_COST = 500
# A smaller cloud is not worth storing for `update`.
_FEWEST_PARTICLES = 50
# Profiles begin again from a better optimum only this often.
_MOST_MOVES = 10
# Profile intervals are in doubt if a robust error exceeds the model's by this factor.
_MISSPECIFIED = 1.25


def with_inference(given: Problem, job: Job, search: Callable[[], Outcome]) -> Outcome:
    """Run a search, keeping back enough of any budget to give its optimum standard errors."""
    if (problem := given.objective) is None:
        return search()
    search = partial(examined, problem, job, search)
    if problem.is_noisy or not problem.has_standard_errors:
        return search()
    squared = problem.space.dimension**2
    needed = max(1000 + 30 * squared, min(USUAL_COST, _CLOUD_SHARE * job.remaining))
    needed += _PROFILE_COST * squared * problem.has_profiles
    share = _PROFILES_SHARE if problem.has_profiles else _RESERVED_SHARE
    with job.keeping_back(int(min(needed, share * job.remaining))):
        outcome = search()
    if "optimum" not in outcome.summary or outcome.status != "converged":
        return outcome
    try:
        _add_inference(problem, job, outcome)
    except Stopped as stopped:
        message = f"method.{stopped} was reached before the standard errors were found."
        outcome.notices.append(Notice("no_standard_errors", message))
    return outcome


def complete(given: Problem, outcome: Outcome) -> None:
    """Add what follows from the estimates alone, whichever method gave them."""
    if (problem := given.objective) is None:
        return
    if "optimum" in outcome.summary and "derived" not in outcome.summary:
        outcome.add(derived_findings(problem.space, outcome.summary["optimum"]["parameters"]))
    if estimates := outcome.tables.get("estimates"):
        outcome.add(problem.from_estimates(estimates))


def _add_inference(problem: Objective, job: Job, outcome: Outcome, number: int = 1) -> None:
    """`number` counts the optima that have been looked at, since a profile may find a better."""
    _add_counts(problem, job, outcome)
    if not problem.space.dimension:
        return
    if (errors := model_errors(problem, job, outcome)) is None:
        message = "There are no more rows than parameters, so there are no standard errors."
        outcome.notices.append(Notice("no_standard_errors", message))
        return
    findings = _error_findings(problem, job, outcome.summary["optimum"]["parameters"], errors)
    if problem.has_profiles and math.isfinite(errors.power):
        if (profiled := _profiled(problem, job, outcome, errors, number)) is None:
            _add_inference(problem, job, outcome, number + 1)
            return
        _add_profiles(findings, outcome.summary, errors, *profiled)
    outcome.notices = [one for one in outcome.notices if one.code not in CODES]
    outcome.add(findings)
    if "at_infinity" in errors.found.flags.values():
        withdraw_bound(outcome, "A parameter runs to infinity, so the objective has no peak.")
    _keep_cloud(problem, job, outcome, errors)


def _add_counts(problem: Objective, job: Job, outcome: Outcome) -> None:
    outcome.summary["free_parameters"] = problem.space.dimension
    if problem.is_likelihood:
        outcome.summary["aic"] = 2 * (problem.space.dimension - job.tally.best_height)


def _error_findings(
    problem: Objective, job: Job, estimates: dict[str, Any], errors: ModelErrors
) -> Findings:
    found, df, findings = errors.found, errors.df, Findings()
    if problem.least_squares and errors.misfits is not None:
        used = problem.space.dimension - found.redundant
        findings.add(goodness(problem.least_squares, errors.misfits, used))
    if problem.has_robust_errors and found.standard_errors:
        rng = job.seed.child("sandwich").rng()
        found, of_sandwich = sandwiched(problem, job, found, errors.misfits, rng)
        findings.add(of_sandwich)
        if clusters := findings.summary.get("clusters"):
            df = min(df, max(clusters["count"] - 1, 1))
    findings.add(inference_findings(problem, estimates, found, df))
    if problem.is_likelihood and (gain := found.top - job.tally.best_height) > intervals.SHORTFALL:
        message = (
            f"The log-likelihood is at least {gain:.2g} higher near these estimates, and the "
            "standard errors are for that top. Method auto reaches it."
        )
        findings.notices.append(Notice("short_of_top", message))
    return findings


def _profiled(
    problem: Objective, job: Job, outcome: Outcome, errors: ModelErrors, number: int
) -> tuple[dict[str, intervals.Profile], Profiler] | None:
    """None if a profile led to a better optimum, which the outcome now reports."""
    space, found = problem.space, errors.found
    assert found.axes is not None
    profiler = Profiler(
        problem,
        InitialRegion.of(space, job.seed.child("profiles").rng()),
        np.asarray(job.tally.best_point),
        job.tally.best_height,
        errors.power,
        found.axes,
        tuple(errors.held),
        critical_value(errors.df),
    )
    derived = derived_at(space, outcome.summary["optimum"]["parameters"], found)
    chosen, profiles = intervals.quantities(profiler, found, derived), {}
    for label, one in intervals.profiles_of(profiler, chosen, job, outcome, number):
        may_move = one["gain"] > intervals.SHORTFALL and number <= _MOST_MOVES
        if may_move and intervals.go_on_from(profiler, label, one["best"], job, outcome):
            return None
        profiles[label] = one
    return profiles, profiler


def _add_profiles(
    findings: Findings,
    summary: dict[str, Any],
    errors: ModelErrors,
    profiles: dict[str, intervals.Profile],
    profiler: Profiler,
) -> None:
    if not profiles:
        return
    own, estimates = errors.found.standard_errors, summary["optimum"]["parameters"]
    every = {label: (estimates[label], error) for label, error in own.items()}
    every |= derived_at(profiler.problem.space, estimates, errors.found)
    intervals.add_intervals(findings, profiles, profiler.critical, every)
    findings.notices += intervals.other_optima(summary, findings.summary["intervals"], profiler)
    ratios = [error / own[label] for label, error in findings.summary["standard_errors"].items()]
    if (ratio := max(ratios, default=1.0)) > _MISSPECIFIED:
        message = (
            f"The profile intervals take the model to be right, but the robust errors are up to "
            f"{ratio:.2g} times the model's own. Those intervals are then too narrow."
        )
        findings.notices.append(Notice("profile_not_robust", message))


def _keep_cloud(problem: Objective, job: Job, outcome: Outcome, errors: ModelErrors) -> None:
    """For `update`, at the power at which the heights are a log-likelihood."""
    if not problem.rows or "seen" in outcome.state:
        return
    power, axes = errors.power if math.isfinite(errors.power) else 1.0, errors.found.axes
    stage, point = outcome.state.get("stage"), np.asarray(job.tally.best_point)
    if stage and stage.powers == {"initial": 0.0, "value": power}:
        outcome.state["seen"] = stage
    elif axes is not None and job.remaining >= _FEWEST_PARTICLES:
        with contextlib.suppress(Stopped):
            outcome.state["seen"] = normal_cloud(problem, job, point, axes, power, errors.rng)
