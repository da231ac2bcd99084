"""From a state-space model to what a filter computes for each particle at each step."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

from smcrun.filters.steps.algebra import Algebra, lowered
from smcrun.filters.steps.draws import drawn
from smcrun.filters.steps.guiding import guide
from smcrun.filters.steps.noise import RandomNodes, kinds_under
from smcrun.filters.steps.residuals import Residual, residuals
from smcrun.model import graph
from smcrun.model.graph import ZERO, Node, substituted
from smcrun.model.native.elementwise import is_costly
from smcrun.model.simplify import stable
from smcrun.model.states.system import StateSystem, Step, leaf


@dataclass(frozen=True)
class Sweep:
    """One pass over the particles: their new states, and what their log weights gain."""

    states: tuple[Node, ...]
    log_weight: Node

    @classmethod
    def of(cls, *nodes: Node) -> "Sweep":
        *states, log_weight = lowered(nodes)
        return cls(tuple(states), log_weight)

    @property
    def nodes(self) -> list[Node]:
        return [*self.states, self.log_weight]


@dataclass(frozen=True)
class StepPlan:
    """The `guided` sweep is taken where `is_guided` holds for any of the first few particles.

    Either sweep reads at most `normals` normal leaves.
    """

    plain: Sweep
    normals: int = 0
    guided: Sweep | None = None
    is_guided: Node = ZERO


@dataclass(frozen=True)
class Plan:
    """All that the machine code depends on.

    A row of data has `columns` cells and then whether it starts a series. A filter's arguments are
    its `parameters`, and then `varying` numbers for each row. `carried` are costly functions of
    the state that both a weight and the next move need. They follow the `width` elements of the
    state in each sweep, and are read as further `state` leaves.
    """

    first: StepPlan
    later: StepPlan
    width: int
    parameters: int
    columns: int
    varying: int = 0
    carried: tuple[Node, ...] = ()
    # The rows of `varying` numbers that follow those of the last step.
    lookahead: int = 0


def log_density(system: StateSystem) -> Node:
    """Of a row's observations given its state."""
    return reduce(add, [one.term for one in system.observations], ZERO)


def draws_of(step: Step, noise: RandomNodes) -> dict[Node, Node]:
    """Each of the step's draws, in terms of the noise."""
    found: dict[Node, Node] = {}
    for draw in step.draws:
        found[draw.value] = substituted([drawn(draw.law, noise)], found)[0]
    return found


def plan_of(system: StateSystem, may_guide: bool = True) -> Plan:
    algebra, noises, leaves = Algebra(), (RandomNodes(), RandomNodes()), system.states
    (density,) = algebra.regrouped([log_density(system)])
    first, later = (
        algebra.regrouped(substituted(step.states, draws_of(step, noise)))
        for step, noise in zip((system.first, system.later), noises, strict=True)
    )
    carried = _carried(density, later)
    places = {node: leaf("state", len(leaves) + at) for at, node in enumerate(carried)}
    later = graph.rewritten(later, lambda x: places.get(x, x), lambda x: x not in places)
    told = residuals(system.observations, algebra) if may_guide else []

    def move(states: list[Node], noise: RandomNodes) -> StepPlan:
        meanings = dict(zip(leaves, states, strict=True))
        nodes = [*states, *substituted([*carried, density], meanings)]
        values = stable(substituted([one.value for one in told], meanings))
        own = [Residual(value, one.tails) for value, one in zip(values, told, strict=True)]
        if not (found := guide(own, states, noise)):
            return StepPlan(Sweep.of(*nodes), len(noise.normals))
        *moved, log_weight = substituted(nodes, found.normals)
        guided = Sweep.of(*moved, log_weight + found.log_weight)
        return StepPlan(
            Sweep.of(*nodes), len(noise.normals), guided, *lowered([found.is_worthwhile])
        )

    sizes = map(len, (leaves, system.parameters, system.columns, system.varying))
    width, parameters, columns, varying = sizes
    moves = move(first, noises[0]), move(later, noises[1])
    return Plan(*moves, width, parameters, columns, varying, tuple(lowered(carried)))


def _carried(density: Node, states: Sequence[Node]) -> list[Node]:
    needed = set(graph.ordered(states))
    return [
        node
        for node, kinds in kinds_under([density]).items()
        if node in needed and is_costly(node.op) and kinds - {"parameter"} == {"state"}
    ]


def idle_plan(width: int, parameters: int, columns: int) -> Plan:
    """For a caller that moves and weighs the particles itself."""
    move = StepPlan(Sweep(tuple(leaf("state", at) for at in range(width)), ZERO))
    return Plan(move, move, width, parameters, columns)
