"""One start or resumption of a run: its workers, checkpoints, signals and folder."""

import shlex
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from smcrun.api.signals import interrupting
from smcrun.api.stopwatch import Stopwatch
from smcrun.api.tasks import RunContext, Task, act, limits_of, user_files
from smcrun.api.unfinished import cut_short
from smcrun.config.unused import unused_keys
from smcrun.execution.call_log import CallLog
from smcrun.execution.job import Job, Session, Stopped
from smcrun.execution.workers.pool import WorkerPool
from smcrun.execution.workers.processes import cores
from smcrun.methods.common.contour import contour
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.review import add_review
from smcrun.model.program import using_threads
from smcrun.problems.common.base import Problem
from smcrun.results import folder as folders
from smcrun.results.call_file import NAME as CALLS
from smcrun.results.call_file import CallFile
from smcrun.results.checkpoint import Checkpoint, Checkpointer
from smcrun.results.ended import Ended
from smcrun.results.files import strict
from smcrun.smc.seeds import Seed
from smcrun.support.clock import under_limits
from smcrun.support.errors import Breakdown, InputError, Notice, RunError, SmcrunError

# Less work than this is as quickly done again as resumed.
_WORTH_KEEPING_SECONDS = 2.0
_FAILURES = {"timeout": "ran out of time", "crash": "crashed", "no_value": "gave no number"}


class Invocation:
    """Entering reaches the cluster, if there is one; leaving ends all that the run started."""

    def __init__(
        self, task: Task, context: RunContext, problem: Problem, is_first: bool = True
    ) -> None:
        self.is_first, task = is_first, replace(task, spec=task.spec.suited_to(problem))
        self.task, self.spec, self.context, self.problem = task, task.spec, context, problem
        self.pool = WorkerPool(problem, user_files(task.spec, problem), bool(problem.external))
        self.session = Session(workers=context.workers, pool=self.pool)
        self.job = Job(Seed(task.spec.seed), self.session)
        self.folder: Path | None = None
        self._checkpointer: Checkpointer | None = None
        self._stopwatch = Stopwatch()
        self._unused: list[Notice] = []
        self._started = time.perf_counter()

    def __enter__(self) -> Self:
        if self.context.cluster is not None:
            self.pool.connect(self.context.cluster, self.context.tell)
        return self

    def __exit__(self, *error: object) -> None:
        try:
            self.pool.close()
        finally:
            self.problem.close()

    @property
    def seconds(self) -> float:
        return self.job.seconds_before + time.perf_counter() - self._started

    def carry_out(self, folder: Path | None, state: Checkpoint) -> Ended:
        """Go on from `state`. A failure is raised after the folder says so."""
        self._prepare(folder, state)
        with ExitStack() as stack:
            try:
                if self.context.catches_signals:
                    stack.enter_context(interrupting(self.session))
                outcome = self._outcome()
            except (Stopped, KeyboardInterrupt) as cause:
                self.session.is_interrupted = True
                outcome = cut_short(self.spec, self.problem, self.job, cause)
            except SmcrunError as error:
                self.session.is_interrupted = True
                self._fail(error)
                if isinstance(error, Breakdown):
                    raise RunError(str(error)) from None
                raise
            outcome.notices += state.notices
            with self._pointing_to_resume():
                return self._conclude(outcome)

    def _prepare(self, folder: Path | None, state: Checkpoint) -> None:
        session, problem = self.session, self.problem
        self.folder, self.job.seconds_before = folder, state.seconds
        session.journal.update(state.journal)
        if observer := self.context.observer:
            session.observers.append(lambda part: observer(problem, part))
        if folder:
            saved = Checkpoint(session.journal, limits_of(self.spec), state.seconds)
            self._checkpointer = Checkpointer(folder, saved)
            session.observers += [self._stopwatch, self._checkpointer]
            self.context.opened(folder)
        if problem.objective:
            session.calls = CallFile(folder, problem.value_of).log() if folder else CallLog()

    def _outcome(self) -> Outcome:
        try:
            with self.spec.source.located(), under_limits(self.job):
                self._unused = unused_keys(self.spec, self.problem, self.task.action)
                with using_threads(self._threads):
                    outcome = act(self.task, self.problem, self.job)
                    if self.problem.objective and self.problem.objective.has_equations:
                        add_review(self.problem.objective, outcome, self.job)
        except Exception:
            # Compiled code can turn an interrupt into an error of another kind.
            self.job.check_interrupt()
            raise
        if self.folder and outcome.status == "converged" and not self.spec.method_entry.spares_data:
            with np.errstate(all="ignore"):
                self._add_contour(outcome)
        if "path" in outcome.tables and (timings := self._stopwatch.timings()):
            outcome.documents["timings"] = timings
        # From here a signal could only get in the way of saving the answer.
        self.session.is_interrupted = True
        return outcome

    @property
    def _threads(self) -> int:
        """For native code. Counting the cores takes a moment, which only a model is worth."""
        is_compiled = self.problem.objective and self.problem.objective.exact
        return self.context.workers or (cores() if is_compiled else 1)

    def _add_contour(self, outcome: Outcome) -> None:
        problem, job = self.problem.objective, self.job
        if problem and (cloud := outcome.arrays.get("particles")):
            seconds_per_point = min(
                self.pool.seconds_per_point or 1.0, self.seconds / max(job.tally.evaluations, 1)
            )
            is_posterior = self.spec.command == "sample"
            if grid := contour(problem, cloud, is_posterior, job.remaining, seconds_per_point):
                outcome.arrays["contour"] = grid

    def _fail(self, error: SmcrunError) -> None:
        """Bad input that shows at once leaves no folder."""
        if not self.folder:
            return
        if isinstance(error, InputError) and not self._is_worth_keeping:
            folders.discard(self.folder)
            return
        # A full disk may be the very cause, and must not hide it.
        with suppress(RunError):
            self._conclude(Outcome(summary={"error": str(error)}, status="failed"))
        self._point_to_resume(error)

    @property
    def _is_worth_keeping(self) -> bool:
        has_calls = self.problem.external and self.folder and (self.folder / CALLS).exists()
        has_work = self.job.tally.evaluations and self.seconds > _WORTH_KEEPING_SECONDS
        return bool(has_calls or has_work) or not self.is_first

    @contextmanager
    def _pointing_to_resume(self) -> Iterator[None]:
        try:
            yield
        except RunError as error:
            self._point_to_resume(error)
            raise

    def _point_to_resume(self, error: Exception) -> None:
        if self.folder and self._is_worth_keeping:
            command = shlex.join(folders.resume_command(self.folder))
            advice = f"To go on from the last checkpoint, with the same model and data: {command}"
            error.args = (f"{error}\n{advice}",)

    def _conclude(self, outcome: Outcome) -> Ended:
        summary = self._summary(outcome)
        if self.folder and self._checkpointer:
            if outcome.status != "converged":
                self._checkpointer.save()
            folders.write_outcome(self.folder, outcome, summary)
            if outcome.status == "converged":
                self._checkpointer.remove()
        return Ended(summary, outcome)

    def _summary(self, outcome: Outcome) -> dict[str, Any]:
        task, spec, table = self.task, self.spec, self.problem.table
        data = table and {"file": table.source, "rows": len(table), "columns": table.columns}
        limits = {name: value for name, value in limits_of(spec).items() if value}
        reached = {name: limits[name] for name in self.job.tally.cut_by if name in limits} or limits
        calls, failures = self._calls()
        notices = dict.fromkeys(self.problem.notices + outcome.notices + failures + self._unused)
        summary = {
            "format": folders.FORMAT,
            "run": self.folder and str(self.folder),
            "status": outcome.status,
            "stopped_by": reached if outcome.status == "limit" and reached else None,
            "command": task.action or spec.command,
            "problem": spec.kind,
            "method": spec.method_entry.kind,
            "parent": spec.sections.parent if task.action else None,
            "seed": spec.seed,
            "evaluations": self.job.tally.evaluations,
            "seconds": round(self.seconds, 3),
            "data": data,
            "calls": calls,
            **outcome.summary,
            "warnings": [asdict(one) for one in notices],
        }
        return strict({name: part for name, part in summary.items() if part is not None})

    def _calls(self) -> tuple[dict[str, int] | None, list[Notice]]:
        """Of an external program, by how they ended."""
        if not (self.problem.external and self.session.calls):
            return None, []
        outcomes = self.session.calls.outcomes
        calls = {"succeeded": outcomes[""]} | {kind: outcomes[kind] for kind in _FAILURES}
        counts = [f"{calls[kind]:,} {what}" for kind, what in _FAILURES.items() if calls[kind]]
        if not counts:
            return calls, []
        message = f"Of {outcomes.total():,} calls of the program, {', '.join(counts)}."
        kept = f" Their error output is in the run's {CALLS}." if self.folder else ""
        return calls, [Notice("failed_calls", message + kept)]
