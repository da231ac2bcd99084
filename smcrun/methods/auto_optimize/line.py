"""The cloud of a search along a single bounded coordinate, which grows where it may gain most.

An interval is split if little curvature would let it hold a new best (Swarzberg, Seront and Bersini
1994), and a local top is refined if its parabola promises one (Baudiš and Pošík 2015).
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.methods.auto_optimize.target import PenalisedTarget, typical_gap
from smcrun.smc.cloud import Cloud, Stage
from smcrun.support.arrays import Floats

# As shares of the first cloud's typical gap: a gain worth a split, and one worth a parabola.
_GAIN, _FINE_GAIN = 1e-4, 1e-9
# The cloud grows by about this share in a round.
_GROWTH = 1 / 16
_ROUNDS = 8


@dataclass(frozen=True)
class LineRefinement:
    """Ends when the cloud has this many `particles`."""

    target: PenalisedTarget
    particles: int

    def finished(self, stage: Stage) -> bool:
        return stage.index > 0 and len(stage.cloud) >= self.particles

    def step(self, stage: Stage, rng: Generator) -> Stage:
        region, cloud = self.target.region, stage.cloud
        (axis,) = region.axes
        for _ in range(_ROUNDS):
            places, first = np.unique(cloud.points[:, axis], return_index=True)
            heights = cloud.terms["value"][first]
            gaps = np.minimum(heights.max() - heights, 1e3 * typical_gap(heights))
            gaps = gaps / (stage.tuning["first_gap"] or 1.0)
            count = 1 + int(_GROWTH * len(cloud))
            ends = region.space.low[axis], region.space.high[axis]
            new = np.r_[_vertices(places, gaps)[:count], _splits(places, gaps, *ends)[:count]]
            cloud = Cloud.joined([cloud, self.target(region.whole(new[:, None]), None, rng)])
            if len(cloud) >= self.particles:
                break
        return replace(stage, cloud=cloud)


def _splits(places: Floats, gaps: Floats, low: float, high: float) -> Floats:
    """The middle of each interval, the most promising first."""
    places, roots = np.r_[low, places, high], np.sqrt(np.r_[gaps[0], gaps, gaps[-1]] + _GAIN)
    order = np.argsort(-np.diff(places) / (roots[1:] + roots[:-1]))
    return (places[order] + places[order + 1]) / 2


def _vertices(places: Floats, gaps: Floats) -> Floats:
    """Of the parabolas through each local top and its neighbours, those that beat the best."""
    widths = np.diff(places)
    slopes = np.diff(gaps) / widths
    bends = np.diff(slopes) / (widths[1:] + widths[:-1])
    shifts = -(slopes[:-1] + bends * widths[:-1]) / (2 * bends)
    predicted = gaps[1:-1] - bends * shifts**2
    better = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] > 0) & (predicted < -_FINE_GAIN))
    return (places[1:-1] + shifts)[better[np.argsort(predicted[better])]]
