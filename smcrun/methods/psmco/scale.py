"""The power that puts a sum over rows on the scale of a log-likelihood.

At the optimum of a log-likelihood, the variance of the rows' gradients equals the curvature. In
coordinates whitened by a cloud at some power, the curvature is one in each dimension, and the
variance grows in proportion to the power. For least squares they meet at 1 / (2 × the variance of
the residuals).
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from smcrun.methods.psmco.adaptive import ESS, BatchTuning, RowsTarget
from smcrun.smc.approximations.normal import NormalFit
from smcrun.smc.cloud import Stage
from smcrun.smc.tempering import temper_adaptively
from smcrun.support.arrays import Floats

# Enough to show the variance of the rows, at a cost that does not grow with the table.
ROWS = 1000
# The scatter over so many blocks gives the variance to about a third, which is enough.
_BLOCKS = 16
# A power that is still rising after so many stages is taken as it stands.
_MOST_STAGES = 300
# A model that fits exactly has no variance to meet. Its cloud stops at this relative width.
_NARROWEST = 1e-9


class ScaleTuning(BatchTuning, total=False):
    """The power that was found, once it has been."""

    power: float


@dataclass(frozen=True)
class ToLikelihoodScale:
    """A bridge that raises the power on a few rows until their gradients vary as they should."""

    target: RowsTarget

    def start(self, points: Floats, rng: Generator) -> Stage:
        stage = self.target.first_stage(points, len(self.target.order), rng)
        # The initial density would hold the cloud off the optimum, where the gradients are large.
        return replace(stage, powers=stage.powers | {"initial": 0.0})

    def finished(self, stage: Stage) -> bool:
        return "power" in stage.tuning_as(ScaleTuning)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        power, points = stage.powers["batch"], stage.cloud.points
        if not np.isfinite(stage.cloud.terms["batch"]).any():
            return stage.tuned(power=1.0)
        if power and (ratio := self._variance(points, power, rng)) >= 1:
            return stage.tuned(power=power / ratio)
        size = np.maximum(
            np.abs(points.mean(axis=0)), _NARROWEST * stage.tuning_as(ScaleTuning)["sd"]
        )
        is_exact = (points.std(axis=0) <= _NARROWEST * size).all()
        if power and (is_exact or stage.index >= _MOST_STAGES):
            return stage.tuned(power=power)
        raised, step = temper_adaptively(stage, {"batch": 1.0}, ESS)
        return stage.tuned(power=power or 1.0) if math.isinf(step) else raised

    def _variance(self, points: Floats, power: float, rng: Generator) -> float:
        """Of the gradient, for each dimension, from its scatter over blocks of the rows."""
        rows = len(self.target.order)
        edges = np.linspace(0, rows, min(_BLOCKS, rows) + 1).astype(int)
        heights = np.column_stack(
            [self.target.heights(points, start, end, rng) for start, end in pairwise(edges)]
        )
        if rows == 1 or not np.isfinite(heights).all():
            return 0.0
        whitened = NormalFit.of(points).whiten(points)
        slopes = whitened.T @ (power * (heights - heights.mean(axis=0))) / len(points)
        return float(heights.shape[1] * slopes.var(axis=1, ddof=1).mean())
