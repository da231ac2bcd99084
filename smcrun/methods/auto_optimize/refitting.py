"""A search that re-initialises its cloud at every stage, from a normal fitted to the last one.

This is the re-initialisation of Duan, Li and Xu (2022, footnote 11) made gradual. No draw is
rejected, so it sees through ripples and noise that trap a Metropolis-Hastings move.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.methods.auto_optimize.stopping import SearchTuning, StoppingRule, progress
from smcrun.methods.auto_optimize.target import PenalisedTarget
from smcrun.smc.cloud import Stage
from smcrun.smc.compound import NoOp
from smcrun.smc.loop import Algorithm
from smcrun.smc.resampling import Resampling
from smcrun.smc.weights import normalised, step_for_size
from smcrun.support.arrays import Floats

# Below the usual half, since every stage draws a whole new cloud.
_ESS = 0.3
# A cloud whose values tie for more stages in a row is on a plateau.
_MOST_FLAT_STAGES = 5


class _NormalTuning(SearchTuning, total=False):
    """The normal; the quick and the slow sum of its mean's steps; and the tied stages in a row."""

    mean: Floats
    root: Floats
    drift: Floats
    trail: Floats
    flat_stages: int


@dataclass(frozen=True)
class Refitting:
    """The normal is `mean + root @ noise`; each particle keeps its noise as an extra."""

    target: PenalisedTarget
    stopping: StoppingRule

    def finished(self, stage: Stage) -> bool:
        flat_stages = stage.tuning_as(_NormalTuning).get("flat_stages", 0)
        return flat_stages > _MOST_FLAT_STAGES or self.stopping.reached(stage)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        cloud, region, old = stage.cloud, self.target.region, stage.tuning_as(_NormalTuning)
        weights, power = _selection(cloud.terms["value"])
        if "root" in old:
            tuning = _refitted(old, cloud.extras["noise"], weights, cloud.terms["value"])
        else:
            tuning = {
                "mean": weights @ cloud.points,
                "root": np.diag(np.maximum(cloud.points.std(axis=0), 1e-6 * region.width)) * 0.7,
                "drift": np.zeros(cloud.points.shape[1]),
                "trail": np.zeros(cloud.points.shape[1]),
            }
        # Beyond its box a folded normal is just uniform, and would learn nothing.
        sd = np.sqrt((tuning["root"] ** 2).sum(axis=1))
        tuning["root"] *= np.minimum(1, 0.4 * (region.space.high - region.space.low) / sd)[:, None]
        tuning["flat_stages"] = 0 if power < math.inf else old.get("flat_stages", 0) + 1
        noise = rng.standard_normal(cloud.points.shape)
        points = folded(
            tuning["mean"] + noise @ tuning["root"].T, region.space.low, region.space.high
        )
        centre = points.mean(axis=0)
        tuning["average"] = centre + 0.9 * (old.get("average", centre) - centre)
        return replace(
            stage,
            cloud=replace(self.target(points, stage, rng), extras={"noise": noise}),
            powers=stage.powers | {"value": power},
            tuning=stage.tuning | dict(tuning) | progress(stage),
            report={"ess": 1 / float(weights @ weights) / len(weights)},
        )


def folded(points: Floats, low: Floats, high: Floats) -> Floats:
    """Reflected at the bounds until inside them."""
    if ((points >= low) & (points <= high)).all():
        return points
    width = high - low
    with np.errstate(invalid="ignore"):
        twice = low + width - np.abs((points - low) % (2 * width) - width)
    once = np.where(points < low, 2 * low - points, 2 * high - points)
    outside = (points < low) | (points > high)
    return np.clip(np.where(outside, np.where(np.isfinite(width), twice, once), points), low, high)


def _selection(heights: Floats) -> tuple[Floats, float]:
    """Weights at the power that the ESS allows, and that power; infinite where ties prevent it."""
    top = heights.max()
    is_top, size = heights == top, _ESS * len(heights)
    alive = heights > -np.inf
    if is_top.sum() >= size or not alive.any():
        return is_top / is_top.sum(), math.inf
    slopes = heights[alive] - top
    power = step_for_size(np.zeros(len(slopes)), slopes, min(size, 0.8 * len(slopes)))
    if math.isinf(power):
        return is_top / is_top.sum(), power
    return normalised(power * (heights - top)), power


def _refitted(old: _NormalTuning, noise: Floats, weights: Floats, heights: Floats) -> _NormalTuning:
    """One step toward the weighted cloud, as long as so few particles can support.

    Sums over recent stages show whether the mean keeps heading one way. If so the normal widens,
    and stretches that way; if it dithers, the normal narrows. These sums and their rates are
    those of the evolution strategy CMA-ES (Hansen 2016).
    """
    count, dimension = noise.shape
    size = 1 / (weights @ weights)
    shift = weights @ noise
    quick, slow = (size + 2) / (dimension + size + 5), 4 / (dimension + 4)
    drift = (1 - quick) * old["drift"] + math.sqrt(quick * (2 - quick) * size) * shift
    trail = (1 - slow) * old["trail"] + math.sqrt(slow * (2 - slow) * size) * shift

    # The worst draws count against their directions as the best count for theirs.
    order = np.argsort(heights)
    against = np.empty(count)
    against[order] = (np.sort(weights)[::-1] + 1 / count) / 2
    against *= dimension / np.maximum(np.einsum("ij,ij->i", noise, noise), 1e-9)
    rate = min(0.5, 2.0 * size / ((dimension + 2) ** 2 + size))
    change = rate * (noise.T * (weights - against)) @ noise
    stretch = 2.0 / ((dimension + 1.3) ** 2 + size)
    length = trail @ trail / dimension
    change += stretch * np.outer(trail, trail) / max(1.0, length / 3)
    change.flat[:: dimension + 1] -= stretch
    rates, axes = np.linalg.eigh(change)

    typical = math.sqrt(dimension - 0.5 + 0.125 / dimension)
    damping = 1 + quick + 2 * max(0.0, math.sqrt((size - 1) / (dimension + 1)) - 1)
    growth = min(1.0, quick / damping * (math.sqrt(drift @ drift) / typical - 1))
    return {
        "mean": old["mean"] + old["root"] @ shift,
        "root": old["root"] @ (axes * np.exp(rates / 2 + growth)) @ axes.T,
        "drift": drift,
        "trail": trail,
    }


def refitting_algorithm(target: PenalisedTarget, stopping: StoppingRule) -> Algorithm:
    return Algorithm(Refitting(target, stopping), Resampling(below=0), NoOp())
