"""Choosing among points of a noisy objective, and measuring the choice afresh."""

import math

import numpy as np

from smcrun.execution.job import Job, Stopped
from smcrun.problems.common.base import Objective
from smcrun.support.arrays import Floats
from smcrun.support.errors import RunError

_COST = 2000


def reevaluated(problem: Objective, job: Job, candidates: Floats) -> tuple[Floats, float, float]:
    """The best candidate, its mean height and the standard error of that.

    Half the evaluations pick it, by halving the field again and again. The other half measure
    it, since the draws that made it win are biased in its favour.
    """
    cost = int(job.remaining) if math.isfinite(job.remaining) else _COST
    cost = min(cost, 10 * _COST)
    evaluator, rng = problem.evaluator(job, problem.heights), job.seed.rng()
    settled = problem.space.settled(candidates)
    field = settled[problem.space.feasible(settled)]
    totals = np.zeros(len(field))
    rounds = math.ceil(math.log2(len(field)))
    if cost < 4 + 2 * rounds * len(field):
        raise Stopped("max_evaluations")
    while len(field) > 1:
        repeats = cost // (2 * rounds * len(field))
        totals += (
            evaluator(np.repeat(field, repeats, axis=0), rng).reshape(len(field), -1).sum(axis=1)
        )
        kept = np.argsort(-totals)[: math.ceil(len(field) / 2)]
        field, totals = field[kept], totals[kept]
    heights = evaluator(np.repeat(field, cost // 2, axis=0), rng)
    heights = heights[np.isfinite(heights)]
    if len(heights) < 2:
        raise RunError(f"The {problem.label} failed whenever the best point was evaluated again.")
    return field[0], float(heights.mean()), float(heights.std(ddof=1) / math.sqrt(len(heights)))
