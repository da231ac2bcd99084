"""Sequences of targets that differ in the powers of their factors, or in the size of the cloud."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.smc.cloud import Cloud, Powers, Stage
from smcrun.smc.weights import step_for_size
from smcrun.support.arrays import Floats
from smcrun.support.errors import RunError

_NONE_POSSIBLE = "Every particle is impossible under the next target. Use more particles."


def adaptive_step(
    slopes: Floats, ess: float, longest: float = math.inf, log_weights: Floats | float = 0.0
) -> float:
    """The step up to `longest` at which `log_weights + step * slopes` keep the share `ess`.

    This is adaptive tempering (Jasra, Stephens, Doucet and Tsagaris 2011). Impossible particles
    go at any step, so the share is of the others. With no `longest`, the step is infinite where
    ties at the top keep the ESS above its target.
    """
    alive = np.isfinite(slopes + log_weights)
    if not (count := alive.sum()):
        raise RunError(_NONE_POSSIBLE)
    # No step brings the ESS down to one particle, and none is possible if it aims at them all.
    size = max(ess * count, min(1.5, 0.9 * count))
    before, slopes = np.broadcast_to(log_weights, alive.shape)[alive], slopes[alive]
    return step_for_size(before, slopes - slopes.max(), size, longest)


def temper_adaptively(
    stage: Stage, direction: Powers, ess: float, longest: float = math.inf
) -> tuple[Stage, float]:
    """Reweight for `powers + step * direction`, with the step that the ESS allows.

    The second result is that step. If it is infinite, the stage comes back as it was.
    """
    slopes, offset = slopes_along(stage.cloud, direction)
    step = adaptive_step(slopes, ess, longest, stage.cloud.log_weights)
    if math.isinf(step):
        return stage, step
    alive = np.isfinite(slopes + stage.cloud.log_weights)
    top = slopes[alive].max()
    slopes = np.where(alive, slopes - top, -np.inf)
    powers = stage.powers | {
        name: stage.powers.get(name, 0.0) + step * rate for name, rate in direction.items()
    }
    with np.errstate(over="ignore"):
        return stage.reweighted(step * slopes, step * (top + offset), powers=powers), step


def temper_to(stage: Stage, powers: Powers) -> Stage:
    """Reweight for these powers, whatever that does to the ESS."""
    slopes, offset = slopes_along(stage.cloud, _gaps(stage.powers, powers))
    slopes = np.where(slopes < np.inf, slopes, -np.inf)
    if not np.isfinite(slopes + stage.cloud.log_weights).any():
        raise RunError(_NONE_POSSIBLE)
    return stage.reweighted(slopes, offset, powers={**stage.powers, **powers})


def _gaps(powers: Powers, goal: Powers) -> Powers:
    """Those that are not zero, since zero times an impossible term is undefined."""
    return {name: gap for name in goal if (gap := goal[name] - powers.get(name, 0.0))}


def slopes_along(cloud: Cloud, direction: Powers) -> tuple[Floats, float]:
    """Each particle's log weight for a unit step, less a constant that is the second result.

    Each term loses its maximum first, so that a large constant or power costs no precision.
    """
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
        return not _gaps(stage.powers, self.goal)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        stage, step = temper_adaptively(stage, _gaps(stage.powers, self.goal), self.ess, 1.0)
        return replace(stage, powers={**stage.powers, **self.goal}) if step == 1 else stage


def merged(stage: Stage, term: str) -> Stage:
    """The same target, with a term that has reached the power of `value` added into `value`."""
    terms, zeros = stage.cloud.terms, np.zeros(len(stage.cloud))
    stage = stage.with_terms(**{"value": terms["value"] + terms[term], term: zeros})
    return replace(stage, powers=stage.powers | {term: 0.0})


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
