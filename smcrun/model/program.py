"""Some nodes of a graph as a function of a whole cloud, by NumPy or native code."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from smcrun.model import graph
from smcrun.model.evaluate import Inputs, Interpreter
from smcrun.model.graph import UNKNOWN_LENGTH, Node
from smcrun.model.simplify import for_native
from smcrun.support.arrays import Array, Floats

if TYPE_CHECKING:
    from smcrun.model.native.machine import Machine

# Work is counted in operations on one element for one particle. To NumPy, each call costs about
# as much as this many, once it is shared by a small cloud.
_CALL = 25
# Below this much work, an ordinary run by NumPy is over before native code has paid for itself.
_LEAST_NATIVE_WORK = 1500
# Above this many nodes, compiling takes many seconds.
MOST_NATIVE_NODES = 12_000
# Native code holds a recursion's earlier values in registers, or on the stack.
_LONGEST_NATIVE_LAG = 400
# Less work than this in one call is over before another thread has woken.
_LEAST_WORK_FOR_A_THREAD = 1_000_000
# So few particles are quicker one at a time than in a block of lanes. They get code of their own
# once this much work has gone to them, since the spare lanes have then cost as much as compiling.
_FEW = 2
# Compiling a graph of more than the usual nodes takes longer than in proportion.
_WORK_OF_COMPILING, _USUAL_NODES = 50_000_000, 300
# Arrays of this many numbers stay in the processor's cache.
_CACHED_CELLS = 2**15
# The work of one component of a solution in one piece of time, which takes a few steps.
_SOLUTION = 100
# A guess at how many rows a caller chooses at a time.
_USUAL_ROWS = 100

_THREADS = ContextVar("threads", default=1)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Let native code that is called from here use this many. No result depends on it."""
    token = _THREADS.set(count)
    try:
        yield
    finally:
        _THREADS.reset(token)


class Program:
    """Computes `outputs` for each particle.

    The choice of native code rests on the graph's size alone, never on a timing or on the size of
    a cloud, so a particle's value is always the same. It is compiled at the first call, and a copy
    that is sent to another process holds only the graph. `is_native` overrules the size.
    Differential equations are solved by native code in any case.

    Native code can repeat the graph within one call. The inputs in `feedback` then take the values
    of the first outputs in between.
    """

    def __init__(
        self, outputs: Sequence[Node], is_native: bool | None = None, feedback: Sequence[Node] = ()
    ) -> None:
        self._feedback = list(feedback)
        self.outputs, self._asked = list(outputs), is_native
        nodes = [
            x for x in graph.ordered(outputs, lambda x: not x.is_constant) if not x.is_constant
        ]
        self._widest = max(map(_length, nodes), default=1)
        self._node_count = len(nodes)
        self._chosen = sum(x.length == UNKNOWN_LENGTH for x in nodes)
        self._scans = [x for x in nodes if x.op == "scan"]
        self._solutions = [x for x in nodes if x.op == "solution"]
        self.work = sum(_length(x) * _cost(x) + _CALL for x in nodes)
        self._matrices = {x.attribute.name for x in nodes if x.op == "product"}
        self._lock, self._work_on_few = threading.Lock(), 0
        self._machines: dict[bool, Machine] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (
            graph.flattened([*self.outputs, *self._feedback]),
            len(self.outputs),
            self._asked,
        )

    @cached_property
    def _lowered(self) -> list[Node] | None:
        """The graph for native code, if that is worth having and can be had."""
        is_large = self.work >= _LEAST_NATIVE_WORK or bool(self._scans or self._solutions)
        if not (
            is_large if self._asked is None else self._asked or self.outputs == self._solutions
        ):
            return None
        if self._node_count > MOST_NATIVE_NODES and self.outputs != self._solutions:
            return None
        lowered = for_native(self.outputs)
        nodes = graph.ordered(lowered, lambda x: not x.is_constant)
        is_whole = all(x.is_constant or _has_native_form(x) for x in nodes)
        return lowered if is_whole and any(x.has_input for x in lowered) else None

    @property
    def is_native(self) -> bool:
        return self._lowered is not None

    @cached_property
    def _interpreter(self) -> Interpreter:
        stand_ins = {
            x: graph.given(f"(solution {at})", x.length, x.axis)
            for at, x in enumerate(self._solutions)
        }
        return Interpreter(
            graph.substituted(self.outputs, stand_ins) if stand_ins else self.outputs
        )

    @cached_property
    def _solver(self) -> "Program":
        return Program(self._solutions, is_native=True)

    def _interpreted(self, inputs: Inputs, rows: Array | None) -> list[Floats]:
        if self._solutions and self.outputs == self._solutions:
            raise IndexError("an index in the equations is out of range")
        solved = enumerate(self._solver(inputs) if self._solutions else [])
        return self._interpreter({**inputs, **{f"(solution {at})": x for at, x in solved}}, rows)

    def _machine(self, is_single: bool = False) -> "Machine":
        """The code for blocks of particles, or for one at a time. They give the same bits."""
        from smcrun.model.native.machine import Machine

        assert self._lowered is not None
        with self._lock:
            if is_single not in self._machines:
                width = 1 if is_single else None
                self._machines[is_single] = Machine(self._lowered, width, feedback=self._feedback)
            return self._machines[is_single]

    def __call__(self, inputs: Inputs, rows: Array | None = None, repeats: int = 1) -> list[Floats]:
        """Each output with a row for each particle. `rows` are those of `CHOSEN_ROWS`, each in
        range. Raises IndexError where an index that depends on the particle is not."""
        count = max((len(x) for name, x in inputs.items() if name not in self._matrices), default=1)
        if self.is_native and count:
            work = count * repeats * (self.work + self._chosen * (0 if rows is None else len(rows)))
            is_few = count <= _FEW
            self._work_on_few += work * is_few
            compiling = _WORK_OF_COMPILING * max(1, self._node_count / _USUAL_NODES) ** 1.5
            machine = self._machine(is_few and self._work_on_few > compiling)
            threads = min(_THREADS.get(), 1 + work // _LEAST_WORK_FOR_A_THREAD)
            if (results := machine(inputs, count, rows, threads, repeats)) is not None:
                return results
        # This is also what names the index that native code found out of range.
        return self._by_numpy(inputs, count, rows)

    def _by_numpy(self, inputs: Inputs, count: int, rows: Array | None) -> list[Floats]:
        widest = self._widest if rows is None else max(self._widest, len(rows))
        # A recursion costs NumPy a call for each step, however few particles share it.
        size = max(1, _CACHED_CELLS * (64 if self._scans else 1) // max(widest, 1))
        if not count and self._solutions:
            return [np.empty((0, max(one.length, 0))) for one in self.outputs]
        if count <= size:
            return [_for_each(one, count) for one in self._interpreted(inputs, rows)]
        results = [np.empty((count, one.length)) for one in self.outputs]
        for start in range(0, count, size):
            span = slice(start, start + size)
            some = {name: x[span] if len(x) == count else x for name, x in inputs.items()}
            for whole, part in zip(results, self._interpreted(some, rows), strict=True):
                whole[span] = part
        return results


def _restored(flat: graph.Flat, count: int, is_native: bool | None) -> Program:
    nodes = graph.unflattened(flat)
    return Program(nodes[:count], is_native, nodes[count:])


def _for_each(values: Floats, count: int) -> Floats:
    return values if len(values) == count else np.broadcast_to(values, (count, values.shape[1]))


def _length(node: Node) -> int:
    return _USUAL_ROWS if node.length == UNKNOWN_LENGTH else node.length


def _cost(node: Node) -> int:
    if node.op == "solution":
        return _SOLUTION
    if node.op == "product":
        return node.operands[0].length
    return _length(node.operands[0]) if node.op == "transposed_product" else 1


def _has_native_form(node: Node) -> bool:
    from smcrun.model.native.elementwise import has_form

    if node.op == "carried":
        return node.length > 1 and node.attribute[1] <= _LONGEST_NATIVE_LAG
    if node.op in ("scan", "lag"):
        return node.length > 1
    return not node.is_elementwise or has_form(node.op)
