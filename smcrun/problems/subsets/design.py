"""A regression's columns, the terms made from them, and the stable fit of a few terms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smcrun.support.arrays import Array, Floats

# The second factor of a term that is a single column.
ALONE = -1


@dataclass(frozen=True)
class Fit:
    """`coefficients` start with the intercept; `unexplained` is 1 - R², at full precision."""

    factors: Array
    coefficients: Floats
    unexplained: float
    inflation: float

    @property
    def r_squared(self) -> float:
        return 1 - self.unexplained

    def predict(self, columns: Floats) -> Floats:
        return self.coefficients[0] + self.coefficients[1:] @ products(columns, self.factors)


@dataclass(frozen=True)
class Design:
    """`columns` has a row for each column. A term is a pair of them, its factors, multiplied."""

    columns: Floats
    response: Floats
    candidates: Array
    forced: Array

    def on_rows(self, rows: Array) -> "Design":
        columns = np.ascontiguousarray(self.columns[:, rows])
        return replace(self, columns=columns, response=self.response[rows])

    @cached_property
    def _scales(self) -> Floats:
        """Powers of two, so that dividing is exact and no product overflows; the last is for 1."""
        return np.append(_power_of_two(np.abs(self.columns).max(axis=1)), 1.0)

    def centred(self, factors: Array) -> tuple[Floats, Floats]:
        """The terms of the rescaled columns less their means, and those means."""
        terms = products(self._rescaled, factors)
        # Taking the first row off first leaves a constant exactly zero.
        first = terms[:, 0].copy()
        terms -= first[:, None]
        means = terms.mean(axis=1)
        terms -= means[:, None]
        return terms, first + means

    @cached_property
    def _rescaled(self) -> Floats:
        return self.columns / self._scales[:-1, None]

    @cached_property
    def unit_response(self) -> tuple[Floats, float]:
        """The centred response at length one, and the length that it had."""
        centred = self.response - self.response.mean()
        scale = float(_power_of_two(np.abs(centred).max()))
        length = float(np.linalg.norm(centred / scale)) * scale
        return centred / (length or 1.0), length

    def fit(self, chosen: Array) -> Fit:
        """Least squares on the forced terms and these, by the singular value decomposition."""
        factors = np.vstack([self.forced, chosen])
        terms, means = self.centred(factors)
        lengths = np.linalg.norm(terms, axis=1)
        lengths[lengths == 0] = np.inf
        terms /= lengths[:, None]
        response, length = self.unit_response
        weights, _, _, singular = np.linalg.lstsq(terms.T, response, rcond=1e-12)
        residuals = response - weights @ terms
        slopes = weights * length / lengths
        intercept = self.response.mean() - slopes @ means
        slopes = slopes / self._scales[factors[:, 0]] / self._scales[factors[:, 1]]
        inflation = float((np.maximum(singular, 1e-100) ** -2).sum())
        return Fit(factors, np.append(intercept, slopes), float(residuals @ residuals), inflation)


def products(columns: Floats, factors: Array) -> Floats:
    """A row for each term."""
    terms = columns[factors[:, 0]]
    paired = factors[:, 1] != ALONE
    if paired.all():
        terms *= columns[factors[:, 1]]
    else:
        terms[paired] *= columns[factors[paired, 1]]
    return terms


def all_factors(columns: Array, interactions: bool) -> Array:
    """The columns alone, then with `interactions` every square and product of them."""
    alone = np.column_stack([columns, np.full(len(columns), ALONE)])
    if not interactions:
        return alone
    return np.vstack([alone, columns[np.column_stack(np.triu_indices(len(columns)))]])


def _power_of_two(sizes: Floats) -> Floats:
    return np.ldexp(1.0, np.frexp(sizes)[1] - 1)
