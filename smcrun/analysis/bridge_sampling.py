"""A normalising constant by bridge sampling, with the optimal bridge of Meng and Wong (1996)."""

import math
from dataclasses import dataclass

import numpy as np

from smcrun.support.arrays import Floats

# With fewer draws than this in the overlap of the two densities, the error is itself a guess.
LEAST_OVERLAP = 60
_MOST_ITERATIONS = 200


@dataclass(frozen=True)
class Bridged:
    """`factors` has each group's estimate over the pooled one, to first order, so their scatter
    gives its error. `overlap` is about how many draws lie where both densities have mass."""

    log_constant: float
    factors: Floats
    overlap: float


def bridge_sampling(at_target: Floats, at_proposal: Floats) -> Bridged:
    """From the log of target over proposal at draws of each, with a row for each group.

    The proposal must be normalised, and must not have been fitted to these draws of the target.
    """
    odds = math.log(at_target.size / at_proposal.size)

    def shares(guess: float) -> tuple[Floats, Floats]:
        """Each draw's chance of having come from the other density."""
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(at_target - guess + odds)), 1 / (
                1 + np.exp(guess - at_proposal - odds)
            )

    # The constant is where the two kinds of confusion balance, which rise and fall with it.
    known = np.concatenate([one[np.isfinite(one)] for one in (at_target, at_proposal)])
    low, high, guess = known.min() - 50, known.max() + 50, float(np.median(at_target))
    for _ in range(_MOST_ITERATIONS):
        lost, gained = shares(guess)
        excess = gained.sum() - lost.sum()
        low, high = (guess, high) if excess > 0 else (low, guess)
        slope = (lost * (1 - lost)).sum() + (gained * (1 - gained)).sum()
        step = excess / slope if slope > 0 else math.inf
        if abs(step) < 1e-9 or high - low < 1e-9:
            break
        guess = guess + step if low < guess + step < high else (low + high) / 2
    overlap = max(float(lost.sum()), 1e-300)
    changes = len(lost) * (gained.sum(axis=1) - lost.sum(axis=1)) / max(slope, 1e-300)
    return Bridged(float(guess), 1 + changes - changes.mean(), overlap)
