"""A search by a large cloud that shrinks as its evaluations run out.

It takes three lessons from differential evolution (Tanabe and Fukunaga 2014; Stanovov and Semenkin
2024). A cloud that starts large and shrinks sees the broad trend first and the detail last.
Differences between particles carry the spacing of the ripples, which a normal forgets. And a move
of only some coordinates keeps what the others have already found.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.methods.auto_optimize.stopping import SearchTuning, StoppingRule, progress
from smcrun.methods.auto_optimize.target import PenalisedTarget, typical_gap
from smcrun.smc.cloud import Cloud, Stage
from smcrun.support.arrays import Floats

_FEWEST = 6
# Rounds of proposals in one stage.
_ROUNDS = 8
# The means of the share of coordinates that move are remembered from this many rounds.
_MEMORY = 5


class _Tuning(SearchTuning, total=False):
    """The best points so far, best first; the latest acceptance rate; the remembered shares of
    coordinates; and the number of proposals made."""

    elite: Floats
    elite_heights: Floats
    acceptance: float
    shares: Floats
    proposed: int


@dataclass(frozen=True)
class Shrinking:
    """The cloud is in order of age. A proposal that is no worse than its parent replaces the oldest
    particle, so good parents multiply without being lost."""

    target: PenalisedTarget
    stopping: StoppingRule
    particles: int
    evaluations: int

    def finished(self, stage: Stage) -> bool:
        is_spent = stage.tuning_as(_Tuning).get("proposed", 0) >= self.evaluations
        return is_spent or self.stopping.reached(stage)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        region, old = self.target.region, stage.tuning_as(_Tuning)
        points, heights = stage.cloud.points[:, region.axes], stage.cloud.terms["value"]
        order = np.argsort(-heights)
        elite, best = old.get("elite", points[order]), old.get("elite_heights", heights[order])
        acceptance, proposed = old.get("acceptance", 0.5), old.get("proposed", 0)
        shares = old.get("shares", np.ones(_MEMORY))
        for _ in range(_ROUNDS):
            count = len(points)
            parents = rng.integers(count, size=count)
            share = shares[parents % _MEMORY] + 0.05 * rng.standard_normal(count)
            moves = rng.random(points.shape) < share[:, None]
            moves[np.arange(count), rng.integers(points.shape[1], size=count)] = True
            start = points[parents]
            steps = _steps(start, points[np.argsort(-heights)], elite, acceptance, rng)
            offered = self.target(region.whole(self._inside(start + moves * steps, rng)), None, rng)
            gains = offered.terms["value"] - heights[parents]
            taken = np.flatnonzero(gains >= 0)
            new, new_heights = offered.points[taken][:, region.axes], offered.terms["value"][taken]
            acceptance, proposed = len(taken) / count, proposed + count
            shares = _remembered(shares, moves[taken].mean(axis=1), gains[taken])

            left = max(0.0, 1 - proposed / self.evaluations)
            size = min(count, int(_FEWEST + (self.particles - _FEWEST) * left))
            points = np.concatenate([points[len(taken) :], new])
            heights = np.concatenate([heights[len(taken) :], new_heights])
            if size < count:
                kept = np.sort(np.argsort(-heights)[:size])
                points, heights = points[kept], heights[kept]
            best = np.concatenate([best, new_heights])
            kept = np.argsort(-best)[:size]
            elite, best = np.concatenate([elite, new])[kept], best[kept]
            if not left:
                break
        points = region.whole(points)
        cloud = Cloud.of(points, {"tether": region.penalty(points), "value": heights})
        tuning = _Tuning(
            elite=elite, elite_heights=best, acceptance=acceptance, shares=shares, proposed=proposed
        )
        gap = typical_gap(heights)
        return replace(
            stage,
            cloud=cloud,
            # About the power at which a tempered cloud would have this spread of heights.
            powers=stage.powers | {"value": len(region.axes) / 2 / gap if gap else math.inf},
            tuning=stage.tuning | dict(tuning) | progress(stage),
            report={"acceptance": acceptance},
        )

    def _inside(self, points: Floats, rng: Generator) -> Floats:
        """A coordinate beyond its box is drawn afresh, and one beyond a lone bound reflected."""
        region = self.target.region
        low, high = region.space.low[region.axes], region.space.high[region.axes]
        if not (outside := (points < low) | (points > high)).any():
            return points
        anywhere = low + (high - low) * rng.random(points.shape)
        reflected = 2 * np.clip(points, low, high) - points
        return np.where(outside, np.where(np.isfinite(anywhere), anywhere, reflected), points)


def _steps(
    start: Floats, ranked: Floats, elite: Floats, acceptance: float, rng: Generator
) -> Floats:
    """Toward one of the elite, plus a difference. The more are accepted, the longer the steps and
    the fewer the leaders; the constants are those of Stanovov and Semenkin."""
    count, chance = len(start), rng.random((3, len(start)))
    leaders = max(2, int(0.7 * count * math.exp(-7 * acceptance)))
    # A draw from the cloud tempered in its ranks, with weights that fall to exp(-3).
    tempered = (-np.log1p(-(1 - math.exp(-3)) * chance[0]) / 3 * count).astype(int)
    toward = elite[(chance[1] * leaders).astype(int)] - start
    difference = ranked[tempered] - elite[(chance[2] * count).astype(int)]
    lengths = 0.4 + 0.25 * math.tanh(5 * acceptance) + 0.02 * rng.standard_normal((count, 1))
    return lengths * (toward + difference)


def _remembered(shares: Floats, successful: Floats, gains: Floats) -> Floats:
    """The oldest share moves halfway to those that gained, with a lean toward the larger."""
    weights = successful * np.minimum(gains, 1e300)
    if not weights.sum() > 0:
        return shares
    return np.append(shares[1:], (shares[0] + weights @ successful / weights.sum()) / 2)
