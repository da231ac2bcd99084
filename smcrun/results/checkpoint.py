"""The journal on disk: written whole, now and then, with the one before it kept in reserve."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from smcrun._version import __version__
from smcrun.execution.job import Job
from smcrun.execution.journal import Journal
from smcrun.results.files import write_arrays
from smcrun.results.packing import pack
from smcrun.results.stored import StoredRun
from smcrun.support.errors import Breakdown, InputError, Notice, RunError

_LATEST, _PREVIOUS = "checkpoint", "checkpoint.previous"

# This rises when the release before would misread a journal, or this one would misread its.
REVISION = 2
LEAST_SECONDS = 1.0
# The wait after a write, as a multiple of what the write took.
WAIT_PER_COST = 40
_SHARE_AT_RISK = 0.02
_MOST_SECONDS = 30.0


@dataclass
class Checkpoint:
    """`limits` are the settings under which the journal was made, and `seconds` went on it."""

    journal: Journal = field(default_factory=dict)
    limits: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    notices: list[Notice] = field(default_factory=list)
    revision: int = REVISION


class Checkpointer:
    """An observer of a job, which goes on from `state` and saves it when that is due."""

    def __init__(self, folder: Path, state: Checkpoint) -> None:
        self.folder, self.state = folder, state
        self._started = time.monotonic()
        self._due = self._started + LEAST_SECONDS

    def __call__(self, job: Job) -> None:
        if time.monotonic() >= self._due:
            try:
                self.save()
            except RunError as error:
                raise Breakdown(str(error)) from None

    def save(self) -> None:
        before = time.monotonic()
        seconds = self.state.seconds + before - self._started
        content = {"journal": self.state.journal, "limits": self.state.limits, "seconds": seconds}
        arrays = pack(content) | {"version": __version__, "revision": REVISION}
        write_arrays(self.folder / f"{_LATEST}.npz", arrays, self.folder / f"{_PREVIOUS}.npz")
        now = time.monotonic()
        usual = max(LEAST_SECONDS, min(_SHARE_AT_RISK * seconds, _MOST_SECONDS))
        self._due = now + max(usual, WAIT_PER_COST * (now - before))

    def remove(self) -> None:
        for name in (_PREVIOUS, _LATEST):
            (self.folder / f"{name}.npz").unlink(missing_ok=True)


def read_checkpoint(run: StoredRun) -> Checkpoint:
    """The newest that is whole. A run that was killed before its first has an empty one."""
    notices, damage = [], None
    for name in (_LATEST, _PREVIOUS):
        if not run.has(f"{name}.npz"):
            continue
        try:
            marks = run.arrays(name)
            version, revision = str(marks.get("version")), int(marks.get("revision", 1))
            content = run.unpacked(name) if revision <= REVISION else None
        except InputError as error:
            damage = damage or error
            message = f"{error} The run went on from the checkpoint before it."
            notices.append(Notice("damaged_checkpoint", message))
            continue
        if content is None:
            raise InputError(
                f"{run.folder} was left unfinished by smcrun {version}, and this is the older "
                f"{__version__}. Resume it with that version, or start a new run."
            )
        if (version, revision) != (__version__, REVISION):
            message = (
                f"smcrun {version} began this run and {__version__} went on with it, so its "
                "numbers may differ from those of an unbroken run."
            )
            notices.append(Notice("other_version", message))
        return Checkpoint(**content, notices=notices, revision=revision)
    if damage:
        raise InputError(
            f"{damage} There is no good checkpoint before it. To start the run from its beginning, "
            f"delete {run.folder / 'checkpoint*.npz'} and resume again."
        )
    return Checkpoint()


def drop_damaged(folder: Path, state: Checkpoint) -> None:
    """Or the next write would put it in the place of the good one."""
    if any(notice.code == "damaged_checkpoint" for notice in state.notices):
        (folder / f"{_LATEST}.npz").unlink()
