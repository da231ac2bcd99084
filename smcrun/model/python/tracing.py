"""Turns a model's functions into a graph, by calling them with symbols.

Every node is one number. Besides the leaves of a `StateSystem` there are `normal` and `uniform`
draws. A draw that takes arguments has its kind as its op, and a leaf of the kind `serial` before
the arguments, so that two alike stay two. `_as_step` turns them all into the record's draws.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smcrun.model import graph
from smcrun.model.distributions.law import Standard
from smcrun.model.graph import ONE, ROWS, ZERO, Node
from smcrun.model.python.draws import RandomSource
from smcrun.model.python.state_space import MISSING, ModelFunction, Series, StateSpaceModel
from smcrun.model.python.symbols import Recorder, Symbol, Untraceable, node_of
from smcrun.model.states.system import Draw, Observed, StateSystem, Step, kind_of, leaf

_MOST_PATHS = 256
_MOST_NODES = 20_000


class _SymbolicDraws(RandomSource):
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._made: dict[str, int] = {}

    def draw(self, kind: str, size: int | None, *arguments: Any) -> Any:
        if size is None and not any(np.ndim(argument) for argument in arguments):
            serial = self._made[kind] = self._made.get(kind, -1) + 1
            if not arguments:
                return self._recorder.symbol(leaf(kind, serial))
            operands = leaf("serial", serial), *map(node_of, arguments)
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

    def outputs(self, function: ModelFunction, states: list[Node]) -> list[Node]:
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


def _inputs(kind: str, count: int) -> list[Node]:
    return [leaf(kind, position) for position in range(count)]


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


def traced_derived(model: StateSpaceModel) -> dict[str, Node]:
    """What the model's `derived` reports, in the leaves of `traced_system`."""
    if model.derived is None:
        return {}
    recorder = Recorder(_refuse_branch)
    known: dict[str, Any] = {}
    for kind, layout in {
        "parameter": model.parameters,
        "row": model.row,
        "state": model.states,
    }.items():
        symbols = [Symbol(recorder, node) for node in _inputs(kind, layout.width)]
        known |= layout.split(np.array(symbols, dtype=object))
    return {str(name): node_of(value) for name, value in model.derived(known).items()}


def _refuse_branch(condition: Node) -> bool:
    raise Untraceable("`derived` takes arrays, so it cannot branch")


def traced_system(
    model: StateSpaceModel, series: Series, parameters: Sequence[Node]
) -> StateSystem:
    """`parameters` has a node for each element of the model's. Only the states are `reported`.

    Raises whatever the model's functions raise when they are given symbols.
    """
    tracer, states = _Tracer(model), _inputs("state", model.states.width)
    first, later = (_as_step(tracer.outputs(x, states)) for x in (model.initial, model.transition))
    (density,) = tracer.outputs(model.log_density, states)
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
