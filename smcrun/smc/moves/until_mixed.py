"""Metropolis-Hastings steps until the cloud is no longer correlated with where it began."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.moves.metropolis import Target, metropolis_step
from smcrun.smc.proposals.student_mixture import CrossFittedProposal, StudentMixtureProposal
from smcrun.smc.transforms.transform import Transform
from smcrun.support.arrays import Floats

# This many particles give a correlation to within 0.03, and more would only cost time to sort.
_MOST_COMPARED = 1000


@dataclass(frozen=True)
class UntilMixed:
    """Steps until no coordinate, nor the likelihood, has a higher rank correlation with where it
    began than `correlation`; at power 1, than its square."""

    target: Target
    proposal: Callable[[Stage], StudentMixtureProposal | CrossFittedProposal]
    correlation: float
    most_steps: int

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        stage = stage.tuned()
        proposal = self.proposal(stage)
        began = _ranks(stage.cloud, proposal.transform)
        steps, due, total, correlation = 0, 1, 0.0, 1.0
        goal = self.correlation ** (2 if stage.powers["value"] == 1 else 1)
        while correlation > goal and steps < self.most_steps:
            while steps < due:
                stage, accepted = metropolis_step(stage, self.target, proposal, rng)
                steps, total = steps + 1, total + accepted.mean()
            now = _ranks(stage.cloud, proposal.transform)
            # The highest of many correlations is high by chance too.
            chance = math.sqrt(2 * math.log(len(now)) / now.shape[1])
            correlation = min(float((began * now).sum(axis=1).max()) - 0.5 * chance, 0.999)
            # Look again when a geometric decay would reach the goal: not at once, nor far ahead.
            needed = steps * math.log(goal) / math.log(max(correlation, 1e-3))
            due = min(max(math.ceil(needed), steps + 1 + steps // 4), 3 * steps, self.most_steps)
        return stage.reporting(acceptance=total / steps, moves=steps, correlation=correlation)


def _ranks(cloud: Cloud, transform: Transform) -> Floats:
    """A row of unit length for each quantity, and of zeros for one that hardly varies."""
    chosen = slice(None, None, -(-len(cloud) // _MOST_COMPARED))
    values = np.vstack([transform.forward(cloud.points[chosen])[0].T, cloud.terms["value"][chosen]])
    count = values.shape[1]
    ranks = np.empty(values.shape)
    np.put_along_axis(ranks, np.argsort(values, axis=1), np.arange(count) - (count - 1) / 2, axis=1)
    ranks /= math.sqrt(count * (count**2 - 1) / 12)
    # A likelihood with few levels has ties, which would pass for a lasting order.
    ranks[-1] *= len(np.unique(values[-1])) > len(np.unique(values[0])) / 2
    return ranks
