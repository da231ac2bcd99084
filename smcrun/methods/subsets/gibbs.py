"""Tempering a cloud of subsets: its start, the rising power, and the Gibbs move."""

import math
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.methods.subsets.stepwise import SubsetEvaluator
from smcrun.problems.subsets.pool import TermPool
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.tempering import temper_adaptively
from smcrun.support.arrays import Array, Floats

# Beyond this power, only rounding tells subsets apart.
_HIGHEST_POWER = 1e13
# Ends a search whose power creeps; ties end most long before.
_MOST_STAGES = 300
# While more than this share of the moves change a subset, one sweep mixes the cloud.
_HOT = 0.75


class GibbsTuning(TypedDict, total=False):
    """The share of the latest moves that `changed` a subset; the `best` subset seen, and its value;
    and whether ties forbid a higher power."""

    changed: float
    best: Array
    best_value: float
    is_frozen: bool


def best_seen(stage: Stage) -> Array:
    return stage.tuning_as(GibbsTuning)["best"]


def starting_shares(fit: Floats) -> Floats:
    """In proportion to each term's own R², with a trace for those that are of no use alone."""
    shares = fit**2 + 1e-3 * (np.mean(fit**2) or 1.0)
    return shares / shares.sum()


def drawn_subsets(shares: Floats, count: int, size: int, rng: Generator) -> Array:
    """Terms in the order of drawing, without replacement."""
    subsets = np.empty((count, size), dtype=int)
    for subset in subsets:
        arrivals = rng.standard_exponential(len(shares)) / shares
        first = np.argpartition(arrivals, size - 1)[:size]
        subset[:] = first[np.argsort(arrivals[first])]
    return subsets


def without_singular(subsets: Array, values: Floats, spare: Array) -> Array:
    """Singular subsets give way to copies of the others, or of `spare` if there are none."""
    alive = subsets[np.isfinite(values)]
    alive = alive if len(alive) else spare[None, :]
    return alive[np.arange(len(subsets)) % len(alive)]


def _changed(stage: Stage) -> float:
    """The share of the latest moves that changed a subset."""
    return stage.tuning_as(GibbsTuning).get("changed", 1.0)


@dataclass(frozen=True)
class SubsetTempering:
    """Raises the power as the ESS allows, until ties at the best value forbid that.

    It ends sooner once a share of the moves under `until` changes a subset. If `takes_long_steps`,
    it takes longer steps while nearly every move does, since the cloud then forgets them at once.
    """

    ess: float
    until: float = 0.0
    takes_long_steps: bool = False

    def finished(self, stage: Stage) -> bool:
        return (
            stage.tuning_as(GibbsTuning).get("is_frozen", False)
            or _changed(stage) < self.until
            or stage.powers["value"] > _HIGHEST_POWER
            or stage.index >= _MOST_STAGES
        )

    def step(self, stage: Stage, rng: Generator) -> Stage:
        is_hot = self.takes_long_steps and _changed(stage) > _HOT
        stage, step = temper_adaptively(stage, {"value": 1.0}, self.ess / 2 if is_hot else self.ess)
        return stage.tuned(is_frozen=True) if math.isinf(step) else stage


@dataclass(frozen=True)
class Gibbs:
    """Redraws each slot among all the terms of the pool, and notes the best subset seen."""

    evaluator: SubsetEvaluator
    pool: TermPool
    sweeps: int

    def first_stage(self, count: int, spare: Array, rng: Generator) -> Stage:
        """Subsets as large as `spare`, which is one that is known not to be singular."""
        shares = starting_shares(self.pool.fit)
        subsets = self.pool.members[drawn_subsets(shares, count, len(spare), rng)]
        self.evaluator.charge(count)
        subsets = without_singular(subsets, self.pool.values(subsets), spare)
        stage = Stage(Cloud.of(subsets, {"value": self.pool.values(subsets)}), {"value": 0.0})
        # Copies would pass for a cloud that has already settled.
        return stage if len(np.unique(subsets, axis=0)) == count else self.apply(stage, rng)

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        cloud, pool, tuning = stage.cloud, self.pool, stage.tuning_as(GibbsTuning)
        others = len(pool.members) - cloud.points.shape[1]
        sweeps = 1 if tuning.get("changed", 0.0) > _HOT else self.sweeps
        self.evaluator.charge(cloud.points.size * sweeps * others)
        swept = pool.sweep(cloud.points, stage.powers["value"], sweeps, rng)
        values, seen = pool.values(swept.subsets), pool.values(swept.best)
        self.evaluator.record(swept.best, seen)
        stage = stage.tuned(changed=swept.changed)
        if seen.max() > tuning.get("best_value", -np.inf):
            stage = stage.tuned(best=swept.best[seen.argmax()], best_value=float(seen.max()))
        # At the very edge of singularity, the order of the terms can change the verdict.
        moved = cloud.replaced(np.isfinite(values), Cloud.of(swept.subsets, {"value": values}))
        return replace(stage, cloud=moved).reporting(acceptance=swept.changed)
