"""Carrying out one run, from a validated config to a written folder."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from smcrun.config.spec import Spec
from smcrun.config.yaml_files import to_yaml
from smcrun.engine.job import Job, Session, Stopped
from smcrun.engine.seeds import Seed
from smcrun.errors import InputError, Notice, RunError
from smcrun.problems.base import Objective, Problem
from smcrun.results import folder as folders
from smcrun.results.files import strict
from smcrun.results.result import Result
from smcrun.runners.inference import with_inference
from smcrun.runners.optimum import best_so_far, cloud_findings
from smcrun.runners.outcome import Outcome, Status

# Each module has `act(task, problem, job)`, which returns an outcome.
_ACTIONS = {
    "replicate": "smcrun.api.replicating",
    "refine": "smcrun.api.refining",
    "update": "smcrun.api.updating",
}


@dataclass(frozen=True)
class Task:
    """`action` is what to do beyond the spec's own command; its `arguments` are plain JSON."""

    spec: Spec
    action: str | None = None
    arguments: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Venue:
    """Where a run happens, none of which changes its numbers.

    With `numbered` and no `out`, the run takes the next free folder; with neither, none.
    """

    out: Path | None = None
    numbered: bool = False
    workers: int | None = None
    observer: Callable[[Problem, Job], None] | None = None


def solve(spec: Spec, problem: Problem, job: Job) -> Outcome:
    """The spec's command by its method, or what there is when a limit stops that."""
    job.limit(spec.method.max_evaluations, spec.method.max_seconds)
    run = getattr(spec.runner.load(), spec.command)
    try:
        # Minus infinity is an ordinary log density here, and is checked for where it matters.
        with np.errstate(all="ignore"):
            if spec.command == "optimize":
                return with_inference(problem, job, lambda: run(problem, spec.method, job))
            return run(problem, spec.method, job)
    except Stopped as stopped:
        return cut_short(spec, problem, job, stopped)


def cut_short(spec: Spec, problem: Problem, job: Job, cause: BaseException) -> Outcome:
    outcome = Outcome()
    if isinstance(problem, Objective) and spec.command == "optimize":
        outcome = best_so_far(problem, job.tally)
        outcome.documents["evt"] = {"applies": False, "reason": "The run did not finish."}
        latest = job.session.latest
        if (
            latest
            and "value" in latest.cloud.terms
            and latest.cloud.points.shape[1:] == (problem.space.dimension,)
        ):
            outcome.add(cloud_findings(problem, latest))
    status: Status = "limit" if isinstance(cause, Stopped) else "interrupted"
    why = f"reached method.{cause}" if status == "limit" else "was interrupted"
    message = f"The run {why} before it converged, so what it reports may be far from the answer."
    outcome.status, outcome.notices = status, [Notice(status, message), *outcome.notices]
    return outcome


def execute(task: Task, venue: Venue, problem: Problem | None = None) -> Result:
    """A failure is raised after the folder says so; bad input leaves no folder."""
    spec, started = task.spec, time.perf_counter()
    problem = problem or spec.build()
    job = Job(Seed(spec.seed), Session(workers=venue.workers))
    if observer := venue.observer:
        job.session.observers.append(lambda part: observer(problem, part))
    folder = _open_folder(task, venue, problem)

    def conclude(outcome: Outcome) -> Result:
        summary = _summary(task, problem, job, outcome, folder, time.perf_counter() - started)
        if folder:
            folders.write_outcome(folder, outcome, summary)
        return Result(summary, outcome.arrays.get("particles"))

    try:
        with spec.source.located():
            outcome = _act(task, problem, job)
    except (Stopped, KeyboardInterrupt) as cause:
        outcome = cut_short(spec, problem, job, cause)
    except InputError:
        if folder:
            _discard(folder)
        raise
    except RunError as error:
        conclude(Outcome(summary={"error": str(error)}, status="failed"))
        raise
    return conclude(outcome)


def _act(task: Task, problem: Problem, job: Job) -> Outcome:
    if task.action is None:
        return solve(task.spec, problem, job)
    with np.errstate(all="ignore"):
        return import_module(_ACTIONS[task.action]).act(task, problem, job)


def _open_folder(task: Task, venue: Venue, problem: Problem) -> Path | None:
    if not (venue.out or venue.numbered):
        return None
    folder = folders.claim(venue.out) if venue.out else folders.next_free()
    asked = {"command": task.spec.command, "action": task.action, "arguments": task.arguments}
    folders.write_start(folder, to_yaml(task.spec.resolved()), problem, asked)
    return folder


def _discard(folder: Path) -> None:
    for name in ("run.json", "config.yaml", "data.npz"):
        (folder / name).unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        folder.rmdir()


def _summary(
    task: Task, problem: Problem, job: Job, outcome: Outcome, folder: Path | None, seconds: float
) -> dict[str, Any]:
    spec, table = task.spec, problem.table
    data = table and {"file": table.source, "rows": len(table), "columns": table.columns}
    summary = {
        "format": folders.FORMAT,
        "run": folder and str(folder),
        "status": outcome.status,
        "command": task.action or spec.command,
        "problem": spec.kind,
        "method": spec.runner.kind,
        "parent": spec.sections.parent if task.action else None,
        "seed": spec.seed,
        "evaluations": job.tally.evaluations,
        "seconds": round(seconds, 3),
        "data": data,
        **outcome.summary,
        "warnings": [asdict(one) for one in dict.fromkeys(problem.notices + outcome.notices)],
    }
    return strict({name: part for name, part in summary.items() if part is not None})
