"""A last cloud on the best peak, for the extreme-value check.

It sits at the highest power that is safely free of rounding ties. Should it rise above the
polished point, that point was not the top after all.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.methods.auto_optimize.agreement import Agreement
from smcrun.methods.auto_optimize.target import PenalisedTarget
from smcrun.methods.auto_optimize.tempering import portfolio_move
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.smc.loop import Algorithm
from smcrun.smc.resampling import Resampling
from smcrun.smc.schedules import FixedSchedule
from smcrun.support.arrays import Floats

# In evaluations: what the cloud takes if it may, and the least that is worth spending on it.
FULL_COST, LEAST_COST = 4000, 1000
# Each round corrects a particle's distance from the top by the drop that the last one found.
_PLACING_ROUNDS = 4
# Metropolis steps between two fits of the proposal.
_STEPS = 4
# The styles of search, from the one whose cloud shows the peak's shape best.
_STYLES_BY_SHAPE = ("walk", "refit", "shrink", "blocks", "scout", "start")


def depth(agreement: Agreement) -> float:
    """One over the power: no finer than rounding allows, or than the searches agree."""
    heights = sorted(one["height"] for one in agreement.finders)
    disagreement = heights[-1] - heights[-2] if len(heights) > 1 else 1e-6 * agreement.scale
    return max(1e-9 * agreement.scale, 1e-10 * abs(heights[-1]), disagreement, 1e-290)


def cloud_on_peak(problem: Objective, job: Job, agreement: Agreement, point: Floats) -> Stage:
    cost = min(job.remaining, FULL_COST)
    count = int(np.clip(cost / 28, 60, 140))
    target = PenalisedTarget(problem.evaluator(job), agreement.region)
    shaped = min(agreement.finders, key=lambda one: _STYLES_BY_SHAPE.index(one["style"]))
    offsets = shaped["stage"].cloud.points - shaped["point"]

    def start(rng: Generator) -> Stage:
        return _placed(target, point, offsets, depth(agreement), count, rng)

    stages = int(cost / count - _PLACING_ROUNDS - 1) // _STEPS
    move = portfolio_move(target, math.inf, _STEPS)
    # No power changes, so the moves alone bring the cloud into balance.
    return job.run("cloud", Algorithm(FixedSchedule([{}] * stages), Resampling(), move), start)


def _placed(
    target: PenalisedTarget,
    point: Floats,
    offsets: Floats,
    depth: float,
    count: int,
    rng: Generator,
) -> Stage:
    """Send each particle out from the point, along a search's own cloud, to a typical depth."""
    space = target.region.space
    mixtures = rng.random((count, 3, 1))
    rays = (mixtures * offsets[rng.integers(len(offsets), size=(count, 3))]).sum(axis=1)
    rays *= ~space.is_discrete * rng.choice([-1, 1], (count, 1))
    centre = target(point[None, :], None, rng)
    cloud, top = centre[np.zeros(count, dtype=int)], centre.terms["value"][0]
    wanted = depth * rng.standard_gamma(max((~space.is_discrete).sum(), 1) / 2, count)
    lengths, order = np.full(count, 1e-3), np.full(count, 2.0)
    before = None
    for _ in range(_PLACING_ROUNDS):
        backward = ~space.feasible(point + lengths[:, None] * rays)
        rays[backward] *= -1
        offered = target(point + lengths[:, None] * rays, None, rng)
        drops = top - offered.terms["value"]
        cloud = cloud.replaced(drops <= 3 * wanted + depth, offered)
        if before:
            # The drop grows as the square of the length on a smooth peak, and in step at a kink.
            measured = np.log(drops / before[0]) / np.log(lengths / before[1])
            order = np.where(np.isfinite(measured) & ~backward, np.clip(measured, 1, 4), order)
        before = drops, lengths
        factors = np.where(drops > 0, (wanted / drops) ** (1 / order), 30.0)
        lengths = np.minimum(lengths * np.where(factors > 0, factors, 0.03), 1.0)
    return Stage(cloud, {"tether": 1.0, "value": 1 / depth})


def as_published(stage: Stage) -> Stage:
    """In the terms of the published methods, so that `refine` can go on from it."""
    cloud = stage.cloud[np.flatnonzero(np.isfinite(stage.cloud.terms["value"]))]
    terms = {"initial": np.zeros(len(cloud)), "value": cloud.terms["value"]}
    power = stage.powers["value"]
    powers = {"initial": 0.0, "value": power if 0 < power < math.inf else 1.0}
    return replace(stage, cloud=replace(cloud, terms=terms, extras={}), powers=powers, tuning={})
