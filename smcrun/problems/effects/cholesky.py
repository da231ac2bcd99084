"""Cholesky factors of sparse matrices that share a pattern, and derivatives through them.

Variables that are not neighbours can be eliminated together, so each round takes those of locally
least degree in a few array operations (after Liu 1985). Independent groups of d effects take d
rounds, and nested effects a round for each level. What crossed effects leave is dense.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from smcrun.support.arrays import Array, Floats
from smcrun.support.clock import check_time

# In operations of dense linear algebra: one indexed product, and the overhead of a round.
_PAIR_COST, _ROUND_COST = 300, 1_000_000
# Beyond these, the factor needs gigabytes.
_MOST_DENSE, _MOST_PAIRS = 6000, 40_000_000
_LEAST_PIVOT = 1e-10


class TooDense(Exception):
    """The factor would not fit in memory."""


class _Pairs:
    """The products of each pivot's entries with each other, summed by the cell that they change."""

    def __init__(self, owners: Array, others: Array, size: int) -> None:
        starts = np.searchsorted(owners, owners)
        counts = np.arange(len(owners)) - starts + 1
        self._first = np.repeat(np.arange(len(owners)), counts)
        self._second = np.arange(counts.sum()) - (np.cumsum(counts) - counts - starts)[self._first]
        keys = others[self._first] * size + others[self._second]
        self.keys, self._cells = np.unique(keys, return_inverse=True)

    def products(self, entries: Floats) -> Array:
        return np.bincount(self._cells, entries[self._first] * entries[self._second])

    def adjoint(self, entries: Floats, weights: Floats) -> Array:
        each, count = weights[self._cells], len(entries)
        first = np.bincount(self._first, each * entries[self._second], count)
        return first + np.bincount(self._second, each * entries[self._first], count)


class _Panel:
    """The same by a matrix product, where most pivots have most of the same neighbours."""

    def __init__(self, owners: Array, others: Array, size: int) -> None:
        neighbours, columns = np.unique(others, return_inverse=True)
        self._at, self._shape = (owners, columns), (owners[-1] + 1, len(neighbours))
        self._lower = np.tril_indices(len(neighbours))
        self.keys = neighbours[self._lower[0]] * size + neighbours[self._lower[1]]

    def _filled(self, entries: Floats) -> Floats:
        panel = np.zeros(self._shape)
        panel[self._at] = entries
        return panel

    def products(self, entries: Floats) -> Floats:
        panel = self._filled(entries)
        return (panel.T @ panel)[self._lower]

    def adjoint(self, entries: Floats, weights: Floats) -> Floats:
        square = np.zeros((self._shape[1], self._shape[1]))
        square[self._lower] = weights
        return (self._filled(entries) @ (square + square.T))[self._at]


@dataclass
class _Round:
    """Entry k joins `pivots[owners[k]]` to `others[k]`. `cells` and `changed` are positions among
    a matrix's values: of the entries, and of what their products are taken from."""

    pivots: Array
    owners: Array
    others: Array
    update: _Pairs | _Panel | None
    cells: Array
    changed: Array


class Pattern:
    """Where a symmetric matrix of this `size` may be other than zero: on the diagonal, and between
    each of `first` and `second`. A matrix is then `count` values, the diagonal first, with one for
    each pair of cells that mirror each other. Without `may_be_dense`, rounds eliminate it all."""

    def __init__(self, size: int, first: Array, second: Array, may_be_dense: bool = True) -> None:
        self.size = size
        self.rounds: list[_Round] = []
        edges = np.unique(self._keys(first, second)[first != second])
        seen, is_left = [edges], np.ones(size, dtype=bool)
        # Ties go by a fixed shuffle, since by position a chain would lose one variable a round.
        ties = np.random.default_rng(0).permutation(size)
        while is_left.any() and (step := self._next_round(edges, is_left, ties, may_be_dense)):
            check_time()
            is_left[step.pivots] = False
            edges = edges[is_left[edges // size] & is_left[edges % size]]
            if step.update:
                seen.append(step.changed[step.changed // size != step.changed % size])
                edges = np.union1d(edges, seen[-1])
            self.rounds.append(step)
        self._edges = np.unique(np.concatenate(seen))
        self.count = size + len(self._edges)
        for step in self.rounds:
            step.cells = self.cells(*np.divmod(step.cells, size))
            step.changed = self.cells(*np.divmod(step.changed, size))
        self.dense = np.flatnonzero(is_left)
        ends = np.concatenate([np.divmod(edges, size), [self.dense, self.dense]], axis=1)
        self.dense_cells = self.cells(*ends)
        self.dense_at = tuple(np.searchsorted(self.dense, ends))

    def _keys(self, first: Array, second: Array) -> Array:
        return np.maximum(first, second).astype(np.int64) * self.size + np.minimum(first, second)

    def cells(self, first: Array, second: Array) -> Array:
        """Positions among a matrix's values."""
        beside = self.size + np.searchsorted(self._edges, self._keys(first, second))
        return np.where(first == second, first, beside)

    def _next_round(
        self, edges: Array, is_left: Array, ties: Array, may_be_dense: bool
    ) -> _Round | None:
        """Its `cells` and `changed` are still keys. None if the rest is better taken as dense."""
        size, (high, low) = self.size, np.divmod(edges, self.size)
        degrees = np.bincount(high, minlength=size) + np.bincount(low, minlength=size)
        rank, is_pivot = degrees * size + ties, is_left.copy()
        is_pivot[np.where(rank[high] > rank[low], high, low)] = False
        pivots, touched = np.flatnonzero(is_pivot), is_pivot[high] | is_pivot[low]
        own = np.where(is_pivot[high], high, low)[touched]
        others = (high + low)[touched] - own
        order = np.lexsort((others, own))
        owners, others = np.searchsorted(pivots, own[order]), others[order]
        pairs, width = int((degrees * (degrees + 1) // 2)[pivots].sum()), len(np.unique(others))
        by_pairs, by_panel = _PAIR_COST * pairs, (len(pivots) + _PAIR_COST // 2) * width**2
        left = int(is_left.sum())
        saved = left**3 - (left - len(pivots)) ** 3
        if may_be_dense and left <= _MOST_DENSE and min(by_pairs, by_panel) + _ROUND_COST > saved:
            return None
        is_panel = by_panel < by_pairs
        if max(width * max(len(pivots), width) if is_panel else pairs, len(edges)) > _MOST_PAIRS:
            raise TooDense
        if left > _MOST_DENSE and degrees[pivots].min() > _MOST_DENSE // 10 > 100 * len(pivots):
            raise TooDense
        update = (_Panel if is_panel else _Pairs)(owners, others, size) if pairs else None
        changed = update.keys if update else others
        return _Round(pivots, owners, others, update, edges[touched][order], changed)


class _Columns:
    """The `entries` of L below the pivots of a round. For one vector, making a sparse matrix of
    them would cost more than the product."""

    def __init__(self, step: _Round, entries: Floats, size: int) -> None:
        self._step, self._entries, self._size = step, entries, size

    @cached_property
    def _transposed(self) -> Any:
        step = self._step
        starts = np.searchsorted(step.owners, np.arange(len(step.pivots) + 1))
        return sparse.csr_array(
            (self._entries, step.others, starts), (len(step.pivots), self._size)
        )

    def times(self, vectors: Floats) -> Array:
        if vectors.shape[1] > 1:
            return self._transposed.T @ vectors
        products = self._entries * vectors[self._step.owners, 0]
        return np.bincount(self._step.others, products, self._size)[:, None]

    def transposed_times(self, vectors: Floats) -> Array:
        if vectors.shape[1] > 1:
            return self._transposed @ vectors
        products = self._entries * vectors[self._step.others, 0]
        return np.bincount(self._step.owners, products, len(self._step.pivots))[:, None]


class Factor:
    """L, where LL' is the matrix with these values, and L is lower triangular in the order of
    elimination. If the matrix is not `is_definite`, L is that of a nearby one which is.

    Vectors have a row for each variable, and a column for each of several.
    """

    def __init__(self, pattern: Pattern, matrix: Floats) -> None:
        self.pattern, self.is_definite = pattern, True
        self._values = values = np.array(matrix)
        for step in pattern.rounds:
            pivots = values[step.pivots]
            if (is_low := pivots < _LEAST_PIVOT).any():
                self.is_definite, pivots = False, np.where(is_low, np.maximum(-pivots, 1), pivots)
            values[step.pivots] = roots = np.sqrt(pivots)
            if step.update:
                values[step.cells] = entries = values[step.cells] / roots[step.owners]
                values[step.changed] -= step.update.products(entries)
        self._dense = self._dense_factor() if len(pattern.dense) else None
        if self._dense is not None:
            values[pattern.dense] = self._dense.diagonal()
        self.diagonal = values[: pattern.size]

    def _dense_factor(self) -> Floats:
        count, shift = len(self.pattern.dense), 0.0
        while True:
            square = np.zeros((count, count), order="F")
            square[self.pattern.dense_at] = np.nan_to_num(self._values[self.pattern.dense_cells])
            if shift:
                square[np.diag_indices(count)] += shift * (1 + np.abs(square.diagonal()))
            lower, failed = linalg.lapack.dpotrf(square, lower=True, overwrite_a=True)
            if not failed or np.isinf(shift):
                return lower
            self.is_definite, shift = False, max(10 * shift, 0.01)

    @cached_property
    def _columns(self) -> list[_Columns | None]:
        size, rounds = self.pattern.size, self.pattern.rounds
        return [_Columns(x, self._values[x.cells], size) if x.update else None for x in rounds]

    def forward(self, vectors: Floats) -> Floats:
        """Solves Lx = b."""
        solved, dense = np.array(vectors, order="C"), self.pattern.dense
        for step, below in zip(self.pattern.rounds, self._columns, strict=True):
            solved[step.pivots] = own = solved[step.pivots] / self.diagonal[step.pivots, None]
            if below:
                solved -= below.times(own)
        if self._dense is not None:
            solved[dense] = linalg.lapack.dtrtrs(self._dense, solved[dense], lower=True)[0]
        return solved

    def backward(self, vectors: Floats) -> Floats:
        """Solves L'x = b, which gives standard normal vectors the inverse as their covariance."""
        solved, dense = np.array(vectors, order="C"), self.pattern.dense
        if self._dense is not None:
            solved[dense] = linalg.lapack.dtrtrs(self._dense, solved[dense], lower=True, trans=1)[0]
        for step, below in zip(self.pattern.rounds[::-1], self._columns[::-1], strict=True):
            own = solved[step.pivots] - (below.transposed_times(solved) if below else 0.0)
            solved[step.pivots] = own / self.diagonal[step.pivots, None]
        return solved

    def outer(self, left: Floats, right: Floats) -> Floats:
        """The slope of the sum of left' L right in each value of L, which has no dense part."""
        slopes = np.zeros(self.pattern.count)
        slopes[: self.pattern.size] = np.einsum("ik,ik->i", left, right)
        for step in self.pattern.rounds:
            columns = step.pivots[step.owners]
            slopes[step.cells] = np.einsum("ik,ik->i", left[step.others], right[columns])
        return slopes

    def adjoint(self, slopes: Floats | None = None) -> Floats:
        """The slope in each value of the matrix, by reverse-mode differentiation (Smith 1995), of
        -log det L plus a function that has these `slopes` in the values of L."""
        pattern, values = self.pattern, self._values
        found = np.zeros(pattern.count) if slopes is None else np.array(slopes)
        found[: pattern.size] -= 1 / self.diagonal
        if self._dense is not None:
            inverse = linalg.lapack.dpotri(self._dense, lower=True)[0]
            found[pattern.dense_cells] = -inverse[pattern.dense_at]
            found[pattern.dense] /= 2
        for step in reversed(pattern.rounds):
            roots = values[step.pivots]
            if step.update:
                entries = values[step.cells]
                own = found[step.cells] - step.update.adjoint(entries, found[step.changed])
                found[step.cells] = own = own / roots[step.owners]
                found[step.pivots] -= np.bincount(step.owners, own * entries, len(roots))
            found[step.pivots] /= 2 * roots
        return found

    def inverse(self) -> Floats:
        """The values of the inverse that lie within the pattern."""
        found = -self.adjoint()
        found[: self.pattern.size] *= 2
        return found
