"""Conditions on one real element at a time, such as `w != 0` or `abs(w) <= 2*z`, as intervals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from smcrun.model import graph
from smcrun.model.evaluate import constant
from smcrun.model.graph import Node
from smcrun.model.program import Program
from smcrun.support.arrays import Array, Floats

# Where a condition is tried, besides at its own constants. The simplest values come first.
_TRIALS = np.append(0, np.outer([1, 0.1, 10, 1e-3, 1e3, 1e-6, 1e6, 1e-9, 1e100], [1, -1]))
# An interval that ends this near a trial value is wider than that by rounding alone.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Ranges:
    """For each element of a condition: the real `element` that it limits, the binary `switch` that
    it depends on (or -1), and in `ends[switch's value]` the lowest and highest value allowed."""

    element: Array
    switch: Array
    ends: Floats

    @classmethod
    def joined(cls, parts: list["Ranges"]) -> "Ranges":
        none = np.zeros(0, dtype=int)
        return cls(
            np.concatenate([none, *(one.element for one in parts)]),
            np.concatenate([none, *(one.switch for one in parts)]),
            np.concatenate([np.zeros((2, 2, 0)), *(one.ends for one in parts)], axis=2),
        )


def ranges_of(
    condition: Node, reals: Mapping[str, Array], switches: Mapping[str, Array]
) -> Ranges | None:
    """None unless each element of the condition confines one real element to an interval.

    The mappings give, by input, the position of each of its elements.
    """
    nodes = graph.ordered([condition], lambda x: x.is_elementwise and x.has_input)
    leaves = [x for x in nodes if x.has_input and not x.is_elementwise]
    real, switch = (
        {x: at for x in leaves if (at := _selected(x, inputs)) is not None}
        for inputs in (reals, switches)
    )
    if len(real) != 1 or len(switch) > 1 or len(leaves) > 1 + len(switch):
        return None
    length = condition.length
    meanings = dict.fromkeys(real, graph.given("x", length))
    meanings |= dict.fromkeys(switch, graph.given("z"))
    new = {x: meanings.get(x, x) for x in nodes}
    for node in nodes:
        if node.is_elementwise and node.has_input:
            new[node] = graph.with_operands(node, [new[x] for x in node.operands])
    program = Program([new[condition]], False)
    constants = [np.broadcast_to(constant(x), (1, length)) for x in nodes if x.is_constant]
    trials = np.vstack([np.tile(_TRIALS[:, None], length), *constants, *(-x for x in constants)])
    ends = []
    for value in (0.0, 1.0):

        def holds(x: Floats, z: float = value) -> Array:
            with np.errstate(all="ignore"):
                return program({"x": x, "z": np.full((len(x), 1), z)})[0] != 0

        if (interval := _interval(holds, trials)) is None:
            return None
        ends.append(interval)
    element, governing = (np.resize(next(iter(x.values()), -1), length) for x in (real, switch))
    return Ranges(element, governing, np.array(ends))


def _selected(node: Node, inputs: Mapping[str, Array]) -> Array | None:
    """The positions of the elements that the node picks, if it does nothing else."""
    if node.op == "input":
        return inputs.get(node.attribute)
    if node.op == "gather" and node.operands[1].is_constant:
        among = _selected(node.operands[0], inputs)
        return None if among is None else among[constant(node.operands[1]).astype(int).ravel()]
    if node.op == "join":
        parts = [at for x in node.operands if (at := _selected(x, inputs)) is not None]
        return np.concatenate(parts) if len(parts) == len(node.operands) else None
    return None


def _interval(holds: Callable[[Floats], Array], trials: Floats) -> Floats | None:
    """The two ends in each column, to the last bit. None if the trials show no single interval."""
    found = holds(trials)
    if not found.any(axis=0).all():
        return None
    ends = []
    for sign in (-1, 1):
        outermost = sign * np.where(found, sign * trials, -np.inf).max(axis=0)
        is_beyond = sign * trials > sign * outermost
        beyond = sign * np.where(is_beyond, sign * trials, np.inf).min(axis=0)
        end = _last_holding(holds, outermost, beyond)
        is_trial = np.abs(end - outermost) <= _ROUNDING * np.maximum(np.abs(outermost), 1)
        ends.append(np.where(np.isinf(beyond), beyond, np.where(is_trial, outermost, end)))
    ordered = np.sort(trials, axis=0)
    between = np.vstack([trials, (ordered[1:] + ordered[:-1]) / 2])
    is_whole = (holds(between) | (between < ends[0]) | (between > ends[1])).all()
    # Adding zero turns -0 into 0.
    return np.array(ends) + 0.0 if is_whole else None


def _last_holding(holds: Callable[[Floats], Array], inside: Floats, outside: Floats) -> Floats:
    """By bisection among the floats of one sign, whose bits are in the order of their sizes."""
    signs = np.sign(inside + outside)
    near, far = (np.abs(x).view(np.int64) for x in (inside, outside))
    for _ in range(64):
        middle = near + (far - near) // 2
        is_held = holds(signs * middle.view(float)[None, :])[0]
        near, far = np.where(is_held, middle, near), np.where(is_held, far, middle)
    return signs * near.view(float)
