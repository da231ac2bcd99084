"""A run as named steps, so that plain sequential code can be stopped, replayed and spread out.

A runner names each piece of its work. The journal keeps the latest stage of each loop and the
result of each finished part, and running the same code over a saved journal skips what it holds.
Results must therefore be plain: numbers, text, arrays, lists, dicts, clouds and stages.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from numpy.random import Generator

from smcrun.engine.cloud import Stage
from smcrun.engine.executors import side_by_side
from smcrun.engine.loop import Method, advance
from smcrun.engine.seeds import Seed
from smcrun.inputs.arrays import Array

T = TypeVar("T")


class Stopped(Exception):
    """A limit was reached; the argument is the name of its setting."""


@dataclass
class Tally:
    """What a job has evaluated. Heights are values on the scale that is maximised."""

    evaluations: int = 0
    undefined: int = 0
    unbounded: int = 0
    best_height: float = -math.inf
    best_point: Array | None = None

    def add(self, other: "Tally") -> None:
        self.evaluations += other.evaluations
        self.undefined += other.undefined
        self.unbounded += other.unbounded
        if other.best_height > self.best_height:
            self.best_height, self.best_point = other.best_height, other.best_point


@dataclass
class Session:
    """What a job shares with its parts. Observers hear of every stage and every finished part."""

    journal: dict[str, Any] = field(default_factory=dict)
    observers: list[Callable[["Job"], None]] = field(default_factory=list)
    workers: int | None = 1
    latest: Stage | None = None


@dataclass
class Job:
    """`allowance` is the most that this job may evaluate, and `deadline` a time since the epoch."""

    seed: Seed
    session: Session = field(default_factory=Session)
    allowance: float = math.inf
    deadline: float = math.inf
    path: str = ""
    tally: Tally = field(default_factory=Tally)
    parent: "Job | None" = None

    def limit(self, evaluations: int | None, seconds: float | None) -> None:
        self.allowance = min(self.allowance, evaluations or math.inf)
        self.deadline = min(self.deadline, time.time() + (seconds or math.inf))

    @property
    def remaining(self) -> float:
        return self.allowance - self.tally.evaluations

    def check_time(self) -> None:
        if time.time() > self.deadline:
            raise Stopped("max_seconds")

    def run(self, name: str, method: Method, start: Stage | Callable[[Generator], Stage]) -> Stage:
        """Carry a cloud to the end of the method's bridge."""
        path, seed = f"{self.path}/{name}", self.seed.child(name)
        if path in self.session.journal:
            stage, tally = self.session.journal[path]
            self.tally = replace(tally)
            self.session.latest = stage
        else:
            stage = start if isinstance(start, Stage) else start(seed.child("start").rng())
            self._keep(path, stage)
        history = stage.history
        for reached in advance(stage, method, seed):
            history = (*history, self._line(reached))
            stage = replace(reached, history=history)
            self._keep(path, stage)
            self.check_time()
        return stage

    def once(self, name: str, task: Callable[["Job"], T], allowance: float = math.inf) -> T:
        """Do a part of the work, with its own seed, and its own tally that then joins this one."""
        part = self._part(name, min(allowance, self.remaining))
        if part.path in self.session.journal:
            result, part.tally = self.session.journal[part.path]
            self.tally.add(part.tally)
            return result
        try:
            result = task(part)
        finally:
            self.tally.add(part.tally)
        self._close(part.path, result, part.tally)
        return result

    def each(self, name: str, task: Callable[["Job", int], T], count: int) -> list[T]:
        """Do independent parts, side by side where that pays. Each may spend an equal share."""
        share = self.remaining // count if math.isfinite(self.remaining) else math.inf
        names = [f"{name} {index + 1}" for index in range(count)]

        def here(index: int) -> T:
            return self.once(names[index], lambda part: task(part, index), share)

        def detached(index: int) -> Callable[[], Any] | None:
            part = replace(self._part(names[index], share), session=Session(), parent=None)
            return None if part.path in self.session.journal else _Errand(task, part, index)

        def returned(index: int, answer: Any) -> T:
            result, tally, stopped = answer
            self.tally.add(tally)
            if stopped:
                raise stopped
            self._close(f"{self.path}/{names[index]}", result, tally)
            return result

        return side_by_side(count, here, detached, returned, self.session.workers)

    def _part(self, name: str, allowance: float) -> "Job":
        seed, path = self.seed.child(name), f"{self.path}/{name}"
        return Job(seed, self.session, allowance, self.deadline, path, parent=self)

    def _line(self, stage: Stage) -> dict[str, float]:
        return {
            "stage": stage.index,
            "power": stage.powers.get("value", math.nan),
            "particles": len(stage.cloud),
            **stage.report,
            "evaluations": self.tally.evaluations,
            "best": self.tally.best_height,
        }

    def _keep(self, path: str, stage: Stage) -> None:
        self.session.journal[path] = (stage, replace(self.tally))
        self.session.latest = stage
        self._announce()

    def _close(self, path: str, result: Any, tally: Tally) -> None:
        journal = self.session.journal
        # A part's own entries are the newest, and its result now stands for them.
        while journal and next(reversed(journal)).startswith(f"{path}/"):
            journal.popitem()
        journal[path] = (result, tally)
        self._announce()

    def _announce(self) -> None:
        for observer in self.session.observers:
            observer(self)


@dataclass
class _Errand:
    """A part that can be sent to another process."""

    task: Callable[[Job, int], Any]
    part: Job
    index: int

    def __call__(self) -> tuple[Any, Tally, Stopped | None]:
        try:
            return self.task(self.part, self.index), self.part.tally, None
        except Stopped as stopped:
            return None, self.part.tally, stopped
