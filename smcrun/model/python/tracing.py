"""Turns a model's functions into a graph, by calling them with symbols.

Every node is one number. The inputs are named by a kind and a position, as in `state 0`: a
`parameter`, a cell of the `row`, a `state`, or a `normal` or `uniform` draw. A draw that takes
arguments has one of SCALAR_DRAWS as its op, and an input of the kind `serial` before the arguments,
so that two alike stay two.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from smcrun.model import graph
from smcrun.model.distributions.law import Standard
from smcrun.model.evaluate import constant
from smcrun.model.graph import ONE, ROWS, ZERO, Node
from smcrun.model.python.draws import SCALAR_DRAWS, RandomSource
from smcrun.model.python.state_space import MISSING, ModelFunction, Series, StateSpaceModel
from smcrun.model.python.symbols import Recorder, Symbol, Untraceable, node_of
from smcrun.model.simplify import for_native
from smcrun.model.states.system import Draw, Observed, StateSystem, Step, leaf

_MOST_PATHS = 256
_MOST_NODES = 20_000


@dataclass(frozen=True)
class TracedModel:
    """A model in the operations of native code.

    The outputs of the `first` step and of a `later` one are the new states, then the log density.
    `draws` are in the order that the model makes them, which decides what a seed gives to each.
    """

    draws: list[Node]
    first: list[Node]
    later: list[Node]

    @cached_property
    def nodes(self) -> list[Node]:
        """Each after its operands, with the draws in their order."""
        return graph.ordered([*self.draws, *self.first, *self.later])

    @cached_property
    def normals(self) -> int:
        return sum(kind_of(node) == "normal" for node in self.draws)

    @property
    def scalar_draws(self) -> int:
        return sum(node.op in SCALAR_DRAWS for node in self.draws)

    def needed(self, outputs: list[Node]) -> list[Node]:
        """The nodes that lead to `outputs`, in order."""
        found = set(graph.ordered(outputs))
        return [node for node in self.nodes if node in found]

    def text(self) -> str:
        """The same for the same model, in every process."""
        flat = graph.flattened([*self.draws, *self.first, *self.later])
        return json.dumps([flat, len(self.first)])

    @classmethod
    def from_text(cls, text: str) -> "TracedModel":
        flat, outputs = json.loads(text)
        roots = graph.unflattened(flat)
        return cls(roots[: -2 * outputs], roots[-2 * outputs : -outputs], roots[-outputs:])


def _input(kind: str, position: int) -> Node:
    return graph.given(f"{kind} {position}")


def kind_of(node: Node) -> str:
    """An input's kind, or any other node's op."""
    return str(node.attribute.split()[0]) if node.op == "input" else node.op


def position_of(node: Node) -> int:
    """Which of its kind an input is."""
    return int(node.attribute.split()[1])


class _SymbolicDraws(RandomSource):
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._made: dict[str, int] = {}

    def draw(self, kind: str, size: int | None, *arguments: Any) -> Any:
        if size is None and not any(np.ndim(argument) for argument in arguments):
            serial = self._made[kind] = self._made.get(kind, -1) + 1
            if kind not in SCALAR_DRAWS:
                return self._recorder.symbol(_input(kind, serial))
            operands = _input("serial", serial), *map(node_of, arguments)
            return self._recorder.symbol(graph.apply(kind, *operands))
        spread = np.broadcast(np.empty(size or ()), *(np.asarray(a, object) for a in arguments))
        return np.array([self.draw(kind, None, *items[1:]) for items in spread], dtype=object)

    def length(self, *arguments: Any) -> int | None:
        return max((len(argument) for argument in arguments if np.ndim(argument)), default=None)


class _Tracer:
    """Follows every way through a function's `if` statements, and joins them with `where`."""

    def __init__(self, model: StateSpaceModel) -> None:
        self.model = model
        self.recorder = Recorder(self._decide)
        self._answers: dict[Node, bool] = {}
        self._paths = 0

    def _decide(self, condition: Node) -> bool:
        if len(self._answers) > _MOST_PATHS:
            raise Untraceable("a loop's length depends on the values")
        return self._answers.setdefault(condition, True)

    def _explore(self, run: Callable[[], list[Any]], given: dict[Node, bool]) -> list[Node]:
        self._paths += 1
        if self._paths > _MOST_PATHS or len(self.recorder.seen) > _MOST_NODES:
            raise Untraceable("it has too many branches or operations")
        self._answers = dict(given)
        outputs = [node_of(value) for value in run()]
        taken = list(self._answers.items())
        for depth in reversed(range(len(given), len(taken))):
            condition = taken[depth][0]
            others = self._explore(run, {**dict(taken[:depth]), condition: False})
            outputs = [
                a if a is b else graph.where(condition, a, b)
                for a, b in zip(outputs, others, strict=True)
            ]
        return outputs

    def _outputs(self, function: ModelFunction, states: list[Node]) -> list[Node]:
        model = self.model

        def run() -> list[Any]:
            known: dict[str, Any] = {"rng": _SymbolicDraws(self.recorder)}
            for layout, nodes in (
                (model.parameters, _inputs("parameter", model.parameters.width)),
                (model.row, _inputs("row", model.row.width)),
                (model.states, states),
            ):
                symbols = [Symbol(self.recorder, node) for node in nodes]
                known |= layout.split(np.array(symbols, dtype=object))
            result = function(known)
            drawn = function.name != "log_density"
            return model.state_values(function, result) if drawn else [result]

        self._paths = 0
        return self._explore(run, {})

    def step(self, function: ModelFunction) -> list[Node]:
        states = self._outputs(function, _inputs("state", self.model.states.width))
        (density,) = self._outputs(self.model.log_density, states)
        return [*states, graph.where(_input("row", MISSING), 0.0, density)]


def _inputs(kind: str, count: int) -> list[Node]:
    return [_input(kind, position) for position in range(count)]


def _lowered(roots: list[Node]) -> list[Node]:
    """For native code, with each constant as a number."""

    def folded(node: Node) -> Node:
        return graph.as_node(constant(node)[0]) if node.is_constant else node

    return graph.rewritten(for_native(roots), folded, lambda node: not node.is_constant)


def trace(model: StateSpaceModel) -> TracedModel:
    """Raises whatever the model's functions raise when they are given symbols."""
    tracer = _Tracer(model)
    first, later = tracer.step(model.initial), tracer.step(model.transition)
    kinds = ("normal", "uniform", *SCALAR_DRAWS)
    draws = [node for node in tracer.recorder.seen if kind_of(node) in kinds]
    return TracedModel(_lowered(draws), _lowered(first), _lowered(later))


def _as_step(states: list[Node]) -> Step:
    draws: list[Draw] = []

    def named(node: Node) -> Node:
        match kind_of(node), node.operands[1:]:
            case "normal" | "uniform" as name, _:
                law = Standard(name, [ZERO, ONE])
            case "standard_gamma", [shape]:
                law = Standard("gamma", [shape, ONE])
            case "poisson", [mean]:
                law = Standard("poisson", [mean])
            case "binomial", [trials, chance]:
                law = Standard("binomial", [graph.apply("floor", trials), chance])
            case _:
                return node
        draws.append(Draw(leaf("draw", len(draws)), law))
        return draws[-1].value

    states = graph.rewritten(states, named)
    return Step(tuple(draws), tuple(states))


def traced_system(
    model: StateSpaceModel, series: Series, parameters: Sequence[Node]
) -> StateSystem:
    """`parameters` has a node for each element of the model's. Only the states are `reported`.

    Raises whatever the model's functions raise when they are given symbols.
    """
    tracer, states = _Tracer(model), _inputs("state", model.states.width)
    first, later = (_as_step(tracer._outputs(x, states)) for x in (model.initial, model.transition))
    (density,) = tracer._outputs(model.log_density, states)
    labels = model.states.labels
    return StateSystem(
        tuple(labels),
        first,
        later,
        (Observed(density, graph.equal(leaf("row", MISSING), 0)),),
        np.arange(len(series)) == 0,
        {name: x for name, x in zip(labels, states, strict=True) if not name.startswith("_")},
        tuple(parameters),
        tuple(graph.data(column, ROWS) for column in series.rows().T),
    )
