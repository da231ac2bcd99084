"""A search that re-initialises its cloud at every stage, from a normal fitted to the last one.

This is the re-initialisation of Duan, Li and Xu (2022, footnote 11) made gradual. No draw is
rejected, so it sees through ripples and noise that trap a Metropolis-Hastings move.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.methods.auto_optimize.stopping import SearchTuning, StoppingRule, progress
from smcrun.methods.auto_optimize.surrogate import Surrogate, memory
from smcrun.methods.auto_optimize.target import PenalisedTarget
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.samplers import NormalSampler
from smcrun.smc.weights import normalised, step_for_size
from smcrun.support.arrays import Array, Floats

# Below the usual half, since every stage draws a whole new cloud.
_ESS = 0.3
# As a share of the first cloud's width, unless constraints leave less room.
_FIRST_SD = 0.2
# A cloud whose values tie for more stages in a row is on a plateau.
_MOST_FLAT_STAGES = 5
# A stage redraws a small cloud several times, so that keeping it costs little for each point.
_DRAWS_IN_A_STAGE = 60


class _NormalTuning(SearchTuning, total=False):
    """The normal; the quick and the slow sum of its mean's steps; and the tied stages in a row.

    For the surrogate: the latest points before folding, their heights, and how many there were.
    """

    mean: Floats
    root: Floats
    drift: Floats
    trail: Floats
    flat_stages: int
    seen: Floats
    seen_heights: Floats
    screened: int


@dataclass(frozen=True)
class Nearby:
    """A sampler around one point, within the bounds."""

    region: InitialRegion
    centre: Floats
    sd: Floats

    def draw(self, rng: Generator, count: int) -> Floats:
        region = self.region
        points = NormalSampler(self.centre, self.sd).draw(rng, count)
        return folded(region.whole(points[:, region.axes]), region.space.low, region.space.high)

    def log_density(self, points: Floats) -> Floats:
        return NormalSampler(self.centre, self.sd).log_density(points)


def redraws_in_a_stage(particles: int) -> int:
    return max(1, _DRAWS_IN_A_STAGE // particles)


@dataclass(frozen=True)
class Refitting:
    """The normal is `mean + root @ noise`, in the coordinates that are searched.

    A surrogate screens the draws until `screened` of them have been evaluated.
    """

    target: PenalisedTarget
    stopping: StoppingRule
    screened: int = 0
    is_noisy: bool = False

    def finished(self, stage: Stage) -> bool:
        flat_stages = stage.tuning_as(_NormalTuning).get("flat_stages", 0)
        return flat_stages > _MOST_FLAT_STAGES or self.stopping.reached(stage)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        cloud, region, count = stage.cloud, self.target.region, len(stage.cloud)
        tuning = stage.tuning_as(_NormalTuning).copy()
        if "root" not in tuning:
            tuning.update(self._first_normal(cloud))
        widest = 0.4 * (region.space.high - region.space.low)[region.axes]
        for _ in range(redraws_in_a_stage(count)):
            # Beyond its box a folded normal is just uniform, and would learn nothing.
            sd = np.sqrt(np.einsum("ij,ij->i", tuning["root"], tuning["root"]))
            tuning["root"] = tuning["root"] * np.minimum(1, widest / sd)[:, None]
            noise = _orthogonal_noise(count, len(sd), rng)
            if tuning.get("screened", 0) < self.screened:
                new, heights = self._screened(tuning, noise, rng)
                cloud = Cloud.joined([cloud, *new])[-count:]
            else:
                cloud = self._evaluated(tuning["mean"] + noise @ tuning["root"].T, rng)
                heights = cloud.terms["value"]
            weights, power = _selection(heights)
            tuning["flat_stages"] = 0 if power < math.inf else tuning.get("flat_stages", 0) + 1
            tuning.update(_refitted(tuning, noise, weights, heights, self.is_noisy))
            centre = cloud.points.sum(axis=0) / count
            tuning["average"] = centre + 0.9 * (tuning.get("average", centre) - centre)
        return replace(
            stage,
            cloud=cloud,
            powers=stage.powers | {"value": power},
            tuning=dict(tuning) | progress(stage),
            report={"ess": 1 / float(weights @ weights) / len(weights)},
        )

    def _first_normal(self, cloud: Cloud) -> _NormalTuning:
        region, heights = self.target.region, cloud.terms["value"]
        points, width = cloud.points[:, region.axes], region.width[region.axes]
        normal = _NormalTuning(
            mean=_selection(heights)[0] @ points,
            root=np.diag(np.clip(points.std(axis=0), 1e-6 * width, _FIRST_SD * width)),
            drift=np.zeros(points.shape[1]),
            trail=np.zeros(points.shape[1]),
        )
        if self.screened:
            normal["seen"], normal["seen_heights"] = points, heights
        return normal

    def _evaluated(self, points: Floats, rng: Generator) -> Cloud:
        region = self.target.region
        inside = folded(region.whole(points), region.space.low, region.space.high)
        return self.target(inside, None, rng)

    def _screened(
        self, tuning: _NormalTuning, noise: Floats, rng: Generator
    ) -> tuple[list[Cloud], Floats]:
        """What was evaluated, and a height for every draw. The model's top replaces the first."""
        mean, root, evaluated = tuning["mean"], tuning["root"], []
        white = np.asarray(np.linalg.solve(root, (tuning["seen"] - mean).T).T, dtype=float)
        surrogate = Surrogate(white, tuning["seen_heights"])
        noise[0] = surrogate.peak()

        def heights_of(chosen: Array) -> Floats:
            points = mean + noise[chosen] @ root.T
            evaluated.append(self._evaluated(points, rng))
            heights, most = evaluated[-1].terms["value"], memory(len(mean))
            known = np.isfinite(heights)
            tuning["seen"] = np.concatenate([tuning["seen"], points[known]])[-most:]
            tuning["seen_heights"] = np.concatenate([tuning["seen_heights"], heights[known]])[
                -most:
            ]
            tuning["screened"] = tuning.get("screened", 0) + len(chosen)
            return heights

        return evaluated, surrogate.screened(noise, heights_of)


def _orthogonal_noise(count: int, dimension: int, rng: Generator) -> Floats:
    """Standard normal rows. A small cloud's are at right angles in sets, so that they waste fewer
    draws on one direction (Wang, Emmerich and Bäck 2014)."""
    if count > 4 * dimension:
        return rng.standard_normal((count, dimension))
    noise = rng.standard_normal((-(-count // dimension), dimension, dimension))
    axes, triangles = np.linalg.qr(noise)
    lengths = np.sqrt(np.einsum("sij,sij->sj", noise, noise))
    lengths *= np.sign(np.einsum("sjj->sj", triangles))
    return (axes * lengths[:, None, :]).transpose(0, 2, 1).reshape(-1, dimension)[:count]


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


def _refitted(
    old: _NormalTuning, noise: Floats, weights: Floats, heights: Floats, is_noisy: bool
) -> _NormalTuning:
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
    # To second order, this is the exponential of half the change, and it is positive definite.
    factor = change / 2 + change @ change / 8
    factor.flat[:: dimension + 1] += 1

    typical = math.sqrt(dimension - 0.5 + 0.125 / dimension)
    damping = 1 + quick + 2 * max(0.0, math.sqrt((size - 1) / (dimension + 1)) - 1)
    # A large cloud detects the slightest trend, and would widen for longer than it gains by it.
    most = 1.0 if is_noisy else max(0.05, 1 - size / (3 * dimension))
    growth = min(most, quick / damping * (math.sqrt(drift @ drift) / typical - 1))
    return {
        "mean": old["mean"] + old["root"] @ shift,
        "root": old["root"] @ factor * math.exp(growth),
        "drift": drift,
        "trail": trail,
    }
