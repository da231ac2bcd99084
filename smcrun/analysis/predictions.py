"""Predictions with 95% intervals, for a row's mean and for a new observation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from functools import cached_property

import numpy as np
from numpy.random import Generator

from smcrun.analysis.mixture_quantiles import mixture_quantiles
from smcrun.analysis.standard_errors import errors_and_correlations
from smcrun.analysis.wald import critical_value
from smcrun.model.predictive import Predictive
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Columns
from smcrun.problems.common.predictor import Predictor
from smcrun.smc.resampling import systematic
from smcrun.support.arrays import Array, Floats
from smcrun.support.finite_differences import DELTA_STEP

_TAIL = 0.025
_Z = critical_value(math.inf)
# Fifty draws then lie beyond each end of an interval.
_DRAWS = 2048
# An interval for a new observation averages probabilities, and so needs fewer in a long table.
_FEWER_DRAWS, _LONG_TABLE = 512, 300
# Values held at once for each argument: 16 MB.
_CELLS = 2_000_000
_MOST_SOBOL_DIMENSIONS = 21_201

Band = list[Floats]
"""A centre for each row, then the two ends of its interval."""


class Fit(ABC):
    """What a run knows of the parameters."""

    def __init__(self, space: Space, rng: Generator) -> None:
        self.space, self.rng = space, rng

    @np.errstate(all="ignore")
    def predicted(self, predictor: Predictor, count: int) -> Columns:
        """The columns for one response, at its `count` rows."""
        scores = self._scores(predictor)
        draws = _FEWER_DRAWS if count > _LONG_TABLE else _DRAWS
        size = max(1, _CELLS // max(_DRAWS, 2 * self.space.dimension))
        parts = []
        for start in range(0, max(count, 1), size):
            rows = np.arange(start, min(start + size, count))
            parts.append(_columns(predictor, *self._at(predictor, scores, rows, draws)))
        return {predictor.prefix + x: np.concatenate([one[x] for one in parts]) for x in parts[0]}

    def _scores(self, predictor: Predictor) -> Floats:
        return _normal_scores(predictor.latent, self.rng)

    @abstractmethod
    def _at(
        self, predictor: Predictor, scores: Floats, rows: Array, draws: int
    ) -> tuple[Callable[[Predictive], Band], Callable[[], list[Floats]]]:
        """What gives the band for the mean of any law in the predictor's arguments, and what gives
        the two ends for a new observation."""


def _columns(
    predictor: Predictor, band: Callable[[Predictive], Band], new: Callable[[], list[Floats]]
) -> Columns:
    law = predictor.law
    if not predictor.levels:
        centre, low, high = band(law)
        # An event needs no more than its probability.
        ends = [centre > 1 - _TAIL, centre > _TAIL] if law.law.name == "bernoulli" else new()
        first, last = (np.where(np.isnan(low), np.nan, one) for one in ends)
        return {
            predictor.name: centre,
            "low": low,
            "high": high,
            "new_low": first,
            "new_high": last,
        }
    bands = list(map(band, law.categories))
    chances, labels = np.array([one[0] for one in bands]), np.array(predictor.levels, dtype=object)
    positions = {predictor.name: chances.argmax(axis=0)}
    if law.law.name != "categorical":
        below = chances.cumsum(axis=0)[:-1]
        positions |= {"new_low": (below < _TAIL).sum(0), "new_high": (below < 1 - _TAIL).sum(0)}
    is_known = np.isfinite(chances).all(axis=0)
    columns: Columns = {
        heading: np.where(is_known, labels[at], None) for heading, at in positions.items()
    }
    for level, figures in zip(predictor.levels, bands, strict=True):
        headings = (f"{level}_{one}" for one in ("probability", "low", "high"))
        columns |= zip(headings, figures, strict=True)
    return columns


def _normal_scores(dimension: int, rng: Generator) -> Floats:
    """Standard normal draws, spread more evenly than by chance."""
    if not 0 < dimension <= _MOST_SOBOL_DIMENSIONS:
        return rng.standard_normal((_DRAWS, dimension))
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    return ndtri(Sobol(dimension, seed=rng).random(_DRAWS) + 2.0**-31)


class Posterior(Fit):
    """`cloud` is the content of particles.npz."""

    def __init__(self, space: Space, cloud: Mapping[str, Array], rng: Generator) -> None:
        super().__init__(space, rng)
        chosen = rng.permutation(systematic(cloud["weights"], _DRAWS, rng))
        self._values = space.values(space.points(cloud["points"][chosen]))

    def _at(
        self, predictor: Predictor, scores: Floats, rows: Array, draws: int
    ) -> tuple[Callable[[Predictive], Band], Callable[[], list[Floats]]]:
        arguments = predictor.arguments(self._values, scores, rows)

        def band(law: Predictive) -> Band:
            centres = law.centre(arguments)
            return [centres.mean(axis=0), *np.quantile(centres, [_TAIL, 1 - _TAIL], axis=0)]

        def new() -> list[Floats]:
            some = [one[:draws] for one in arguments]
            return mixture_quantiles(predictor.law, some, (_TAIL, 1 - _TAIL), self.rng)

        return band, new


class Maximum(Fit):
    """The estimates at `point`, taken to be normal with the `covariance` of covariance.npz.

    Each argument of a law is taken to be linear in them, so that no interval depends on how the
    parameters were written. A row has none if it depends on an estimate with no standard error,
    unless that is `held` as known. `df` and `residual_sd` are those of a sum of squares.
    """

    def __init__(
        self,
        space: Space,
        point: Floats,
        covariance: Mapping[str, Array] | None,
        rng: Generator,
        held: Collection[str] = (),
        df: float = math.inf,
        residual_sd: float = math.nan,
    ) -> None:
        super().__init__(space, rng)
        self._point, self._df, self._residual_sd = point, df, residual_sd
        sds, correlations = errors_and_correlations(covariance, space.free)
        self._is_unknown, self._correlations = np.isnan(sds), np.nan_to_num(correlations)
        self._has_errors = bool(covariance) or not space.dimension
        numbers = space.numbers(point[None])[0, space.free]
        is_moved = ~space.is_discrete & ~np.isin(space.names, list(held))
        steps = DELTA_STEP * np.where(sds > 0, sds, np.abs(numbers) + 1) * is_moved
        # A step in a logarithm is a relative one.
        nudges = np.diag(np.divide(steps, numbers, out=steps, where=space.is_log))
        self._around = space.values(point + np.vstack([np.zeros(len(point)), nudges, -nudges]))

    @cached_property
    def _errors(self) -> Floats:
        """Draws of the estimates' errors, in their standard errors, then one more normal score."""
        sizes, axes = np.linalg.eigh(self._correlations)
        root = (axes * np.sqrt(np.maximum(sizes, 0)))[:, ::-1] * ~self._is_unknown[:, None]
        return root.T

    def _scores(self, predictor: Predictor) -> Floats:
        """Also a first column for the error of a mean, and last ones for any drawn estimates."""
        is_drawn = predictor.law.law.name not in ("normal", "lognormal", "bernoulli")
        if not (is_drawn or predictor.latent):
            return np.zeros((1, 1))
        return _normal_scores(1 + predictor.latent + self.space.dimension * is_drawn, self.rng)

    def _slopes(self, around: Floats) -> Floats:
        """The change over one standard error of each estimate, from the values around them."""
        count = self.space.dimension
        above, below = around[1 : 1 + count], around[1 + count :]
        return np.where(above == below, 0.0, above - below) / (2 * DELTA_STEP)

    def _error(self, around: Floats) -> Floats:
        slopes = self._slopes(around)
        variances = np.einsum("ir,ir->r", slopes, self._correlations @ slopes)
        is_lacking = (slopes[self._is_unknown] != 0).any(axis=0) | (not self._has_errors)
        return np.where(is_lacking, np.nan, np.sqrt(np.maximum(variances, 0)))

    def _at(
        self, predictor: Predictor, scores: Floats, rows: Array, draws: int
    ) -> tuple[Callable[[Predictive], Band], Callable[[], list[Floats]]]:
        latent, name = predictor.latent, predictor.law.law.name
        medians = np.zeros((1 + 2 * self.space.dimension, latent))
        around = np.broadcast_arrays(*predictor.arguments(self._around, medians, rows))
        drawn = best = [one[:1] for one in around]
        if latent:
            values = self.space.values(self._point[None])
            drawn = predictor.arguments(values, scores[:, 1 : 1 + latent], rows)
        count, df = predictor.degrees or (1, 1)
        is_normal, bias = name in ("normal", "lognormal"), math.sqrt(count / df)
        reach = bias * critical_value(df) if is_normal and predictor.degrees else None
        reach = reach or critical_value(self._df)

        def band(law: Predictive) -> Band:
            linked = law.linked(around)
            error = reach * self._error(linked)
            ends = np.array([linked[0] - error, linked[0] + error])
            if latent:
                ends = _widened(ends, law.linked(drawn), error / _Z * scores[:, :1])
            centre = law.centre(best)[0]
            return [centre, *np.where(np.isnan(centre), np.nan, law.unlinked(ends, best))]

        def normal() -> list[Floats]:
            mean, sd = predictor.law.parts(drawn)
            sd = sd * (self._residual_sd if predictor.is_relative else 1.0)
            error = self._error(predictor.law.parts(around)[0])
            total = np.where(sd >= 0, np.hypot(sd, error), np.nan) * reach / _Z
            some = [mean[:draws], total[:draws]]
            ends = mixture_quantiles(Predictive.normal(), some, (_TAIL, 1 - _TAIL), self.rng)
            return ends if name == "normal" else list(np.exp(ends))

        def other() -> list[Floats]:
            errors = scores[:draws, 1 + latent :] @ self._errors
            changes = (errors @ np.nan_to_num(self._slopes(one)) for one in around)
            some = [one[:draws] + change for one, change in zip(drawn, changes, strict=True)]
            tail = 0.5 * math.erfc(bias * _Z / math.sqrt(2))
            return mixture_quantiles(predictor.law, some, (tail, 1 - tail), self.rng)

        return band, normal if is_normal else other


def _widened(ends: Floats, centres: Floats, errors: Floats) -> Floats:
    """The quantiles of drawn centres with their errors; `ends` where the centres are all alike."""
    is_alike = (centres == centres[0]).all(axis=0)
    return np.where(is_alike, ends, np.quantile(centres + errors, [_TAIL, 1 - _TAIL], axis=0))
