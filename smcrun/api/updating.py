"""Taking new rows into a stored run, as a new run."""

import math
from importlib import import_module
from typing import Any

import numpy as np

from smcrun.api.continuing import child_spec
from smcrun.api.running import execute
from smcrun.api.tasks import RunContext, Task, solve
from smcrun.config.source import Source
from smcrun.data import store
from smcrun.data.mentions import Mentions
from smcrun.data.overlap import familiar_share, repeated_rows
from smcrun.data.reader import read_table
from smcrun.data.table import Table
from smcrun.execution.job import Job
from smcrun.methods.common.inference import with_inference
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.updating import Parent
from smcrun.methods.registry import UPDATERS
from smcrun.problems.common.base import Problem
from smcrun.results.ended import Ended
from smcrun.results.stored import StoredRun
from smcrun.support.errors import InputError, Notice

_ANYWAY = "If these rows really are new, add --allow-repeats."


def update(parent: StoredRun, source: Source, allow_repeats: bool, context: RunContext) -> Ended:
    """`source` is the parent's config with the new file as its data."""
    old = parent.data()
    if old is None:
        raise InputError(f"{parent.folder} was not made from a table, so it has no rows to add to.")
    if parent.summary["status"] != "converged" or parent.summary["command"] == "replicate":
        raise InputError(f"{parent.folder} is not a single finished run, which `update` needs.")
    spec = child_spec(parent, source)
    assert spec.sections.data
    with source.located():
        new = store.like(old, read_table(spec.sections.data, Mentions.of(old.words())))
    taken = parent.manifest["arguments"].get("taken", [parent.manifest["data_sha256"]])
    if not allow_repeats:
        new = _unseen(old, new, taken, parent)
    problem = spec.build(store.append(old, new))
    if problem.table and len(problem.table) <= len(old):
        raise InputError(f"{new.source} has no row without an empty cell in a used column.")
    return execute(Task(spec, "update", {"taken": [*taken, new.sha256]}), context, problem)


def _unseen(old: Table, new: Table, taken: list[str], parent: StoredRun) -> Table:
    is_compared = np.ones(len(new), dtype=bool)
    for name in old.columns:
        if not old.is_missing(name).any():  # Rows with a gap here were not stored.
            is_compared &= ~new.is_missing(name)
    before, offered = store.row_digests(old), store.row_digests(new)[is_compared]
    repeats = repeated_rows(before, offered) if len(offered) else 0
    if new.sha256 in taken or 0 < repeats == len(offered):
        raise InputError(
            f"{parent.folder} has already taken in the rows of {new.source}. {_ANYWAY}"
        )
    if repeats:
        first = int(np.flatnonzero(is_compared)[repeats - 1]) + 1
        message = (
            f"The first {first:,} rows of {new.source} were already taken in, so only the other "
            f"{len(new) - first:,} were added."
        )
        new.notes.append(Notice("repeated_rows", message))
        return new.select(new.columns, slice(first, None))
    if len(offered):
        share, expected = familiar_share(before, offered)
        if share > expected + 0.05 + 5 * math.sqrt(expected / len(offered)):
            message = (
                f"{share:.0%} of the rows of {new.source} equal rows that were already taken in. "
                "They now count twice; if they are the same observations, remove them."
            )
            new.notes.append(Notice("repeated_rows", message))
    return new


def act(task: Task, problem: Problem, job: Job) -> Outcome:
    spec, run = task.spec, StoredRun(str(task.spec.sections.parent))
    old = run.data()
    assert old and problem.table
    outcome = None
    module = UPDATERS.get((spec.method_entry.family, spec.command))
    if module and run.has("state.npz") and (not problem.objective or problem.objective.rows):
        parent = Parent(spec.build(old), run.unpacked(), run.summary)
        job.limit(spec.method.max_evaluations, spec.method.max_seconds)

        def carried() -> Any:
            updater = import_module(f"smcrun.methods.{module}").update
            return updater(problem, spec.method, job, parent) or Outcome()

        outcome = with_inference(problem, job, carried) if spec.command == "optimize" else carried()
    if not (outcome and outcome.summary):
        outcome = solve(spec, problem, job)
        message = (
            "The earlier run has no cloud for this model (new rows can change its parameters, as a "
            "new level does), so all the rows were fitted afresh."
        )
        outcome.notices.append(Notice("refitted", message))
    outcome.summary["rows_added"] = len(problem.table) - len(old)
    return outcome
