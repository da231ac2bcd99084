"""Compiles emitted code for this processor, and calls it on blocks of particles."""

import ctypes
import struct
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from smcrun.model.evaluate import Inputs
from smcrun.model.graph import Node, ordered
from smcrun.model.native.compiler import Processor, compiled, this_processor
from smcrun.model.native.control import ALIGNMENT
from smcrun.model.native.emit import NAME, Emitter
from smcrun.support.arrays import Array, Floats

_FUNCTION = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 7, *[ctypes.c_int64] * 5)


def _width_for(processor: Processor) -> int:
    """One of its vectors would mostly wait on its own results, and many would want more registers
    than it has. No result depends on the width."""
    return 16 if "+avx512f" in processor[1] else 8


@cache
def _helpers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="smcrun-model")


class Machine:
    """Computes `outputs`, which `simplify.for_native` has prepared.

    `feedback` has the inputs that take the values of the first outputs between two repeats.
    """

    def __init__(
        self,
        outputs: Sequence[Node],
        width: int | None = None,
        processor: Processor | None = None,
        feedback: Sequence[Node] = (),
    ) -> None:
        processor = processor or this_processor()
        width = width or _width_for(processor)
        self._inputs = [x for x in ordered(outputs, lambda x: x.has_input) if x.op == "input"]
        self._ends = np.cumsum([0, *(one.length for one in outputs)]).tolist()
        self._words, self.width = struct.Struct(f"{3 * len(self._inputs)}q"), width
        emitter = Emitter(self._inputs, outputs, dict(zip(feedback, outputs, strict=False)), width)
        self._constants, self._work_size = emitter.constants.array(), emitter.work.size
        self._constants_address = self._constants.ctypes.data
        self._settings, self._setting_starts = emitter.settings.array(), emitter.settings.starts
        address, self._engine = compiled(emitter.module, NAME, processor)
        # ctypes frees the GIL during a call.
        self._function = _FUNCTION(address)
        self._own = threading.local()

    def __call__(
        self,
        inputs: Inputs,
        count: int,
        rows: Array | None = None,
        threads: int = 1,
        repeats: int = 1,
    ) -> list[Floats] | None:
        """For `count` particles. None if an index was out of range."""
        blocks = -(-count // self.width)
        # An odd number of blocks, or the elements of one would all compete for a few cache lines.
        stride = (blocks | 1) * self.width
        # The flag is in the outputs' array, since asking for an address is slow.
        cells = np.empty((self._ends[-1] + 1, stride))
        cells[-1, 0] = 0.0
        arrays = [np.asarray(inputs[node.attribute], float) for node in self._inputs]
        words: list[int] = []
        for node, array in zip(self._inputs, arrays, strict=True):
            (height, length), (across, along) = array.shape, array.strides
            if height not in (1, count) or length not in (1, node.length):
                raise ValueError(f"{node.attribute} has shape {array.shape}")
            words += array.ctypes.data, across * (height > 1), along * (length > 1)
        settings = np.empty_like(self._settings)
        for name, start in self._setting_starts.items():
            settings[start : start + inputs[name].size] = inputs[name].ravel()
        chosen = np.ascontiguousarray(() if rows is None else rows, dtype=float)
        source, target = self._words.pack(*words), cells.ctypes.data
        flag = target + 8 * stride * self._ends[-1]
        given = [one.ctypes.data if len(one) else None for one in (settings, chosen)]

        def run(first: int, last: int) -> None:
            addresses = source, target, self._workspace(), self._constants_address, *given, flag
            ends = first * self.width, min(last * self.width, count)
            self._function(*addresses, len(chosen), repeats, stride, *ends)

        if (shares := min(threads, blocks)) > 1:
            ends = [blocks * share // shares for share in range(shares + 1)]
            others = [_helpers(threads - 1).submit(run, *ends[k : k + 2]) for k in range(1, shares)]
            try:
                run(*ends[:2])
            finally:
                for other in others:
                    other.result()
        else:
            run(0, blocks)
        if cells[-1, 0]:
            return None
        results = cells[:-1, :count].T
        return [results[:, a:b] for a, b in zip(self._ends, self._ends[1:], strict=False)]

    def _workspace(self) -> int:
        """The address of this thread's own."""
        if not hasattr(self._own, "address"):
            self._own.array = np.zeros(self._work_size + ALIGNMENT // 8)
            self._own.address = -(-self._own.array.ctypes.data // ALIGNMENT) * ALIGNMENT
        return int(self._own.address)
