"""Starting a run, from a validated config to a written folder."""

from dataclasses import asdict, replace
from typing import Any

from smcrun.api.invocation import Invocation
from smcrun.api.tasks import RunContext, Task, limits_of
from smcrun.problems.common.base import Problem
from smcrun.results import folder as folders
from smcrun.results.checkpoint import Checkpoint
from smcrun.results.ended import Ended, Unsaved
from smcrun.support.errors import RunError


def execute(task: Task, context: RunContext, problem: Problem | None = None) -> Ended:
    """A `problem` is passed where its rows come from a stored run, and not from the data file."""
    with Invocation(task, context, problem or task.spec.build()) as invocation:
        manifest = _manifest(invocation, is_from_file=problem is None)
        if not (context.out or context.numbered):
            return _in_memory(invocation, manifest)
        folder = folders.claim(context.out) if context.out else folders.next_free()
        with folders.locked(folder):
            # Another run may have come and gone between the claim and the lock.
            folders.claim(folder)
            try:
                folders.write_start(
                    folder, task.spec.resolved(), invocation.problem.table, manifest
                )
            except (RunError, KeyboardInterrupt):
                folders.discard(folder)
                raise
            return invocation.carry_out(folder, Checkpoint())


def _in_memory(invocation: Invocation, manifest: dict[str, Any]) -> Ended:
    ended, spec = invocation.carry_out(None, Checkpoint()), invocation.spec
    assert ended.outcome
    checkpoint = None
    if ended.outcome.status != "converged":
        checkpoint = Checkpoint(invocation.session.journal, limits_of(spec), invocation.seconds)
    table = invocation.problem.table
    return replace(
        ended, unsaved=Unsaved(spec.resolved(), table, manifest, ended.outcome, checkpoint)
    )


def _manifest(invocation: Invocation, is_from_file: bool) -> dict[str, Any]:
    task, table, data = invocation.task, invocation.problem.table, invocation.spec.sections.data
    is_from_file = is_from_file and data is not None and data.frame is None
    return {
        "command": task.spec.command,
        "action": task.action,
        "arguments": task.arguments,
        "files": {str(path): folders.file_hash(path) for path in invocation.pool.files},
        "data_files": {str(data.path): table.sha256} if data and table and is_from_file else {},
        "data_notes": [asdict(one) for one in table.notes] if table else [],
    }
