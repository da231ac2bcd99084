"""Random-walk Metropolis chains, side by side, as an algorithm for the one loop.

The cloud holds each chain's current point and the target never changes. A stage is a block of
steps. Each chain tunes its own proposal during the warm-up and never after, so the chains are
independent and what they keep comes from a fixed Markov kernel. The shape of the
proposal follows the chain's own past, as in Haario, Saksman and Tamminen (2001).
"""

import math
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.smc.approximations.normal import NormalFit
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.loop import Algorithm
from smcrun.smc.moves.metropolis import Target, metropolis_step
from smcrun.smc.proposals.base import Proposal
from smcrun.smc.proposals.random_walk import PerChainWalk, RandomWalk, Update, blocks_of
from smcrun.smc.resampling import Resampling
from smcrun.support.arrays import Floats

# Enough blocks to tune and to checkpoint by, each long enough to show an acceptance rate.
_BLOCKS, _SHORTEST_BLOCK = 50, 20
# Best for a normal target in many dimensions (Roberts, Gelman and Gilks 1997).
_BEST_ACCEPTANCE, _BEST_SCALE = 0.234, 2.38
# The proposal that a chain starts with counts as this many accepted steps for each dimension.
_TRUST_IN_START = 10


class _Tuning(TypedDict):
    """The steps taken, each chain's root of a covariance and its multiple, and the points visited
    in each block of this phase, step by step."""

    steps: int
    roots: Floats
    scales: Floats
    blocks: list[Cloud]


@dataclass(frozen=True)
class Chains:
    """`warmup` steps that are thrown away, then `draws` that are kept, in every chain.

    With `sd` the proposal has that sd in every coordinate, and is never tuned.
    """

    target: Target
    warmup: int
    draws: int
    acceptance: float = _BEST_ACCEPTANCE
    sd: float | None = None
    update: Update = "together"

    @property
    def algorithm(self) -> Algorithm:
        return Algorithm(self, Resampling(), self)

    def start(self, stage: Stage, root: Floats) -> Stage:
        """From a particle for each chain, and a square root of a guess at the covariance."""
        count, dimension = stage.cloud.points.shape
        roots = np.tile(root, (count, 1, 1))
        scales = np.full(count, _BEST_SCALE / math.sqrt(dimension))
        stage = stage.tuned(steps=0, roots=roots, scales=scales, blocks=[])
        return replace(stage, cloud=stage.cloud.unweighted())

    def finished(self, stage: Stage) -> bool:
        return stage.tuning_as(_Tuning)["steps"] >= self.warmup + self.draws

    def step(self, stage: Stage, rng: Generator) -> Stage:
        return stage

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        stage = stage.tuned()
        tuning = stage.tuning_as(_Tuning)
        warming = tuning["steps"] < self.warmup
        phase = self.warmup if warming else self.draws
        left = self.warmup + (0 if warming else self.draws) - tuning["steps"]
        length = min(left, max(_SHORTEST_BLOCK, phase // _BLOCKS))
        proposals = self._proposals(tuning)
        visited, taken = [], np.zeros(len(stage.cloud))
        for _ in range(length):
            for proposal in proposals:
                stage, accepted = metropolis_step(stage, self.target, proposal, rng)
                taken += accepted / len(proposals)
            visited.append(replace(stage.cloud, extras={}))
        tuning["blocks"] = [*tuning["blocks"], Cloud.joined(visited)]
        tuning["steps"] += length
        if warming:
            if not self.sd:
                self._tune(tuning, taken / length)
            if self.sd or tuning["steps"] == self.warmup:
                tuning["blocks"] = []
        return stage.reporting(acceptance=float(taken.mean() / length), moves=length)

    def _proposals(self, tuning: _Tuning) -> list[Proposal]:
        roots, scales = tuning["roots"], tuning["scales"]
        blocks = blocks_of(self.update, roots.shape[1])
        if self.sd:
            return [RandomWalk.of_sd(columns, self.sd) for columns in blocks]
        if self.update == "together":
            return [PerChainWalk(roots * scales[:, None, None])]
        # Each coordinate's sd given the others.
        units = np.abs(roots).max(axis=2)
        sds = units / np.linalg.norm(np.linalg.inv(roots / units[:, :, None]), axis=1)
        return [
            RandomWalk(columns, np.ones((1, 1)), scales * sds[:, columns[0]]) for columns in blocks
        ]

    def _tune(self, tuning: _Tuning, rates: Floats) -> None:
        """Each chain's shape from the later half of its steps, and its size from its acceptance."""
        blocks, roots = tuning["blocks"], tuning["roots"].copy()
        recent = np.concatenate([block.points for block in blocks[len(blocks) // 2 :]])
        count, dimension, _ = roots.shape
        for chain in range(count):
            points = recent[chain::count]
            moves = np.count_nonzero(np.diff(points, axis=0).any(axis=1))
            share = moves / (moves + _TRUST_IN_START * dimension * len(blocks) ** 0.5)
            mean = points.mean(axis=0)
            seen = (points - mean) * math.sqrt(share / len(points))
            rows = np.vstack([seen, math.sqrt(1 - share) * roots[chain].T])
            roots[chain] = NormalFit.around(mean, rows).root
        # A gain that fades lets the size settle (Robbins and Monro 1951).
        gain = 3 / math.sqrt(len(blocks))
        tuning["roots"] = roots
        tuning["scales"] = tuning["scales"] * np.exp(gain * (rates - self.acceptance))

    @staticmethod
    def kept(stage: Stage) -> list[Cloud]:
        """Each chain's draws so far, in order; none while the first block is still to come."""
        if not (blocks := stage.tuning_as(_Tuning)["blocks"]):
            return []
        draws, count = Cloud.joined(blocks), len(stage.cloud)
        return [draws[chain::count] for chain in range(count)]
