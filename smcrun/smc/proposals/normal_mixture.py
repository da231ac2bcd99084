"""Proposals from a normal mixture that is fitted to the cloud."""

import math

import numpy as np
from numpy.random import Generator

from smcrun.smc.approximations.mixture import fit_mixture
from smcrun.smc.approximations.normal import NormalFit, needed_shrinkage
from smcrun.smc.cloud import Stage
from smcrun.smc.proposals.base import adapted_scale
from smcrun.support.arrays import Array, Floats

_WALKING_SHARE = 0.2


class NormalMixtureProposal:
    """Independent draws from a fitted normal mixture, and now and then a random-walk step.

    Each half of the cloud is moved by a fit to the other half. A fit to the very points that it
    moves overstates their density, which biases the evidence.
    """

    def __init__(self, stage: Stage, components: int = 4) -> None:
        cloud, middle = stage.cloud, len(stage.cloud) // 2
        # Copies of one particle are neighbours after resampling, so they stay in one half.
        self._halves = slice(middle), slice(middle, None)
        self._fits = [
            fit_mixture(cloud.points[half], cloud.log_weights[half], components)
            for half in reversed(self._halves)
        ]
        self._spread = NormalFit.of(cloud.points, cloud.weights, needed_shrinkage(cloud.points))
        self._tuning = stage.tuning
        self._tuning.setdefault("walk", min(1.0, 2.0 / math.sqrt(cloud.points.shape[1])))

    def propose(self, points: Floats, rng: Generator) -> tuple[Floats, Floats]:
        self._walking = rng.random(len(points)) < _WALKING_SHARE
        drawn, correction = np.empty_like(points), np.empty(len(points))
        for half, fit in zip(self._halves, self._fits, strict=True):
            drawn[half] = fit.draw(rng, len(points[half]))
            correction[half] = fit.log_density(points[half]) - fit.log_density(drawn[half])
        steps = self._tuning["walk"] * self._spread.shape(rng.standard_normal(points.shape))
        offered = np.where(self._walking[:, None], points + steps, drawn)
        return offered, np.where(self._walking, 0.0, correction)

    def learn(self, accepted: Array) -> None:
        # A noisy target refuses even tiny steps, so the step has a floor.
        scale = adapted_scale(self._tuning["walk"], accepted[self._walking], 0.2, largest=2.0)
        self._tuning["walk"] = max(scale, 0.1)
