"""Leave-one-out accuracy by Pareto-smoothed importance sampling.

After Vehtari, Gelman and Gabry (2017), and Vehtari, Simpson, Gelman, Yao and Gabry (2024). Without
a term, a draw's weight is one over that term's density. Only the largest of those ratios are kept
one by one, so the densities of all terms at all draws are never held at once.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from smcrun.analysis.monte_carlo_errors import standard_error
from smcrun.support.arrays import Array, Floats

# Arrays of this many terms stay in the processor's cache.
_BLOCK = 512
# The shape is drawn toward a half, as if by this many more draws.
_PRIOR_DRAWS = 10
# So many factors are multiplied before one logarithm is taken of them all.
_FACTORS = 8
# Where no tail can be fitted, a draw with more of the weight than this is too influential.
_MOST_SHARE = 0.05
_ROUNDING = 1e-9


@dataclass(frozen=True)
class LeaveOneOut:
    """For each term: its log predictive density given the others (`elpd`) and given all (`lpd`).

    `shapes` are those of the tails of the ratios: NaN where those have no tail, as when they are
    all equal. `shares` has each batch's part of each term's ratios.
    """

    elpd: Floats
    lpd: Floats
    shapes: Floats
    shares: Floats
    draws: int

    @property
    def shape_limit(self) -> float:
        """Above this, so many draws are too few for a reliable estimate."""
        return min(1 - 1 / math.log10(self.draws), 0.7)

    @property
    def is_unreliable(self) -> Array:
        return self.shapes > self.shape_limit

    def updated(self, terms: Array, better: "LeaveOneOut") -> "LeaveOneOut":
        """With some terms from more draws, which must include all that were unreliable."""
        figures = np.array([self.elpd, self.lpd, self.shapes])
        figures[:, terms] = better.elpd, better.lpd, better.shapes
        return LeaveOneOut(figures[0], figures[1], figures[2], self.shares, better.draws)

    def mc_error(self, counts: Floats) -> float:
        """Of the total, from the scatter of the batches, which must be equally large."""
        return len(self.shares) * float(standard_error(self.shares @ counts))


def total_and_error(terms: Floats, counts: Floats) -> tuple[float, float]:
    """The sum over a sample of observations, and its sd over other samples of that size."""
    total = float(counts @ terms)
    return total, math.sqrt(counts @ (terms - total / counts.sum()) ** 2)


@np.errstate(all="ignore")
def leave_one_out(batches: Iterable[Floats], terms: int, draws: int) -> LeaveOneOut:
    """Each batch has log densities: a row for each of its equally weighted draws, and a column for
    each term. The batches have `draws` rows in all."""
    kept = 1 + int(min(draws / 5, 3 * math.sqrt(draws)))
    # Ratios are relative to the largest so far, which is at the least density so far.
    largest, others = np.zeros((terms, kept)), np.zeros(terms)
    least, sums, lpd = np.full(terms, np.inf), [], np.full(terms, -np.inf)
    blocks = [slice(start, start + _BLOCK) for start in range(0, terms, _BLOCK)]
    for batch in batches:
        sums.append(np.empty(terms))
        for block in blocks:
            logs = np.ascontiguousarray(batch[:, block].T)
            low, high = np.minimum(least[block], logs.min(axis=1)), logs.max(axis=1)
            ratios, change = np.exp(low[:, None] - logs), np.exp(low - least[block])
            sums[-1][block] = np.log(ratios.sum(axis=1)) - low
            densities = np.log(np.exp(logs - high[:, None]).sum(axis=1)) + high
            lpd[block] = np.logaddexp(lpd[block], densities)
            pooled = np.hstack([largest[block] * change[:, None], ratios])
            pooled.partition(-kept, axis=1)
            others[block] = others[block] * change + pooled[:, :-kept].sum(axis=1)
            largest[block], least[block] = pooled[:, -kept:], low
    elpd, shapes = np.empty((2, terms))
    for block in blocks:
        elpd[block], shapes[block] = _smoothed(np.sort(largest[block]).T, others[block], draws)
    shares = np.exp(sums - np.logaddexp.reduce(sums))
    return LeaveOneOut(elpd + least, lpd - math.log(draws), shapes, shares, draws)


def _smoothed(largest: Floats, others: Floats, draws: int) -> tuple[Floats, Floats]:
    """The log of the weighted mean of one over the ratios, and the shape of their tail.

    `largest` has a column for each term, which rises from the threshold to one.
    """
    threshold, tail = largest[0], np.ascontiguousarray(largest[1:])
    shapes, scales = _pareto_fit(tail - threshold)
    hazards = -np.log1p(-np.arange(0.5, len(tail)) / len(tail))[:, None]
    weights = np.minimum(threshold + scales * np.expm1(shapes * hazards) / shapes, 1.0)
    is_fitted = np.isfinite(weights / tail).all(axis=0) & (threshold < 1 - _ROUNDING)
    weights = np.where(is_fitted, weights, tail)
    total = others + threshold + weights.sum(axis=0)
    # The ratio of a draw that was not smoothed cancels its density.
    densities = draws - len(tail) + np.where(is_fitted, weights / tail, 1.0).sum(axis=0)
    unfitted = np.where(_MOST_SHARE * total > 1, np.nan, np.inf)
    return np.log(densities / total), np.where(is_fitted, shapes, unfitted)


def _pareto_fit(excesses: Floats) -> tuple[Floats, Floats]:
    """The shape and scale of a generalised Pareto law for each sorted column, by the posterior mean
    of Zhang and Stephens (2009) for minus their ratio."""
    count = len(excesses)
    points = 30 + math.isqrt(count)
    steps = 1 - np.sqrt(points / np.arange(0.5, points))[:, None]
    grid = 1 / excesses[-1] + steps / (3 * excesses[int(count / 4 + 0.5) - 1])
    shapes = _mean_logs(grid, excesses)
    profile = count * (np.log(-grid / shapes) - shapes)
    weights = np.exp(profile - profile.max(axis=0))
    ratio = (weights * grid).sum(axis=0) / weights.sum(axis=0)
    shape = np.log1p(-ratio * excesses).mean(axis=0)
    return (count * shape + 0.5 * _PRIOR_DRAWS) / (count + _PRIOR_DRAWS), -shape / ratio


def _mean_logs(grid: Floats, excesses: Floats) -> Floats:
    """The mean of log(1 - grid × excess) over the excesses."""
    total, factor = np.zeros_like(grid), np.empty_like(grid)
    for start in range(0, len(excesses), _FACTORS):
        product = np.ones_like(grid)
        for excess in excesses[start : start + _FACTORS]:
            product *= np.subtract(1, np.multiply(grid, excess, out=factor), out=factor)
        total += np.log(product)
    return total / len(excesses)
