"""The only way to an objective: it counts, keeps within bounds and limits, and handles NaN."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from smcrun.execution.batches import Batch, Traits
from smcrun.execution.job import Job
from smcrun.parameters.space import Space, Values
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import RunError

ParameterFunction = Callable[[Values, Generator], Floats]
"""From parameters with a leading particle axis to a result with the same leading axis."""


@dataclass(frozen=True)
class Evaluator:
    """`chunk` is the most points in one call. Only `is_objective` results can be the best point.

    Only a function with `traits` is sent to workers or logged.
    """

    job: Job
    space: Space
    function: ParameterFunction
    chunk: int
    is_objective: bool = True
    traits: Traits | None = None

    def __call__(self, points: Floats, rng: Generator) -> Floats:
        """Heights; minus infinity where a point is infeasible or its value undefined."""
        feasible = self.space.feasible(points)
        return self._heights(points, feasible, None, rng)

    def ignoring_constraints(self, points: Floats, rng: Generator) -> Floats:
        """For a local search, which must step over a constraint to see where it lies."""
        return self._heights(points, self.space.in_bounds(points), self.space.feasible(points), rng)

    def vectors(self, points: Floats, function: ParameterFunction, rng: Generator) -> Floats:
        """Another view of the objective, such as its residuals, counted like any evaluation."""
        self.spend(len(points))
        inside = np.clip(points, self.space.low, self.space.high)
        return function(self.space.values(inside), rng)

    def spend(self, count: int) -> None:
        """Count evaluations that are about to be made elsewhere, as within a trajectory."""
        self.job.check_time()
        self.job.charge(count)

    def _heights(
        self, points: Floats, wanted: Array, eligible: Array | None, rng: Generator
    ) -> Floats:
        if eligible is None and wanted.all():
            return self._in_chunks(points, None, rng)
        heights = np.full(len(points), -np.inf)
        if wanted.any():
            among = None if eligible is None else eligible[wanted]
            heights[wanted] = self._in_chunks(points.T.compress(wanted, axis=1).T, among, rng)
        return heights

    def _in_chunks(self, points: Floats, eligible: Array | None, rng: Generator) -> Floats:
        heights = np.empty(len(points))
        affordable = max(0, int(min(len(points), self.job.remaining)))
        tally = self.job.tally
        before = vars(tally).copy()
        try:
            for span, found in self._pieces(points[:affordable], rng):
                heights[span] = found
                among = None if eligible is None else eligible[span]
                self._count(points[span], heights[span], among)
        except RunError:
            # How far a failed batch got depends on workers, so all of it counts and none is kept.
            vars(tally).update(before, evaluations=before["evaluations"] + affordable)
            raise
        if affordable < len(points):
            raise self.job.stopped("max_evaluations")
        return heights

    def _pieces(self, points: Floats, rng: Generator) -> Iterator[tuple[slice, Floats]]:
        job, traits, pool = self.job, self.traits, self.job.session.pool
        if traits and (traits.is_random or job.session.sends_all or pool.may_share(len(points))):
            batch = Batch(job, self.function, self.space, self.chunk, traits, points, rng)
            yield from batch.pieces()
            return
        started = time.perf_counter()
        for start in range(0, len(points), self.chunk):
            job.check_time()
            span = slice(start, min(start + self.chunk, len(points)))
            yield span, self.function(self.space.values(np.asfortranarray(points[span])), rng)
        if traits and len(points):
            pool.note_cost(time.perf_counter() - started, len(points))

    def _count(self, points: Floats, heights: Floats, eligible: Array | None) -> None:
        """Also turns NaN and plus infinity into minus infinity, in place."""
        tally = self.job.tally
        tally.evaluations += len(heights)
        if not heights.max() < math.inf:
            if eligible is None:
                tally.undefined += int(np.isnan(heights).sum())
                tally.unbounded += int(np.isposinf(heights).sum())
            heights[~(heights < math.inf)] = -np.inf
        candidates = heights if eligible is None else np.where(eligible, heights, -np.inf)
        best = candidates.argmax()
        if self.is_objective and candidates[best] > tally.best_height:
            tally.best_height, tally.best_point = float(candidates[best]), points[best].copy()


def failures_as_impossible(heights: Callable[[Floats], Floats], points: Floats) -> Floats:
    """For probes that go far beyond any likely point, where a failure is only minus infinity."""
    try:
        return heights(points)
    except RunError:
        if len(points) == 1:
            return np.full(1, -np.inf)
        return np.concatenate(
            [failures_as_impossible(heights, half) for half in np.array_split(points, 2)]
        )
