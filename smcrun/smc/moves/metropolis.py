"""Metropolis-Hastings moves over any proposal (Metropolis et al. 1953; Hastings 1970)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.proposals.base import Proposal
from smcrun.support.arrays import Array

Target = Callable[[Array, Stage, Generator], Cloud]
"""The terms of the stage's target at points of shape (particles, coordinates).

It gives a cloud with a row for each point, and the terms and extras of the stage's own cloud. A
term is a logarithm before its power, and minus infinity where a point is ruled out. An unbiased
estimate of a likelihood may stand in for it, since a particle keeps the terms that it came with
(Andrieu and Roberts 2009).
"""


def metropolis_step(
    stage: Stage, target: Target, proposal: Proposal, rng: Generator
) -> tuple[Stage, Array]:
    """Offer every particle one proposal; the second result says which took it.

    The weights and the powers stay. An offer whose ratio is NaN is refused.
    """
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
    """Steps until the acceptance rates add up to `acceptance`, or `most_steps` have been taken.

    `proposal` is called once for each stage, with a copy of its `tuning` to write in.
    """

    target: Target
    proposal: Callable[[Stage], Proposal]
    acceptance: float = 2.0
    most_steps: int = 100

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        stage = stage.tuned()
        proposal = self.proposal(stage)
        total, steps = 0.0, 0
        while total < self.acceptance and steps < self.most_steps:
            stage, accepted = metropolis_step(stage, self.target, proposal, rng)
            total += np.count_nonzero(accepted) / len(accepted)
            steps += 1
        return stage.reporting(acceptance=total / steps, moves=steps)
