"""The distinct candidate terms at unit length, and the inner products among them.

Terms are held as whole multiples of 2⁻²⁶. Every inner product is then exact in double precision,
whatever the order of summation, so no result depends on threads, blocking or what was cached. The
rounding moves a subset's value by about 1e-8, and the final fit does not use it.
"""

import uuid
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from smcrun.problems.subsets.compiled import MAX_INFLATION
from smcrun.problems.subsets.design import TermDesign
from smcrun.problems.subsets.pool import TermPool
from smcrun.support.arrays import Array, Floats

# Up to this many terms, their whole Gram matrix (128 MB) is kept.
MOST_IN_ONE_POOL = 4000
# Terms that a step may choose among, where all of them would cost too much.
_WIDE_POOL = 2500
CONSTANT, SPANNED = -1, -2
_UNIT = 2.0**26
_BLOCK_CELLS = 2**17
_CACHED_CELLS = 2**24
# A term whose sd is less than this share of its mean varies by rounding alone.
_ROUNDING = 1e-13

# A worker builds the terms once for all the searches that it is sent.
_resident: dict[str, "Terms"] = {}


@dataclass(frozen=True)
class Quadratic:
    """The least-squares problem near a subset: its `rows` of the Gram matrix, and every term's
    products with the response and with itself. `value` is the subset's, if that differs."""

    rows: Floats
    fit: Floats
    lengths: Floats
    value: float | None = None


class Terms:
    """What is left of the candidates and the response once the forced terms are taken out.

    A subset is an array of positions in `factors`, and its value is the share of that remaining
    response which it explains. `fit` and `lengths` are each term's products with that response
    and with itself. `stand_ins` has, for each candidate, the earliest candidate that is the same
    term, or else `CONSTANT`, or `SPANNED` if the forced terms explain it.

    If `is_quadratic`, rank-one updates give the values of neighbouring subsets. Otherwise they only
    rank them, and the best `refits` of them must be valued afresh.
    """

    is_quadratic = True
    refits = 1

    def __init__(self, design: TermDesign, token: str | None = None) -> None:
        self.design, self._token = design, token or uuid.uuid4().hex
        self._basis = _orthonormal(design.centred(design.forced)[0])
        response = self._freed(design.unit_response[0][None, :].copy())[0]
        self.unexplained = float(response @ response)
        self.factors, self._grid, self.stand_ins = self._distinct()
        response = np.rint(response * (_UNIT / np.sqrt(self.unexplained or 1.0)))
        self.fit = self._products(response[None, :])[0]
        self.lengths = np.einsum("tr,tr->t", self._grid, self._grid, dtype=np.int64) / _UNIT**2
        self._rows: OrderedDict[int, Floats] = OrderedDict()

    def __len__(self) -> int:
        return len(self.factors)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (type(self), self.design, self._token)

    @property
    def removed(self) -> dict[str, int]:
        constant = int((self.stand_ins == CONSTANT).sum())
        return {"constant": constant, "duplicate": len(self.stand_ins) - len(self) - constant}

    def r_squared(self, value: Any) -> Any:
        return 1 - self.unexplained * (1 - value)

    def spread_out(self, most: int) -> Array:
        """Terms each as far as can be from the span of those before, short of singularity."""
        chosen, basis, rest = np.zeros(0, dtype=int), np.zeros((0, len(self))), self.lengths.copy()
        while len(chosen) < min(most, len(self)):
            larger = np.append(chosen, term := rest.astype(np.float32).argmax())
            if self.values(larger[None, :])[0] == -np.inf:
                break
            row = (self.rows(larger[-1:])[0] - basis[:, term] @ basis) / np.sqrt(rest[term])
            chosen, basis, rest = larger, np.vstack([basis, row]), rest - row * row
        return chosen

    @cached_property
    def whole(self) -> TermPool | None:
        """All the terms as one pool, unless there are too many."""
        return self._pool_of(np.arange(len(self))) if len(self) <= MOST_IN_ONE_POOL else None

    def pool(self, members: Array) -> TermPool:
        members = np.unique(members)
        if (whole := self.__dict__.get("whole")) is None:
            return self._pool_of(members)
        return self._pool(members, whole.gram[np.ix_(members, members)])

    @cached_property
    def wide_pool(self) -> int:
        """The most terms that a step chooses among."""
        return len(self) if self.whole else _WIDE_POOL

    def quadratic(self, subset: Array) -> Quadratic:
        return Quadratic(self.rows(subset), self.fit, self.lengths)

    def standardised(self, members: Array | slice) -> Floats:
        """These terms with a standard deviation of one, the rows of the data on the last axis."""
        return self._grid[members] * (np.sqrt(self._grid.shape[1]) / _UNIT)

    def values(self, subsets: Array) -> Floats:
        if len(subsets) > 1 and self.whole:
            return self.whole.values(subsets)
        if len(members := np.unique(subsets)) ** 2 <= 10 * subsets.size * subsets.shape[1]:
            return self.pool(members).values(subsets)
        return np.array([self.pool(one).values(one[None, :])[0] for one in subsets])

    def rows(self, members: Array) -> Floats:
        """The Gram matrix's rows for these terms. The latest ones are remembered."""
        if (whole := self.__dict__.get("whole")) is not None:
            return whole.gram[members]
        wanted = members.tolist()
        if lacking := [term for term in dict.fromkeys(wanted) if term not in self._rows]:
            computed = self._products(self._grid[lacking].astype(float))
            self._rows.update(zip(lacking, map(np.copy, computed), strict=True))
        for term in wanted:
            self._rows.move_to_end(term)
        rows = np.array([self._rows[term] for term in wanted]).reshape(len(wanted), len(self))
        while len(self._rows) * len(self) > _CACHED_CELLS:
            self._rows.popitem(last=False)
        return rows

    def _pool_of(self, members: Array) -> TermPool:
        gram = np.zeros((0, 0))
        step = max(1, 64 * _BLOCK_CELLS // max(len(members), 1))
        for start in range(0, self._grid.shape[1], step):
            block = self._grid[members, start : start + step] / _UNIT
            gram = gram + block @ block.T if start else block @ block.T
        return self._pool(members, gram)

    def _pool(self, members: Array, gram: Floats) -> TermPool:
        return TermPool(members, gram, self.fit[members])

    def _products(self, others: Floats) -> Floats:
        products = np.empty((len(others), len(self)))
        step = max(1, _BLOCK_CELLS // self._grid.shape[1])
        for start in range(0, len(self), step):
            span = slice(start, start + step)
            products[:, span] = others @ self._grid[span].astype(float).T
        products /= _UNIT**2
        return products

    def _freed(self, terms: Floats) -> Floats:
        for direction in self._basis:
            terms -= np.outer((terms * direction).sum(axis=1), direction)
        return terms

    def _distinct(self) -> tuple[Array, Array, Array]:
        """The factors of the distinct terms, those terms as integers, and the stand-ins."""
        candidates, count = self.design.candidates, len(self.design.response)
        grid = np.empty((len(candidates), count), dtype=np.int32)
        # Terms that agree up to sign in three random directions are the same term.
        probes = np.random.default_rng(0).standard_normal((count, 3))
        kept: dict[bytes, int] = {}
        stand_ins = np.empty(len(candidates), dtype=int)
        step = max(1, _BLOCK_CELLS // count)
        for start in range(0, len(candidates), step):
            terms, means = self.design.centred(candidates[start : start + step])
            whole = np.einsum("tr,tr->t", terms, terms)
            left = np.einsum("tr,tr->t", self._freed(terms), terms) if len(self._basis) else whole
            varies = whole > count * (_ROUNDING * means) ** 2
            usable = np.flatnonzero(varies & (left * MAX_INFLATION > whole))
            stand_ins[start : start + step] = np.where(varies, SPANNED, CONSTANT)
            terms = terms[usable] * (_UNIT / np.sqrt(left[usable]))[:, None]
            marks = terms @ probes
            marks = np.rint(marks * np.sign(marks[:, :1]) * 16).astype(np.int64)
            known, places = len(kept), start + usable
            for mark, place in zip(marks, places.tolist(), strict=True):
                stand_ins[place] = kept.setdefault(mark.tobytes(), place)
            grid[known : len(kept)] = np.rint(terms, out=terms)[stand_ins[places] == places]
        return candidates[list(kept.values())], grid[: len(kept)], stand_ins


def _orthonormal(terms: Floats) -> Floats:
    """A basis of their span. Plain sums, unlike LAPACK, round alike on any number of threads."""
    basis: list[Floats] = []
    for term in terms:
        whole = (term * term).sum()
        for direction in basis * 2:
            term = term - (term * direction).sum() * direction
        if (left := (term * term).sum()) > 1e-20 * whole:
            basis.append(term / np.sqrt(left))
    return np.array(basis)


def _rebuilt(kind: type[Terms], design: TermDesign, token: str) -> Terms:
    if token not in _resident:
        _resident.clear()
        _resident[token] = kind(design, token)
    return _resident[token]
