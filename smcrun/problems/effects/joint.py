"""The joint log density of the data and the standardised effects, with its derivatives."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from smcrun.model import graph
from smcrun.model.differentiate import gradient
from smcrun.model.evaluate import Inputs
from smcrun.model.graph import ZERO, Node, reduced, spread
from smcrun.model.program import Program
from smcrun.problems.effects.cholesky import Pattern
from smcrun.problems.effects.terms import Term
from smcrun.support.arrays import Array, Floats

EFFECTS = "standardised effects"
_WEIGHTS, _ALONG, _CELLS = "weights of blocks", "weights of slopes", "weights of cells"
# Up to this many effects in a block, the factor is kept sparse, as quadrature needs.
FEW = 4


class Joint:
    """The sum of `terms`, as a function of the `parameters` and of the vector `effects`.

    A *block* is a set of effects that terms tie together, so blocks can be integrated one by one.
    `block` numbers that of each effect, `sizes` counts the effects in each, and `dimension` is the
    most in any. The effects of one element of `related` are kept in one block too, with their
    covariances in the `pattern`.

    Here `z` has a row for each effect, and a column for each point at which to evaluate. `inputs`
    are one value of the parameters.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        related: Sequence[Term],
        effects: Node,
        parameters: Sequence[Node],
    ) -> None:
        self._terms = [one for one in terms if one.slots]
        self._rest = sum((reduced("sum", one.node) for one in terms if not one.slots), ZERO)
        self._effects, self._parameters, self.size = effects, list(parameters), effects.length
        self.is_quadratic = all(one.is_quadratic for one in self._terms)
        first, second = np.hstack(
            [
                one.positions[[a, b]]
                for one in (*terms, *related)
                for a, b in _pairs(one)
                if a < b or not a
            ]
        )
        ties = sparse.coo_array((np.ones(len(first)), (first, second)), (self.size, self.size))
        self.count, self.block = connected_components(ties, directed=False)
        self.sizes = np.bincount(self.block)
        self.dimension = int(self.sizes.max())
        self.pattern = Pattern(self.size, first, second, self.dimension > FEW)
        self._sums = sparse.csr_array((np.ones(self.size), (self.block, np.arange(self.size))))

    @cached_property
    def places(self) -> Array:
        """For each effect, how many of its block come before it."""
        order, starts = np.argsort(self.block, kind="stable"), np.cumsum(self.sizes) - self.sizes
        places = np.empty_like(order)
        places[order] = np.arange(self.size) - starts[self.block[order]]
        return places

    def by_block(self, values: Floats) -> Array:
        """Sums over the effects of each block."""
        return np.bincount(self.block, values) if values.ndim == 1 else self._sums @ values

    @cached_property
    def _by_block(self) -> Node:
        parts = [
            (one.with_effects([one.node], self._effects)[0], self.block[one.positions[0]])
            for one in self._terms
        ]
        return _scattered(parts, self.count)

    @cached_property
    def _slopes_and_bends(self) -> list[Node]:
        """The gradient in the effects, and the values of minus the Hessian."""
        slopes: list[tuple[Node, Array]] = []
        bends = []
        for term in self._terms:
            firsts = gradient(term.node, term.slots)
            seconds = [gradient(one, term.slots[at:]) for at, one in enumerate(firsts)]
            slopes += zip(term.with_effects(firsts, self._effects), term.positions, strict=True)
            for a, b in _pairs(term):
                (bend,) = term.with_effects([-seconds[a][b - a]], self._effects)
                first, second = term.positions[[a, b]]
                # Two slots that hold the same effect meet on the diagonal from both sides.
                if a != b and (first == second).any():
                    bend = bend * graph.data(1 + (first == second))
                bends.append((bend, self.pattern.cells(first, second)))
        return [_scattered(slopes, self.size), _scattered(bends, self.pattern.count)]

    @cached_property
    def _values(self) -> Program:
        return Program([self._by_block])

    @cached_property
    def _derivatives(self) -> Program:
        return Program([self._by_block, *self._slopes_and_bends])

    @cached_property
    def _scores(self) -> Program:
        weights = graph.given(_WEIGHTS, self.count)
        slopes = gradient(self._by_block, [self._effects, *self._parameters], weights)
        return Program([self._by_block, *slopes])

    @cached_property
    def _forces(self) -> Program:
        return Program([self._by_block, self._slopes_and_bends[0]])

    @cached_property
    def _third(self) -> Program:
        slopes, bends = self._slopes_and_bends
        total = reduced("sum", slopes * graph.given(_ALONG, self.size))
        total += reduced("sum", bends * graph.given(_CELLS, self.pattern.count))
        return Program(gradient(total, [self._effects, *self._parameters]))

    @cached_property
    def _others(self) -> Program:
        return Program([self._rest, *gradient(self._rest, self._parameters)])

    @property
    def work(self) -> int:
        """Of one column of `values`."""
        return self._values.work

    @property
    def is_native(self) -> bool:
        return self._values.is_native

    def values(self, inputs: Inputs, z: Floats) -> Floats:
        """A row for each block; minus infinity where it is undefined."""
        return np.fmax(self._values({**inputs, EFFECTS: z.T})[0].T, -np.inf)

    def derivatives(self, inputs: Inputs, z: Floats) -> tuple[Floats, Floats, Floats]:
        """For one column: the value of each block, the gradient, and minus the Hessian."""
        values, slopes, bends = self._derivatives({**inputs, EFFECTS: z.T})
        return np.array(values[0]), np.array(slopes.T), np.array(bends[0])

    def slopes(self, inputs: Inputs, z: Floats) -> tuple[Floats, Floats]:
        """The values, and their slopes in `z`."""
        values, slopes = self._forces({**inputs, EFFECTS: z.T})
        return np.fmax(values.T, -np.inf), slopes.T

    def scores(self, inputs: Inputs, z: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The values, and the slopes of their weighted sum in `z` and in the parameters."""
        values, in_z, *slopes = self._scores({**inputs, EFFECTS: z.T, _WEIGHTS: weights.T})
        return np.fmax(values.T, -np.inf), in_z.T, np.hstack(slopes).sum(axis=0)

    def third(self, inputs: Inputs, z: Floats, along: Floats, cells: Floats) -> list[Floats]:
        """The slopes, in `z` and in the parameters, of the gradient times `along` plus the values
        of minus the Hessian times `cells`."""
        given = {**inputs, EFFECTS: z.T, _ALONG: along.T, _CELLS: cells[None]}
        in_z, *slopes = self._third(given)
        return [in_z.T, np.hstack(slopes)[0]]

    def rest(self, inputs: Inputs) -> tuple[float, Floats]:
        """The terms that belong to no block, and their slopes."""
        value, *slopes = self._others(inputs)
        return float(value[0, 0]), np.hstack(slopes)[0]


def _pairs(term: Term) -> list[tuple[int, int]]:
    return list(combinations_with_replacement(range(len(term.slots)), 2))


def _scattered(parts: Sequence[tuple[Node, Array]], length: int) -> Node:
    """The sum of each part's values at its positions."""
    if length == 1:
        return sum((reduced("sum", spread(values, len(at))) for values, at in parts), ZERO)
    pairs = [x for values, at in parts for x in (spread(values, len(at)), graph.data(at))]
    return graph.make("scatter", pairs, None, length)
