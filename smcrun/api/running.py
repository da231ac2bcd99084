"""Starting a run, from a validated config to a written folder."""

from dataclasses import asdict
from typing import Any

from smcrun.api.invocation import Sitting
from smcrun.api.tasks import Task, Venue
from smcrun.problems.common.base import Problem
from smcrun.results import folder as folders
from smcrun.results.checkpoint import Checkpoint
from smcrun.results.result import Result
from smcrun.support.errors import RunError


def execute(task: Task, venue: Venue, problem: Problem | None = None) -> Result:
    """A `problem` is passed where its rows come from a stored run, and not from the data file."""
    with Sitting(task, venue, problem or task.spec.build()) as sitting:
        if not (venue.out or venue.numbered):
            return sitting.carry_out(None, Checkpoint())
        folder = folders.claim(venue.out) if venue.out else folders.next_free()
        with folders.locked(folder):
            # Another run may have come and gone between the claim and the lock.
            folders.claim(folder)
            manifest = _manifest(sitting, is_from_file=problem is None)
            try:
                folders.write_start(folder, task.spec.resolved(), sitting.problem.table, manifest)
            except (RunError, KeyboardInterrupt):
                folders.discard(folder)
                raise
            return sitting.carry_out(folder, Checkpoint())


def _manifest(sitting: Sitting, is_from_file: bool) -> dict[str, Any]:
    task, table, data = sitting.task, sitting.problem.table, sitting.spec.sections.data
    return {
        "command": task.spec.command,
        "action": task.action,
        "arguments": task.arguments,
        "files": {str(path): folders.file_hash(path) for path in sitting.crew.files},
        "data_files": {str(data.path): table.sha256} if data and table and is_from_file else {},
        "data_notes": [asdict(one) for one in table.notes] if table else [],
    }
