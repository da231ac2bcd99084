"""Starting points for parameters of which nothing is known, not even their order of magnitude."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.methods.auto_optimize.target import with_better
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.support.arrays import Array, Floats

# The decades are Laplace with this scale, so one draw in fifty lies beyond 1e-10 or 1e10.
_DECADES = 2.5
# A formula seldom holds a negative constant, since its author would have changed a sign.
_POSITIVE = 0.75
_QUANTILES, _MOST_COLUMNS = 64, 20
_SWEEPS = 3


@dataclass(frozen=True)
class Magnitudes:
    """`axes` have no finite box and no start. `columns` has the quantiles of each numeric column
    of the data, since a position lies among them, and a width or a rate follows their range."""

    region: InitialRegion
    axes: Array
    columns: Floats

    @classmethod
    def of(cls, problem: Objective, region: InitialRegion) -> "Magnitudes":
        axes, table = np.flatnonzero(region.sampler.is_guessed), problem.table
        names = table.columns[:_MOST_COLUMNS] if table is not None and len(axes) else []
        levels, columns = np.linspace(0, 1, _QUANTILES), []
        for name in names:
            if table is not None and table.kind(name) == "number":
                column = table.numeric(name)
                if len(np.unique(column := column[np.isfinite(column)])) > 1:
                    columns.append(np.quantile(column, levels))
        return cls(region, axes, np.reshape(columns, (-1, _QUANTILES)))

    def draw(self, rng: Generator, count: int) -> Floats:
        space, points = self.region.space, self.region.draw(rng, count)
        axes = np.setdiff1d(self.axes, self.region.held)
        if not len(axes):
            return points
        low, high, shape = space.low[axes], space.high[axes], (count, len(axes))
        sizes = 10 ** np.clip(rng.laplace(0, _DECADES, shape), -20, 20)
        signs = np.where(rng.random(shape) < _POSITIVE, 1.0, -1.0)
        places = np.full(shape, np.nan)
        if len(self.columns):
            column, kind = rng.integers(len(self.columns), size=shape), rng.integers(6, size=shape)
            lengths = np.ptp(self.columns, axis=1)[column] * 10 ** rng.uniform(-2, 0.3, shape)
            sizes = np.select([kind == 0, kind == 1], [lengths, 1 / lengths], sizes)
            at = self.columns[column, rng.integers(_QUANTILES, size=shape)]
            places = np.where(kind == 2, at + 0.01 * signs * lengths, np.nan)
        drawn = np.where(np.isnan(places), signs * sizes, places)
        drawn = np.where(drawn < low, low + sizes, np.where(drawn > high, high - sizes, drawn))
        drawn = np.clip(np.where(space.is_log[axes], np.log(sizes), drawn), low, high)
        # Parameters often share a scale, and the usual one is the likeliest.
        is_usual = rng.random(shape) < rng.random((count, 1)) ** 2
        points[:, axes] = np.where(is_usual, points[:, axes], drawn)
        return points


@contextmanager
def uncounted_failures(job: Job) -> Iterator[None]:
    """For points that the user never suggested, where an undefined value is no news."""
    before = job.tally.undefined, job.tally.unbounded
    try:
        yield
    finally:
        job.tally.undefined, job.tally.unbounded = before


@dataclass(frozen=True)
class Rescaling:
    """Each stage redraws each coordinate of the best particle in turn, and keeps any gain."""

    magnitudes: Magnitudes
    heights: Callable[[Floats], Floats]

    def finished(self, stage: Stage) -> bool:
        return stage.index >= _SWEEPS

    def step(self, stage: Stage, rng: Generator) -> Stage:
        cloud, region = stage.cloud, self.magnitudes.region
        drawn = self.magnitudes.draw(rng, len(cloud))
        for axis in rng.permutation(np.setdiff1d(self.magnitudes.axes, region.held)):
            points = np.tile(cloud.points[cloud.terms["value"].argmax()], (len(cloud), 1))
            points[:, axis] = drawn[:, axis]
            cloud = with_better(cloud, region, points, self.heights(points), 1)
        return replace(stage, cloud=cloud)
