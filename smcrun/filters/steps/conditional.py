"""The graphs of particle Gibbs: a filter that holds one path, and that path's joint density.

A path is the centred draws of every row. To the filter they are further `varying` numbers.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add

from smcrun.filters.steps.algebra import Algebra
from smcrun.filters.steps.centring import CentredStep, centred
from smcrun.filters.steps.noise import PARTICLE, depends_on
from smcrun.filters.steps.plan import Plan, StepPlan, Sweep, log_density
from smcrun.model import graph
from smcrun.model.graph import ONE, ROWS, ZERO, Node, equal, where
from smcrun.model.simplify import stable
from smcrun.model.states.system import StateSystem, leaf, replaced
from smcrun.support.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ConditionalPlan(Plan):
    """Particle 0 follows the path, where that is not NaN. Each particle's state is followed by its
    draws, and by whether they are new. `ancestry` weighs the particles as that one's parent."""

    ancestry: Sweep


class PathModel:
    """`slots` counts the numbers that a path has in each row."""

    def __init__(self, system: StateSystem) -> None:
        self.system = system
        self.first, self.later = centred(system.first), centred(system.later)
        self.slots = max(len(self.first.draws), len(self.later.draws))
        self._observed = log_density(system)
        self.memory = self._memory()

    def _memory(self) -> int:
        """After how many rows a state is made of those rows' draws alone."""
        leaves = remembering = self.system.states
        for rows in range(1, len(leaves) + 1):
            pairs = zip(leaves, self.later.states, strict=True)
            remembering = [old for old, new in pairs if depends_on([new], remembering)]
            if not remembering:
                return rows
        name = self.system.labels[leaves.index(remembering[0])]
        raise InputError(
            f"particle Gibbs cannot give a path another past, since '{name}' builds on all its "
            "earlier values with no continuous noise of its own added. Use pmmh or auto.",
            ("method", "kind"),
        )

    def _held(self, slot: int, ahead: int = 0) -> Node:
        own = len(self.system.varying)
        return leaf("varying", own + slot + ahead * (own + self.slots))

    def _move(self, step: CentredStep) -> StepPlan:
        values: dict[Node, Node] = {}
        for slot, draw in enumerate(step.draws):
            held = self._held(slot)
            is_held = equal(PARTICLE, 0) & equal(held, held)
            values[draw.value] = where(is_held, held, replaced([draw.sample], values)[0])
        states = replaced(step.states, values)
        (observed,) = Algebra().regrouped([self._observed])
        (weight,) = replaced([observed], dict(zip(self.system.states, states, strict=True)))
        path = [*values.values(), *[ZERO] * (self.slots - len(values))]
        return StepPlan(Sweep.of(*stable([*states, *path, PARTICLE > 0, weight])), step.normals)

    def _ancestry(self) -> Node:
        """The density of the path's next rows given each particle, as far as it remembers."""
        system, step = self.system, self.later
        columns, varying = len(system.columns), len(system.varying)
        states, goes_on, total = system.states, ONE, ZERO
        for ahead in range(1, self.memory + 1):
            known = {draw.value: self._held(slot, ahead) for slot, draw in enumerate(step.draws)}
            for kind, count, stride in (
                ("row", columns, columns + 1),
                ("varying", varying, varying + self.slots),
            ):
                known |= {leaf(kind, at): leaf(kind, at + ahead * stride) for at in range(count)}
            goes_on &= equal(leaf("row", columns + ahead * (columns + 1)), 0)
            before = known | dict(zip(system.states, states, strict=True))
            terms = replaced([draw.log_density for draw in step.draws], before)
            states = replaced(step.states, before)
            if ahead < self.memory:
                after = known | dict(zip(system.states, states, strict=True))
                terms += replaced([self._observed], after)
            total += where(goes_on, reduce(add, terms, ZERO), 0)
        return total

    def plan(self) -> ConditionalPlan:
        system = self.system
        return ConditionalPlan(
            self._move(self.first),
            self._move(self.later),
            width=len(system.labels) + self.slots + 1,
            parameters=len(system.parameters),
            columns=len(system.columns),
            varying=len(system.varying) + self.slots,
            lookahead=self.memory,
            ancestry=Sweep.of(*Algebra().regrouped([self._ancestry()])),
        )

    def joint(self, is_centred: bool) -> list[Node]:
        """The log density of the data and a path, and then that path in the other form.

        Where it is not centred, a normal draw is counted in its sds from its mean. The inputs are
        named as the leaves are, and `path k` has a slot's number for each row.
        """
        system, rows = self.system, len(self.system)
        known = {leaf("row", at): column for at, column in enumerate(system.columns)}
        for at in range(len(system.varying)):
            known[leaf("varying", at)] = graph.given(f"varying {at}", rows, ROWS)
        path = [graph.given(f"path {slot}", rows, ROWS) for slot in range(self.slots)]
        starts = graph.data(system.starts, ROWS)

        def of_step(step: CentredStep, before: list[Node]) -> list[Node]:
            """The states, the draws' log density, and the other form."""
            values, terms, other = (
                known | dict(zip(system.states, before, strict=True)),
                [],
                [*path],
            )
            for slot, draw in enumerate(step.draws):
                values[draw.value] = given = path[slot]
                if draw.location is None:
                    terms += replaced([draw.log_density], values)
                    continue
                location, scale = replaced([draw.location, draw.scale], values)
                if is_centred:
                    other[slot] = where(equal(scale, 0), 0, (given - location) / scale)
                else:
                    other[slot] = values[draw.value] = location + scale * given
                (density,) = replaced([draw.log_density], values)
                is_possible = density > -float("inf")
                terms.append(
                    density if is_centred else where(is_possible, -0.5 * given**2, density)
                )
            return [*replaced(step.states, values), reduce(add, terms, ZERO), *other]

        def of_rows(before: list[Node]) -> list[Node]:
            pairs = zip(of_step(self.first, before), of_step(self.later, before), strict=True)
            return [where(starts, first, later) for first, later in pairs]

        width = len(system.labels)
        carried = [graph.carried(at, 1, rows, ROWS) for at in range(width)]
        states = graph.scan(stable(of_rows(carried)[:width]))
        transitions, *other = of_rows([graph.lag(state, 1) for state in states])[width:]
        (observed,) = replaced(
            [self._observed], known | dict(zip(system.states, states, strict=True))
        )
        return stable([graph.reduced("sum", transitions + observed), *other])
