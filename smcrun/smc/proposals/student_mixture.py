"""Proposals from a mixture of Student's t, fitted in transformed coordinates."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.parameters.priors import Prior
from smcrun.smc.approximations.clusters import fit_clusters
from smcrun.smc.approximations.mixture import FittedMixture, memberships
from smcrun.smc.cloud import Stage
from smcrun.smc.proposals.base import USUAL_ACCEPTANCE, WalkTuning, adapted_scale
from smcrun.smc.proposals.cross_fitting import CrossFitting
from smcrun.smc.transforms.transform import Transform, fit_transform
from smcrun.support.arrays import Array, Floats

_INDEPENDENT, _PCN, _WALK, _SINGLE = _KINDS = range(4)
# A kind that has done badly is still offered this often, so that it can show that it now does well.
_LEAST_SHARE = 0.04


class _Tuning(WalkTuning, total=False):
    """`partial` is the Crank-Nicolson step, up to 1, and `jumps` each kind's relative success."""

    partial: float
    jumps: Floats


@dataclass
class _Located:
    """What the proposal needs of each point; the last axis runs over the points."""

    points: Floats
    mapped: Floats
    log_jacobian: Floats
    squares: Floats
    parts: Floats
    density: Floats


class StudentMixtureProposal:
    """Each particle is offered one of four proposals, in shares that follow how far each jumps.

    They are a fresh draw from the mixture, which can change mode; a partial one within the
    particle's component (preconditioned Crank-Nicolson: Cotter et al. 2013); a random walk in that
    component's shape; and a step in one coordinate. The mixture's components are Student's t, in
    the transform's coordinates. Jumps are measured as in Pasarica and Gelman (2010).
    """

    def __init__(self, transform: Transform, mixture: FittedMixture, stage: Stage) -> None:
        self.transform, self._mixture, self._tuning = transform, mixture, stage.tuning_as(_Tuning)
        self._here = self._located(stage.cloud.points)
        self._unit = np.nan_to_num(np.nanstd(self._here.mapped, axis=1, keepdims=True)) + 1e-300
        space = transform.space
        conditional = np.array([one.conditional_sd for one in mixture.components])
        # A discrete coordinate must be able to reach its next value, however narrow the fit.
        least = np.where(space.is_log, 0.3, 1.0) * space.is_discrete
        least[[one.column for one in transform.levels]] = 0.0
        self._single_steps = np.maximum(2 * conditional, least)
        self._tuning.setdefault("partial", 0.7)
        self._tuning.setdefault("walk", 1.5 / math.sqrt(space.dimension))
        self._tuning.setdefault("jumps", np.array([2.0, 2.0, 0.5, 0.5]))

    def _located(self, points: Floats) -> _Located:
        mapped, log_jacobian = self.transform.forward(points)
        squares = self._mixture.squares(mapped)
        parts = self._mixture.log_parts_at(squares)
        density = np.logaddexp.reduce(parts, axis=0)
        return _Located(points.T, mapped.T, log_jacobian, squares, parts, density)

    def propose(self, points: Floats, rng: Generator) -> tuple[Floats, Floats]:
        # What `learn` kept saves half the work, unless another move has come between.
        if not np.array_equal(points.T, self._here.points):
            self._here = self._located(points)
        here, mixture, everyone = self._here, self._mixture, np.arange(len(points))
        jumps = self._tuning["jumps"]
        shares = _LEAST_SHARE + (1 - len(_KINDS) * _LEAST_SHARE) * jumps / jumps.sum()
        self._kinds = kinds = _picked(shares[:, None], len(points), rng)
        chances = np.where(kinds == _INDEPENDENT, mixture.shares[:, None], memberships(here.parts))
        labels = _picked(chances, len(points), rng)
        kept, added = self._coefficients(kinds, here.squares[labels, everyone], rng)
        mapped = rng.standard_normal(here.mapped.shape) * added
        for label, part in enumerate(mixture.components):
            at = np.flatnonzero(labels == label) if len(chances) > 1 else slice(None)
            pull = (1 - kept[at]) * (part.mean[:, None] - here.mapped[:, at])
            mapped[:, at] = here.mapped[:, at] + pull + part.root @ mapped[:, at]
        self._step_singly(mapped, np.flatnonzero(kinds == _SINGLE), labels, rng)
        offered = self.transform.inverse(mapped.T)
        self._there = there = self._located(offered)
        # The draws are reversible under the mixture; a step must be able to pick its label again.
        correction = here.density - there.density + here.log_jacobian - there.log_jacobian
        relabelling = there.parts[labels, everyone] - here.parts[labels, everyone]
        correction += np.where(kinds >= _WALK, relabelling, 0.0)
        return offered, np.where(correction < np.inf, correction, -np.inf)

    def _coefficients(self, kinds: Array, squares: Floats, rng: Generator) -> tuple[Floats, Floats]:
        """How much of its offset from the component's mean each keeps, and how much noise joins."""
        df, step, count = self._mixture.df, self._tuning["partial"], len(kinds)
        is_partial = kinds == _PCN
        draws = rng.chisquare(df + self.transform.space.dimension * is_partial)
        scales = np.sqrt((df + np.where(is_partial, squares, 0.0)) / draws)
        # Steps of many sizes serve a target whose scale varies from place to place.
        scales = np.where(kinds == _WALK, np.exp(0.7 * rng.standard_normal(count)), scales)
        kept = np.array([0.0, math.sqrt(1 - step**2), 1.0, 1.0])
        return kept[kinds], np.array([1.0, step, self._tuning["walk"], 0.0])[kinds] * scales

    def _step_singly(self, mapped: Floats, at: Array, labels: Array, rng: Generator) -> None:
        axes = rng.integers(len(mapped), size=len(at))
        sizes = self._single_steps[labels[at], axes] * np.exp(rng.standard_normal(len(at)))
        mapped[axes, at] += sizes * rng.standard_normal(len(at))

    def learn(self, accepted: Array) -> None:
        tuning, kinds, here, there = self._tuning, self._kinds, self._here, self._there
        distances = (np.minimum(np.abs(there.mapped - here.mapped) / self._unit, 3) ** 2).mean(0)
        totals = np.bincount(kinds, np.where(accepted, distances, 0.0), len(_KINDS))
        jumps = totals / np.maximum(np.bincount(kinds, minlength=len(_KINDS)), 1)
        tuning["jumps"] = 0.5 * (tuning["jumps"] / tuning["jumps"].sum()) + 0.5 * (
            jumps / jumps.sum() if jumps.sum() > 0 else 1 / len(_KINDS)
        )
        goal = USUAL_ACCEPTANCE
        tuning["partial"] = adapted_scale(tuning["partial"], accepted[kinds == _PCN], goal, 1.0)
        tuning["walk"] = adapted_scale(tuning["walk"], accepted[kinds == _WALK], goal, 3.0)
        for name, new in vars(there).items():
            setattr(here, name, np.where(accepted, new, getattr(here, name)))


class CrossFittedProposal(CrossFitting):
    """The same proposal where no mixture is known yet: its clusters come from the cloud itself."""

    def __init__(self, prior: Prior, stage: Stage) -> None:
        cloud = stage.cloud
        self.transform = transform = fit_transform(prior, cloud.points)
        # In many dimensions heavy tails would put most draws at the wrong distance from the centre.
        mapped, df = transform.forward(cloud.points)[0], 8 + 2 * cloud.points.shape[1]

        def fitted(own: slice, other: slice) -> StudentMixtureProposal:
            mixture = replace(fit_clusters(mapped[other]), df=df)
            return StudentMixtureProposal(transform, mixture, replace(stage, cloud=cloud[own]))

        super().__init__(len(cloud), fitted)


def _picked(chances: Floats, count: int, rng: Generator) -> Array:
    """A row for each of the columns, which add up to one."""
    return (np.cumsum(chances[:-1], axis=0) < rng.random(count)).sum(axis=0)
