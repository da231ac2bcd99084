"""Metropolis-Hastings moves over any proposal."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.proposals.base import Proposal
from smcrun.support.arrays import Array

Target = Callable[[Array, Stage, Generator], Cloud]
"""The terms of the stage's target at some points."""


def metropolis_step(
    stage: Stage, target: Target, proposal: Proposal, rng: Generator
) -> tuple[Stage, Array]:
    """Offer every particle one proposal; the second result says which took it."""
    cloud = stage.cloud
    points, correction = proposal.propose(cloud.points, rng)
    offered = target(points, stage, rng)
    with np.errstate(invalid="ignore"):
        log_ratio = cloud.log_ratio(offered, stage.powers) + correction
    accepted = log_ratio > -rng.standard_exponential(len(cloud))
    proposal.learn(accepted)
    return replace(stage, cloud=cloud.replaced(accepted, offered)), accepted


@dataclass(frozen=True)
class Metropolis:
    """Steps until the acceptance rates add up to `acceptance`, or `most_steps` have been taken."""

    target: Target
    proposal: Callable[[Stage], Proposal]
    acceptance: float = 2.0
    most_steps: int = 100

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        stage = replace(stage, tuning=dict(stage.tuning))
        proposal = self.proposal(stage)
        total, steps = 0.0, 0
        while total < self.acceptance and steps < self.most_steps:
            stage, accepted = metropolis_step(stage, self.target, proposal, rng)
            total += np.count_nonzero(accepted) / len(accepted)
            steps += 1
        return stage.reporting(acceptance=total / steps, moves=steps)
