"""The four resampling schemes, and the policy that says when to use one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.random import Generator

from smcrun.smc.cloud import Stage
from smcrun.support.arrays import Array, Floats

Scheme = Literal["systematic", "stratified", "residual", "multinomial"]


def _ancestors(weights: Floats, positions: Floats) -> Array:
    edges = np.cumsum(weights)
    # Rounding can put a position at the very end, which must not pick a weightless particle.
    inside = np.minimum(positions * edges[-1], np.nextafter(edges[-1], 0))
    return np.searchsorted(edges, inside, side="right")


def systematic(weights: Floats, count: int, rng: Generator) -> Array:
    return _ancestors(weights, (np.arange(count) + rng.random()) / count)


def shuffled_systematic(weights: Floats, count: int, rng: Generator) -> Array:
    """In a random order of the particles, so that no pattern in theirs shows among those chosen."""
    order = rng.permutation(len(weights))
    return order[systematic(weights[order], count, rng)]


def stratified(weights: Floats, count: int, rng: Generator) -> Array:
    return _ancestors(weights, (np.arange(count) + rng.random(count)) / count)


def multinomial(weights: Floats, count: int, rng: Generator) -> Array:
    return _ancestors(weights, np.sort(rng.random(count)))


def residual(weights: Floats, count: int, rng: Generator) -> Array:
    remainders, copies = np.modf(count * weights)
    certain = np.repeat(np.arange(len(weights)), copies.astype(int))
    return np.concatenate([certain, multinomial(remainders, count - len(certain), rng)])


SCHEMES: dict[str, Callable[[Floats, int, Generator], Array]] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, residual, multinomial)
}


@dataclass(frozen=True)
class Resampling:
    """Due when the ESS, as a share, is at most `below`: 1 means always, and 0 never."""

    scheme: Scheme = "systematic"
    below: float = 1.0

    def is_due(self, stage: Stage) -> bool:
        # A step that was chosen to reach the threshold lands within a percent of it.
        return self.below >= 1 or stage.cloud.ess <= 1.01 * self.below

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        cloud = stage.cloud
        if not cloud.log_weights.any():
            return stage
        ancestors = SCHEMES[self.scheme](cloud.weights, len(cloud), rng)
        return replace(stage, cloud=cloud[ancestors].unweighted())
