"""SABL's M phase (Geweke 2015, section 3): a random walk that stops on numerical efficiency."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.methods.sabl.selection import group_shares
from smcrun.smc.approximations.normal import NormalFit, needed_shrinkage
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.loop import Move
from smcrun.smc.moves.metropolis import Target, metropolis_step
from smcrun.smc.proposals.base import adapted_scale
from smcrun.smc.proposals.random_walk import RandomWalk, conditional_root
from smcrun.support.arrays import Array, Floats

# Near the best rate for a random walk (Roberts, Gelman and Gilks 1997).
_ACCEPTANCE = 0.25
# In sds of the cloud; a longer step would only land outside it.
_LARGEST_SCALE = 3.0

Steps = list[list[Array]]
"""The columns and the root of each walk that a cycle took."""


class MutationTuning(TypedDict, total=False):
    """The scale of each block's walk, and each cycle's `walks` if a second pass needs them."""

    scales: list[float]
    walks: list[Steps]


def efficiency(values: Floats, groups: int) -> Floats:
    """The relative numerical efficiency (equation 19) of each column's mean; NaN if constant."""
    centred = values - values[0]
    centred = centred / np.maximum(np.abs(centred).max(axis=0), 1e-300)
    means = centred.T.reshape(values.shape[1], groups, -1).mean(axis=2)
    with np.errstate(all="ignore"):
        return centred.var(axis=0) / (len(values) / groups * means.var(axis=1, ddof=1))


def _mean_efficiency(cloud: Cloud, groups: int) -> float:
    """Over the coordinates and the objective, on whose mixing the next weights depend."""
    each = efficiency(np.column_stack([cloud.points, cloud.terms["value"]]), groups)
    each = each[~np.isnan(each)]
    # The harmonic mean: one coordinate that mixes by luck must not hide those that do not.
    return float(len(each) / (1 / each).sum()) if len(each) else 1.0


def _spread_within(points: Floats, groups: int) -> NormalFit:
    """About each group's own mean, so that groups on different peaks keep their small steps."""
    grouped = points.T.reshape(points.shape[1], groups, -1)
    centred = (grouped - grouped.mean(axis=2, keepdims=True)).reshape(points.shape[1], -1).T
    shrink = needed_shrinkage(points)
    return NormalFit.around(points.mean(axis=0), centred / math.sqrt(len(points)), shrink)


@dataclass(frozen=True)
class MixingRule:
    """Stop at this efficiency, or else after this many sweeps."""

    efficiency: float
    sweeps: int


@dataclass(frozen=True)
class Mutation:
    """`blocks` are sets of coordinates, or a number of them to draw anew in each cycle."""

    target: Target
    blocks: list[Array] | int
    usual: MixingRule
    final: MixingRule
    is_final: Callable[[Stage], bool]
    keeps_design: bool = False

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        groups, dimension = len(group_shares(stage)), stage.cloud.points.shape[1]
        goal = self.final if self.is_final(stage) else self.usual
        blocks = self.blocks
        if isinstance(blocks, int):
            blocks = [np.sort(one) for one in np.array_split(rng.permutation(dimension), blocks)]
        tuning = stage.tuning_as(MutationTuning)
        scales = list(tuning.get("scales") or [2 / math.sqrt(len(one)) for one in blocks])
        steps: Steps = []
        rates: list[float] = []
        reached = 0.0
        while reached < goal.efficiency and len(rates) < goal.sweeps * len(blocks):
            spread = _spread_within(stage.cloud.points, groups)
            for number, columns in enumerate(blocks):
                walk = RandomWalk(columns, scales[number] * conditional_root(spread, columns))
                stage, accepted = metropolis_step(stage, self.target, walk, rng)
                scales[number] = adapted_scale(
                    scales[number], accepted, _ACCEPTANCE, _LARGEST_SCALE
                )
                rates.append(accepted.mean())
                if self.keeps_design:
                    steps.append([columns, walk.root])
            reached = _mean_efficiency(stage.cloud, groups)
        design = [*tuning.get("walks", []), steps] if self.keeps_design else []
        stage = stage.tuned(scales=scales, walks=design)
        return stage.reporting(acceptance=float(np.mean(rates)), moves=len(rates), rne=reached)


@dataclass(frozen=True)
class RepeatedMutation:
    """Another move in the walk's place, under the same rules. One use of it is a sweep."""

    move: Move
    usual: MixingRule
    final: MixingRule
    is_final: Callable[[Stage], bool]

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        goal = self.final if self.is_final(stage) else self.usual
        rates: list[float] = []
        reached = 0.0
        while reached < goal.efficiency and len(rates) < goal.sweeps:
            stage = self.move.apply(stage, rng)
            rates.append(stage.report["acceptance"])
            reached = _mean_efficiency(stage.cloud, len(group_shares(stage)))
        return stage.reporting(acceptance=float(np.mean(rates)), moves=len(rates), rne=reached)


@dataclass(frozen=True)
class ReplayedMutation:
    """The second pass (section 5): the first pass's proposals, whatever this cloud looks like."""

    target: Target
    walks: list[Steps]

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        rates = []
        for columns, root in self.walks[stage.index]:
            stage, accepted = metropolis_step(stage, self.target, RandomWalk(columns, root), rng)
            rates.append(accepted.mean())
        reached = _mean_efficiency(stage.cloud, len(group_shares(stage)))
        return stage.reporting(acceptance=float(np.mean(rates)), moves=len(rates), rne=reached)
