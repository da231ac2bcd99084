"""Turns a model's functions into formulas, by calling them once with symbols."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from smcrun.model.draws import SCALAR_DRAWS, Draws
from smcrun.model.state_space import MISSING, Model, ModelFunction
from smcrun.model.symbols import LEAVES, Graph, Node, Symbol, Untraceable

_MOST_PATHS = 256
_MOST_NODES = 20_000


@dataclass(frozen=True)
class TracedModel:
    """A model as formulas. A step's outputs are the new states, then the log density."""

    nodes: list[Node]
    first: list[int]
    later: list[int]

    def text(self) -> str:
        return json.dumps([self.nodes, self.first, self.later])

    def needed(self, outputs: list[int]) -> list[int]:
        """The nodes that lead to `outputs`, in order."""
        found = set(outputs)
        for position in reversed(range(len(self.nodes))):
            if position in found:
                found.update(operands(self.nodes[position]))
        return sorted(found)

    def count(self, leaf: str) -> int:
        return max((node[1] + 1 for node in self.nodes if node[0] == leaf), default=0)


def operands(node: Node) -> Node:
    if node[0] in LEAVES:
        return ()
    # A draw carries its serial number, so that two alike stay two.
    return node[2:] if node[0] in SCALAR_DRAWS else node[1:]


class _SymbolicDraws(Draws):
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._made: dict[str, int] = {}

    def draw(self, kind: str, size: int | None, *arguments: Any) -> Any:
        if size is None and not any(np.ndim(argument) for argument in arguments):
            serial = self._made[kind] = self._made.get(kind, -1) + 1
            positions = (self._graph.symbol(argument).position for argument in arguments)
            return self._graph.add(kind, serial, *positions)
        spread = np.broadcast(np.empty(size or ()), *(np.asarray(a, object) for a in arguments))
        return np.array([self.draw(kind, None, *items[1:]) for items in spread], dtype=object)

    def length(self, *arguments: Any) -> int | None:
        return max((len(argument) for argument in arguments if np.ndim(argument)), default=None)


class _Tracer:
    """Follows every way through a function's `if` statements, and joins them with `where`."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.graph = Graph(self._decide)
        self._answers: dict[int, bool] = {}
        self._paths = 0

    def _decide(self, condition: Symbol) -> bool:
        if len(self._answers) > _MOST_PATHS:
            raise Untraceable("a loop's length depends on the values")
        return self._answers.setdefault(condition.position, True)

    def _explore(self, run: Callable[[], list[Any]], given: dict[int, bool]) -> list[Symbol]:
        self._paths += 1
        if self._paths > _MOST_PATHS or len(self.graph.nodes) > _MOST_NODES:
            raise Untraceable("it has too many branches or operations")
        self._answers = dict(given)
        outputs = [self.graph.symbol(value) for value in run()]
        taken = list(self._answers.items())
        for depth in reversed(range(len(given), len(taken))):
            condition = Symbol(self.graph, taken[depth][0])
            others = self._explore(run, {**dict(taken[:depth]), condition.position: False})
            outputs = [
                a if a.position == b.position else self.graph.apply("where", condition, a, b)
                for a, b in zip(outputs, others, strict=True)
            ]
        return outputs

    def _leaves(self, kind: str, count: int) -> list[Symbol]:
        return [self.graph.add(kind, index) for index in range(count)]

    def _outputs(self, function: ModelFunction, states: list[Symbol]) -> list[Symbol]:
        model = self.model

        def run() -> list[Any]:
            known: dict[str, Any] = {"rng": _SymbolicDraws(self.graph)}
            for layout, symbols in (
                (model.parameters, self._leaves("parameter", model.parameters.width)),
                (model.row, self._leaves("row", model.row.width)),
                (model.states, states),
            ):
                known |= layout.split(np.array(symbols, dtype=object))
            result = function(known)
            drawn = function.name != "log_density"
            return model.state_values(function, result) if drawn else [result]

        self._paths = 0
        return self._explore(run, {})

    def step(self, function: ModelFunction) -> list[int]:
        states = self._outputs(function, self._leaves("state", self.model.states.width))
        (density,) = self._outputs(self.model.log_density, states)
        density = self.graph.apply("where", self.graph.add("row", MISSING), 0.0, density)
        return [symbol.position for symbol in (*states, density)]


def trace(model: Model) -> TracedModel:
    """Raises whatever the model's functions raise when they are given symbols."""
    tracer = _Tracer(model)
    first, later = tracer.step(model.initial), tracer.step(model.transition)
    return TracedModel(tracer.graph.nodes, first, later)
