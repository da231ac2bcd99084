"""The plain normal random walk, on all coordinates at once or on some of them."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.random import Generator

from smcrun.smc.approximations.normal import NormalFit, needed_shrinkage
from smcrun.smc.cloud import Stage
from smcrun.smc.proposals.base import Proposal
from smcrun.support.arrays import Array, Floats

Update = Literal["together", "in_turn"]


def blocks_of(update: Update, dimension: int) -> list[Array]:
    """The coordinates that each step of a sweep changes."""
    return [np.arange(dimension)] if update == "together" else list(np.arange(dimension)[:, None])


def conditional_root(spread: NormalFit, columns: Array) -> Floats:
    """A square root of the covariance of some coordinates, given the others."""
    if len(columns) == len(spread.sd):
        return spread.root
    sd = spread.sd[columns]
    triangle = np.linalg.qr(spread.inverse[:, columns] * sd, mode="r")
    return sd[:, None] * np.linalg.inv(triangle)


@dataclass(frozen=True)
class RandomWalk(Proposal):
    """Adds `root @ noise` to the chosen columns, times each particle's own `scales` if given.

    Whoever makes a walk tunes the next one. `log_density` holds only without `scales`.
    """

    columns: Array
    root: Floats
    scales: Floats | float = 1.0

    @classmethod
    def of_sd(cls, columns: Array, sd: float) -> "RandomWalk":
        return cls(columns, sd * np.eye(len(columns)))

    def draw(self, points: Floats, rng: Generator) -> Floats:
        moved = points.copy(order="F")
        noise = rng.standard_normal((len(self.columns), len(points)))
        moved[:, self.columns] += (self.root @ noise * self.scales).T
        return moved

    def log_density(self, start: Floats, end: Floats) -> Floats:
        sd = np.abs(self.root).max(axis=1)
        unit = self.root / sd[:, None]
        noise = ((end - start)[:, self.columns] / sd) @ np.linalg.inv(unit).T
        volume = np.log(sd * math.sqrt(2 * math.pi)).sum() + np.linalg.slogdet(unit)[1]
        return -0.5 * np.einsum("ij,ij->i", noise, noise) - volume

    def propose(self, points: Floats, rng: Generator) -> tuple[Floats, float]:
        return self.draw(points, rng), 0.0


@dataclass(frozen=True)
class PerChainWalk(Proposal):
    """A walk with a root for each row: `roots` is (particles, coordinates, coordinates)."""

    roots: Floats

    def propose(self, points: Floats, rng: Generator) -> tuple[Floats, float]:
        return points + np.einsum("cij,cj->ci", self.roots, rng.standard_normal(points.shape)), 0.0


class AxisWalk(Proposal):
    """Each particle steps along one coordinate, or along one whitened axis of the cloud.

    In a corner of many dimensions nearly every step in all of them at once leaves the region.
    """

    def __init__(self, stage: Stage) -> None:
        points = stage.cloud.points
        spread = NormalFit.of(points, shrink=needed_shrinkage(points))
        self._axes = np.vstack([np.diag(spread.conditional_sd), spread.root.T])

    def propose(self, points: Floats, rng: Generator) -> tuple[Floats, float]:
        axes = self._axes[rng.integers(len(self._axes), size=len(points))]
        # In one dimension a step of two sds always serves.
        lengths = 2 * rng.standard_normal((len(points), 1))
        return np.asfortranarray(points + lengths * axes), 0.0
