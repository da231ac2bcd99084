"""Evaluating a batch of points piece by piece: here, on workers, or from the call log.

How a batch is cut into pieces depends on timing, so a piece always holds whole chunks, and each
chunk has random numbers of its own.
"""

import hashlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import SFC64, Generator

from smcrun.engine.calls import Call
from smcrun.engine.job import Job
from smcrun.engine.workers.executors import Executor, Flight
from smcrun.inputs.arrays import Array, Floats
from smcrun.inputs.space import Space, Values

# From this cost a point is sent, watched and logged by itself.
SLOW_SECONDS = 0.05
_LONGEST_PIECE_SECONDS = 0.5
_PIECE_PER_LATENCY = 10


@dataclass(frozen=True)
class Traits:
    """Of a function whose results depend on its arguments alone, so that it may run anywhere.

    If `is_pointwise`, no result depends on which other points come in the same call.
    """

    is_random: bool = False
    is_pointwise: bool = False


@dataclass(frozen=True)
class _Piece:
    """`function` gives heights, or a `Call` for one point. `states` seed each chunk."""

    function: Callable[[Values, Generator], Any]
    space: Space
    points: Floats
    chunk: int
    states: Array | None

    def __call__(self, rng: Generator | None = None) -> tuple[Floats, Call]:
        started = time.perf_counter()
        if rng is None or self.states is not None:
            rng = Generator(SFC64(0))
        heights, call = np.empty(len(self.points)), None
        for number, start in enumerate(range(0, len(heights), self.chunk)):
            if self.states is not None:
                state = {"state": {"state": self.states[number]}, "has_uint32": 0, "uinteger": 0}
                rng.bit_generator.state = {"bit_generator": "SFC64", **state}
            span = slice(start, start + self.chunk)
            # Sums round differently in another layout, and sending an array can change its layout.
            result = self.function(self.space.values(np.asfortranarray(self.points[span])), rng)
            call = result if isinstance(result, Call) else None
            heights[span] = call.height if call else result
        seconds = time.perf_counter() - started
        return heights, replace(call, seconds=seconds) if call else Call(heights[0], seconds)

    def elsewhere(self) -> tuple[Floats, Call]:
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
        self.job, self.session, self.crew = job, job.session, job.session.crew
        self.function, self.space, self.traits = function, space, traits
        self.points, self.rng, self.chunk = points, rng, chunk
        self.unit = 1 if traits.is_pointwise else chunk
        self.first = job.tally.evaluations
        self.states = None
        if traits.is_random:
            self.states = rng.bit_generator.random_raw((-(-len(points) // self.unit), 4))

    def pieces(self) -> Iterator[tuple[slice, Floats]]:
        """The heights, in order."""
        start, count, crew, session = 0, len(self.points), self.crew, self.session
        while start < count:
            self.job.check_time()
            units = -(-(count - start) // self.unit)
            if session.workers != 1 and (
                session.sends_all or crew.is_ready_for_batch(count - start, units, session.workers)
            ):
                yield from self._spread(start, crew.executor(session.workers))
                return
            is_slow = crew.pace is None or crew.is_external or crew.pace >= SLOW_SECONDS
            span = slice(start, min(start + (self.unit if is_slow else self.chunk), count))
            heights = self._logged(span) if is_slow else None
            if heights is None:
                heights, call = self._piece(span)(self.rng)
                self._record(span, call)
                if units > 1:
                    crew.serial_seconds += call.seconds
            yield span, heights
            if crew.is_costly or units > 1:
                self.job.announce()
            start = span.stop

    def _spread(self, start: int, executor: Executor) -> Iterator[tuple[slice, Floats]]:
        count, sent = len(self.points), start
        ready: dict[int, tuple[slice, Floats]] = {}
        with Flight(executor) as flight:
            while start < count:
                while sent < count and len(flight) < 2 * executor.slots:
                    span = slice(sent, min(sent + self._size(count - sent, executor), count))
                    if (heights := self._logged(span)) is not None:
                        ready[sent] = span, heights
                    else:
                        flight.send(span, self._piece(span).elsewhere)
                    sent = span.stop
                for span, (heights, call) in flight.landed():
                    self._record(span, call)
                    ready[span.start] = span, heights
                while start in ready:
                    span, heights = ready.pop(start)
                    yield span, heights
                    start = span.stop
                self.job.announce()
                if start < count:
                    self.job.check_time()

    def _size(self, left: int, executor: Executor) -> int:
        """Pieces shrink towards the end of a batch, so that the workers finish together."""
        pace = self.crew.pace
        if pace is None or self.crew.is_external or pace >= SLOW_SECONDS:
            return self.unit
        share = pace * left / (2 * executor.slots)
        shortest = min(
            _PIECE_PER_LATENCY * executor.latency, pace * len(self.points) / executor.slots
        )
        seconds = min(max(share, shortest), _LONGEST_PIECE_SECONDS)
        return self.unit * max(1, math.floor(seconds / (pace * self.unit)))

    def _piece(self, span: slice) -> _Piece:
        if self.states is None:
            return _Piece(self.function, self.space, self.points[span], self.chunk, None)
        states = self.states[span.start // self.unit : -(-span.stop // self.unit)]
        return _Piece(self.function, self.space, self.points[span], self.unit, states)

    def _key(self, index: int) -> str:
        place = self.job.seed.child(self.first + index).integer().to_bytes(8)
        state = b"" if self.states is None else self.states[index].tobytes()
        content = place + self.points[index].tobytes() + state
        return hashlib.blake2b(content, digest_size=10).hexdigest()

    def _is_one_call(self, span: slice) -> bool:
        return self.traits.is_pointwise and span.stop - span.start == 1

    def _logged(self, span: slice) -> Floats | None:
        calls = self.session.calls
        if not (calls and self._is_one_call(span) and (call := calls.find(self._key(span.start)))):
            return None
        self.crew.note_pace(call.seconds, 1)
        return np.array([call.height])

    def _record(self, span: slice, call: Call) -> None:
        self.job.check_interrupt()
        self.crew.note_pace(call.seconds, span.stop - span.start)
        is_worth_it = self.crew.is_external or call.seconds >= SLOW_SECONDS
        if is_worth_it and self.session.calls and self._is_one_call(span):
            parameters = self.space.describe(self.points[span.start])
            self.session.calls.add(self._key(span.start), parameters, call)
