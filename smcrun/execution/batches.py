"""Evaluating a batch of points piece by piece: here, on workers, or from the call log.

How a batch is cut into pieces depends on timing, so a piece always holds whole chunks, and each
chunk has random numbers of its own.
"""

import hashlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import SFC64, Generator

from smcrun.execution.call_log import Call
from smcrun.execution.job import Job
from smcrun.execution.workers.executors import Executor, PendingCalls
from smcrun.parameters.space import Space, Values
from smcrun.support.arrays import Array, Floats

# From this cost a point is timed and logged by itself.
SLOW_SECONDS = 0.05
# Longer pieces leave workers idle at the end of a batch, and shorter ones are mostly overhead.
_LONGEST_PIECE_SECONDS = 1.0
_SHORTEST_PIECE_SECONDS = 0.1


@dataclass(frozen=True)
class Traits:
    """Of a function whose results depend on its arguments alone, so that it may run anywhere.

    If `is_pointwise`, no result depends on which other points come in the same call.
    """

    is_random: bool = False
    is_pointwise: bool = False


class _Answer(NamedTuple):
    heights: Floats
    seconds: float
    calls: list[Call]


@dataclass(frozen=True)
class _Piece:
    """`function` gives heights, or a `Call` for one point. `states` seed each chunk.

    If `is_itemised`, a chunk is one point, and the answer has a call for each.
    """

    function: Callable[[Values, Generator], Any]
    space: Space
    points: Floats
    chunk: int
    states: Array | None
    is_itemised: bool

    def __call__(self, rng: Generator | None = None) -> _Answer:
        if rng is None or self.states is not None:
            rng = Generator(SFC64(0))
        heights, calls = np.empty(len(self.points)), []
        started = before = time.perf_counter()
        for number, start in enumerate(range(0, len(heights), self.chunk)):
            if self.states is not None:
                state = {"state": {"state": self.states[number]}, "has_uint32": 0, "uinteger": 0}
                rng.bit_generator.state = {"bit_generator": "SFC64", **state}
            span = slice(start, start + self.chunk)
            # Sums round differently in another layout, and sending an array can change its layout.
            result = self.function(self.space.values(np.asfortranarray(self.points[span])), rng)
            heights[span] = result.height if isinstance(result, Call) else result
            if self.is_itemised:
                call = result if isinstance(result, Call) else Call(heights[start])
                now = time.perf_counter()
                calls.append(replace(call, seconds=now - before))
                before = now
        return _Answer(heights, time.perf_counter() - started, calls)

    def elsewhere(self) -> _Answer:
        with np.errstate(all="ignore"):
            return self()


class Batch:
    """`chunk` is the most points in one call of the function."""

    def __init__(
        self,
        job: Job,
        function: Callable[[Values, Generator], Any],
        space: Space,
        chunk: int,
        traits: Traits,
        points: Floats,
        rng: Generator,
    ) -> None:
        self.job, self.session, self.pool = job, job.session, job.session.pool
        self.function, self.space, self.traits = function, space, traits
        self.points, self.rng, self.chunk = points, rng, chunk
        self.unit = 1 if traits.is_pointwise else chunk
        self.first = job.tally.evaluations
        self.states = None
        if traits.is_random:
            self.states = rng.bit_generator.random_raw((-(-len(points) // self.unit), 4))

    def pieces(self) -> Iterator[tuple[slice, Floats]]:
        """The heights, in order."""
        start, count, pool, session = 0, len(self.points), self.pool, self.session
        while start < count:
            self.job.check_time()
            units = -(-(count - start) // self.unit)
            if session.workers != 1 and (
                session.sends_all or pool.is_ready_for_batch(count - start, units, session.workers)
            ):
                yield from self._spread(start, pool.executor(session.workers))
                return
            span = slice(start, min(start + (self.unit if self._is_slow else self.chunk), count))
            if (heights := self._logged(start)) is None:
                answer = self._piece(span)(self.rng)
                heights = self._recorded(span, answer)
                if units > 1:
                    pool.serial_seconds += answer.seconds
            yield slice(start, start + len(heights)), heights
            self.job.announce()
            start += len(heights)

    def _spread(self, start: int, executor: Executor) -> Iterator[tuple[slice, Floats]]:
        count, sent, pending = len(self.points), start, PendingCalls(executor)
        ready: dict[int, Floats] = {}
        sizes: list[int] = []
        while start < count:
            while sent < count and len(pending) < 2 * executor.slots:
                if (heights := self._logged(sent)) is not None:
                    ready[sent], sent = heights, sent + 1
                    continue
                sizes = sizes or self._sizes(count - sent, executor)
                stop = min(sent + sizes.pop(), count)
                stop = next((one for one in range(sent + 1, stop) if self._find(one)), stop)
                pending.send(slice(sent, stop), self._piece(slice(sent, stop)).elsewhere)
                sent = stop
            for span, answer in pending.completed():
                ready[span.start] = self._recorded(span, answer)
            while start in ready:
                heights = ready.pop(start)
                yield slice(start, start + len(heights)), heights
                start += len(heights)
            self.job.announce()
            if start < count:
                self.job.check_time()

    @property
    def _is_slow(self) -> bool:
        """Or not known to be quick."""
        return (
            self.pool.seconds_per_point is None
            or self.pool.is_external
            or self.pool.seconds_per_point >= SLOW_SECONDS
        )

    def _sizes(self, left: int, executor: Executor) -> list[int]:
        """A round of equal pieces, one for each worker, so that they finish together.

        A round takes half of what is left, or all of it once the pieces would be too brief to pay.
        """
        pool, seconds_per_point, slots = self.pool, self.pool.seconds_per_point, executor.slots
        if seconds_per_point is None or pool.is_external or (self._is_slow and not pool.is_remote):
            return [self.unit]
        units, seconds = -(-left // (self.unit * slots)), seconds_per_point * self.unit
        # Pieces are sent one at a time, so more workers need longer ones.
        if units * seconds > 2 * max(_SHORTEST_PIECE_SECONDS, slots * executor.latency):
            units = max(1, min(units // 2, math.floor(_LONGEST_PIECE_SECONDS / seconds)))
        return [self.unit * units] * slots

    def _piece(self, span: slice) -> _Piece:
        is_itemised, states = self.traits.is_pointwise and self._is_slow, self.states
        if states is not None:
            states = states[span.start // self.unit : -(-span.stop // self.unit)]
        chunk = self.unit if is_itemised or states is not None else self.chunk
        return _Piece(self.function, self.space, self.points[span], chunk, states, is_itemised)

    def _key(self, index: int) -> str:
        place = self.job.seed.child(self.first + index).integer().to_bytes(8)
        state = b"" if self.states is None else self.states[index].tobytes()
        content = place + self.points[index].tobytes() + state
        return hashlib.blake2b(content, digest_size=10).hexdigest()

    def _find(self, index: int) -> Call | None:
        calls = self.session.calls
        is_possible = self.traits.is_pointwise and self._is_slow
        return calls.find(self._key(index)) if calls and is_possible else None

    def _logged(self, index: int) -> Floats | None:
        if not (call := self._find(index)):
            return None
        self.pool.note_cost(call.seconds, 1)
        return np.array([call.height])

    def _recorded(self, span: slice, answer: _Answer) -> Floats:
        self.job.check_interrupt()
        self.pool.note_cost(answer.seconds, len(answer.heights))
        for index, call in enumerate(answer.calls, span.start):
            if self.session.calls and (self.pool.is_external or call.seconds >= SLOW_SECONDS):
                parameters = self.space.describe(self.points[index])
                self.session.calls.add(self._key(index), parameters, call)
        return answer.heights
