"""Moves that are weighted rather than accepted or refused (Del Moral and Doucet 2002)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Protocol, TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.loop import Selection
from smcrun.smc.moves.metropolis import Target
from smcrun.smc.proposals.random_walk import RandomWalk
from smcrun.smc.resampling import SCHEMES, Resampling
from smcrun.support.arrays import Floats
from smcrun.support.clock import check_time
from smcrun.support.errors import RunError

# Bounds the memory of the optimal kernel, which pairs every old point with every new one.
_PAIRS_AT_ONCE = 2**14


class MarkovKernel(Protocol):
    def draw(self, points: Floats, rng: Generator) -> Floats:
        """One step from each row of `points`, in the same shape."""

    def log_density(self, start: Floats, end: Floats) -> Floats:
        """The normalised log density of a step from each row of `start` to that row of `end`."""


BackwardKernel = MarkovKernel | Literal["same", "optimal"]


class PropagationTuning(TypedDict, total=False):
    """How many forward steps have left the target's support."""

    left: int


class Rejection(Resampling):
    """Section 3.2: a particle survives with probability weight / largest weight, or is redrawn."""

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        cloud = stage.cloud
        weights, ancestors = cloud.weights, np.arange(len(cloud))
        is_lost = rng.random(len(cloud)) * weights.max() >= weights
        ancestors[is_lost] = SCHEMES[self.scheme](weights, int(is_lost.sum()), rng)
        return replace(stage, cloud=cloud[ancestors].unweighted())


@dataclass(frozen=True)
class Propagation:
    """One sweep of pairs of kernels, each followed by its weights and by selection.

    The bridge has weighted the cloud for this stage's target. What is left of equation 2 is that
    target's ratio, new point to old, times the backward density over the forward.
    """

    target: Target
    kernels: Callable[[Stage], list[tuple[MarkovKernel, BackwardKernel]]]
    selection: Selection

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        sizes = []
        for forward, backward in self.kernels(stage):
            stage = self._moved(stage, forward, backward, rng)
            sizes.append(stage.cloud.ess)
            stage = self.selection.apply(stage, rng)
        return stage.reporting(ess=min(sizes), moves=len(sizes))

    def _moved(
        self, stage: Stage, forward: MarkovKernel, backward: BackwardKernel, rng: Generator
    ) -> Stage:
        old = stage.cloud
        new = self.target(forward.draw(old.points, rng), stage, rng)
        log_target = new.log_density(stage.powers)
        is_inside = np.isfinite(log_target + new.terms["value"])
        if backward == "optimal":
            # Equation 9 gives the normalising constant itself, not its ratio to the last.
            increments = log_target - _log_marginal(forward, old, new.points) - stage.log_evidence
        elif backward == "same" and isinstance(forward, RandomWalk):
            increments = old.log_ratio(new, stage.powers)
        else:
            reverse = forward if backward == "same" else backward
            increments = (
                old.log_ratio(new, stage.powers)
                + reverse.log_density(new.points, old.points)
                - forward.log_density(old.points, new.points)
            )
        moved = replace(new, log_weights=old.log_weights)
        if backward == "same":
            # A step out of the support is not taken. Both kernels then have the same atom, which
            # cancels; a weight of zero would lose mass along every edge.
            moved, increments = old.replaced(is_inside, new), np.where(is_inside, increments, 0.0)
        else:
            increments = np.where(is_inside, increments, -np.inf)
        increments = np.where(np.isneginf(old.log_weights), -np.inf, increments)
        if np.isnan(increments).any() or increments.max() == math.inf:
            raise RunError("The forward kernel's log_density rules out a step that it drew.")
        if increments.max() == -math.inf:
            raise RunError(
                "Every particle got a weight of zero: the forward kernel left the region where "
                "the objective is defined, or the backward kernel cannot undo its steps."
            )
        left = stage.tuning_as(PropagationTuning).get("left", 0) + int((~is_inside).sum())
        return replace(stage, cloud=moved).tuned(left=left).reweighted(increments)


def _log_marginal(forward: MarkovKernel, old: Cloud, points: Floats) -> Floats:
    """The density at each point of a forward step from the whole weighted cloud."""
    log_weights = np.log(old.weights)
    width = max(1, _PAIRS_AT_ONCE // len(old))
    starts = np.tile(old.points, (width, 1))
    densities = []
    for first in range(0, len(points), width):
        check_time()
        ends = np.repeat(points[first : first + width], len(old), axis=0)
        pairs = forward.log_density(starts[: len(ends)], ends).reshape(-1, len(old)) + log_weights
        top = pairs.max(axis=1)
        densities.append(top + np.log(np.exp(pairs - top[:, None]).sum(axis=1)))
    return np.concatenate(densities)
