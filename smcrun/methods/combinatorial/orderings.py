"""Searches among orderings: a tempered cloud whose moves are swaps, insertions and reversals."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from smcrun.execution.evaluator import Evaluator
from smcrun.execution.job import Job
from smcrun.methods.combinatorial import permutations
from smcrun.methods.combinatorial.continuous import ContinuousSolver, Subproblem
from smcrun.methods.combinatorial.searches import (
    Cooling,
    CoolingTuning,
    DiscreteSearch,
    DiscreteSearcher,
    Ties,
    is_accepted,
    with_whole_steps,
)
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Findings, Objective
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.loop import Algorithm
from smcrun.smc.resampling import Resampling
from smcrun.smc.targets.objective import ObjectiveTarget
from smcrun.support.arrays import Array, Floats

# The first search's moves in a stage, for each coordinate, and the growth from search to search.
_FIRST_EFFORT, _GROWTH = 8, 1.7
_MOST_PARTICLES = 512
# So many points share the fixed cost of a call.
_BATCH = 1000
# Swaps, insertions and reversals, each blind or guided, and then steps of the other parameters.
_KINDS, _OTHERS = 7, 6
_DONORS = 128
# A stage in which a smaller share of the edits changes a value is idle.
_IDLE = 0.002
# The other parameters are ready for the polish once values spread by this share of the first.
_SETTLED = 1e-4
_MOST_NEIGHBOURS = 250_000
_ROUNDS = 20


class ReorderingTuning(CoolingTuning, total=False):
    """The `shares` of the kinds of move; points of earlier stages, as `donors`; and the median and
    the spread of the first heights."""

    shares: Floats
    donors: Floats
    typical: float
    first_spread: float


def _other_axes(space: Space) -> Array:
    is_other = np.ones(space.dimension, dtype=bool)
    for span in space.permutations:
        is_other[span] = False
    return np.flatnonzero(is_other)


def _spread(heights: Floats) -> float:
    return float(np.subtract(*np.quantile(heights, [0.9, 0.1])))


@dataclass(frozen=True)
class Reordering:
    """Metropolis steps, whose kinds compete by how much they change the values. A guided edit has
    no Hastings correction, so the cloud is a search and no sample."""

    evaluator: Evaluator
    width: Floats
    steps: int

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        tuning, others = stage.tuning_as(ReorderingTuning), _other_axes(self.evaluator.space)
        cloud = Cloud.of(
            np.array(stage.cloud.points, order="C"), {"value": stage.cloud.terms["value"].copy()}
        )
        heights, even = cloud.terms["value"], np.append(np.ones(_OTHERS), len(others) > 0)
        even /= even.sum()
        shares, counts = tuning.get("shares", even), np.zeros((4, _KINDS))
        # Where few moves are taken, a particle's next several can be tried in one batch.
        tries = int(np.clip(0.5 / (tuning.get("moved", 1.0) + 1e-9), 1, self.steps))
        tries = min(tries, max(_BATCH // len(cloud), 1))
        for _ in range(round(self.steps / tries)):
            kinds = rng.choice(_KINDS, tries * len(cloud), p=shares)
            counts += self._step(cloud, kinds, stage, rng)
        tried, moved, changed, changes = counts
        if (rates := changes / np.maximum(tried, 1)).any():
            shares = 0.5 * shares + 0.4 * rates / rates.sum() + 0.1 * even
        donors, fresh = tuning["donors"].copy(), _DONORS // 12
        donors[rng.choice(_DONORS, fresh, replace=False)] = rng.choice(cloud.points, fresh)
        acceptance = float(changed[:_OTHERS].sum() / max(tried[:_OTHERS].sum(), 1))
        is_idle = acceptance < _IDLE and heights.max() <= stage.cloud.terms["value"].max()
        if len(others):
            is_idle = _spread(heights) <= _SETTLED * tuning["first_spread"]
        stage = stage.tuned(shares=shares, donors=donors, moved=float(moved.sum() / tried.sum()))
        stage = stage.tuned(idle=(tuning["idle"] + 1) * int(is_idle))
        return replace(stage, cloud=cloud).reporting(acceptance=acceptance)

    def _step(self, cloud: Cloud, kinds: Array, stage: Stage, rng: Generator) -> Floats:
        """Moves each particle, in place, by the first of its tries that is accepted.

        Returns, by kind: the tries, those accepted, those that changed the value, and by how much.
        """
        points, heights = cloud.points, cloud.terms["value"]
        owners = np.arange(len(kinds)) % len(cloud)
        own, donors = points[owners], stage.tuning_as(ReorderingTuning)["donors"]
        offered = self._reordered(own, kinds, donors, rng)
        if len(rows := np.flatnonzero(kinds == _OTHERS)):
            offered[rows] = self._stepped(points, owners[rows], rng)
        rows = np.flatnonzero((offered != own).any(axis=1))
        found = self.evaluator(offered[rows], rng) if len(rows) else heights[rows]
        gains = found - heights[owners[rows]]
        is_taken = is_accepted(gains, stage.powers["value"], rng)
        rows, found, gains = rows[is_taken], found[is_taken], np.abs(gains[is_taken])
        movers, first = np.unique(owners[rows], return_index=True)
        points[movers], heights[movers] = offered[rows[first]], found[first]
        # A sum in another order differs by rounding, which is no change.
        gains *= gains > 1e-12 * np.abs(found)
        taken = [np.bincount(kinds[rows], x, _KINDS) for x in (None, gains > 0, np.sqrt(gains))]
        return np.array([np.bincount(kinds, minlength=_KINDS), *taken])

    def _reordered(self, points: Floats, kinds: Array, donors: Floats, rng: Generator) -> Floats:
        spans = self.evaluator.space.permutations
        span = spans[rng.integers(len(spans))]
        orders, offered = points[:, span], points.copy()
        edits = permutations.drawn_edits(orders, kinds % 3, kinds >= 3, donors[:, span], rng)
        offered[:, span] = permutations.edited(orders, edits)
        return offered

    def _stepped(self, points: Floats, rows: Array, rng: Generator) -> Floats:
        """Along one axis; or along all the real ones, by the difference of two particles."""
        space, count = self.evaluator.space, len(rows)
        axes, offered = rng.choice(_other_axes(space), count), points[rows]
        steps = np.subtract(*points[rng.integers(len(points), size=(2, count))])
        # Copies have no difference, and a few wide steps let a parameter change its mode.
        is_blind = (steps == 0) | (rng.random((count, 1)) < 0.2)
        blind = self.width * 1e-4 ** rng.random((count, 1)) * rng.standard_normal(steps.shape)
        steps = np.where(is_blind, blind, steps * 0.1 ** rng.random((count, 1)))
        is_moved = (np.arange(space.dimension) == axes[:, None]) | (rng.random((count, 1)) < 0.3)
        offered += steps * (is_moved & ~space.is_discrete)
        if (is_whole := space.is_discrete[axes]).any():
            offered[is_whole] = with_whole_steps(space, offered[is_whole], axes[is_whole], rng)
        return space.settled(offered)


@dataclass(frozen=True)
class OrderingSearcher(DiscreteSearcher):
    problem: Objective
    region: InitialRegion
    particles: int | None
    polish: str

    fewest, most, style = 6, 10, "orderings"

    def search(self, earlier: list[DiscreteSearch], job: Job) -> DiscreteSearch:
        space = self.problem.space
        effort = _FIRST_EFFORT * space.dimension * _GROWTH ** len(earlier)
        particles = self.particles or min(round(1.5 * math.sqrt(effort)) + 4, _MOST_PARTICLES)
        move = Reordering(
            self.problem.evaluator(job), self.region.width, int(effort / particles) + 1
        )
        algorithm = Algorithm(Cooling(0.85, 3), Resampling(), move)
        stage = job.run("tempering", algorithm, partial(self._first_stage, job, particles))
        if self.polish != "off":
            best, height = np.asarray(job.tally.best_point), job.tally.best_height
            job.once("polish", partial(self._polish, best, height))
        return DiscreteSearch(
            particles=particles,
            height=job.tally.best_height,
            point=np.asarray(job.tally.best_point),
            evaluations=job.tally.evaluations,
            typical=stage.tuning_as(ReorderingTuning)["typical"],
            stage=replace(stage, tuning={}),
        )

    def _ranked(self, points: Floats) -> Floats:
        """With each permutation's coordinates equal to its values."""
        space, ranked = self.problem.space, np.array(points)
        for span in space.permutations:
            ranked[:, span] = space.numbers(points)[:, space.free[span]]
        return ranked

    def _first_stage(self, job: Job, particles: int, rng: Generator) -> Stage:
        target = ObjectiveTarget(self.problem.evaluator(job), self.region.sampler)
        cloud = target.first_stage(particles, rng).cloud
        points, heights = self._ranked(cloud.points), cloud.terms["value"]
        return Stage(Cloud.of(points, {"value": heights}), {"value": 0.0}).tuned(
            donors=rng.choice(points, _DONORS),
            typical=float(np.median(heights)),
            first_spread=_spread(heights),
            idle=0,
        )

    def _polish(self, point: Floats, height: float, job: Job) -> None:
        """Edits and the other parameters take turns until neither gains."""
        tally, rng = job.tally, job.seed.rng()
        tally.best_point, tally.best_height = self._ranked(point[None, :])[0], height
        for _ in range(_ROUNDS):
            for span in self.problem.space.permutations:
                self._descend(span, job, rng)
            if not len(_other_axes(self.problem.space)):
                return
            before = tally.best_height
            self._solve_others(job, rng)
            if tally.best_height - before <= 1e-10 * abs(before):
                return

    def _descend(self, span: slice, job: Job, rng: Generator) -> None:
        """Takes the best edit of each batch, until a whole turn of them gains nothing."""
        evaluator, tally, size = self.problem.evaluator(job), job.tally, span.stop - span.start
        edits = permutations.neighbouring_edits(size, _MOST_NEIGHBOURS, rng)
        batches, number, idle = np.array_split(edits, max(len(edits) // (10 * size), 1)), 0, 0
        while idle < len(batches):
            batch, before = batches[number % len(batches)], replace(tally)
            points = np.tile(np.asarray(tally.best_point), (len(batch), 1))
            points[:, span] = permutations.edited(points[:, span], batch)
            evaluator(points, rng)
            if tally.best_height - before.best_height <= 1e-13 * abs(before.best_height):
                tally.best_point, tally.best_height = before.best_point, before.best_height
            number, idle = number + 1, (idle + 1) * (tally.best_height == before.best_height)

    def _solve_others(self, job: Job, rng: Generator) -> None:
        space, point = self.problem.space, np.asarray(job.tally.best_point)
        others = _other_axes(space)
        if len(axes := np.repeat(others[space.is_discrete[others]], 30)):
            nearby = with_whole_steps(space, np.tile(point, (len(axes), 1)), axes, rng)
            self.problem.evaluator(job)(nearby, rng)
            point = np.asarray(job.tally.best_point)
        if self.polish == "feasible" and space.is_constrained:
            return
        margins = space.residuals_and_margins
        columns = np.arange(margins(point[None, :]).shape[1])
        is_equation = columns < space.residuals(point[None, :]).shape[1]
        low, high = np.where(space.is_discrete, point, [space.low, space.high])
        solver = ContinuousSolver(self.problem, job, self.region.width)
        solver.solve(Subproblem(low, high, margins, is_equation), point, is_thorough=True)

    def subspace(self, point: Floats) -> Space:
        space = self.problem.space
        numbers = space.numbers(point[None, :])[0]
        low, high = np.hstack([(one.low, one.high) for one in space.parameters])
        for span in space.permutations:
            low[space.free[span]] = high[space.free[span]] = numbers[space.free[span]]
        return space.within(low, high, numbers, [*space.inequalities, *space.equations])

    def findings(self, searches: list[DiscreteSearch], point: Floats, ties: Ties) -> Findings:
        reason = "Only the independent searches speak of other orderings."
        longest = max(span.stop - span.start for span in self.problem.space.permutations)
        if self.polish != "off" and permutations.is_whole_neighbourhood(longest, _MOST_NEIGHBOURS):
            reason = f"Each search ended where no swap, reversal or short insertion helps. {reason}"
        return Findings(documents={"evt": {"applies": False, "reason": reason}})
