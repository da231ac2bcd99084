"""What a run hands on to `update`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.problems.common.base import Objective, Problem
from smcrun.smc.cloud import Cloud, Stage
from smcrun.support.arrays import Floats

_PARTICLES = 500
_PARTICLES_PER_DIMENSION = 40
# Coordinates without curvature get this share of their size, from which moves can spread them.
_JITTER = 1e-7


@dataclass(frozen=True)
class Parent:
    """The run that an update goes on from. Its `problem` has the earlier rows alone."""

    problem: Problem
    state: dict[str, Any]
    summary: dict[str, Any]


def normal_cloud(
    problem: Objective, job: Job, centre: Floats, axes: Floats, power: float, rng: Generator
) -> Stage:
    """A weighted cloud at `power`, drawn from the normal around a peak with these axes."""
    wanted = max(_PARTICLES, min(_PARTICLES_PER_DIMENSION * len(centre), 8 * _PARTICLES))
    count = int(max(min(wanted, job.remaining), 1))
    draws = rng.standard_normal((count, axes.shape[1]))
    draws[0] = 0  # so that one particle at least is feasible
    points = centre + draws @ axes.T
    is_held = ~axes.any(axis=1) & ~problem.space.is_discrete
    jitter = _JITTER * (np.abs(centre) + (centre == 0)) * is_held
    points[1:] += jitter * rng.standard_normal((count - 1, len(centre)))
    points = problem.space.settled(np.clip(points, problem.space.low, problem.space.high))
    heights = problem.evaluator(job, problem.heights)(points, rng)
    log_weights = power * (heights - heights.max()) + 0.5 * (draws**2).sum(axis=1)
    terms = {"initial": np.zeros(count), "value": heights}
    cloud = Cloud(points, terms, log_weights)[np.isfinite(heights)]
    return Stage(cloud, {"initial": 0.0, "value": power})
