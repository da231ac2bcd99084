"""A run as named steps, so that plain sequential code can be stopped, replayed and spread out.

A method names each piece of its work. The journal keeps the latest stage of each loop and the
result of each finished part, and running the same code over a saved journal skips what it holds.
Results must therefore be plain (numbers, text, arrays, lists, dicts, clouds and stages), nothing
may change them afterwards, and a part may affect the rest only through its result.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from numpy.random import Generator

from smcrun.execution.call_log import CallLog
from smcrun.execution.journal import Entry, Journal, Stopped, Tally
from smcrun.execution.workers.pool import WorkerPool
from smcrun.smc.cloud import Stage
from smcrun.smc.loop import Algorithm, advance
from smcrun.smc.seeds import Seed
from smcrun.support.arrays import Floats
from smcrun.support.clock import under_limits

T = TypeVar("T")

# How far past `max_seconds` a run may go to report what it has: a share of it, or at least this.
OVERTIME_SHARE, LEAST_OVERTIME_SECONDS = 0.1, 1.0


class Paused(BaseException):
    """Ends a part at a step's end, so that another process can go on from its journal."""


@dataclass
class Session:
    """What a job shares with its parts. Observers hear of every stage and every finished part.

    While `workers` is 1, all work stays in this process. With `sends_all`, the job is one of
    several threads, none of which may call the objective itself.
    """

    journal: Journal = field(default_factory=dict)
    observers: list[Callable[["Job"], None]] = field(default_factory=list)
    workers: int | None = 1
    pool: WorkerPool = field(default_factory=WorkerPool)
    calls: CallLog | None = None
    latest: Stage | None = None
    sends_all: bool = False
    is_interrupted: bool = False
    replayed_at: float = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return Session, ()


@dataclass
class Job:
    """`allowance` is the most that this job may evaluate, and `deadline` a time since the epoch.

    `seconds_before` went on the job before it was taken up again. `pause` says when to raise
    `Paused`, and `under_way` holds the parts whose tallies have not yet joined this one.
    `overtime` is what `allow_overtime` has yet to grant, and `max_evaluations` the whole run's.
    `lift` turns a point of a part that works in other coordinates into one of its parent's.
    """

    seed: Seed
    session: Session = field(default_factory=Session)
    allowance: float = math.inf
    deadline: float = math.inf
    name: str = ""
    tally: Tally = field(default_factory=Tally)
    parent: "Job | None" = None
    seconds_before: float = 0.0
    pause: Callable[[], bool] | None = None
    overtime: float = 0.0
    max_evaluations: float = math.inf
    under_way: list["Job"] = field(default_factory=list, init=False)
    lift: Callable[[Floats], Floats] | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.journal = self.session.journal
        self._journaled = 0

    def __getstate__(self) -> dict[str, Any]:
        """A function that is sent to a worker may mention a job, but has no use for its work."""
        return vars(self) | {
            "journal": {},
            "parent": None,
            "pause": None,
            "under_way": [],
            "lift": None,
        }

    def limit(self, evaluations: int | None, seconds: float | None) -> None:
        self.allowance = min(self.allowance, evaluations or math.inf)
        self.max_evaluations = evaluations or math.inf
        left = (seconds or math.inf) - self.seconds_before
        self.deadline = min(self.deadline, time.time() + left)
        self.overtime = max(OVERTIME_SHARE * (seconds or 0), LEAST_OVERTIME_SECONDS)

    def allow_overtime(self) -> None:
        """Put the deadline off a little, once, for the summary of a search that has ended."""
        if self.overtime:
            self.deadline, self.overtime = max(self.deadline, time.time()) + self.overtime, 0.0

    @property
    def remaining(self) -> float:
        return self.allowance - self.tally.evaluations

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.time()

    @contextmanager
    def keeping_back(self, evaluations: int) -> Iterator[None]:
        """For what must follow a search, however much that would spend."""
        self.allowance -= evaluations
        try:
            yield
        finally:
            self.allowance += evaluations

    @property
    def root(self) -> "Job":
        return self.parent.root if self.parent else self

    def so_far(self) -> Tally:
        """The tally with that of every part under way."""
        total = replace(self.tally)
        for part in self.under_way:
            total.add(part._for_parent())
        return total

    def _for_parent(self) -> Tally:
        total = self.so_far()
        if self.lift and total.best_point is not None:
            total.best_point = self.lift(total.best_point)
        return total

    def stopped(self, limit: str) -> Stopped:
        """The exception for a limit. Whatever the job does after this, a higher limit redoes."""
        self.tally.note_cut(limit)
        return Stopped(limit)

    def charge(self, evaluations: int) -> None:
        """Count evaluations that are about to be made, or stop if they cannot be afforded."""
        if evaluations > self.remaining:
            raise self.stopped("max_evaluations")
        self.tally.evaluations += evaluations

    def check_time(self) -> None:
        self.check_interrupt()
        if time.time() > self.deadline:
            raise self.stopped("max_seconds")

    def check_overtime(self) -> None:
        """For work without which there would be no answer, and which may therefore run over."""
        self.check_interrupt()
        if time.time() > self.deadline + self.overtime:
            raise self.stopped("max_seconds")

    def check_interrupt(self) -> None:
        """For threads, which get no signal, and for a user's code that swallows the exception."""
        if self.session.is_interrupted:
            raise KeyboardInterrupt

    def run(
        self, name: str, algorithm: Algorithm, start: Stage | Callable[[Generator], Stage]
    ) -> Stage:
        """Carry a cloud to the end of the method's bridge."""
        seed = self.seed.child(name)
        self._begin_step()
        try:
            if (entry := self.journal.get(name)) and entry.tally:
                stage, self.tally = entry.value, replace(entry.tally)
                self.session.latest, self.session.replayed_at = stage, time.monotonic()
            else:
                stage = start if isinstance(start, Stage) else start(seed.child("start").rng())
                self._keep(name, stage)
            history = stage.history
            for reached in advance(stage, algorithm, seed):
                history = (*history, self._line(reached))
                stage = replace(reached, history=history)
                self._keep(name, stage)
                self.check_time()
        except Stopped as stopped:
            self.tally.note_cut(str(stopped))
            raise
        self._journaled = self.tally.evaluations
        return stage

    def once(self, name: str, task: Callable[["Job"], T], allowance: float = math.inf) -> T:
        """Do a part of the work, with its own seed, and its own tally that then joins this one."""
        self._begin_step()
        part = self.part(name, min(allowance, self.remaining))
        self.under_way = [part]
        try:
            if not self.journal[name].tally:
                with under_limits(part):
                    self.close(part, task(part))
                self.rest()
        except Stopped as stopped:
            part.tally.note_cut(str(stopped))
            raise
        finally:
            self._end_parts()
        return self.journal[name].value

    @contextmanager
    def in_subspace(self, name: str, lift: Callable[[Floats], Floats]) -> Iterator["Job"]:
        """A part with coordinates of its own. Its steps are journaled, but it has no result."""
        self._begin_step()
        part = self.part(name, self.remaining)
        part.lift, self.under_way = lift, [part]
        try:
            with under_limits(part):
                yield part
        finally:
            self._end_parts()

    def each(self, name: str, task: Callable[["Job", int], T], count: int) -> list[T]:
        """Do independent parts, side by side where that pays. Each may spend an equal share."""
        share = self.remaining // count if math.isfinite(self.remaining) else math.inf
        return self.together(dict.fromkeys(_numbered(name, count), share), task)

    def together(self, allowances: Mapping[str, float], task: Callable[["Job", int], T]) -> list[T]:
        """As `each`, for parts with names and allowances of their own."""
        from smcrun.execution.parts import Parts

        self._begin_step()
        self.under_way = [self.part(name, share) for name, share in allowances.items()]
        try:
            Parts(self, task).finish()
        finally:
            self._end_parts()
        return [self.journal[name].value for name in allowances]

    def finished(self, name: str, count: int) -> dict[int, Any]:
        """By index, the results of those parts of an `each` that came to their end."""
        return self.results(_numbered(name, count))

    def results(self, names: Iterable[str]) -> dict[int, Any]:
        """As `finished`, for the parts of a `together`."""
        entries = map(self.journal.get, names)
        return {index: one.value for index, one in enumerate(entries) if one and one.tally}

    def part(self, name: str, allowance: float) -> "Job":
        """With what the journal holds of it."""
        entry = self.journal.setdefault(name, Entry())
        if entry.tally:
            self.session.replayed_at = time.monotonic()
        tally = replace(entry.tally) if entry.tally else Tally(cut_by=self.tally.cut_by)
        part = Job(self.seed.child(name), self.session, allowance, self.deadline, name, tally, self)
        part.journal, part.pause = entry.steps, self.pause
        part.overtime, part.max_evaluations = self.overtime, self.max_evaluations
        return part

    def close(self, part: "Job", result: Any) -> None:
        """The result stands for the part's steps, unless a higher limit could take them further."""
        self.check_interrupt()
        steps = part.journal if part.tally.cut_by != self.tally.cut_by else {}
        self.journal[part.name] = Entry(replace(part.tally), result, steps)

    def announce(self) -> None:
        for observer in self.session.observers:
            observer(self)

    def rest(self) -> None:
        """At the end of a step, where the journal holds all that has been done."""
        self.announce()
        if self.pause and self.pause():
            raise Paused

    def _begin_step(self) -> None:
        # Going on from a pause would pay again for evaluations that were made outside any step.
        if self.tally.evaluations != self._journaled:
            self.pause = None

    def _end_parts(self) -> None:
        parts, self.under_way = self.under_way, []
        for part in parts:
            self.tally.add(part._for_parent())
        self._journaled = self.tally.evaluations

    def _line(self, stage: Stage) -> dict[str, float]:
        return {
            "stage": stage.index,
            "power": stage.powers.get("value", math.nan),
            "particles": len(stage.cloud),
            **stage.report,
            "evaluations": self.tally.evaluations,
            "best": self.tally.best_height,
        }

    def _keep(self, name: str, stage: Stage) -> None:
        self.check_interrupt()
        self.journal[name] = Entry(replace(self.tally), stage)
        self.session.latest = stage
        self.rest()


def _numbered(name: str, count: int) -> list[str]:
    return [f"{name} {number}" for number in range(1, count + 1)]
