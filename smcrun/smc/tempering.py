"""Sequences of targets that differ in the powers of their factors, or in the size of the cloud."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.smc.cloud import Cloud, Powers, Stage
from smcrun.smc.weights import step_for_size
from smcrun.support.arrays import Floats
from smcrun.support.errors import RunError

NONE_POSSIBLE = "Every particle is impossible under the next target. Use more particles."


def temper_adaptively(
    stage: Stage, direction: Powers, ess: float, longest: float = math.inf
) -> tuple[Stage, float]:
    """Reweight for `powers + step * direction`, with the step that the ESS allows."""
    cloud = stage.cloud
    slopes, offset = slopes_along(cloud, direction)
    alive = np.isfinite(slopes + cloud.log_weights)
    if not alive.any():
        raise RunError(NONE_POSSIBLE)
    top = slopes[alive].max()
    slopes = np.where(alive, slopes - top, -np.inf)
    # Impossible particles go at any step, so the target is a share of the others.
    size = max(ess * alive.sum(), min(1.5, 0.9 * alive.sum()))
    step = step_for_size(cloud.log_weights[alive], slopes[alive], size, longest)
    if math.isinf(step):
        return stage, step
    powers = stage.powers | {
        name: stage.powers.get(name, 0.0) + step * rate for name, rate in direction.items()
    }
    with np.errstate(over="ignore"):
        return stage.reweighted(step * slopes, step * (top + offset), powers=powers), step


def temper_to(stage: Stage, powers: Powers) -> Stage:
    """Reweight for these powers, whatever that does to the ESS."""
    gaps = {name: power - stage.powers[name] for name, power in powers.items()}
    slopes, offset = slopes_along(stage.cloud, {name: gap for name, gap in gaps.items() if gap})
    slopes = np.where(slopes < np.inf, slopes, -np.inf)
    if not np.isfinite(slopes + stage.cloud.log_weights).any():
        raise RunError(NONE_POSSIBLE)
    return stage.reweighted(slopes, offset, powers={**stage.powers, **powers})


def slopes_along(cloud: Cloud, direction: Powers) -> tuple[Floats, float]:
    """Each term loses its maximum first, so that a large constant or power costs no precision."""
    slopes, offset = np.zeros(len(cloud)), 0.0
    with np.errstate(invalid="ignore", over="ignore"):
        for name, rate in direction.items():
            top = float(cloud.terms[name].max())
            slopes += rate * (cloud.terms[name] - top)
            offset += rate * top
    return slopes, offset


@dataclass(frozen=True)
class Tempering:
    """Moves the powers in a straight line to `goal`, as far at each step as the ESS allows."""

    goal: Powers
    ess: float = 0.5

    def finished(self, stage: Stage) -> bool:
        return all(stage.powers.get(name, 0.0) == power for name, power in self.goal.items())

    def step(self, stage: Stage, rng: Generator) -> Stage:
        gaps = {name: power - stage.powers.get(name, 0.0) for name, power in self.goal.items()}
        direction = {name: gap for name, gap in gaps.items() if gap}
        stage, step = temper_adaptively(stage, direction, self.ess, longest=1.0)
        return replace(stage, powers={**stage.powers, **self.goal}) if step == 1 else stage


@dataclass(frozen=True)
class Duplication:
    """k-fold duplication (Duan, Li and Xu 2022, section 3.1), until the cloud has this size."""

    fold: int
    particles: int

    def finished(self, stage: Stage) -> bool:
        return len(stage.cloud) >= self.particles

    def step(self, stage: Stage, rng: Generator) -> Stage:
        copies = np.tile(np.arange(len(stage.cloud)), self.fold)
        return replace(stage, cloud=stage.cloud[copies])


def tied_share(cloud: Cloud, term: str = "value") -> float:
    """The share of the particles that have the cloud's best value."""
    return float((cloud.terms[term] == cloud.terms[term].max()).mean())
