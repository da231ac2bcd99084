"""Independent searches among subsets or orderings, then the usual checks within the best one."""

import math
from functools import partial
from typing import Any

import numpy as np

from smcrun.analysis.active_limits import active_limits
from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_optimize import optimizing as general
from smcrun.methods.combinatorial.orderings import OrderingSearcher
from smcrun.methods.combinatorial.searches import DiscreteSearch, DiscreteSearcher, Ties
from smcrun.methods.combinatorial.subsets import SubsetSearcher
from smcrun.methods.common.convergence import few_searches, found_once
from smcrun.methods.common.inference import with_inference
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.optimum import best_so_far, cloud_findings, tally_notices
from smcrun.methods.common.options import check_size
from smcrun.methods.common.outcome import Outcome, history_table, rows_as_columns, with_parameters
from smcrun.parameters.space import Space
from smcrun.parameters.sparsity import sparsity_of
from smcrun.problems.common.base import Findings, Objective
from smcrun.support.arrays import Floats
from smcrun.support.errors import Notice

# The run ends once so many searches have reached the best value.
_AGREEING = 3
# The most of a budget that is kept for the checks and the standard errors of real parameters.
_KEPT_SHARE, _KEPT = 0.1, 5000
# What a search within the best subset says of itself, which is no news of the searches among them.
_OF_INNER_SEARCH = ("found_once", "few_searches", "default_start", "no_bound")


def optimize(problem: Objective, options: general.MethodOptions, job: Job) -> Outcome:
    space = problem.space
    check_size(options.particles or 1, space.dimension)
    region = InitialRegion.of(space, job.seed.rng())
    searcher: DiscreteSearcher = OrderingSearcher(
        problem, region, options.particles, options.polish
    )
    if sparsity := sparsity_of(space, problem.differentiable):
        searcher = SubsetSearcher(problem, sparsity, region, options.particles)
    searches: list[DiscreteSearch] = []
    limit = None
    kept = 0 if space.is_discrete.all() else int(min(_KEPT_SHARE * job.remaining, _KEPT))
    try:
        with job.keeping_back(kept):
            while not _is_enough(searcher, searches, job):
                name = f"{searcher.style} {len(searches) + 1}"
                searches.append(job.once(name, partial(searcher.search, searches)))
    except Stopped as stopped:
        if not any(one["height"] > -math.inf for one in searches):
            raise
        limit = stopped
    job.allow_overtime()
    is_rugged = any(one.get("is_rugged") for one in searches) and not limit
    outcome = _within_best(problem, options if is_rugged else None, job, searcher)
    outcome.notices += region.sampler.notices
    _add_searches(outcome, problem, job, searcher, searches, limit)
    return outcome


def _ties(searches: list[DiscreteSearch]) -> Ties:
    return Ties(float(np.nanmax([one["typical"] for one in searches])))


def _is_enough(searcher: DiscreteSearcher, searches: list[DiscreteSearch], job: Job) -> bool:
    heights = np.array([one["height"] for one in searches])
    if len(searches) < searcher.fewest or heights.max() == -math.inf:
        return False
    if len(searches) >= searcher.most and math.isinf(min(job.allowance, job.deadline)):
        return True
    return _ties(searches)(heights.max(), heights).sum() >= _AGREEING


def _within_best(
    problem: Objective, search: general.MethodOptions | None, job: Job, searcher: DiscreteSearcher
) -> Outcome:
    """The outcome of the problem that the best subset or ordering leaves. With `search`, the
    general method looks for better values of its parameters."""
    whole, point = problem.space, np.asarray(job.tally.best_point)
    numbers, space = whole.numbers(point[None, :]), searcher.subspace(point)
    # Rounding can carry an element that an equation determines over its bound.
    if not space.feasible(space.points(numbers))[0]:
        space = space.with_every_coordinate()
    inner = problem.within(space)

    def lifted(point: Floats) -> Floats:
        return whole.points(space.numbers(point[None, :]))[0]

    with job.in_subspace("within the best", lifted) as part:
        part.tally.best_point = space.points(numbers)[0]
        part.tally.best_height = job.tally.best_height

        def found() -> Outcome:
            if search and space.dimension:
                return general.optimize(inner, search, part)
            return _as_it_stands(inner, part)

        outcome = with_inference(inner, part, found)
    # Its clouds are in the coordinates of the subspace, from which no later run could go on.
    outcome.state.clear()
    outcome.arrays.pop("peak", None)
    for key in ("bound", "other_optima"):
        outcome.summary.pop(key, None)
    counts = tally_notices(problem, job.tally)
    dropped = {*_OF_INNER_SEARCH, *(one.code for one in counts)}
    outcome.notices = [one for one in outcome.notices if one.code not in dropped] + counts
    return outcome


def _as_it_stands(problem: Objective, job: Job) -> Outcome:
    space, point = problem.space, np.asarray(job.tally.best_point)
    outcome, rng = best_so_far(problem, job.tally), job.seed.rng()
    if space.dimension:
        width = InitialRegion.of(space, rng).width
        nearby = point + 1e-3 * width * rng.standard_normal((50, len(point)))
        active = active_limits(space, point, np.clip(nearby, space.low, space.high), is_exact=True)
        outcome.summary["optimum"] |= {"active": active.conditions} if active.conditions else {}
        outcome.notices += active.notices
    outcome.add(problem.findings(point))
    return outcome


def _add_searches(
    outcome: Outcome,
    problem: Objective,
    job: Job,
    searcher: DiscreteSearcher,
    searches: list[DiscreteSearch],
    limit: Stopped | None,
) -> None:
    ties, heights = _ties(searches), np.array([one["height"] for one in searches])
    point, height = np.asarray(job.tally.best_point), job.tally.best_height
    found_by = int(ties(height, heights).sum())
    outcome.add(cloud_findings(problem, searches[heights.argmax()]["stage"]))
    outcome.add(_optima(problem, searches, ties, height))
    outcome.add(searcher.findings(searches, point, ties))
    outcome.tables["history"] = history_table([one["stage"] for one in searches], problem.value_of)
    outcome.tables["searches"] = {
        "search": list(range(1, len(searches) + 1)),
        "style": [searcher.style] * len(searches),
        "particles": [one["particles"] for one in searches],
        "evaluations": [one["evaluations"] for one in searches],
        "value": problem.value_of(heights),
        "converged": np.isfinite(heights),
    }
    # Otherwise the best point is the starting value, or came from a later or unfinished search.
    count = len(searches) + (not found_by)
    outcome.summary["optimum"] |= {"searches": count, "found_by": max(found_by, 1)}
    if found_by < 2:
        outcome.notices.append(found_once(count))
    if limit and not found_by:
        outcome.stop_short(str(limit))
    elif limit:
        outcome.notices.append(few_searches(limit))


def _optima(
    problem: Objective, searches: list[DiscreteSearch], ties: Ties, best: float
) -> Findings:
    """Where the searches ended, best first. Equal values count once, unless they are the best."""
    optima: list[dict[str, Any]] = []
    ends: list[DiscreteSearch] = []
    for search in sorted(searches, key=lambda one: -one["height"]):
        if search["height"] == -math.inf:
            break
        is_tied = bool(ties(best, search["height"]))
        for end, optimum in zip(ends, optima, strict=True):
            is_same = not is_tied or _same_order(problem.space, end["point"], search["point"])
            if is_same and ties(end["height"], search["height"]):
                optimum["found_by"] += 1
                break
        else:
            ends.append(search)
            value, parameters = problem.value_of(search["height"]), search["point"]
            optima.append({"value": value, "found_by": 1, "tied": is_tied})
            optima[-1]["parameters"] = problem.space.describe(parameters)
    rows = [
        with_parameters({key: one[key] for key in ("value", "found_by", "tied")}, one["parameters"])
        for one in optima
    ]
    findings = Findings(tables={"optima": rows_as_columns(rows)})
    if others := optima[optima[0]["tied"] :]:
        findings.summary["other_optima"] = others
    if tied := sum(one["tied"] for one in others):
        message = f"The optimum is not unique: {tied} other ordering(s) in optima.csv are as good."
        findings.notices.append(Notice("tied_optima", message))
    return findings


def _same_order(space: Space, point: Floats, other: Floats) -> bool:
    numbers = space.numbers(np.array([point, other]))[:, space.free]
    return not any(np.ptp(numbers[:, span], axis=0).any() for span in space.permutations)
