"""What a proposal is, and how its step size adapts."""

import math
from typing import Protocol, TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.support.arrays import Array, Floats

# A walk does best accepting 0.44 in one dimension and 0.234 in many (Gelman, Roberts and Gilks
# 1996). The optimum is flat, so one rate between them serves.
USUAL_ACCEPTANCE = 0.3


class Proposal(Protocol):
    """What `metropolis_step` offers to the particles. It never evaluates the target.

    A move makes one afresh from each stage, and then calls `propose` and `learn` in turn. It may
    be fitted to the stage's cloud as a whole. What must outlast the stage goes into the stage's
    `tuning`, which the move has copied: set its entries, and never change an array there in place.
    Each proposal needs a case in tests/smc/moves/cases.py.
    """

    def propose(self, points: Array, rng: Generator) -> tuple[Array, Floats | float]:
        """A new array of the shape of `points`, (particles, coordinates), and the correction.

        The correction is log q(old | new) - log q(new | old) for each row, or 0.0 if q is
        symmetric; minus infinity refuses the offer. A proposal that picks one of several kinds
        by chances that ignore the point may give the correction of the kind that it picked.

        The rows are the stage's particles in their order, but another move may have carried them
        anywhere since the last call. `points` must not be changed, an offer may lie outside the
        support, and all randomness comes from `rng`.
        """

    def learn(self, accepted: Array) -> None:
        """Hears which rows took the latest offer. Subclasses that tune nothing inherit this."""
        return


class WalkTuning(TypedDict, total=False):
    """`walk` is the size of a random walk's step, in standard deviations of the cloud."""

    walk: float


def first_scale(dimension: int) -> float:
    """A little under the 2.38 / sqrt(dimension) that is best for a normal target, and at most 1."""
    return min(1.0, 2.0 / math.sqrt(dimension))


def adapted_scale(scale: float, accepted: Array, goal: float, largest: float) -> float:
    """A step size nudged toward the one whose acceptance rate is `goal`."""
    if not len(accepted):
        return scale
    rate = np.count_nonzero(accepted) / len(accepted)
    return min(scale * math.exp(2 * (rate - goal)), largest)
