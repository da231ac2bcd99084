"""The record of a job's steps. Saved, it is the checkpoint."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from smcrun.smc.cloud import Stage
from smcrun.support.arrays import Array


class Stopped(Exception):
    """A limit was reached; the argument is the name of its setting."""


@dataclass
class Tally:
    """What a job has evaluated. Heights are values on the scale that is maximised.

    `cut_by` names the limits that have stopped any of the work so far.
    """

    evaluations: int = 0
    undefined: int = 0
    unbounded: int = 0
    best_height: float = -math.inf
    best_point: Array | None = None
    cut_by: tuple[str, ...] = ()

    def add(self, other: "Tally") -> None:
        self.evaluations += other.evaluations
        self.undefined += other.undefined
        self.unbounded += other.unbounded
        if other.best_height > self.best_height:
            self.best_height, self.best_point = other.best_height, other.best_point
        self.note_cut(*other.cut_by)

    def note_cut(self, *limits: str) -> None:
        self.cut_by = tuple(sorted({*self.cut_by, *limits}))


@dataclass(frozen=True)
class Entry:
    """A loop's latest stage or a part's result; with no `tally`, a part that is under way."""

    tally: Tally | None = None
    value: Any = None
    steps: "Journal" = field(default_factory=dict)


Journal = dict[str, Entry]


def reopened(journal: Journal, limits: Collection[str]) -> Journal:
    """Without the work that these limits cut short, or that was built on such work."""
    kept = {}
    for name, entry in journal.items():
        if entry.tally and not set(limits) & set(entry.tally.cut_by):
            kept[name] = entry
        elif steps := reopened(entry.steps, limits):
            kept[name] = Entry(steps=steps)
    return kept


def latest(journal: Journal) -> tuple[list[str], Stage | None]:
    """The names that lead to the last step with anything to show, and its stage if it has one."""
    for name, entry in reversed(list(journal.items())):
        if isinstance(entry.value, Stage):
            return [name], entry.value
        names, stage = latest(entry.steps) if entry.steps else ([], None)
        if names or entry.tally:
            return [name, *names], stage
    return [], None
