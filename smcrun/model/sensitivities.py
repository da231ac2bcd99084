"""The equations that the derivatives of a solution obey, and the linear algebra of a stiff step.

All of it is written as formulas, so zeros of the Jacobian cost nothing and equal parts are shared.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

from smcrun.model import graph
from smcrun.model.differentiate import gradient
from smcrun.model.graph import ONE, ZERO, Node, where
from smcrun.model.solutions import CLOCK, Component, System, leaf

# These have no value below zero, and may have no finite slope at it.
_ROOTS = ("power", "sqrt", "cbrt", "log")

Matrix = dict[tuple[int, int], Node]


def has_roots(formulas: Iterable[Node]) -> bool:
    return any(x.op in _ROOTS for x in graph.ordered(formulas))


def _partials(formula: Node, leaves: Sequence[Node]) -> dict[Node, Node]:
    """Those that are not zero. An infinite one counts as zero: it belongs to a state that rests at
    zero, and so has no derivatives of its own to pass on."""
    names = set(graph.input_names([formula]))
    used = [one for one in leaves if one.attribute in names]
    pairs = zip(used, gradient(formula, used), strict=True)
    return {
        one: where(abs(slope) < float("inf"), slope, 0) if has_roots([slope]) else slope
        for one, slope in pairs
        if slope is not ZERO
    }


class Augmented:
    """A system with the forward sensitivity equations that the `wanted` components need.

    `components` are in order of their number of variables, so the states come first.
    """

    def __init__(self, system: System, wanted: Iterable[Component]) -> None:
        self.system = system
        self._rates = dict(zip(system.states, system.rates, strict=True))
        self._meanings = {leaf(one): one for one in system.states}
        self._slopes: dict[Component, dict[Node, Node]] = {}
        found, pending = set(system.states), list(wanted)
        while pending:
            if (component := pending.pop()) not in found:
                found.add(component)
                parts = graph.ordered([self._rate(component)])
                pending += [self._meanings[x] for x in parts if x in self._meanings]
        self.components = sorted(found, key=lambda x: (len(x.variables), x.variables, x.state))
        self.leaves = [leaf(one) for one in self.components]
        self.rates = [self._rate(one) for one in self.components]

    def _rate(self, component: Component) -> Node:
        if component not in self._rates:
            *others, variable = component.variables
            system, total = self.system, ZERO
            for source, slope in self._slopes_of(Component(component.state, (*others,))).items():
                if source in self._meanings:
                    moved = self._meanings[source].slope(variable)
                    self._meanings[leaf(moved)] = moved
                    total += ZERO if system.is_zero(moved) else slope * leaf(moved)
                elif source is system.variables[variable]:
                    total += slope
            self._rates[component] = total
        return self._rates[component]

    def _slopes_of(self, component: Component) -> dict[Node, Node]:
        if component not in self._slopes:
            rate, arguments = self._rate(component), self.system.variables[self.system.size :]
            self._slopes[component] = _partials(rate, [*self._meanings, *arguments, CLOCK])
        return self._slopes[component]

    @cached_property
    def _jacobian(self) -> Matrix:
        states = [leaf(one) for one in self.system.states]
        return {
            (one.state, states.index(source)): slope
            for one in self.system.states
            for source, slope in self._slopes_of(one).items()
            if source in states
        }

    @property
    def fastest_rate(self) -> Node:
        """About the size of the Jacobian's largest eigenvalue, whatever the states' units.

        The sum of their squares is the trace of J², of which this takes each term's size.
        """
        matrix = self._jacobian
        terms = [abs(x * matrix[j, i]) for (i, j), x in matrix.items() if (j, i) in matrix]
        return graph.sqrt(sum(terms, ZERO))

    def implicit_step(
        self, shift: Node, sides: Sequence[Node], drift: Node
    ) -> tuple[list[Node], Node]:
        """The k of `(shift - J) k = sides + drift * (the rates' slope in CLOCK)`, for the exact
        Jacobian J of all the components; and the sign of the states' own determinant.

        J is block triangular, and each block on its diagonal is the states' own, or a part of it.
        """
        blocks: defaultdict[tuple[int, ...], dict[int, Node]] = defaultdict(dict)
        for component, side in zip(self.components, sides, strict=True):
            blocks[component.variables][component.state] = side
        known, sign = {CLOCK: drift}, ONE
        for variables, block in blocks.items():
            for state in block:
                slopes = self._slopes_of(Component(state, variables))
                block[state] = sum(
                    (slopes[x] * known[x] for x in slopes if x in known), block[state]
                )
            matrix = {at: -x for at, x in self._jacobian.items() if block.keys() >= set(at)}
            matrix |= {(at, at): shift + matrix.get((at, at), ZERO) for at in block}
            found, pivots = _eliminated(matrix, block)
            known |= {leaf(Component(state, variables)): x for state, x in found.items()}
            for pivot in () if variables else pivots:
                sign *= graph.apply("sign", pivot)
        return [known[one] for one in self.leaves], sign


def _eliminated(matrix: Matrix, sides: Mapping[int, Node]) -> tuple[dict[int, Node], list[Node]]:
    """The solution by Gaussian elimination, and the pivots.

    Lanes cannot each swap their own rows. As in KPP (Sandu and Sander 2006) none are swapped: a
    poor pivot spoils the step, which is then shortened until the diagonal dominates.
    """
    order, found = list(sides), dict(sides)
    for at, i in enumerate(order):
        rest = order[at + 1 :]
        for j in [j for j in rest if (j, i) in matrix]:
            factor = matrix[j, i] * (1 / matrix[i, i])
            found[j] -= factor * found[i]
            for k in [k for k in rest if (i, k) in matrix]:
                matrix[j, k] = matrix.get((j, k), ZERO) - factor * matrix[i, k]
    for at, i in reversed(list(enumerate(order))):
        for k in [k for k in order[at + 1 :] if (i, k) in matrix]:
            found[i] -= matrix[i, k] * found[k]
        found[i] *= 1 / matrix[i, i]
    return found, [matrix[i, i] for i in order]
