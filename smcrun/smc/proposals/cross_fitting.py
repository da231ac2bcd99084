"""Cross-fitting: each half of a cloud is moved by a proposal that is fitted to the other half."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from smcrun.smc.proposals.base import Proposal
from smcrun.support.arrays import Array, Floats


class CrossFitting:
    """`fitted(own, other)` gives the proposal for the rows `own`, from a fit to the rows `other`.

    A fit to the very points that it moves overstates their density, which shrinks the cloud and
    biases the evidence. Copies of one particle are neighbours after resampling, so they stay in
    one half.
    """

    def __init__(self, count: int, fitted: Callable[[slice, slice], Proposal]) -> None:
        first, second = slice(count // 2), slice(count // 2, None)
        self._halves = (first, fitted(first, second)), (second, fitted(second, first))

    def propose(self, points: Floats, rng: Generator) -> tuple[Floats, Floats]:
        offered, correction = np.empty(points.shape, order="F"), np.empty(len(points))
        for half, proposal in self._halves:
            offered[half], correction[half] = proposal.propose(points[half], rng)
        return offered, correction

    def learn(self, accepted: Array) -> None:
        for half, proposal in self._halves:
            proposal.learn(accepted[half])
