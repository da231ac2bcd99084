"""The published proposal: half independent draws from a fitted normal, half a random walk."""

import numpy as np
from numpy.random import Generator

from smcrun.smc.approximations.normal import NormalFit, needed_shrinkage
from smcrun.smc.cloud import Stage
from smcrun.smc.proposals.base import USUAL_ACCEPTANCE, WalkTuning, adapted_scale, first_scale
from smcrun.support.arrays import Array, Floats

# In so few dimensions a draw of every coordinate is accepted often enough.
_WHOLE_VECTOR_UP_TO = 4


class _Tuning(WalkTuning, total=False):
    """`share` is the chance that an independent draw replaces any one coordinate."""

    share: float


class NormalOrWalkProposal:
    """Duan, Li and Xu (2022), footnote 1, in coordinates whitened by the cloud's covariance.

    Above a few dimensions the independent draw replaces a random sub-vector, as large as keeps
    a fair share accepted.
    """

    def __init__(self, stage: Stage, independent: float = 0.5) -> None:
        self._chance = independent
        cloud = stage.cloud
        weights = cloud.weights if cloud.log_weights.any() else None
        self._spread = NormalFit.of(cloud.points, weights, needed_shrinkage(cloud.points))
        self._tuning = stage.tuning_as(_Tuning)
        self._tuning.setdefault("walk", first_scale(cloud.points.shape[1]))
        self._tuning.setdefault("share", 1.0)

    def propose(self, points: Floats, rng: Generator) -> tuple[Floats, Floats]:
        count, dimension = points.shape
        self._independent = independent = rng.random(count) < self._chance
        old = self._spread.whiten(points).T
        noise = rng.standard_normal((dimension, count))
        jump = noise - old
        if self._tuning["share"] < 1:
            chosen = rng.random((dimension, count)) < self._tuning["share"]
            chosen[rng.integers(dimension, size=count), np.arange(count)] = True
            jump *= chosen
        step = np.where(independent, jump, self._tuning["walk"] * noise)
        correction = np.einsum("ij,ij->j", jump, old + 0.5 * jump) * independent
        return points + self._spread.shape(step.T), correction

    def learn(self, accepted: Array) -> None:
        tuning, dimension = self._tuning, len(self._spread.mean)
        drawn, walked = accepted[self._independent], accepted[~self._independent]
        tuning["walk"] = adapted_scale(tuning["walk"], walked, USUAL_ACCEPTANCE, largest=1.0)
        if dimension > _WHOLE_VECTOR_UP_TO:
            share = adapted_scale(tuning["share"], drawn, USUAL_ACCEPTANCE, largest=1.0)
            tuning["share"] = max(share, 0.5 / dimension)
