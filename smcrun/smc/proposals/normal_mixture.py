"""Proposals from a normal mixture that is fitted to the cloud."""

import numpy as np
from numpy.random import Generator

from smcrun.smc.approximations.mixture import fit_mixture
from smcrun.smc.approximations.normal import NormalFit, needed_shrinkage
from smcrun.smc.cloud import Stage
from smcrun.smc.proposals.base import Proposal, WalkTuning, adapted_scale, first_scale
from smcrun.smc.proposals.cross_fitting import CrossFitting
from smcrun.smc.proposals.independence import IndependenceProposal
from smcrun.support.arrays import Array, Floats

# A walk frees the particles that lie where the fit has next to no density.
_WALKING_SHARE = 0.2
# A noisy target refuses even tiny steps, so the goal is lower than usual and the step has a floor.
_NOISY_ACCEPTANCE, _LEAST_STEP = 0.2, 0.1


class NormalMixtureProposal:
    """Independent draws from a cross-fitted normal mixture, and now and then a random-walk step."""

    def __init__(self, stage: Stage) -> None:
        cloud = stage.cloud

        def fitted(own: slice, other: slice) -> Proposal:
            return IndependenceProposal(fit_mixture(cloud.points[other], cloud.log_weights[other]))

        self._draws = CrossFitting(len(cloud), fitted)
        self._spread = NormalFit.of(cloud.points, cloud.weights, needed_shrinkage(cloud.points))
        self._tuning = stage.tuning_as(WalkTuning)
        self._tuning.setdefault("walk", first_scale(cloud.points.shape[1]))

    def propose(self, points: Floats, rng: Generator) -> tuple[Floats, Floats]:
        self._walking = rng.random(len(points)) < _WALKING_SHARE
        drawn, correction = self._draws.propose(points, rng)
        steps = self._tuning["walk"] * self._spread.shape(rng.standard_normal(points.shape))
        offered = np.where(self._walking[:, None], points + steps, drawn)
        return offered, np.where(self._walking, 0.0, correction)

    def learn(self, accepted: Array) -> None:
        scale = adapted_scale(self._tuning["walk"], accepted[self._walking], _NOISY_ACCEPTANCE, 2.0)
        self._tuning["walk"] = max(scale, _LEAST_STEP)
