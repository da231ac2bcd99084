"""The summary of an optimisation, whichever method made it."""

from functools import partial

import numpy as np

from smcrun.analysis.active_limits import active_limits
from smcrun.analysis.extreme_values import (
    UpperTail,
    extreme_value_check,
    tail_exponent,
    tie_obstacle,
)
from smcrun.execution.evaluator import failures_as_impossible
from smcrun.execution.job import Job, Tally
from smcrun.methods.common.outcome import Outcome, history_table, particle_arrays
from smcrun.methods.common.reevaluation import reevaluated
from smcrun.parameters.initial import InitialSampler
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Findings, Objective
from smcrun.smc.approximations.normal import NormalFit, needed_shrinkage
from smcrun.smc.cloud import Stage
from smcrun.support.arrays import Floats
from smcrun.support.errors import Notice, RunError

ALL_FIXED = Notice("all_fixed", "No parameter is free, so nothing was searched.")
# As a share of the height, a loss that is no rounding.
_PLAIN = 1e-7
_NOISY = "The objective is noisy, so its best draws say nothing of its peak."


def optimum_outcome(
    problem: Objective,
    job: Job,
    stage: Stage,
    peak: Stage | None = None,
    is_polished: bool = False,
    obstacle: str = "",
    candidates: Floats | None = None,
) -> Outcome:
    """For the job's best point or, if the objective is noisy, the best of `candidates`.

    `peak` is the stage for the extreme-value check, if earlier, and `obstacle` a reason for none.
    """
    space, cloud, tally = problem.space, stage.cloud, job.tally
    if problem.is_noisy:
        if candidates is None:
            luckiest = cloud.points[np.argsort(-cloud.terms["value"])[:7]]
            candidates = np.vstack([np.median(cloud.points, axis=0), luckiest])
        outcome, obstacle = _reevaluated_best(problem, job, candidates), _NOISY
    else:
        outcome = best_so_far(problem, tally)
    assert tally.best_point is not None
    # A cloud that is fit for the extreme-value check also shows what it leans against.
    is_exact = is_polished and bool(obstacle)
    is_worse = partial(_is_worse, problem, job) if is_exact and not problem.is_noisy else None
    active = active_limits(space, tally.best_point, cloud.points, is_exact, is_worse)
    outcome.summary["optimum"] |= {"searches": 1, "found_by": 1}
    if active.conditions:
        outcome.summary["optimum"]["active"] = active.conditions
    outcome.notices += InitialSampler(space).notices + active.notices
    if not (is_polished or problem.is_noisy):
        outcome.notices += _left_behind(stage, tally.best_point, tally.best_height)
    outcome.add(cloud_findings(problem, stage))
    outcome.add(_peak_findings(problem, job, peak or stage, len(active.conditions), obstacle))
    outcome.add(problem.findings(tally.best_point))
    outcome.state["stage"], outcome.state["best"] = stage, tally
    return outcome


def _is_worse(problem: Objective, job: Job, points: Floats) -> bool:
    """Whether the one point is plainly below the job's best. False if a limit forbids a look."""
    best = job.tally.best_height
    if job.remaining < 1 or job.seconds_left <= 0:
        return False
    evaluator = partial(problem.evaluator(job, problem.heights), rng=job.seed.rng())
    return bool(-np.inf < failures_as_impossible(evaluator, points)[0] < best - _PLAIN * abs(best))


def _reevaluated_best(problem: Objective, job: Job, candidates: Floats) -> Outcome:
    """Replaces the job's luckiest draw by a point that is measured afresh."""
    point, height, error = job.once(
        "re-evaluation", lambda part: reevaluated(problem, part, candidates)
    )
    job.tally.best_point, job.tally.best_height = point, height
    outcome = best_so_far(problem, job.tally, is_measured=True)
    outcome.summary["optimum"]["mc_error"] = error
    return outcome


def best_so_far(problem: Objective, tally: Tally, is_measured: bool = False) -> Outcome:
    """The little that can be said of any search, finished or not."""
    outcome = Outcome(notices=tally_notices(problem, tally))
    if problem.is_noisy and not is_measured:
        message = "The value is the luckiest single draw of a noisy objective, so it is too good."
        outcome.notices.append(Notice("lucky_draw", message))
    if tally.best_point is not None:
        parameters = problem.space.describe(tally.best_point)
        outcome.summary["optimum"] = {
            "value": problem.value_of(tally.best_height),
            "parameters": parameters,
            "goal": problem.goal,
            "of": problem.label,
        }
        outcome.tables["estimates"] = {
            "parameter": list(parameters),
            "estimate": list(parameters.values()),
        }
    return outcome


def only_point(space: Space) -> Floats:
    """Of a space in which every parameter is fixed."""
    point = np.empty((1, 0))
    if failing := [text for text, holds in space.verdicts(point) if not holds.all()]:
        raise RunError(f"The fixed values break these constraints: {'; '.join(failing)}.")
    return point


def fixed_outcome(problem: Objective, job: Job) -> Outcome:
    """With no free parameter there is one point, and nothing to search."""
    point = only_point(problem.space)
    heights = problem.evaluator(job)(point, job.seed.rng())
    if job.tally.best_point is None:
        raise RunError(f"The {problem.label} is not finite at the fixed values, or out of bounds.")
    is_noisy = problem.is_noisy
    outcome = (
        _reevaluated_best(problem, job, point) if is_noisy else best_so_far(problem, job.tally)
    )
    outcome.notices.append(ALL_FIXED)
    outcome.arrays["particles"] = particle_arrays(
        problem.space, point, np.ones(1), problem.value_of(heights)
    )
    outcome.documents["evt"] = {"applies": False, "reason": "No parameter is free."}
    outcome.add(problem.findings(point[0]))
    return outcome


def cloud_findings(problem: Objective, stage: Stage) -> Findings:
    cloud = stage.cloud
    values = problem.value_of(cloud.terms["value"])
    return Findings(
        tables={"history": history_table([stage], problem.value_of)},
        arrays={"particles": particle_arrays(problem.space, cloud.points, cloud.weights, values)},
    )


def tally_notices(problem: Objective, tally: Tally) -> list[Notice]:
    notices = []
    if tally.undefined:
        message = (
            f"The {problem.label} was NaN, or failed, at {tally.undefined:,} of "
            f"{tally.evaluations:,} points. They were treated as infeasible."
        )
        notices.append(Notice("undefined_values", message))
    if tally.unbounded:
        message = (
            f"The {problem.label} was infinitely good at {tally.unbounded:,} point(s), so it has "
            "no finite optimum. The best finite value is reported."
        )
        notices.append(Notice("unbounded", message))
    return notices


def _left_behind(stage: Stage, point: Floats, height: float) -> list[Notice]:
    """Whether the best point is too high or too far away to belong to the final cloud."""
    points, heights = stage.cloud.points, stage.cloud.terms["value"]
    if height <= heights.max():
        return []
    reach = np.sqrt(points.shape[1]) + 6
    spread = NormalFit.of(points, shrink=needed_shrinkage(points))
    is_far = np.linalg.norm(spread.whiten(point[None, :])) > reach
    if not is_far and stage.powers["value"] * (height - heights.max()) < reach**2 / 2:
        return []
    message = (
        "The cloud has left the mode of the best point, which is therefore less precise than it "
        "could be; the bound may describe another peak. Use more particles, or method auto."
    )
    return [Notice("left_best_mode", message)]


def _peak_findings(
    problem: Objective, job: Job, stage: Stage, active: int, obstacle: str
) -> Findings:
    space, heights = problem.space, stage.cloud.terms["value"]
    values = problem.value_of(heights)
    real = int((~space.is_discrete).sum())
    peak = UpperTail(
        values,
        problem.value_of(job.tally.best_height),
        -1.0 if problem.goal == "minimize" else 1.0,
        tail_exponent(heights, stage.powers["value"], max(real, 1), active),
        obstacle or tie_obstacle(stage.cloud.points[:, ~space.is_discrete | (not real)], values),
    )
    return peak_findings(peak, job)


def peak_findings(peak: UpperTail, job: Job) -> Findings:
    check = extreme_value_check(peak, job.seed.root)
    bound = check.get("bound")
    return Findings(
        summary={"bound": {key: bound[key] for key in ("value", "level", "scope")}}
        if bound
        else {},
        arrays={"peak": peak.arrays()},
        documents={"evt": check},
    )
