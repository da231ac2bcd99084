"""Quantiles of a new observation whose law is a mixture over draws of its arguments."""

import numpy as np
from numpy.random import Generator

from smcrun.model.predictive import Arguments, Predictive
from smcrun.support.arrays import Array, Floats

# A simulated order statistic is rarely more binomial sds than this from its quantile.
_REACH = 4.0
# In normal scores, which are about sds of the observation.
_TOLERANCE = 1e-3
_MOST_STEPS = 60
_TINY = 1e-300


def mixture_quantiles(
    law: Predictive, arguments: Arguments, shares: tuple[float, ...], rng: Generator
) -> list[Floats]:
    """For each share, the quantile at each row. Draws whose arguments make no sense are left out.

    One simulated value for each draw only brackets it. It is then solved for in the mean of the
    draws' distribution functions, which has none of that simulation's noise.
    """
    arguments = np.broadcast_arrays(*arguments)
    if len(arguments[0]) == 1:
        return [law.quantiles(np.array(share), arguments)[0] for share in shares]
    simulated = np.sort(law.draw(rng, arguments), axis=0)
    counts, found = (~np.isnan(simulated)).sum(axis=0), []
    for share in shares:
        reach = _REACH * np.sqrt(counts * share * (1 - share))
        ranks = np.clip(counts * share + [-reach, reach], 0, np.maximum(counts - 1, 0)).astype(int)
        found.append(_solved(law, arguments, share, *np.take_along_axis(simulated, ranks, axis=0)))
    return found


def _solved(
    law: Predictive, arguments: Arguments, share: float, low: Floats, high: Floats
) -> Floats:
    """The least value with `share` at or below it, by false position in normal scores."""
    from scipy.special import ndtri

    def excess(x: Floats, rows: Array) -> Floats:
        below = law.below(x[rows][None], [one[:, rows] for one in arguments])
        mean = np.nansum(below, axis=0) / (~np.isnan(below)).sum(axis=0)
        return np.clip(ndtri(np.clip(mean, 0, 1)), -9, 9) - ndtri(share)

    is_whole = law.law.discrete
    low = low - 1 if is_whole else np.nextafter(low, -np.inf)
    rows = np.flatnonzero(np.isfinite(high - low))
    found, short, over = np.full((3, len(low)), np.nan)
    outside = rows
    for _ in range(_MOST_STEPS):
        if not len(outside):
            break
        short[outside], over[outside] = excess(low, outside), excess(high, outside)
        width = high - low
        low, high = np.where(short >= 0, low - width, low), np.where(over < 0, high + width, high)
        outside = np.flatnonzero((short >= 0) | (over < 0))
    least = 1 if is_whole else np.maximum(1e-9 * (high - low), _TINY)
    for step in range(_MOST_STEPS):
        is_narrow = (high - low <= least)[rows]
        found[rows[is_narrow]] = high[rows[is_narrow]]
        if not len(rows := rows[~is_narrow]):
            break
        # Halving, every other step, keeps a flat stretch from stalling the search.
        part = 0.5 if step > 2 and step % 2 else short / (short - over)
        tried = low + part * (high - low)
        if is_whole:
            tried = np.clip(np.rint(tried), low + 1, high - 1)
        else:
            # The only value of a continuous law that can have a mass of its own is zero.
            tried = np.where((low < 0) & (high >= 0), np.where(high > 0, 0.0, -_TINY), tried)
        missed = excess(tried, rows)
        for end, value, moved in ((low, short, missed < 0), (high, over, missed >= 0)):
            end[rows[moved]], value[rows[moved]] = tried[rows[moved]], missed[moved]
        found[rows] = tried[rows]
        rows = rows if is_whole else rows[np.abs(missed) > _TOLERANCE]
    return found
