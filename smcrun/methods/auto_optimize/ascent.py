"""A local search of a log-likelihood that has exact slopes, and sds that may go to zero."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from smcrun.execution.job import Job, Stopped
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.local_search.local_problem import LocalProblem
from smcrun.methods.common.local_search.polish import polish
from smcrun.problems.common.base import Objective
from smcrun.support.arrays import Array, Floats

_MOST_PASSES = 8
# Evaluations for each coordinate. Only a climb over kinks or jumps comes near to that many.
_EFFORT = 100
# In log-likelihood: a gain that calls for another pass, and a change that is only rounding.
_GAIN, _LEVEL = 1e-4, 1e-8
_MATTERS = 0.01
# A spread is tried at these multiples of its first range, until the log-likelihood falls so far.
_MULTIPLES = np.geomspace(1e-9, 1e9, 19)
_PAST_TOP = 3.0
# A logarithm has no bound, and this much below its first range stands in for one.
_FAR_BELOW = 40.0
# The top must be smooth out to this share of a standard error.
_REACH = 1e-2


@contextmanager
def _at_most(job: Job, evaluations: float) -> Iterator[None]:
    """Ends the block quietly after so many, unless one of the run's own limits comes first."""
    allowance, cut_by, is_own = job.allowance, job.tally.cut_by, evaluations < job.remaining
    job.allowance = min(allowance, job.tally.evaluations + evaluations)
    try:
        yield
    except Stopped as stopped:
        if not is_own or str(stopped) != "max_evaluations":
            raise
        job.tally.cut_by = cut_by
    finally:
        job.allowance = allowance


@dataclass(frozen=True)
class Ascent:
    """`is_spread` marks the coordinates that only say how much groups differ."""

    region: InitialRegion
    is_spread: Array
    may_step_outside: bool

    def climb(
        self, problem: Objective, starts: Floats, job: Job, record: float, is_far: bool = False
    ) -> bool | None:
        """From the best of `starts`, to the job's best point. Says whether that is a smooth top;
        None if no start is possible. If they may be far off, their spreads are scanned first.
        A climb that is too slow to reach the `record` is given up."""
        tally = job.tally
        problem.evaluator(job)(starts, job.seed.rng())
        if tally.best_point is None:
            return None
        for axis in np.flatnonzero(self.is_spread & is_far).tolist():
            self._scan(problem, axis, job)
        with _at_most(job, _EFFORT * (problem.space.dimension + 2)):
            return self._passes(problem, job, record)
        return False

    def _passes(self, problem: Objective, job: Job, record: float) -> bool:
        tally = job.tally
        for _ in range(_MOST_PASSES):
            before = tally.best_height
            steps = self.steps(problem, np.asarray(tally.best_point), job)
            local = LocalProblem(problem, job, steps, steps, record, None, self.may_step_outside)
            is_top = polish(local, 1.0, _REACH)
            has_stalled = tally.best_height - before < max(_GAIN, record - tally.best_height)
            if not self._leaves_bound(problem, job) and (is_top or has_stalled):
                break
        return is_top

    def steps(self, problem: Objective, point: Floats, job: Job) -> Floats:
        """Each coordinate's standard error were the others known, but no more than its range."""
        assert problem.exact
        space, width = problem.space, self.region.width
        sizes = np.where(space.is_log, 1.0, np.maximum(np.abs(point), 1e-3 * width))
        problem.evaluator(job).spend(2 * space.dimension)
        directions = sizes[:, None] * space.tangents(point)
        curvatures = np.diag(problem.exact.information(space.values(point[None]), directions))
        widest = np.where(space.is_log, 1.0, np.maximum(np.abs(point), width))
        return np.fmin(sizes / np.sqrt(np.abs(curvatures)), widest)

    def vanished(self, point: Floats) -> list[int]:
        """The spreads that have been put on their bounds."""
        return [
            at for at in np.flatnonzero(self.is_spread).tolist() if point[at] == self._least(at)
        ]

    def lifted(self, problem: Objective, point: Floats, job: Job) -> Floats:
        """With each vanished spread just large enough to matter."""
        evaluator, rng = problem.evaluator(job, problem.heights), job.seed.rng()
        for axis in self.vanished(point):
            floor = evaluator(point[None], rng)[0] - _MATTERS
            for tried in self._along(point, axis):
                if np.isfinite(height := evaluator(tried[None], rng)[0]):
                    point = tried
                if height < floor:
                    break
        return point

    def _scan(self, problem: Objective, axis: int, job: Job) -> None:
        highest = -np.inf
        for point in self._along(np.asarray(job.tally.best_point), axis):
            (height,) = problem.evaluator(job)(point[None], job.seed.rng())
            # Beyond the top, the effects' modes get ever harder to find.
            if height < (highest := max(highest, height)) - _PAST_TOP:
                break

    def _along(self, point: Floats, axis: int) -> Floats:
        """A spread at every order of magnitude in turn, since nothing tells of its units."""
        region, points = self.region, np.tile(point, (len(_MULTIPLES), 1))
        if region.space.is_log[axis]:
            points[:, axis] = region.centre[axis] + np.log(_MULTIPLES)
        else:
            points[:, axis] = self._least(axis) + region.width[axis] * _MULTIPLES
        return points

    def _least(self, axis: int) -> float:
        """The coordinate at which a spread vanishes. A logarithm has a stand-in."""
        space = self.region.space
        if np.isfinite(space.low[axis]):
            return float(space.low[axis])
        return float(self.region.centre[axis] - _FAR_BELOW) if space.is_log[axis] else 0.0

    def _leaves_bound(self, problem: Objective, job: Job) -> bool:
        """The slope in an sd is zero at zero, even where the likelihood rises from there. So one
        that is as good as zero is scanned; if that gains nothing, it is put on its bound."""
        tally, before = job.tally, job.tally.best_height
        evaluator = problem.evaluator(job, problem.heights)
        for axis in np.flatnonzero(self.is_spread).tolist():
            lowest = np.array(tally.best_point)
            lowest[axis] = self._least(axis)
            height = float(evaluator(lowest[None], job.seed.rng())[0])
            if not height > tally.best_height - _GAIN:
                continue
            self._scan(problem, axis, job)
            if tally.best_height - height <= _LEVEL + 1e-14 * abs(height):
                tally.best_point, tally.best_height = lowest, height
        return tally.best_height - before > 100 * _LEVEL
