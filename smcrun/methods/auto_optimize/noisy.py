"""Searching a noisy objective, where a lucky draw must never pass for a good point."""

import math

import numpy as np

from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_optimize.final_cloud import as_published
from smcrun.methods.auto_optimize.restarts import first_size
from smcrun.methods.auto_optimize.search import Searcher
from smcrun.methods.auto_optimize.styles import SearchPlan
from smcrun.methods.common.optimum import optimum_outcome
from smcrun.methods.common.outcome import Outcome
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage

# With no budget to spend, the last cloud is 16 times the size of the first.
_SEARCHES = 5
_CLOSENESS = 1e-6
# Of a budget: what is kept to compare the centres on fresh evaluations.
_SHARE_FOR_REEVALUATION = 0.2


def optimize_noisy(problem: Objective, searcher: Searcher, size: float, job: Job) -> Outcome:
    """Refitted clouds of growing size, whose centres then compete on fresh evaluations."""
    is_limited = math.isfinite(job.remaining)
    kept = int(min(_SHARE_FOR_REEVALUATION * job.remaining, 20_000)) if is_limited else 0
    first = round(size * first_size("refit", problem.space.dimension))
    stages: list[Stage] = []
    is_converged = False
    while is_limited or len(stages) < _SEARCHES:
        plan = SearchPlan("refit", max(first, 8) * 2 ** min(len(stages), 8))
        allowance = job.remaining - kept
        if stages and allowance < 20 * plan.particles:
            break
        try:
            stage, is_settled = job.once(
                f"search {len(stages) + 1}",
                lambda part, plan=plan: searcher.carry("cloud", plan, part, None, _CLOSENESS),  # type: ignore[misc]
                allowance,
            )
        except Stopped:
            job.check_time()
            if not stages:
                raise
            break
        stages.append(stage)
        is_converged |= is_settled
    centres = [one.tuning["average"] for one in stages if "average" in one.tuning]
    centres += [np.median(one.cloud.points, axis=0) for one in stages]
    # A constraint can exclude a cloud's centre, but not its best particle.
    centres += [one.cloud.points[one.cloud.terms["value"].argmax()] for one in stages]
    outcome = optimum_outcome(problem, job, as_published(stages[-1]), candidates=np.array(centres))
    outcome.summary["optimum"]["searches"] = len(stages)
    del outcome.summary["optimum"]["found_by"]
    if not is_converged:
        outcome.stop_short("max_evaluations")
    return outcome
