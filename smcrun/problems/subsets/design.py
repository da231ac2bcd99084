"""A regression's columns, the terms made from them, and the stable fit of a few terms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smcrun.problems.subsets.families import ResponseFamily, maxima
from smcrun.support.arrays import Array, Floats

# The second factor of a term that is a single column.
ALONE = -1
# A smaller deviance is only where Newton's method stopped on its way to zero.
PERFECT = 1e-8
# A coefficient runs to infinity if, at the maximum, a step still moves some row by this much.
_RUNNING = 1e-2


@dataclass(frozen=True)
class TermFit:
    """`coefficients` start with the intercept; `unexplained` is 1 - R², at full precision.

    With a `family` that is the share of the deviance left, and `infinite` has the places of the
    coefficients that run to infinity.
    """

    factors: Array
    coefficients: Floats
    unexplained: float
    inflation: float
    family: ResponseFamily | None = None
    infinite: tuple[int, ...] = ()

    @property
    def r_squared(self) -> float:
        return 1 - self.unexplained

    def linear(self, columns: Floats) -> Floats:
        return self.coefficients[0] + self.coefficients[1:] @ products(columns, self.factors)

    def predict(self, columns: Floats) -> Floats:
        return self.family.mean(self.linear(columns)) if self.family else self.linear(columns)


@dataclass(frozen=True)
class TermDesign:
    """`columns` has a row for each column. A term is a pair of them, its factors, multiplied.

    A normal response has no `family`.
    """

    columns: Floats
    response: Floats
    candidates: Array
    forced: Array
    family: ResponseFamily | None = None

    def on_rows(self, rows: Array) -> "TermDesign":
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

    @cached_property
    def null_deviance(self) -> float:
        """That of the intercept alone, for a design with a family."""
        assert self.family
        linear = np.full(len(self.response), self.family.link(float(self.response.mean())))
        return max(float(self.family.deviances(self.response, linear).sum()), PERFECT)

    def losses(self, fit: TermFit, rows: Array) -> Floats:
        """The squared errors or the deviances of these rows, over the intercept's total."""
        observed, linear = self.response[rows], fit.linear(self.columns[:, rows])
        if self.family:
            return self.family.deviances(observed, linear) / self.null_deviance
        return ((observed - linear) / self.unit_response[1]) ** 2

    def fit(self, chosen: Array) -> TermFit:
        """The forced terms and these, fitted by way of the singular value decomposition."""
        factors = np.vstack([self.forced, chosen])
        terms, means = self.centred(factors)
        lengths = np.linalg.norm(terms, axis=1)
        lengths[lengths == 0] = np.inf
        terms /= lengths[:, None]
        solve = self._maximum_likelihood if self.family else self._least_squares
        fit = solve(factors, terms)
        slopes = fit.coefficients[1:] / lengths
        intercept = fit.coefficients[0] - slopes @ means
        slopes = slopes / self._scales[factors[:, 0]] / self._scales[factors[:, 1]]
        return replace(fit, coefficients=np.append(intercept, slopes))

    def _least_squares(self, factors: Array, terms: Floats) -> TermFit:
        response, length = self.unit_response
        weights, _, _, singular = np.linalg.lstsq(terms.T, response, rcond=1e-12)
        residuals = response - weights @ terms
        coefficients = np.append(self.response.mean(), weights * length)
        return TermFit(factors, coefficients, float(residuals @ residuals), _inflation(singular))

    def _maximum_likelihood(self, factors: Array, terms: Floats) -> TermFit:
        assert self.family
        rotation, singular, basis = np.linalg.svd(terms, full_matrices=False)
        kept = singular > 1e-12 * singular.max(initial=0)
        model = np.vstack([np.ones(len(self.response)), basis[kept]])
        found = maxima(self.family, model[None], self.response)
        step, back = found.steps[0], rotation[:, kept] / singular[kept]
        top = found.coefficients[0] + step
        reach = np.abs(back @ step[1:]) * np.abs(terms).max(axis=1)
        is_running = (reach > _RUNNING) & (np.abs(step @ model).max() > _RUNNING)
        deviance = float(found.deviances[0]) * (found.deviances[0] >= PERFECT)
        return TermFit(
            factors,
            np.append(top[0], back @ top[1:]),
            float(deviance / self.null_deviance),
            _inflation(singular),
            self.family,
            tuple((1 + np.flatnonzero(is_running)).tolist()),
        )


def _inflation(singular: Array) -> float:
    """The sum of the variance inflation factors of unit terms with these singular values."""
    return float((np.maximum(singular, 1e-100) ** -2).sum())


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
