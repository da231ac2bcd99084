"""Objectives that are a sum of parts, each in its own block of coordinates.

The local optima of the whole are then all the combinations of those of the parts, so searching one
block at a time is far quicker. Two coordinates are in one block if moving one changes the effect
of moving the other (Omidvar, Li, Mei and Yao 2014).
"""

from functools import partial

import numpy as np

from smcrun.execution.evaluator import failures_as_impossible
from smcrun.execution.job import Job
from smcrun.methods.auto_optimize.magnitudes import uncounted_failures
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.problems.common.base import Objective
from smcrun.support.arrays import Array, Floats

# An interaction below this share of the heights may be rounding.
_ROUNDING = 1e-13
# The test is given up if it would take more than this share of the evaluations.
_MOST_SHARE = 0.1
# With fewer evaluations than this for each coordinate, only blocks of one are looked for.
_FEW = 300


def additive_blocks(
    problem: Objective, region: InitialRegion, point: Floats, budget: float, job: Job
) -> list[Array]:
    """From the smallest to the largest; none if the objective does not split.

    The test is made around `point`, a good one, where no part drowns the others in its rounding.
    """
    rng, size = job.seed.rng(), len(point)
    evaluator = partial(problem.evaluator(job, problem.heights), rng=rng)
    other = region.draw(rng, 1)[0]

    def heights(moved: Array) -> Floats:
        with uncounted_failures(job):
            return failures_as_impossible(evaluator, np.where(moved, other, point))

    def interact(first: Floats, second: Floats, both: Floats) -> Array:
        sizes = np.abs(first) + np.abs(second) + np.abs(both) + abs(top)
        return ~(np.abs(both - first - second + top) <= _ROUNDING * sizes) | np.isinf(sizes)

    single = np.eye(size, dtype=bool)
    top, everything = heights(np.array([np.zeros(size, dtype=bool), np.ones(size, dtype=bool)]))
    if budget < _FEW * size:
        first, second = heights(np.array([single[0], ~single[0]]))
        if interact(first, second, everything):
            return []
    alone = heights(single)
    # On a plateau nothing interacts, which is no sign that nothing would elsewhere.
    if np.mean(alone == top) > 0.5:
        return []
    blocks, waiting = [], np.flatnonzero(alone != top)
    if abs(everything - top - (alone - top).sum()) <= _ROUNDING * np.abs(alone).sum() < np.inf:
        blocks, waiting = list(waiting[:, None]), waiting[:0]
    while len(waiting):
        block, waiting = [waiting[0]], waiting[1:]
        for axis in block:
            if job.tally.evaluations + len(waiting) > _MOST_SHARE * budget:
                return []
            if len(waiting):
                both = heights(single[axis] | single[waiting])
                is_joined = interact(alone[axis], alone[waiting], both)
                block += list(waiting[is_joined])
                waiting = waiting[~is_joined]
        blocks.append(np.sort(block))
    if len(blocks) < 2:
        return []
    blocks += [np.flatnonzero(alone == top)] * bool((alone == top).any())
    return sorted(blocks, key=len)
