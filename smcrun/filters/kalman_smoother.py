"""Filtered and smoothed states of a linear normal model, pooled over draws of the parameters.

The smoother is that of Rauch, Tung and Striebel (1965). Its covariance is a sum of squares, with no
subtraction, so a vague first state or a precise observation costs it no digits. Arrays have the
axes draw, row and then those of a vector or matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from smcrun.filters.bands import BAND, Band, StateEstimates
from smcrun.model import graph
from smcrun.model.evaluate import Inputs, Interpreter
from smcrun.model.graph import ZERO, Node
from smcrun.model.program import Program
from smcrun.model.states.kalman import KalmanFilter, Matrix
from smcrun.model.states.linear import affine
from smcrun.support.arrays import Floats
from smcrun.support.clock import check_time

# Cells of the covariances over all the draws, and of those that are handled at a time.
_CELLS, _BATCH_CELLS = 2**21, 2**19
# For each entry of the covariance.
_ROWS_FOR_COMPILING = 100
_FEWEST_DRAWS, _MOST_DRAWS = 16, 400
# A series that is not linear in the states is summarised from this many values a row, if they fit.
_SAMPLES, _SAMPLED_CELLS = 4000, 2**22
# Added to a correlation matrix, since a state without noise of its own makes that singular.
_RIDGE = 1e-14
# Each halves the interval that holds a band's end, which is about as wide as the draws differ.
_BISECTIONS = 9
_TAILS = ((1 - BAND) / 2, (1 + BAND) / 2)


@dataclass(frozen=True)
class StateMoments:
    """`mean` is a column."""

    mean: Floats
    covariance: Floats


class KalmanSmoother:
    """The forward pass is the filter's own scan, unless compiling that would take longer than
    NumPy does with whole matrices."""

    def __init__(self, kalman: KalmanFilter) -> None:
        self.kalman, self.rows = kalman, len(kalman.system)
        self._is_compiled = self.rows > _ROWS_FOR_COMPILING * kalman.size**2
        self._matrices = [_column(kalman.offset), kalman.transition, kalman.noise, kalman.loadings]
        self._matrices += map(_column, (kalman.residuals, kalman.variances, kalman.seen))
        if self._is_compiled:
            self._matrices += [_column(kalman.filtered[0]), kalman.filtered[1]]
        entries = (x for matrix in self._matrices for row in matrix for x in row)
        self._nodes = [x for x in dict.fromkeys(entries) if x.op != "number"]
        self._program = Program(self._nodes, self._is_compiled)

    def moments(self, inputs: Inputs) -> tuple[StateMoments, StateMoments, float]:
        """The filtered and the smoothed state, and the `_vagueness` under the first draw."""
        values = dict(zip(self._nodes, self._program(inputs), strict=True))
        count = max(map(len, inputs.values()))

        def dense(matrix: Matrix) -> Floats:
            cells = np.zeros((len(matrix), max(map(len, matrix), default=0), count, self.rows))
            for i, j in np.ndindex(cells.shape[:2]):
                if (node := matrix[i][j]) is not ZERO:
                    cells[i, j] = values.get(node, node.attribute)
            return np.ascontiguousarray(cells.transpose(2, 3, 0, 1))

        offset, transition, noise, *rest = map(dense, self._matrices)
        transition[:, self.kalman.system.starts] = 0.0
        terms, compiled = rest[:4], rest[4:]
        filtered = (
            StateMoments(*compiled) if compiled else _filtered(offset, transition, noise, terms)
        )
        predicted = noise[0] + _sandwich(transition[0], np.roll(filtered.covariance[0], 1, axis=0))
        vagueness = _vagueness(predicted, [one[0] for one in terms])
        # Each row meets the step that leaves it.
        leaving = (np.roll(one, -1, axis=1) for one in (offset, transition, noise))
        return filtered, _smoothed(filtered, *leaving), vagueness


def _vagueness(predicted: Floats, terms: list[Floats]) -> float:
    """The largest variance of an observation's prediction, over its usual one."""
    loadings, _, noises, seen = terms
    variances = ((loadings @ predicted) * loadings).sum(axis=-1) + noises[..., 0]
    each = [one[rows != 0] for one, rows in zip(variances.T, seen[..., 0].T, strict=True)]
    return max((one.max() / abs(np.quantile(one, 0.25)) for one in each if len(one)), default=1.0)


def _column(nodes: Sequence[Node]) -> Matrix:
    return [[one] for one in nodes]


def _filtered(
    offset: Floats, transition: Floats, noise: Floats, terms: list[Floats]
) -> StateMoments:
    found, identity = StateMoments(offset.copy(), noise.copy()), np.eye(noise.shape[-1])
    for row in range(noise.shape[1]):
        mean = offset[:, row] + transition[:, row] @ found.mean[:, row - 1]
        covariance = noise[:, row] + _sandwich(transition[:, row], found.covariance[:, row - 1])
        for at in range(terms[0].shape[2]):
            loading, residual, variance, seen = (one[:, row, at, None] for one in terms)
            shared = covariance @ loading.swapaxes(-1, -2)
            gain = (seen != 0) * shared / (variance + loading @ shared)
            mean = mean - gain * (residual + loading @ mean)
            covariance = _sandwich(identity - gain @ loading, covariance) + _sandwich(
                gain, variance
            )
        found.mean[:, row], found.covariance[:, row] = mean, covariance
    return found


def _sandwich(outer: Floats, inner: Floats) -> Floats:
    return outer @ inner @ outer.swapaxes(-1, -2)


def _smoothed(
    filtered: StateMoments, offset: Floats, transition: Floats, noise: Floats
) -> StateMoments:
    mean, covariance, identity = filtered.mean, filtered.covariance, np.eye(noise.shape[-1])
    shared = transition @ covariance
    predicted = shared @ transition.swapaxes(-1, -2) + noise
    variances = np.diagonal(predicted, axis1=-2, axis2=-1)[..., None]
    sd = np.sqrt(np.where(variances > 0, variances, np.inf))
    correlations = predicted / sd / sd.swapaxes(-1, -2) + _RIDGE * identity
    gain = (np.linalg.solve(correlations, shared / sd) / sd).swapaxes(-1, -2)
    own = _sandwich(identity - gain @ transition, covariance) + _sandwich(gain, noise)
    # The recursion carries only the change to each mean, which is small beside the mean itself.
    surprise = np.roll(mean, -1, axis=1) - offset - transition @ mean
    change, covariance = _backward(gain, gain @ surprise, own)
    return StateMoments(mean + change, covariance)


def _backward(gain: Floats, mean: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The moments of x, where x[t] is gain[t] @ x[t+1] plus a noise with these moments.

    Each two neighbours are joined into one step, so the work is linear and NumPy is called seldom.
    """
    if (rows := gain.shape[1]) == 1:
        return mean, covariance
    even, odd, inner = np.s_[:, : rows - 1 : 2], np.s_[:, 1::2], np.s_[:, 1 : rows - 1 : 2]
    joined = [one[:, ::2].copy() for one in (gain, mean, covariance)]
    paired = np.s_[:, : rows // 2]
    joined[0][paired] = gain[even] @ gain[odd]
    joined[1][paired] += gain[even] @ mean[odd]
    joined[2][paired] += _sandwich(gain[even], covariance[odd])
    mean, covariance = mean.copy(), covariance.copy()
    mean[:, ::2], covariance[:, ::2] = _backward(*joined)
    mean[inner] += gain[inner] @ mean[:, 2::2]
    covariance[inner] += _sandwich(gain[inner], covariance[:, 2::2])
    return mean, covariance


class _Linear:
    """A series that is linear in the states is normal under each draw of the parameters."""

    def __init__(self, offset: Node, slopes: dict[int, Node]) -> None:
        self._states, self._coefficients = list(slopes), Interpreter([offset, *slopes.values()])

    def under(self, inputs: Inputs, moments: StateMoments) -> Floats:
        """Draw × row × the mean and the variance."""
        offset, *values = self._coefficients(inputs)
        slopes, found = (
            dict(zip(self._states, values, strict=True)),
            np.zeros(moments.mean.shape[:2]),
        )
        mean = sum((x * moments.mean[..., i, 0] for i, x in slopes.items()), found + offset)
        for i, a in slopes.items():
            found += sum(a * b * moments.covariance[..., i, j] for j, b in slopes.items())
        return np.stack([mean, np.maximum(found, 0)], axis=-1)

    @staticmethod
    def band(draws: Floats) -> Band:
        from scipy.special import ndtr, ndtri

        means, sds = draws[..., 0].copy(), np.sqrt(draws[..., 1])
        mean, sd = means.mean(axis=0), np.sqrt(draws[..., 1].mean(axis=0) + means.var(axis=0))
        ends, reach = [], sd / np.sqrt(_TAILS[0])
        for chance in _TAILS:
            own = means + ndtri(chance) * sds
            low, high = (
                np.fmax(own.min(axis=0), mean - reach),
                np.fmin(own.max(axis=0), mean + reach),
            )
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                is_low = ndtr((middle - means) / sds).mean(axis=0) < chance
                low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
            ends.append((low + high) / 2)
        return Band(mean, sd, *ends)


class _Sampled:
    """Any other series is computed from `count` draws of the states under each."""

    def __init__(self, node: Node, states: Sequence[Node], count: int, rng: Generator) -> None:
        used = set(graph.ordered([node]))
        self._states = {at: str(x.attribute) for at, x in enumerate(states) if x in used}
        self._value, self._count, self._rng = Interpreter([node]), count, rng

    def under(self, inputs: Inputs, moments: StateMoments) -> Floats:
        """Draw × row × draw of the states."""
        at = list(self._states)
        variances, axes = np.linalg.eigh(moments.covariance[..., at, :][..., at])
        noise = self._rng.standard_normal((*variances.shape, self._count))
        states = moments.mean[..., at, :] + axes @ (np.sqrt(variances.clip(0))[..., None] * noise)
        found = np.empty((*states.shape[:2], self._count))
        for draw in range(self._count):
            drawn = {name: states[..., i, draw] for i, name in enumerate(self._states.values())}
            found[..., draw] = self._value({**inputs, **drawn})[0]
        return found

    @staticmethod
    def band(draws: Floats) -> Band:
        lower, upper = np.quantile(draws, _TAILS, axis=(0, 2))
        return Band(draws.mean(axis=(0, 2)), draws.std(axis=(0, 2)), lower, upper)


def _series(kalman: KalmanFilter, node: Node, count: int, rng: Generator) -> _Linear | _Sampled:
    states = kalman.system.states
    if (form := affine(node, states)) is None:
        samples = max(1, min(_SAMPLES, _SAMPLED_CELLS // len(kalman.system)) // count)
        return _Sampled(kalman.in_rows(node), states, samples, rng)
    slopes = {states.index(state): kalman.in_rows(x) for state, x in form.slopes.items()}
    return _Linear(kalman.in_rows(form.offset), slopes)


def kalman_states(
    kalman: KalmanFilter, inputs: Inputs, rng: Generator
) -> tuple[StateEstimates, float]:
    """From equally weighted draws of the parameters, as many as are quick to smooth.

    The likelihood must be finite under each. The float says about how far rounding moves its log:
    states that covary lose digits when the data first narrow down a vague start.
    """
    smoother, given = KalmanSmoother(kalman), max(map(len, inputs.values()))
    cells = smoother.rows * (kalman.size**2 + 4 * len(kalman.system.reported))
    count = min(given, int(np.clip(_CELLS // cells, _FEWEST_DRAWS, _MOST_DRAWS)))
    chosen, size = rng.permutation(given)[:count], max(1, _BATCH_CELLS // cells)
    series = {name: _series(kalman, x, count, rng) for name, x in kalman.system.reported.items()}
    pools: list[dict[str, list[Floats]]] = [{name: [] for name in series} for _ in range(2)]
    with np.errstate(all="ignore"):
        for start in range(0, count, size):
            check_time()
            some = {name: values[chosen[start : start + size]] for name, values in inputs.items()}
            filtered_states, smoothed_states, vagueness = smoother.moments(some)
            for pool, found in zip(pools, (filtered_states, smoothed_states), strict=True):
                for name, one in series.items():
                    pool[name].append(one.under(some, found))
        filtered, smoothed = (
            {name: series[name].band(np.concatenate(parts)) for name, parts in pool.items()}
            for pool in pools
        )
    rounding = float(np.finfo(float).eps * vagueness) if kalman.states_covary else 0.0
    return StateEstimates(filtered, smoothed, count), rounding
