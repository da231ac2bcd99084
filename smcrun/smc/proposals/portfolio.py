"""Six proposals, each offered to particles in proportion to how far it has lately moved them.

The measure is the expected squared jump distance (Pasarica and Gelman 2010; for SMC, Fearnhead
and Taylor 2013). Steps along the difference of two particles are ter Braak's (2006).
"""

import math
from typing import TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.smc.approximations.normal import NormalFit, needed_shrinkage
from smcrun.smc.cloud import Stage
from smcrun.smc.proposals.base import first_scale
from smcrun.support.arrays import Array, Floats

PCN, WALK, LOCAL, DIFFERENCE, ONE_DIFFERENCE, ONE_JUMP = range(6)
# The first four kinds have a step size to tune.
_KINDS, _SCALED = 6, 4
# Tails this heavy let a particle far from the cloud's centre return to it.
_DEGREES = 6.0
# Finding neighbours costs this many distances for each particle.
_MOST_NEIGHBOURS_SEARCHED = 200
# Added to every kind's share, so that one which has done badly can show that it now does well.
_EXTRA_SHARE = 0.06
# What is kept of the record at each step: the target changes, so only the last few steps count.
_MEMORY = 0.85
# Near the rate that is best for a walk in many dimensions.
_ACCEPTANCE = 0.25


class _Tuning(TypedDict, total=False):
    """The step sizes, and each kind's fading sums of squared whitened jumps and of offers."""

    scales: Floats
    travel: Floats
    offers: Floats


class PortfolioProposal:
    """`width` is how far a single coordinate may leap, which is how a cloud that has settled
    still tries other values of an integer, or the next valley along an axis."""

    def __init__(self, stage: Stage, width: Floats) -> None:
        self._cloud = points = stage.cloud.points
        self._width, self._tuning = width, stage.tuning_as(_Tuning)
        self._spread = NormalFit.of(points, shrink=needed_shrinkage(points))
        self._white = self._spread.whiten(points)
        self._neighbours: Array | None = None
        self._tuning.setdefault("scales", first_scale(points.shape[1]) * np.array([1, 1, 1, 0.7]))
        self._tuning.setdefault("travel", np.ones(_KINDS))
        self._tuning.setdefault("offers", np.ones(_KINDS))

    def propose(self, points: Floats, rng: Generator) -> tuple[Floats, Floats]:
        count, dimension = points.shape
        rates = self._tuning["travel"] / self._tuning["offers"] + 1e-300
        edges = np.cumsum(rates / rates.sum() + _EXTRA_SHARE)
        self._kinds = kinds = np.searchsorted(edges, edges[-1] * rng.random(count))
        pcn, walk, local, difference = self._tuning["scales"]
        noise = rng.standard_normal((count, dimension))
        first, second = rng.integers(len(self._cloud), size=(2, count))

        white = np.where((kinds == WALK)[:, None], walk * noise, 0.0)
        correction = np.zeros(count)
        if len(at := np.flatnonzero(kinds == PCN)):
            white[at], correction[at] = self._pcn(points[at], noise[at], pcn, rng)
        if len(at := np.flatnonzero(kinds == LOCAL)):
            white[at] = local * self._local(at, rng)
        steps = self._spread.shape(white)

        gaps = self._cloud[first] - self._cloud[second]
        # A whole difference carries a particle to the same place in another mode.
        lengths = np.where(rng.random(count) < 0.15, 1.0, difference * np.exp(0.3 * noise[:, 0]))
        steps += gaps * (lengths * (kinds == DIFFERENCE))[:, None]

        # Along one axis: a difference, often whole, or a leap with an sd of 2 to 60 % of `width`.
        at = np.flatnonzero(kinds >= ONE_DIFFERENCE)
        axes = rng.integers(dimension, size=len(at))
        sd, chance = self._spread.sd[axes], noise[at, 0]
        long_jumps = self._width[axes] * chance * np.exp(-3.5 * rng.random(len(at)) - 0.5)
        along = gaps[at, axes] * np.where(np.abs(chance) > 0.7, 1.0, chance) + 1e-3 * sd * chance
        steps[at, axes] = np.where(kinds[at] == ONE_JUMP, long_jumps, along)

        self._steps = steps
        return points + steps, correction

    def _pcn(
        self, points: Floats, noise: Floats, step: float, rng: Generator
    ) -> tuple[Floats, Floats]:
        """Preconditioned Crank-Nicolson (Cotter et al. 2013) around a Student's t of the cloud."""
        old = self._spread.whiten(points)
        shape = (_DEGREES + old.shape[1]) / 2
        before = _DEGREES + np.einsum("ij,ij->i", old, old)
        mixing = np.sqrt(before / (2 * rng.standard_gamma(shape, len(old))))
        new = math.sqrt(1 - step**2) * old + step * mixing[:, None] * noise
        return new - old, shape * np.log((_DEGREES + np.einsum("ij,ij->i", new, new)) / before)

    def _local(self, at: Array, rng: Generator) -> Floats:
        """Steps with the covariance of each particle's neighbours, which follows its own mode
        or its own stretch of a curved valley."""
        white = self._white
        if self._neighbours is None:
            among = np.arange(0, len(white), len(white) // _MOST_NEIGHBOURS_SEARCHED + 1)
            distances = (white[among] ** 2).sum(axis=1) - 2 * white @ white[among].T
            wanted = min(max(6, len(among) // 8), len(among) - 1)
            self._neighbours = among[np.argpartition(distances, wanted, axis=1)[:, :wanted]]
        near = self._neighbours[at]
        mixture = rng.standard_normal(near.shape)
        mixture -= mixture.mean(axis=1, keepdims=True)
        return np.einsum("pk,pkd->pd", mixture, white[near]) / math.sqrt(near.shape[1])

    def learn(self, accepted: Array) -> None:
        tuning, kinds = self._tuning, self._kinds
        white = self._steps @ self._spread.inverse.T
        distances = np.minimum(np.einsum("ij,ij->i", white, white), 2.0 * white.shape[1])
        offers = np.bincount(kinds, minlength=_KINDS)
        taken = np.bincount(kinds, accepted, _KINDS)
        travel = np.bincount(kinds[accepted], distances[accepted], _KINDS)
        tuning["travel"] = _MEMORY * tuning["travel"] + travel
        tuning["offers"] = _MEMORY * tuning["offers"] + offers + 1e-3
        surplus = ((taken - _ACCEPTANCE * offers) / (offers + 8))[:_SCALED]
        tuning["scales"] = np.clip(tuning["scales"] * np.exp(surplus), 1e-3, [1, 2, 3, 1])
