"""The terms of a logistic or Poisson regression, whose subsets are valued by exact refits.

Near any one fit the deviance is that of weighted least squares. Rank-one updates of that quadratic
value every replacement of a term at once, as for a normal response, and are the score statistics.
They only propose: a refit then accepts or refuses (Liu 2001, the surrogate transition method).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from smcrun.problems.subsets.design import PERFECT, TermDesign
from smcrun.problems.subsets.families import Maxima, maxima
from smcrun.problems.subsets.pool import SweepResult, TermPool
from smcrun.problems.subsets.terms import Quadratic, Terms
from smcrun.support.arrays import Array, Floats
from smcrun.support.clock import check_time

# The terms of the models that are fitted together stay in the processor's cache.
_BATCH_CELLS = 2**16
_REMEMBERED = 500_000
# The least weight of a row, as a share of the mean, so that separation makes nothing singular.
_LEAST_WEIGHT = 1e-4
# Each stage weighs its pool's Gram matrix afresh, so that must be small.
_WIDE_POOL = 300


class GeneralizedTerms(Terms):
    """A subset's value is its share of the deviance that the forced terms leave."""

    is_quadratic = False

    def __init__(self, design: TermDesign, token: str | None = None) -> None:
        super().__init__(design, token)
        assert design.family
        self._family, rows = design.family, len(design.response)
        self._common = np.vstack([np.ones(rows), *(np.sqrt(rows) * self._basis)])
        self._deviance = max(float(self._fits(np.zeros((1, 0), int)).deviances[0]), PERFECT)
        self.unexplained = self._deviance / design.null_deviance
        self._known: dict[bytes, float] = {}
        # With few rows the quadratic is a poor guide, and a refit is cheap.
        self.refits = int(np.clip(40_000 // rows, 32, 200))

    @cached_property
    def wide_pool(self) -> int:
        return min(len(self), _WIDE_POOL)

    def explained(self, subsets: Array) -> Floats:
        """The values of subsets that are not singular. Each is fitted once, from the same start."""
        subsets = np.sort(subsets, axis=1).astype(np.int64)
        keys = [one.tobytes() for one in subsets]
        if len(self._known) > _REMEMBERED:
            self._known.clear()
        fresh = list({key: at for at, key in enumerate(keys) if key not in self._known}.values())
        step = max(1, _BATCH_CELLS // (self._common.shape[1] * (subsets.shape[1] + 1)))
        for start in range(0, len(fresh), step):
            if start:
                check_time()
            batch = fresh[start : start + step]
            deviances = self._fits(subsets[batch]).deviances
            values = 1 - np.where(deviances < PERFECT, 0.0, deviances) / self._deviance
            self._known.update(zip((keys[at] for at in batch), values.tolist(), strict=True))
        return np.array([self._known[key] for key in keys])

    def quadratic(self, subset: Array) -> Quadratic:
        weighted = self.weighted_at(subset)
        own, parts = weighted(self.standardised(subset)), []
        step = max(1, _BATCH_CELLS // self._common.shape[1])
        for start in range(0, len(self), step):
            terms = weighted(self.standardised(slice(start, start + step)))
            parts.append(np.vstack([own, weighted.response]) @ terms.T)
        products = np.hstack(parts)
        products[np.arange(len(subset)), subset] += 1e-12
        value = float(self.explained(subset[None, :])[0])
        return Quadratic(products[:-1], products[-1], np.ones(len(self)), value)

    def weighted_at(self, subset: Array) -> "_Weighting":
        family, subsets = self._family, np.sort(subset)[None, :]
        linear = self._fits(subsets).coefficients[0] @ self._models(subsets)[0]
        mean = family.mean(linear)
        weights = family.variance(mean)
        roots = np.sqrt(np.maximum(weights, _LEAST_WEIGHT * weights.mean() + 1e-30))
        working = roots * linear + (self.design.response - mean) / roots
        basis = np.linalg.qr((self._common * roots).T)[0].T
        return _Weighting(roots, basis, working / np.sqrt(self._deviance))

    def _models(self, subsets: Array) -> Floats:
        common = np.broadcast_to(self._common, (len(subsets), *self._common.shape))
        return np.concatenate([common, self.standardised(subsets)], axis=1)

    def _fits(self, subsets: Array) -> Maxima:
        return maxima(self._family, self._models(subsets), self.design.response)

    def _pool(self, members: Array, gram: Floats) -> TermPool:
        return _RefittedPool(members, gram, self.fit[members], self)


@dataclass(frozen=True)
class _Weighting:
    """The least-squares problem of one step of Newton's method, in which a sum of squares is a
    share of the deviance. `basis` spans the intercept and the forced terms."""

    roots: Floats
    basis: Floats
    response: Floats

    def __call__(self, terms: Floats) -> Floats:
        """These terms, weighted, freed of the basis and at unit length."""
        terms = terms * self.roots
        terms -= (terms @ self.basis.T) @ self.basis
        terms /= np.sqrt(np.einsum("tr,tr->t", terms, terms))[:, None]
        return terms


@dataclass(frozen=True)
class _RefittedPool(TermPool):
    """Its own Gram matrix is unweighted, and only says which subsets are singular."""

    terms: GeneralizedTerms

    def values(self, subsets: Array) -> Floats:
        values = super().values(subsets)
        is_regular = np.isfinite(values)
        values[is_regular] = self.terms.explained(subsets[is_regular])
        return values

    def sweep(self, subsets: Array, power: float, sweeps: int, rng: Generator) -> SweepResult:
        """Gibbs steps on the quadratic at one particle's fit, then a Metropolis-Hastings test."""
        before = self.values(subsets)
        weighted = self.terms.weighted_at(subsets[rng.integers(len(subsets))])
        terms = weighted(self.terms.standardised(self.members))
        surrogate = TermPool(self.members, terms @ terms.T, terms @ weighted.response)
        swept = surrogate.sweep(subsets, power, sweeps, rng)
        with np.errstate(invalid="ignore"):
            promised = surrogate.values(swept.subsets) - surrogate.values(subsets)
            gained = self.values(swept.subsets) - before
            is_taken = power * (gained - promised) > -rng.standard_exponential(len(subsets))
        moved = np.where(is_taken[:, None], swept.subsets, subsets)
        return SweepResult(
            moved, np.where(gained[:, None] > 0, swept.subsets, moved), swept.changed
        )


def terms_of(design: TermDesign) -> Terms:
    return GeneralizedTerms(design) if design.family else Terms(design)
