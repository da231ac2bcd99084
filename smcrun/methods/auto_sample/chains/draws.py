"""Draws from tuned chains within one mode's region, and what bridge sampling needs of them."""

from functools import partial
from typing import TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.methods.auto_sample.chains.modes import is_in_region
from smcrun.methods.auto_sample.chains.warm_up import Tuned
from smcrun.smc.hamiltonian.dynamics import TERMS, Dynamics, settings
from smcrun.smc.hamiltonian.move import HamiltonianKernel, Spend
from smcrun.smc.targets.posterior import POSTERIOR
from smcrun.support.arrays import Floats

# Chains that start as copies of one another run for this many autocorrelation times first.
_SEPARATION = 5

# A lone divergence is a long step into a steep tail, which hides no mass. A chain at the mouth of
# a funnel diverges again and again. So a fault needs this share of repeats, or of all
# trajectories.
_REPEATED_SHARE, _FEWEST_REPEATED, _COMMON_DIVERGENCE = 0.1, 5, 0.01
# Shorter steps cure a steep tail, but only lead the chains deeper into a funnel.
_FEWEST_WITH_SHORT_STEPS = 4


class Draws(TypedDict):
    """The arrays' axes are draw, chain and coordinate.

    `at_target` is the log of the posterior over the mode's normal at each draw, and `at_proposal`
    the same at draws of that normal. `diverged_at` is the sum of the positions from which
    trajectories diverged, in the normal's sds, and `repeated` counts the divergences that
    followed another in the same chain.
    """

    points: Floats
    values: Floats
    at_target: Floats
    at_proposal: Floats
    last: Floats
    trajectories: int
    acceptance: float
    divergences: int
    repeated: int
    diverged_at: Floats


def is_divergent(draws: Draws, has_short_steps: bool = False) -> bool:
    count = draws["divergences"]
    if has_short_steps:
        return count >= _FEWEST_WITH_SHORT_STEPS
    is_stuck = draws["repeated"] >= max(_FEWEST_REPEATED, _REPEATED_SHARE * count)
    return is_stuck or count > _COMMON_DIVERGENCE * draws["trajectories"]


def drawn(
    dynamics: Dynamics,
    modes: list[Tuned],
    index: int,
    start: Floats,
    shape: tuple[int, int],
    thinning: int,
    spend: Spend,
    rng: Generator,
) -> Draws:
    """`shape` is how many draws each chain keeps, and how many chains there are."""
    mode, (length, chains) = modes[index], shape
    given, normal = settings(POSTERIOR, mode.centring), mode.normal
    region = partial(is_in_region, modes, index) if modes[1:] else None
    kernel = HamiltonianKernel(dynamics, given, mode.metric, spend, region)
    inside = (
        np.flatnonzero(region(start)) if region and region(start).any() else np.arange(len(start))
    )
    spend(chains)
    phase = dynamics.at(start[np.resize(inside, chains)], given)
    for _ in range(round(_SEPARATION * mode.autocorrelation_time) * (len(inside) < chains)):
        phase = kernel.apply(phase, mode.stepping, rng).phase
    size = len(normal.mean)
    positions = np.empty((size, length, chains))
    values, at_target, at_proposal = np.empty((3, length, chains))
    acceptance, divergences, repeated, diverged_at = 0.0, 0, 0, np.zeros(size)
    before = np.zeros(chains, dtype=bool)
    for draw in range(length):
        for _ in range(thinning):
            moved = kernel.apply(phase, mode.stepping, rng)
            if moved.diverged.any():
                divergences += int(moved.diverged.sum())
                repeated += int((moved.diverged & before).sum())
                diverged_at += (phase.positions[moved.diverged] - normal.mean).sum(axis=0)
            before = moved.diverged
            phase, acceptance = moved.phase, acceptance + moved.acceptance * (1 - moved.refused)
        positions[:, draw] = phase.positions.T
        values[draw], at_target[draw] = phase.terms[:, TERMS.index("value")], phase.log_density
    spread = positions.reshape(size, -1).std(axis=1)
    for span in _batches(length, chains * size):
        own = positions[:, span].reshape(size, -1).T
        at_target[span] -= normal.log_density(own).reshape(-1, chains)
        # In place, since the draws are the largest thing that a run holds.
        positions[:, span] = dynamics.coordinates.points(own, mode.centring).T.reshape(
            size, -1, chains
        )
        spend(len(own))
        offered, density = normal.draw(rng, len(own))
        ratios = dynamics.at(offered, given).restricted - density
        at_proposal[span] = (
            np.where(region(offered), ratios, -np.inf) if region else ratios
        ).reshape(-1, chains)
    trajectories = length * thinning
    return Draws(
        points=positions.transpose(1, 2, 0),
        values=values,
        at_target=at_target,
        at_proposal=at_proposal,
        last=phase.positions,
        trajectories=trajectories * chains,
        acceptance=acceptance / trajectories,
        divergences=divergences,
        repeated=repeated,
        diverged_at=diverged_at / np.where(spread > 0, spread, 1.0),
    )


def _batches(length: int, cells: int) -> list[slice]:
    """Of draws, each small enough for the processor's cache."""
    size = max(1, 50_000 // cells)
    return [slice(start, start + size) for start in range(0, length, size)]
