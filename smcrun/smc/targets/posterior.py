"""The targets from an initial sampler to a posterior (Duan, Li and Xu 2022, equation 16)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from smcrun.parameters.priors import Prior
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.targets.feasibility import EXACT_SWEEPS
from smcrun.smc.targets.objective import ObjectiveTarget
from smcrun.support.arrays import Floats

START = {"initial": 1.0, "prior": 0.0, "value": 0.0}
POSTERIOR = {"initial": 0.0, "prior": 1.0, "value": 1.0}


@dataclass(frozen=True)
class PosteriorTarget(ObjectiveTarget):
    """The terms `initial`, `prior` and `value`, the log-likelihood.

    The sampler's density must be normalised. The evidence at `POSTERIOR` is then the integral of
    the likelihood times the prior's density, which is still to be divided by the prior's mass.
    """

    prior: Prior
    sweeps: ClassVar[int] = EXACT_SWEEPS

    def __call__(self, points: Floats, stage: Stage | None, rng: Generator) -> Cloud:
        needed = stage is None or stage.powers["initial"]
        initial = self.sampler.log_density(points) if needed else np.zeros(len(points))
        prior = self.prior.log_density(points)
        value = where_possible(prior, points, lambda possible: self.evaluator(possible, rng))
        return Cloud.of(points, {"initial": initial, "prior": prior, "value": value})

    def first_stage(self, count: int, rng: Generator, known: Floats | None = None) -> Stage:
        return replace(super().first_stage(count, rng, known), powers=dict(START))


def where_possible(prior: Floats, points: Floats, likelihood: Callable[[Floats], Floats]) -> Floats:
    """The likelihood is never asked about a point that the prior rules out."""
    possible = np.isfinite(prior)
    if possible.all():
        return likelihood(points)
    value = np.full(len(points), -np.inf)
    if possible.any():
        value[possible] = likelihood(points[possible])
    return value
