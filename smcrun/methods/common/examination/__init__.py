"""Before a run says that it converged, it examines its answer, whichever method found it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from smcrun.execution.job import Job, Stopped
from smcrun.methods.common.convergence import withdraw_bound
from smcrun.methods.common.examination import verdicts
from smcrun.methods.common.examination.diagnosis import Diagnosis, at_bounds, diagnose
from smcrun.methods.common.examination.lines import Probe
from smcrun.methods.common.examination.recovery import Recovery, local_at
from smcrun.methods.common.examination.rounding import tolerance
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.local_search.polish import follow_valley
from smcrun.methods.common.local_search.valley import CHEAP_IN_RUN, is_representable, valley_at
from smcrun.methods.common.optimum import tally_notices
from smcrun.methods.common.outcome import Outcome
from smcrun.problems.common.base import Objective
from smcrun.support.arrays import Array, Floats

# What is kept back of a budget: enough to name a fault, if not to get round it.
_RESERVED_SHARE = 0.018
_RESERVED, _RESERVED_PER_AXIS = 400, 150
# A smaller budget is left to the search.
_LEAST_BUDGET = 500
# The final point may cost this many times as much to examine as an earlier one.
_MARGIN = 1.5
_MOST_KNOWN = 5
# A parameter that a polish changes by this factor had not been near its floor.
_TRAVELLED = 2.0
# As a share of the height: a smaller gain leaves the method's own answer standing.
_LEAST_GAIN = 1e-6


def examined(problem: Objective, job: Job, search: Callable[[], Outcome]) -> Outcome:
    """Run a search, and see that its best point is a regular optimum. If so, nothing changes."""
    if problem.is_noisy or problem.space.is_discrete.all():
        return search()
    needed = _RESERVED + _RESERVED_PER_AXIS * problem.space.dimension
    kept = min(needed, _RESERVED_SHARE * job.remaining) if job.remaining >= _LEAST_BUDGET else 0
    with job.keeping_back(int(kept)):
        outcome = search()
    # A problem that solves for its own peak is concave, and flags what has none.
    if "optimum" not in outcome.summary or problem.peak or outcome.status == "interrupted":
        return outcome
    if job.tally.unbounded:
        withdraw_bound(outcome, verdicts.NO_PEAK)
    before = replace(job.tally)
    point, height = np.asarray(before.best_point), before.best_height
    # The examination's own evaluations are few and repeatable, so a resumed run makes them again.
    region = replace(
        InitialRegion.of(problem.space, job.seed.child("examination").rng()), known=point[None]
    )
    probe = Probe(problem, region, job)
    try:
        point, height = _examine(problem, probe, outcome, point) or (point, height)
    except Stopped:
        if probe.has_doubt and outcome.status == "converged":
            outcome.notices.append(verdicts.UNEXAMINED)
    # Probes go where no search would, so what they meet there is no news of the objective.
    tally = job.tally
    tally.best_point, tally.best_height = point, height
    tally.undefined, tally.unbounded = before.undefined, before.unbounded
    counts = {one.code: one for one in tally_notices(problem, replace(tally, unbounded=0))}
    outcome.notices = [counts.get(one.code, one) for one in outcome.notices]
    if "best" in outcome.state:
        outcome.state["best"] = tally
    return outcome


def needed_for(problem: Objective, region: InitialRegion, job: Job) -> float:
    """The evaluations to keep back for examining the best point so far, beyond the usual few.

    All of them, if it will be set aside: more searches would only find it again.
    """
    before, probe = replace(job.tally), Probe(problem, region, job)
    try:
        is_regular = diagnose(probe, np.asarray(before.best_point)).is_regular
    except Stopped:
        job.check_time()
        return 0
    finally:
        job.tally.undefined, job.tally.unbounded = before.undefined, before.unbounded
    cost = job.tally.evaluations - before.evaluations
    return _MARGIN * cost * probe.has_doubt if is_regular else job.remaining


def _examine(
    problem: Objective, probe: Probe, outcome: Outcome, point: Floats
) -> tuple[Floats, float] | None:
    """The point and height that the outcome now reports, if they have changed."""
    job, region, height = probe.job, probe.region, probe.job.tally.best_height
    end, reached, is_floor, factors = job.once(
        "valley", partial(_followed, problem, region, point, height)
    )
    moved = factors.copy()
    moved[factors] = np.abs(np.log(end[factors] / point[factors])) > math.log(_TRAVELLED)
    is_lower = moved.any() and reached - height > _LEAST_GAIN * abs(height)
    # A coordinate on its way to a top at zero crosses magnitudes too, but zero then does no harm.
    is_lower = is_lower and probe.heights(np.where(moved, 0.0, end)[None, :])[0] < height
    lower = (end, reached) if is_lower else None
    fault = diagnose(probe, end if lower else point)
    if fault.is_regular:
        fault = at_bounds(probe, fault)
    if not fault.is_regular:
        return _recover(problem, job, region, outcome, fault, probe)
    beyond = factors & ~is_representable(end)
    if lower:
        verdicts.valley(problem, outcome, *lower, height, is_floor)
    if beyond.any():
        verdicts.out_of_range(problem, outcome, beyond)
    return lower


def _followed(
    problem: Objective, region: InitialRegion, point: Floats, height: float, job: Job
) -> tuple[Floats, float, bool, Array]:
    """Where a valley through the point leads, whether that is its floor, and its factors."""
    job.tally.best_point, job.tally.best_height = point, height
    local = local_at(problem, job, region)
    # Thousands of integrals would only repeat what the search along exact slopes has done.
    is_floor = not problem.marginal and follow_valley(
        local, region.centre, abs(height), CHEAP_IN_RUN
    )
    factors = np.zeros(len(point), dtype=bool)
    if local.height > height or not is_representable(point[point != 0]).all():
        factors = valley_at(local, region.centre, CHEAP_IN_RUN).factors
    return local.point, local.height, is_floor, factors


def _recover(
    problem: Objective,
    job: Job,
    region: InitialRegion,
    outcome: Outcome,
    fault: Diagnosis,
    probe: Probe,
) -> tuple[Floats, float] | None:
    claimed = job.tally.best_height
    recovery, limit = Recovery(problem, region, job, fault), None
    try:
        recovery.run(_other_optima(problem, outcome))
    except Stopped as stopped:
        limit = str(stopped)
    best = recovery.best
    if fault.limits:
        verdicts.unbounded(problem, outcome, recovery)
    elif best and fault.cuts and abs(claimed - best.height) <= tolerance(probe, best.height):
        # The noise lies around the best point, but has added nothing to its value.
        return None
    else:
        verdicts.rounding(problem, outcome, recovery, claimed)
    if limit:
        outcome.stop_short(limit)
    return (best.point, best.height) if best else None


def _other_optima(problem: Objective, outcome: Outcome) -> list[Floats]:
    space = problem.space
    if any(one.choices is not None for one in space.parameters):
        return []
    others = outcome.summary.get("other_optima", [])[:_MOST_KNOWN]
    return [space.points(np.array([[*one["parameters"].values()]], float))[0] for one in others]
