"""The default optimiser: independent searches, each polished, and a check of the best."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field

from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_optimize import final_cloud
from smcrun.methods.auto_optimize.agreement import Agreement, agreement_findings
from smcrun.methods.auto_optimize.magnitudes import Magnitudes
from smcrun.methods.auto_optimize.marginal import optimize_marginal
from smcrun.methods.auto_optimize.noisy import optimize_noisy
from smcrun.methods.auto_optimize.planning import Planner
from smcrun.methods.auto_optimize.restarts import Restarts, first_size
from smcrun.methods.auto_optimize.search import Searcher
from smcrun.methods.auto_optimize.swapping import swap_notices, swappable
from smcrun.methods.common import concave
from smcrun.methods.common.convergence import few_searches
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.local_search.structure import PROBES, Structure, probed
from smcrun.methods.common.local_search.variable_projection import Projection, residuals_at
from smcrun.methods.common.optimum import fixed_outcome, optimum_outcome
from smcrun.methods.common.options import Duplicating, ParticleOptions, check_size
from smcrun.methods.common.outcome import Outcome, history_table
from smcrun.methods.common.published import duplicated, objective_target
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.support.errors import Notice
from smcrun.support.options import Count

_FINAL_CLOUD_ATTEMPTS = 3
# Evaluations for each coordinate, below which the probes of a fit would not pay for themselves.
_LEAST_FOR_PROBES = 700
_UNCHECKED = "The limit left no room for the last cloud, which this check needs."
_STILL_IMPROVING = "The last cloud was still finding better points, so it had not reached a peak."


class MethodOptions(Duplicating):
    """Independent searches with growing clouds and a local polish; it needs no tuning."""

    particles: Count | None = Field(
        default=None, ge=4, description="The first tempered cloud. Default: 24 + 3 × dimension."
    )
    polish: Literal["on", "feasible", "off"] = Field(
        default="on",
        description="The local polish. `feasible` forbids it to evaluate outside `constraints`.",
    )


def optimize(problem: Objective, options: MethodOptions, job: Job, check: bool = True) -> Outcome:
    """Without `check`, no evaluation is spent on the cloud for the extreme-value check."""
    space = problem.space
    if not space.dimension:
        return fixed_outcome(problem, job)
    if problem.peak:
        return concave.finish(problem, options, job)
    if problem.marginal and options.polish != "off" and not options.duplicate:
        return optimize_marginal(
            problem,
            lambda one, part: optimize(one, options, part, False),
            options.polish == "on",
            job,
        )
    usual = first_size("walk", space.dimension)
    check_size(options.particles or usual, space.dimension, options.duplicate)
    size = (options.particles or usual) / usual
    region = InitialRegion.of(space, job.seed.rng()).with_finite_point(problem, job)
    if problem.is_noisy:
        return optimize_noisy(problem, Searcher(problem, region, "off"), size, job)

    searcher = _informed(Searcher(problem, region, options.polish), job)
    restarts, limit = Restarts(searcher, size), None
    is_limited = check and math.isfinite(job.remaining)
    kept = _kept_for_check(job.remaining, options) if is_limited else 0
    # One for each parameter shows whether it is on its bound.
    kept += space.dimension * (job.remaining >= 50 * space.dimension)
    planner = Planner(restarts, job, kept, may_be_timed=not options.duplicate)
    try:
        planner.run()
    except Stopped as stopped:
        limit = stopped
    if not restarts.done:
        raise limit or Stopped("max_evaluations")
    # What follows is brief, and is what makes the searches so far worth reporting.
    job.allow_overtime()
    agreement = Agreement(restarts.done, region)
    limit = limit or (job.stopped("max_seconds") if planner.is_timed else None)
    with job.keeping_back(int(min(planner.reserve, job.remaining))):
        outcome = _outcome(problem, options, job, agreement, check and not limit)
    outcome.notices += swap_notices(space, searcher.swaps)
    is_converged = any(one["is_converged"] for one in agreement.finders)
    if limit and not agreement.tie(agreement.best["height"], job.tally.best_height):
        # The best point belongs to a search that the limit cut off.
        outcome.summary["optimum"] |= {"searches": len(restarts.done) + 1, "found_by": 1}
        is_converged = False
    if not is_converged and (limit or math.isfinite(job.allowance)):
        outcome.stop_short(str(limit or "max_evaluations"))
    elif limit:
        outcome.notices.append(few_searches(limit))
    return outcome


def _informed(searcher: Searcher, job: Job) -> Searcher:
    """With what a few probes show of the problem, if the budget can spare them."""
    problem, region, structure = searcher.problem, searcher.region, None
    magnitudes = Magnitudes.of(problem, region)
    searcher = replace(searcher, magnitudes=magnitudes if len(magnitudes.axes) else None)
    if job.remaining < _LEAST_FOR_PROBES * problem.space.dimension:
        return searcher

    def task(part: Job) -> dict[str, Any]:
        rng, evaluator = part.seed.rng(), problem.evaluator(part)
        near = residuals_at(problem, evaluator, np.asarray(region.known), rng)
        fit = Projection(problem, evaluator, Structure(near.size, 1.0), region.width, rng, True)
        start, end = magnitudes.draw(rng, PROBES), magnitudes.draw(rng, PROBES)
        return vars(probed(fit.residuals, problem.space, start, end))

    if problem.least_squares and not problem.space.is_constrained and searcher.polish != "off":
        structure = Structure(**job.once("structure", task))
    swaps = job.once("swappable terms", partial(swappable, problem, region, structure))
    return replace(searcher, structure=structure, swaps=swaps)


def _kept_for_check(budget: float, options: MethodOptions) -> int:
    kept = int(min(final_cloud.FULL_COST + 100, budget / 10))
    growth = options.duplicate.growth if options.duplicate else 0
    return (kept if kept >= final_cloud.LEAST_COST else 0) + int(min(3000 * growth, budget / 2))


def _outcome(
    problem: Objective, options: MethodOptions, job: Job, agreement: Agreement, check: bool
) -> Outcome:
    stage, obstacle = agreement.best["stage"], _UNCHECKED
    if check and job.remaining >= final_cloud.LEAST_COST:
        stage, obstacle = _checked_final_cloud(problem, job, agreement, options)
    stage = final_cloud.as_published(stage)
    if options.duplicate and check:
        target = objective_target(problem, job)
        stage = duplicated(stage, target, options.duplicate, ParticleOptions(), job)
    outcome = optimum_outcome(problem, job, stage, is_polished=True, obstacle=obstacle)
    outcome.add(agreement_findings(problem, job, agreement))
    searches = agreement.searches
    outcome.summary["optimum"] |= {"searches": len(searches), "found_by": len(agreement.finders)}
    outcome.tables["history"] = history_table([one["stage"] for one in searches], problem.value_of)
    if obstacle == _STILL_IMPROVING:
        message = (
            "The value was still improving at the end, as in a very thin or rough valley, so "
            "its last digits and the parameters may be off. `smcrun refine --clone` goes on."
        )
        outcome.notices.append(Notice("still_improving", message))
    return outcome


def _checked_final_cloud(
    problem: Objective, job: Job, agreement: Agreement, options: MethodOptions
) -> tuple[Stage, str]:
    """The last cloud, and why the extreme-value check cannot use it, if so."""
    searcher = Searcher(problem, agreement.region, options.polish)
    slack = final_cloud.depth(agreement) * (3 + problem.space.dimension / 2)
    for attempt in range(1, _FINAL_CLOUD_ATTEMPTS + 1):
        before = replace(job.tally)
        point = np.asarray(before.best_point)
        stage = job.once(
            f"last cloud {attempt}",
            lambda part, point=point: final_cloud.cloud_on_peak(problem, part, agreement, point),  # type: ignore[misc]
        )
        if job.tally.best_height - before.best_height <= slack:
            return stage, ""
        try:
            searcher.polished(f"last polish {attempt}", job, stage)
        except Stopped:
            break
        if job.remaining < final_cloud.LEAST_COST:
            break
    return stage, _STILL_IMPROVING
