"""The independent parts of a job: one after another, as threads, or in slices on workers."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from smcrun.execution.job import Job, Paused
from smcrun.execution.journal import Journal, Stopped, Tally, latest
from smcrun.execution.workers.executors import PendingCalls, Threads
from smcrun.support.clock import under_limits

PartTask = Callable[[Job, int], Any]

# A worker hands a part back this often, which bounds what a crash or an interrupt can cost.
SLICE_SECONDS = 2.0
# A slice is long enough for sending it to cost a fortieth, at about this speed of transfer.
_SLICE_PER_OVERHEAD = 40
_BYTES_PER_SECOND = 1e8
_MOST_THREADS = 16


class Parts:
    """Finishes a job's parts under way. One that reaches its limit leaves the others to go on."""

    def __init__(self, job: Job, task: PartTask) -> None:
        self.job, self.task, self.parts = job, task, job.under_way
        self.session, self.pool = job.session, job.session.pool
        self.waiting = deque(
            index for index, part in enumerate(self.parts) if not job.journal[part.name].tally
        )
        self.stops: dict[int, Stopped] = {}
        self.started, self.count = time.monotonic(), len(self.waiting)

    def finish(self) -> None:
        is_begun = False
        while self.waiting and not self._should_spread(is_begun):
            is_begun = True
            if not self._here(self.waiting[0]):
                break
            self.waiting.popleft()
        if self.count > 1:
            self.pool.serial_seconds += time.monotonic() - self.started
        if self.waiting:
            (self._in_threads if self.pool.is_costly else self._in_slices)()
        if self.stops:
            first = min(self.stops)
            self.session.latest = latest(self.parts[first].journal)[1]
            raise self.stops[first]

    @property
    def _may_spread(self) -> bool:
        # A job that can be paused is itself one of several parts, and those are spread first.
        return len(self.waiting) > 1 and self.session.workers != 1 and not self.job.pause

    def _should_spread(self, is_begun: bool = True) -> bool:
        if not self._may_spread or (self.pool.may_be_costly and not is_begun):
            return False
        elapsed, done = time.monotonic() - self.started, self.count - len(self.waiting)
        expected = elapsed * self.count / max(done, 1)
        return self.pool.is_ready_for(expected, self.session.workers)

    def _here(self, index: int) -> bool:
        """False if the part was paused, for workers to go on with."""
        part = self.parts[index]
        if self._may_spread:
            part.pause = self._should_spread
        try:
            self._settle(index, _attempt(self.task, part, index))
        except Paused:
            if self.job.pause:
                raise
            self.parts[index] = self.job.part(part.name, part.allowance)
            return False
        self.job.rest()
        return True

    def _settle(self, index: int, result: Any) -> None:
        if isinstance(result, Stopped):
            self.parts[index].tally.note_cut(str(result))
            self.stops[index] = result
        else:
            self.job.close(self.parts[index], result)

    def _in_threads(self) -> None:
        """The parts of a costly job stay here and send out their points, so no worker idles."""
        slots = self.pool.executor(self.session.workers).slots
        threads = Threads(min(len(self.waiting), max(slots, 2), _MOST_THREADS))
        try:
            pending = PendingCalls(threads)
            for index in self.waiting:
                part = self.parts[index]
                part.session = replace(self.session, observers=[], sends_all=True)
                pending.send(index, partial(_attempt, self.task, part, index))
            while pending:
                for index, result in pending.completed():
                    self._settle(index, result)
                self.job.check_interrupt()
                self.job.announce()
        finally:
            for index in self.waiting:
                if (session := self.parts[index].session) is not self.session:
                    session.is_interrupted = True
            threads.close(wait=True)

    def _in_slices(self) -> None:
        executor = self.pool.executor(self.session.workers)
        seconds = dict.fromkeys(self.waiting, SLICE_SECONDS)
        pending = PendingCalls(executor)
        while self.waiting or pending:
            while self.waiting and len(pending) < 2 * executor.slots:
                index = self.waiting.popleft()
                pending.send(index, self._slice(index, seconds[index]))
            for index, progress in pending.completed():
                part = self.parts[index]
                part.journal.update(progress.journal)
                part.tally = progress.tally
                part.seconds_before += progress.seconds
                if isinstance(progress.result, Paused):
                    seconds[index] = max(SLICE_SECONDS, _SLICE_PER_OVERHEAD * progress.overhead)
                    self._requeue(index, executor.slots)
                else:
                    self._settle(index, progress.result)
            self.job.check_interrupt()
            self.job.announce()

    def _requeue(self, index: int, slots: int) -> None:
        """The last few parts take turns and so end together; before that, few are half done."""
        if len(self.waiting) < 2 * slots:
            self.waiting.append(index)
        else:
            self.waiting.appendleft(index)

    def _slice(self, index: int, seconds: float) -> "_Slice":
        part = self.parts[index]
        afresh = replace(part, tally=Tally(cut_by=self.job.tally.cut_by))
        return _Slice(self.task, afresh, index, part.journal, seconds)


def _attempt(task: PartTask, part: Job, index: int) -> Any:
    try:
        with np.errstate(all="ignore"), under_limits(part):
            return task(part, index)
    except Stopped as stopped:
        return stopped


@dataclass(frozen=True)
class _Progress:
    """`overhead` is the time that it takes to send the part out and find its place again."""

    result: Any
    tally: Tally
    journal: Journal
    seconds: float
    overhead: float


@dataclass(frozen=True)
class _Slice:
    """Takes a part further, in another process, for about so many seconds."""

    task: PartTask
    part: Job
    index: int
    journal: Journal
    seconds: float

    def __call__(self) -> _Progress:
        part, started = self.part, time.monotonic()
        part.journal, part.session.replayed_at = self.journal, started
        part.pause = lambda: time.monotonic() > part.session.replayed_at + self.seconds
        try:
            result = _attempt(self.task, part, self.index)
        except Paused as paused:
            result = paused
        is_kept = isinstance(result, Paused | Stopped) or part.tally.cut_by
        journal = part.journal if is_kept else {}
        overhead = part.session.replayed_at - started + _size(journal) / _BYTES_PER_SECOND
        return _Progress(result, part.tally, journal, time.monotonic() - started, overhead)


def _size(journal: Journal) -> int:
    """Roughly, in bytes."""
    clouds = [one.value.cloud for one in journal.values() if hasattr(one.value, "cloud")]
    own = sum(array.nbytes for one in clouds for array in (one.points, *one.extras.values()))
    return own + sum(_size(one.steps) for one in journal.values())
