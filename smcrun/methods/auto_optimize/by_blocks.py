"""Searching each block of an additive objective by itself, and putting the results together."""

import math
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial

import numpy as np

from smcrun.execution.job import Job
from smcrun.methods.auto_optimize.budget import is_beyond_doubt, rounds_within
from smcrun.methods.auto_optimize.restarts import Restarts
from smcrun.methods.auto_optimize.rounds import until_it_stands
from smcrun.methods.auto_optimize.search import Search
from smcrun.methods.auto_optimize.styles import SearchPlan
from smcrun.smc.cloud import Cloud
from smcrun.support.arrays import Array

# What is kept to polish and search the whole: this share, and this much for each coordinate.
_KEPT_SHARE, _KEPT_PER_AXIS = 0.05, 12
# A block's share of a budget grows as this power of its dimension.
_POWER = 1.5
# What some blocks leave unspent goes to the others, this many times over.
_PASSES = 2
_MOST_COMBINED, _PARTICLES = 20, 40


def search_blocks(
    whole: Restarts, blocks: list[Array], job: Job, left: Callable[[], float]
) -> Generator[None, None, bool]:
    """Each step is a round of searches. `whole` gains those that the blocks' searches combine to.

    The result says that no block needs more of them.
    """
    base, parts = whole.agreement.best, []
    for number, axes in enumerate(blocks, start=1):
        region = whole.searcher.region.within(axes, base["point"])
        searcher = replace(whole.searcher, region=region, swaps=[])
        parts.append(Restarts(searcher, whole.size, prefix=f"block {number}, "))
    kept = max(_KEPT_SHARE * left(), _KEPT_PER_AXIS * len(base["point"]))
    for sweep in range(1, 1 + (_PASSES if math.isfinite(left()) else 1)):
        doubtful = [one for one in parts if not (one.done and is_beyond_doubt(one))]
        weights = [len(one.searcher.region.axes) ** _POWER for one in doubtful]
        for at, part in enumerate(doubtful):
            if math.isfinite(left()):
                share = (left() - kept) * weights[at] / sum(weights[at:])
                part.budget = part.spent + max(int(share), 0)
                yield from rounds_within(part, job, partial(_unspent, part, left))
            else:
                until_it_stands(part, job)
            if left() >= 1:
                job.once(f"{part.prefix}sweep {sweep}", partial(_enter, whole, base, parts))
    count = int(min(*(len(one.done) or 1 for one in parts), _MOST_COMBINED, left()))
    for rank in range(count):
        task = partial(_evaluated, whole, _combined(base, parts, rank), rank)
        whole.add([job.once(f"blocks {rank + 1}", task, left() - count + rank + 1)])
    return math.isinf(left()) or all(one.done and is_beyond_doubt(one) for one in parts)


def _unspent(part: Restarts, left: Callable[[], float]) -> float:
    return min(part.budget - part.spent, left())


def _enter(whole: Restarts, base: Search, parts: list[Restarts], job: Job) -> None:
    """The best so far of every block at once, in case a limit ends the run before the last."""
    whole.searcher.problem.evaluator(job)(_combined(base, parts, 0)["point"][None], job.seed.rng())


def _combined(base: Search, parts: list[Restarts], rank: int) -> Search:
    """From the search of this rank in each block. None is used twice, so the results are as
    independent as their parts."""
    point, height = base["point"].copy(), base["height"]
    points, drops = np.tile(point, (_PARTICLES, 1)), np.zeros(_PARTICLES)
    is_converged, evaluations, stage = True, 0, base["stage"]
    for part in parts:
        ranked = sorted(part.done, key=lambda one: -one["height"])
        if not ranked or (rank == 0 and ranked[0]["height"] < base["height"]):
            is_converged &= base["is_converged"]
            continue
        one, axes = ranked[rank], part.searcher.region.axes
        stage = one["stage"]
        cloud = stage.cloud[np.arange(_PARTICLES) % len(stage.cloud)]
        point[axes], points[:, axes] = one["point"][axes], cloud.points[:, axes]
        height += one["height"] - base["height"]
        drops += one["height"] - cloud.terms["value"]
        is_converged &= one["is_converged"]
        evaluations += one["evaluations"]
    cloud = Cloud.of(points, {"tether": np.zeros(_PARTICLES), "value": height - drops})
    return Search(
        style="blocks",
        particles=_PARTICLES,
        height=height,
        point=point,
        evaluations=evaluations,
        is_converged=is_converged,
        stage=replace(stage, cloud=cloud, tuning=base["stage"].tuning),
    )


def _evaluated(whole: Restarts, combined: Search, rank: int, job: Job) -> Search:
    """With its true height, since the blocks were only seen to be additive near one point."""
    searcher, stage = whole.searcher, combined["stage"]
    height = searcher.problem.evaluator(job)(combined["point"][None], job.seed.rng())[0]
    if rank or not np.isfinite(height):
        return combined | {"height": float(height)}
    found = searcher.finished(
        SearchPlan("scout", _PARTICLES, is_dear=whole.is_dear), job, stage, False
    )
    is_converged = found["is_converged"] or (combined["is_converged"] and found["height"] == height)
    evaluations = found["evaluations"] + combined["evaluations"]
    return found | {"style": "blocks", "is_converged": is_converged, "evaluations": evaluations}
