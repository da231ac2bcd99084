"""The objective on a grid, for the report's picture, where that costs next to nothing."""

import time

import numpy as np

from smcrun.execution.job import Job, Stopped
from smcrun.parameters.initial import InitialSampler
from smcrun.problems.common.base import Objective
from smcrun.smc.seeds import Seed
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import SmcrunError

_SIDE = {1: 256, 2: 48}
# A contour is only a picture: these points are timed first, and a slow objective gets none.
_FIRST_POINTS = 96
_MOST_SECONDS = 0.03
_MARGIN = 0.15


def contour(
    problem: Objective,
    cloud: dict[str, Array],
    is_posterior: bool,
    budget: float,
    seconds_per_point: float,
) -> dict[str, Array] | None:
    """The content of contour.npz. `budget` is what `max_evaluations` has left, and
    `seconds_per_point` what a point took in the run, whose tally this leaves alone."""
    space = problem.space
    side = _SIDE.get(space.dimension, 0)
    count = side**space.dimension
    is_plain = not (problem.is_noisy or problem.external or space.has_curved_equations)
    if not (
        side and is_plain and count <= budget and seconds_per_point * _FIRST_POINTS < _MOST_SECONDS
    ):
        return None
    job = Job(Seed(0))
    low, high = _window(problem, space.points(cloud["points"]), is_posterior, job)
    axes = np.linspace(low, high, side).T
    points = np.stack([one.ravel() for one in np.meshgrid(*axes)], axis=1)
    evaluator, rng = problem.evaluator(job), job.seed.rng()
    # The trial is spread over the grid, since the cost of a point may depend on where it is.
    is_trial = np.zeros(count, dtype=bool)
    is_trial[np.linspace(0, count - 1, _FIRST_POINTS).astype(int)] = True
    # A formula never waits, so a busy machine need not change whether it gets a grid.
    clock = time.perf_counter if problem.files else time.thread_time
    heights, started = np.empty(count), clock()
    try:
        heights[is_trial] = evaluator(points[is_trial], rng)
        elapsed = clock() - started
        if min(seconds_per_point, elapsed / _FIRST_POINTS) * count > _MOST_SECONDS:
            return None
        job.limit(None, 30 * _MOST_SECONDS)
        heights[~is_trial] = evaluator(points[~is_trial], rng)
    except (SmcrunError, Stopped):
        # The answer stands without its picture.
        return None
    values = np.where(np.isfinite(heights), problem.value_of(heights), np.nan)
    return {
        "names": np.array(space.names),
        "axes": space.numbers(axes.T)[:, space.free].T,
        "is_log": space.is_log,
        "values": values.reshape((side,) * space.dimension),
        "evaluations": np.array(job.tally.evaluations),
    }


def _window(problem: Objective, points: Floats, is_posterior: bool, job: Job) -> Floats:
    """Around a posterior; for an optimum, the box, or else where the search began and ended."""
    space = problem.space
    if not is_posterior:
        points = np.vstack(
            [
                np.quantile(InitialSampler(space).draw(job.seed.rng(), 200), [0.05, 0.95], axis=0),
                np.median(points, axis=0),
            ]
        )
    low, high = points.min(axis=0), points.max(axis=0)
    margin = _MARGIN * (high - low)
    low, high = np.maximum(low - margin, space.low), np.minimum(high + margin, space.high)
    is_box = np.isfinite(space.high - space.low) & (not is_posterior)
    return np.where(is_box, [space.low, space.high], [low, high])
