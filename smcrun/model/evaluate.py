"""The NumPy evaluator: it runs tiny jobs and constants, and native code is tested against it."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial

import numpy as np

from smcrun.model.graph import Node, given, ordered
from smcrun.model.operations import OPERATIONS
from smcrun.support.arrays import Array, Floats

Inputs = Mapping[str, Array]
"""By name, floats with a row for each particle (or one for all) and a column for each element."""

_REDUCERS: dict[str, np.ufunc] = {
    "sum": np.add,
    "prod": np.multiply,
    "min": np.minimum,
    "max": np.maximum,
}


def constant(node: Node) -> Floats:
    """The elements of a node that depends on no input. They are computed once."""
    if node.value is None:
        with np.errstate(all="ignore"):
            for one in ordered([node], lambda x: x.value is None):
                if one.value is None and one.is_constant:
                    operands = [x.value for x in _needs(one)]
                    one.value = _function(one)(*operands)
    assert node.value is not None
    return node.value[0]


class Interpreter:
    """Computes `outputs`. Each result has a row for each particle, or one if no input varies."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        nodes = [x for x in ordered(outputs, lambda x: not x.is_constant) if not x.is_open]
        at = {node: position for position, node in enumerate(nodes)}
        self._start = [constant(x)[None] if x.is_constant else None for x in nodes]
        self._inputs = [(at[x], x.attribute) for x in nodes if x.op in ("input", "setting")]
        self._rows = [at[x] for x in nodes if x.op == "chosen_rows"]
        self._outputs = [at[output] for output in outputs]
        work = [x for x in nodes if x.has_input and x.operands]
        # An array is let go after its last use, so that memory stays that of a few.
        last = {one: node for node in work for one in _needs(node) if one not in outputs}
        self._steps = [
            (
                at[node],
                _function(node),
                [at[one] for one in _needs(node)],
                [at[one] for one in _needs(node) if last.get(one) is node],
            )
            for node in work
        ]

    def __call__(self, inputs: Inputs, rows: Array | None = None) -> list[Floats]:
        values: list[Array | None] = list(self._start)
        for position, name in self._inputs:
            values[position] = inputs[name]
        for position in self._rows:
            values[position] = np.asarray(rows)[None]
        with np.errstate(all="ignore"):
            for position, function, operands, spent in self._steps:
                values[position] = function(*[values[one] for one in operands])
                for one in spent:
                    values[one] = None
        return [values[position] for position in self._outputs]  # type: ignore[misc]


def _needs(node: Node) -> Sequence[Node]:
    """The values that a node is computed from. A scan's body is not among them."""
    if node.op != "scan":
        return node.operands
    return [x for x in ordered(node.operands, lambda x: x.is_open) if not x.is_open]


def _function(node: Node) -> Callable[..., Array]:
    attribute = node.attribute
    match node.op:
        case "number":
            return lambda: np.full((1, 1), attribute)
        case "data":
            return lambda: attribute.array[None]
        case "spread":
            return lambda x, *rows: np.broadcast_to(
                x, (len(x), rows[0].shape[1] if rows else node.length)
            )
        case "sum" | "prod" | "min" | "max":
            # In C order, a particle's elements are combined alike whatever its neighbours.
            reducer = _REDUCERS[node.op]
            return lambda x: reducer.reduce(np.ascontiguousarray(x), axis=1, keepdims=True)
        case "cumsum":
            step = -1 if attribute else 1
            return lambda x: np.cumsum(x[:, ::step], axis=1)[:, ::step]
        case "gather":
            return _gatherer(node.operands[1])
        case "scatter":
            return partial(_scatter, node.length)
        case "join":
            return _join
        case "lag":
            return partial(_lag, attribute)
        case "product":
            return lambda x, rows: np.einsum("pk,rk->pr", *_matched(x, attribute.array, rows))
        case "transposed_product":
            return lambda x, rows: np.einsum("pr,rk->pk", *_matched(x, attribute.array, rows))
        case "scan":
            return partial(_scan, node)
        case "state":
            return lambda states: states[:, attribute]
    return computing(node.op)


@cache
def computing(op: str) -> Callable[..., Array]:
    """An elementwise operation as a function of NumPy floats."""
    operation = OPERATIONS[op]
    if operation.compute:
        return operation.compute
    assert operation.expansion
    names = [f"operand {at}" for at in range(operation.arity)]
    formula = operation.expansion(*map(given, names))
    assert formula is not None
    interpreter = Interpreter([formula])

    def compute(*values: Array) -> Array:
        (result,) = interpreter(dict(zip(names, values, strict=True)))
        return result.reshape(np.broadcast(*values).shape)

    return compute


def _matched(x: Floats, matrix: Floats, rows: Array) -> tuple[Floats, Floats]:
    return np.ascontiguousarray(x), matrix[rows[0].astype(int)]


def positions(index: Array, length: int) -> Array:
    """An index as whole numbers from 0. It counts from the end where it is negative."""
    wrong = (index != np.floor(index)) | (index < -length) | (index >= length)
    if wrong.any():
        raise IndexError(
            f"index {index[wrong][0]:g} is not a whole number from 0 to {length - 1}, "
            f"as {length} element(s) need"
        )
    return index.astype(int) % max(length, 1)


def _gatherer(index: Node) -> Callable[..., Array]:
    if not index.is_constant:
        return _gather
    at = constant(index).astype(int)
    if len(at) and (np.diff(at) == 1).all():
        return lambda source, _: source[:, at[0] : at[-1] + 1]
    return lambda source, _: source[:, at]


def _gather(source: Floats, index: Array) -> Floats:
    at = positions(index, source.shape[1])
    return source[:, at[0]] if len(at) == 1 else np.take_along_axis(source, at, axis=1)


def _scatter(length: int, *pairs: Array) -> Floats:
    count = max(map(len, pairs))
    total = np.zeros(count * length)
    for values, index in zip(pairs[::2], pairs[1::2], strict=True):
        cells = positions(index, length) + length * np.arange(count)[:, None]
        total += np.bincount(
            cells.ravel(), np.broadcast_to(values, cells.shape).ravel(), len(total)
        )
    return total.reshape(count, length)


def _join(*parts: Floats) -> Floats:
    count = max(map(len, parts))
    return np.hstack([np.broadcast_to(one, (count, one.shape[1])) for one in parts])


def _lag(steps: int, source: Floats) -> Floats:
    moved = np.roll(source, steps, axis=1)
    moved[:, slice(steps) if steps >= 0 else slice(steps, None)] = 0.0
    return moved


def _scan(node: Node, *outside: Floats) -> Floats:
    """Its axes are particles, states and steps."""
    known = dict(zip(_needs(node), outside, strict=True))
    body = [x for x in ordered(node.operands, lambda x: x.is_open) if x.is_open]
    count, direction = max(map(len, outside), default=1), -1 if node.attribute else 1
    states = np.zeros((count, len(node.operands), node.length))
    for step in range(node.length)[::direction]:
        now = {x: value[:, step if x.length != 1 else 0] for x, value in known.items()}
        for x in body:
            if x.op == "carried":
                state, before = x.attribute[0], step - direction * x.attribute[1]
                now[x] = states[:, state, before] if 0 <= before < node.length else np.zeros(1)
            else:
                now[x] = computing(x.op)(*[now[one] for one in x.operands])
        for state, x in enumerate(node.operands):
            states[:, state, step] = now[x]
    return states
