"""One sampler as published (Algorithm 1), and the mode of its cloud (equation 3.2)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.execution.evaluator import Evaluator
from smcrun.methods.psmco.adaptive import batches
from smcrun.methods.psmco.options import MethodOptions
from smcrun.parameters.space import Space
from smcrun.smc.cloud import Cloud, Stage
from smcrun.support.arrays import Array, Floats

# The default jitter spans so many decades below the first sd, as the right scale is unknown.
_JITTER_DECADES = 4
# Bounds the memory of the differences between all pairs of particles.
_CELLS_AT_ONCE = 2**20


@dataclass(frozen=True)
class MiniBatches:
    """A bridge that jitters some particles, then weighs all by the next batch of `order`.

    A sampler ends, with an evidence of zero, at a batch that none of its particles can explain.
    """

    evaluator_for: Callable[[Array], Evaluator]
    space: Space
    order: Array
    batch: int
    options: MethodOptions

    @staticmethod
    def start(points: Floats) -> Stage:
        return Stage(Cloud.of(points, {}), {}, tuning={"rows": 0, "sd": points.std(axis=0)})

    def finished(self, stage: Stage) -> bool:
        return batches(stage)["rows"] >= len(self.order) or stage.log_evidence == -math.inf

    def step(self, stage: Stage, rng: Generator) -> Stage:
        done = batches(stage)["rows"]
        rows = self.order[done : done + self.batch]
        points = self._jittered(stage, rng)
        heights = self.evaluator_for(rows)(points, rng)
        top, power = float(heights.max()), self.options.power or 1.0
        if top == -math.inf:
            return replace(stage, log_evidence=top)
        done += len(rows)
        stage = replace(stage, cloud=Cloud.of(points, {}), report={"rows": done}).tuned(rows=done)
        return stage.reweighted(power * (heights - top), power * top)

    def _jittered(self, stage: Stage, rng: Generator) -> Floats:
        """Equation 3.1. A jitter that would leave the feasible region is not taken."""
        points, options = stage.cloud.points.copy(order="F"), self.options
        share = options.jitter_share or 1 / math.sqrt(len(points))
        chosen = np.flatnonzero(rng.random(len(points)) < share)
        if not len(chosen):
            return points
        noise = rng.standard_normal((len(chosen), points.shape[1]))
        sd = options.jitter or batches(stage)["sd"] * 0.1 ** (
            _JITTER_DECADES * rng.random((len(chosen), 1))
        )
        offered = self.space.settled(points[chosen] + sd * noise)
        is_feasible = self.space.feasible(offered)
        points[chosen[is_feasible]] = offered[is_feasible]
        return points


def density_mode(points: Floats, bandwidth: float | None) -> Floats:
    """The particle at which a normal kernel density estimate is highest.

    The default bandwidth shrinks with the particles as in equation 4.2, in units of their sd.
    """
    distinct, copies = np.unique(points, axis=0, return_counts=True)
    count, dimension = points.shape
    sd = points.std(axis=0)
    widths = bandwidth or np.where(sd > 0, sd, 1.0) * count ** (-0.5 / (dimension + 1))
    scaled = (distinct - points.mean(axis=0)) / widths
    parts = np.array_split(scaled, 1 + len(scaled) * scaled.size // _CELLS_AT_ONCE)
    densities = [
        np.exp(-0.5 * ((part[:, None] - scaled) ** 2).sum(axis=2)) @ copies for part in parts
    ]
    return distinct[np.concatenate(densities).argmax()]
