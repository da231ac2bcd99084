"""The error of Laplace's method, by annealed importance sampling (Neal 2001).

Plain importance sampling from the normal about the mode fails in a block of hundreds of effects,
since a few draws take all the weight. So the draws are carried from that normal to the effects' own
distribution in steps, by Hamiltonian moves that follow the normal part exactly (Shahbaba et al.
2014).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from smcrun.model.evaluate import Inputs
from smcrun.problems.effects.integral import spans
from smcrun.problems.effects.joint import Joint
from smcrun.problems.effects.modes import Mode
from smcrun.support.arrays import Floats
from smcrun.support.clock import check_time

_FEWEST_DRAWS, _MOST_DRAWS = 64, 512
_FEWEST_STAGES, _MOST_STAGES = 8, 200
# With so many stages for each unit of variance in plain log weights, the weights end nearly even.
_STAGES_PER_VARIANCE = 4
# A move is a quarter of a turn about the mode, which takes a normal draw to an independent one.
_LEAPS = 3
# Some seconds of native code.
_WORK = 10**10


@dataclass(frozen=True)
class Remainder:
    """What the log density of each block has beyond the normal about its mode. Points are
    *whitened*: they are standard normal under that normal."""

    joint: Joint
    inputs: Inputs
    mode: Mode

    def _z(self, whitened: Floats) -> Floats:
        return self.mode.z + self.mode.factor.backward(whitened)

    def _beyond(self, values: Floats, whitened: Floats) -> Floats:
        return values - self.mode.values[:, None] + 0.5 * self.joint.by_block(whitened**2)

    def values(self, whitened: Floats) -> Floats:
        some = [whitened[:, span] for span in spans(self.joint, whitened.shape[1])]
        return np.hstack(
            [self._beyond(self.joint.values(self.inputs, self._z(x)), x) for x in some]
        )

    def slopes(self, whitened: Floats) -> tuple[Floats, Floats]:
        values, slopes = self.joint.slopes(self.inputs, self._z(whitened))
        return self._beyond(values, whitened), self.mode.factor.forward(slopes) + whitened


class Annealed:
    """`correction` is what Laplace's method lacks in the log-likelihood, to within `mc_error`.
    `least_ess` is the effective number of draws in the worst block."""

    def __init__(self, remainder: Remainder, rng: Generator) -> None:
        joint = remainder.joint
        plain = remainder.values(rng.standard_normal((joint.size, _FEWEST_DRAWS)))
        low, high = np.quantile(np.maximum(plain, -1e6), [0.16, 0.84], axis=1)
        wanted = _STAGES_PER_VARIANCE * ((high - low).max() / 2) ** 2
        affordable = _WORK / (
            _LEAPS * (joint.work + 30 * joint.size + len(joint.pattern.dense) ** 2 / 4)
        )
        stages = int(max(min(wanted, _MOST_STAGES, affordable / _FEWEST_DRAWS), _FEWEST_STAGES))
        self.draws = int(np.clip(affordable / stages // 16 * 16, _FEWEST_DRAWS, _MOST_DRAWS))
        start = rng.standard_normal((joint.size, self.draws))
        ends = [_carried(remainder, start[:, x], stages, rng) for x in spans(joint, self.draws)]
        self._whitened, self._values, logs = (np.hstack(one) for one in zip(*ends, strict=True))
        top = logs.max(axis=1, keepdims=True)
        weights = np.exp(logs - top)
        means = weights.mean(axis=1, keepdims=True)
        self._shares = weights / means / self.draws
        variances = (weights / means).var(axis=1, ddof=1) / self.draws
        # The log of a mean is too low by half its relative variance, which adds up over blocks.
        self.correction = float((np.log(means) + top).sum() + variances.sum() / 2)
        self.mc_error = math.sqrt(variances.sum())
        self.least_ess = float(1 / (self._shares**2).sum(axis=1).max())

    def changes(self, other: Remainder) -> Floats:
        """How the correction changes on the way to slightly other parameters: an estimate from
        each draw, whose mean is the best and whose scatter gives its error."""
        changes = np.where(self._shares > 0, other.values(self._whitened) - self._values, 0.0)
        means = (self._shares * changes).sum(axis=1, keepdims=True)
        return (means + self.draws * self._shares * (changes - means)).sum(axis=0)


def _carried(
    remainder: Remainder, whitened: Floats, stages: int, rng: Generator
) -> tuple[Floats, Floats, Floats]:
    """The points at the end, the remainder there, and the log weights."""
    joint, (values, slopes) = remainder.joint, remainder.slopes(whitened)
    logs = np.zeros_like(values)
    for stage in range(1, stages + 1):
        check_time()
        logs += values / stages
        power, first = stage / stages, rng.standard_normal(whitened.shape)
        angle = rng.uniform(0.6, 1.2) * math.pi / 2 / _LEAPS
        cos, sin, kick = math.cos(angle), math.sin(angle), power * angle / 2
        moved, momenta, forces = whitened, first, slopes
        for _ in range(_LEAPS):
            momenta = momenta + kick * forces
            moved, momenta = cos * moved + sin * momenta, cos * momenta - sin * moved
            reached, forces = remainder.slopes(moved)
            momenta = momenta + kick * forces
        energy = 0.5 * joint.by_block(moved**2 + momenta**2 - whitened**2 - first**2)
        is_taken = power * (reached - values) - energy > np.log(rng.random(values.shape))
        values, is_moved = np.where(is_taken, reached, values), is_taken[joint.block]
        whitened, slopes = np.where(is_moved, moved, whitened), np.where(is_moved, forces, slopes)
    return whitened, values, logs
