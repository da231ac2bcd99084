"""The Kalman filter as a scan, so that its likelihood is a graph like any other.

A row's observations are taken one at a time (Durbin and Koopman 2012, section 6.4), which needs no
inverse and passes over any that is missing. Every matrix entry is a node of its own, and those that
are zero in every row are left out.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from smcrun.model import graph
from smcrun.model.graph import ONE, ROWS, ZERO, Node, log, square, where
from smcrun.model.states.linear import LinearStep, LinearSystem, is_zero, times
from smcrun.model.states.system import replaced
from smcrun.support.arrays import Array

Vector = list[Node]
Matrix = list[Vector]


def _dot(a: Iterable[Node], b: Iterable[Node]) -> Node:
    total = ZERO
    for x, y in zip(a, b, strict=True):
        if x is not ZERO and y is not ZERO:
            term = times(x, y)
            total = total - term.operands[0] if term.op == "negative" else total + term
    return total


def _symmetric(upper: dict[tuple[int, int], Node], size: int) -> Matrix:
    return [[upper.get((min(i, j), max(i, j)), ZERO) for j in range(size)] for i in range(size)]


def _pattern(matrix: Sequence[Vector]) -> Array:
    return np.array([[not is_zero(entry) for entry in row] for row in matrix])


class KalmanFilter:
    """In each row the state is `offset + transition @ before` plus normal noise with the covariance
    `noise`. Where a series starts, that is the first state's law and `before` counts as zero.

    Each observation that is `seen` has a normal error: its residual plus its loading @ state.
    All nodes are in the model's own parameters, and have one element or one for each row.
    """

    def __init__(self, linear: LinearSystem) -> None:
        system = self.system = linear.system
        self._meanings, self.size = system.meanings, len(system.labels)
        self._pairs = list(combinations_with_replacement(range(self.size), 2))
        self._starts = graph.data(system.starts, ROWS)
        first, later = linear.first, linear.later
        self.offset = [
            self._at_starts(a.offset, b.offset)
            for a, b in zip(first.states, later.states, strict=True)
        ]
        self.transition = [
            [x if x.op == "number" else self._at_starts(ZERO, x) for x in one.row(system.states)]
            for one in later.states
        ]
        noises = zip(self._pairs, self._noise(first), self._noise(later), strict=True)
        self.noise = _symmetric({at: self._at_starts(a, b) for at, a, b in noises}, self.size)
        self._rest = where(
            self._at_starts(first.valid, later.valid), self.in_rows(linear.rest), -math.inf
        )
        # A row that is not seen may hold NaN, which must not enter the recursion.
        self.seen = [self.in_rows(term.seen) for term in linear.terms]
        self.loadings, self.residuals, self.variances = [], [], []
        for term, seen in zip(linear.terms, self.seen, strict=True):
            slopes = [self.in_rows(slope) for slope in term.residual.row(system.states)]
            self.loadings.append([x if x.op == "number" else where(seen, x, 0) for x in slopes])
            self.residuals.append(where(seen, self.in_rows(term.residual.offset), 0))
            self.variances.append(where(seen, self.in_rows(term.variance), 1))

    def in_rows(self, node: Node) -> Node:
        """A node of one step, for all the rows."""
        return node if node.op == "number" else replaced([node], self._meanings)[0]

    def _at_starts(self, first: Node, later: Node) -> Node:
        a, b = self.in_rows(first), self.in_rows(later)
        return a if a is b else where(self._starts, a, b)

    def _noise(self, step: LinearStep) -> Vector:
        rows = [state.row(list(step.variances)) for state in step.states]
        scaled = [list(map(times, row, step.variances.values())) for row in rows]
        return [_dot(scaled[i], rows[j]) for i, j in self._pairs]

    @cached_property
    def _covarying(self) -> list[tuple[int, int]]:
        """The entries of the covariance that can be other than zero."""
        moves, noise = _pattern(self.transition), _pattern(self.noise)
        pattern = np.zeros_like(noise)
        while True:
            new = pattern | (moves @ pattern @ moves.T) | noise
            for loading in _pattern(self.loadings):
                new |= np.outer(new @ loading, new @ loading)
            if (new == pattern).all():
                return [at for at in self._pairs if pattern[at]]
            pattern = new

    @property
    def states_covary(self) -> bool:
        return any(i != j for i, j in self._covarying)

    def _predicted(self) -> tuple[Vector, Matrix]:
        size, count = self.size, self.size + len(self._covarying)
        before = [graph.carried(at, 1, len(self.system), ROWS) for at in range(count)]
        if self.system.starts[1:].any():
            goes_on = graph.data(~self.system.starts, ROWS)
            before = [goes_on * one for one in before]
        covariance = _symmetric(dict(zip(self._covarying, before[size:], strict=True)), size)
        rows = self.transition
        moved = [[_dot(row, column) for column in covariance] for row in rows]
        return (
            [c + _dot(row, before[:size]) for c, row in zip(self.offset, rows, strict=True)],
            _symmetric(
                {(i, j): _dot(moved[i], rows[j]) + self.noise[i][j] for i, j in self._covarying},
                size,
            ),
        )

    def _updated(self, mean: Vector, covariance: Matrix, at: int) -> tuple[Vector, Matrix, Vector]:
        """Given one more observation; and its prediction's error and variance."""
        loading, seen, noise = self.loadings[at], self.seen[at], self.variances[at]
        shared = [_dot(row, loading) for row in covariance]
        error, variance = self.residuals[at] + _dot(loading, mean), noise + _dot(loading, shared)
        precision = where(seen, ONE, 0) / variance
        gain = [times(one, precision) for one in shared]
        # Subtracting would lose the digits of a state that is itself seen, and precisely.
        loaded = [state for state, slope in enumerate(loading) if not is_zero(slope)]
        alone, kept = (loaded[0] if len(loaded) == 1 else None), where(seen, noise * precision, 1)
        upper = {
            (i, j): times(covariance[i][j], kept)
            if alone in (i, j)
            else covariance[i][j] - times(gain[i], shared[j])
            for i, j in self._covarying
        }
        mean = [one - times(step, error) for one, step in zip(mean, gain, strict=True)]
        return mean, _symmetric(upper, self.size), [error, variance]

    @cached_property
    def _scan(self) -> Vector:
        mean, covariance = self._predicted()
        predictions: Vector = []
        for at in range(len(self.loadings)):
            mean, covariance, found = self._updated(mean, covariance, at)
            predictions += found
        return graph.scan([*mean, *(covariance[i][j] for i, j in self._covarying), *predictions])

    @property
    def filtered(self) -> tuple[Vector, Matrix]:
        """The mean and the covariance of each row's state, given its series up to that row."""
        upper = dict(zip(self._covarying, self._scan[self.size :], strict=False))
        return self._scan[: self.size], _symmetric(upper, self.size)

    @property
    def log_densities(self) -> Node:
        """Of each row, given those before it. It may be NaN where the parameters make no sense."""
        found, total = self._scan[self.size + len(self._covarying) :], self._rest
        for seen, error, variance in zip(self.seen, found[::2], found[1::2], strict=True):
            density = -0.5 * (log(variance) + square(error) / variance + math.log(2 * math.pi))
            total += where(seen, density, 0)
        return graph.spread(total, len(self.system), ROWS)
