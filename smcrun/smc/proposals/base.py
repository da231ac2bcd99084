"""What a proposal is, and how its step size adapts."""

import math
from typing import Protocol

import numpy as np
from numpy.random import Generator

from smcrun.support.arrays import Array, Floats


class Proposal(Protocol):
    """Made afresh from each stage. What it learns goes into that stage's `tuning`."""

    def propose(self, points: Array, rng: Generator) -> tuple[Array, Floats | float]:
        """New points, and the log of q(old | new) / q(new | old)."""

    def learn(self, accepted: Array) -> None: ...


def adapted_scale(scale: float, accepted: Array, goal: float, largest: float) -> float:
    """A step size nudged toward the one whose acceptance rate is `goal`."""
    if not len(accepted):
        return scale
    rate = np.count_nonzero(accepted) / len(accepted)
    return min(scale * math.exp(2 * (rate - goal)), largest)
