"""How much still holds of a journal that version 0.2 wrote."""

from dataclasses import replace

import numpy as np

from smcrun.api.tasks import Task
from smcrun.data import store
from smcrun.execution.journal import Journal
from smcrun.problems.common.base import Problem
from smcrun.results.checkpoint import REVISION, Checkpoint
from smcrun.results.files import write_arrays
from smcrun.results.stored import StoredRun
from smcrun.support.errors import Notice


def migrated(state: Checkpoint, run: StoredRun, task: Task, problem: Problem) -> Checkpoint:
    """Without the work that this version would misread, and with a notice that says so.

    Where the data file is now read differently, the run's copy of it is replaced.
    """
    if state.revision == REVISION:
        return state
    kept: Journal = {}
    if _refresh_data(run, problem):
        cause = "reads its data file differently"
    elif task.action == "replicate":
        cause = "would not repeat the same method"
    elif task.spec.method_entry.family == "states":
        cause = "has other particle filters"
    elif _is_default_optimizer(task):
        cause = "searches in another way"
        if task.action is None and problem.objective and not problem.objective.is_noisy:
            kept = _finished_searches(state.journal)
    else:
        return state
    effect = f"kept only its {len(kept)} finished search(es)" if kept else "started again"
    message = f"An earlier smcrun began this run. This one {cause}, so the run {effect}."
    notices = [one for one in state.notices if one.code != "other_version"]
    return Checkpoint(
        kept,
        state.limits,
        state.seconds if kept else 0.0,
        [*notices, Notice("other_version", message)],
    )


def _is_default_optimizer(task: Task) -> bool:
    method = task.spec.method_entry
    return (method.kind, method.family, task.spec.command) == ("auto", "general", "optimize")


def _finished_searches(journal: Journal) -> Journal:
    """Under the names by which the optimiser adopts them, which none of its own steps has."""
    searches = [
        replace(entry, steps={})
        for entry in journal.values()
        if isinstance(entry.value, dict) and "style" in entry.value
    ]
    return {f"search {number}": entry for number, entry in enumerate(searches, start=1)}


def _refresh_data(run: StoredRun, problem: Problem) -> bool:
    stored, table = run.data(), problem.table
    if not (stored and table and run.manifest["data_files"]):
        return False
    if np.array_equal(store.row_digests(stored), store.row_digests(table)):
        return False
    write_arrays(run.folder / "data.npz", store.to_arrays(table))
    return True
