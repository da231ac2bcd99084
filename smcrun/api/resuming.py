"""Going on with an unfinished run, in its own folder."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from smcrun.api.continuing import check_files, stored_spec
from smcrun.api.earlier_journals import migrated
from smcrun.api.invocation import Invocation
from smcrun.api.tasks import RunContext, Task, limits_of
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.config.yaml_files import to_yaml
from smcrun.execution.journal import reopened
from smcrun.problems.common.base import Problem
from smcrun.results import folder as folders
from smcrun.results.checkpoint import Checkpoint, drop_damaged, read_checkpoint
from smcrun.results.ended import Ended
from smcrun.results.files import write_text
from smcrun.results.stored import StoredRun
from smcrun.support.errors import InputError, Notice


def resume(folder: Path, assignments: Sequence[str], context: RunContext) -> Ended:
    """Whatever is refused is refused before anything is written."""
    run = StoredRun(folder)
    if result := _finished(run, context):
        return result
    check_files(run, "files", "data_files")
    written, source, manifest = _config_file(run, assignments), run.source(), run.manifest
    for assignment in assignments:
        source.assign(assignment)
    task = Task(stored_spec(run, source), manifest["action"], manifest["arguments"])
    with folders.locked(folder):
        if result := _finished(run, context):
            return result
        state = _under_limits(run, read_checkpoint(run), task.spec)
        problem = _problem(run, task.spec)
        with Invocation(task, context, problem, is_first=False) as invocation:
            state = migrated(state, run, task, problem)
            drop_damaged(folder, state)
            folders.clear_outcome(folder)
            if assignments:
                write_text(folder / "config.yaml", to_yaml(written.content))
            return invocation.carry_out(folder, state)


def _finished(run: StoredRun, context: RunContext) -> Ended | None:
    if not run.has("summary.json") or run.document("summary")["status"] != "converged":
        return None
    context.tell(f"{run.folder} had already finished, so nothing was run.")
    return Ended(run.summary)


def _config_file(run: StoredRun, assignments: Sequence[str]) -> Source:
    """As it was written and hashed, without the keys that `StoredRun.source` supplies."""
    source = Source.of(run.folder / "config.yaml")
    if folders.config_hash(source.content) != run.manifest["config_sha256"]:
        raise InputError(
            f"{source.name} has changed since the run began. Put it back, or start a new run from "
            "it."
        )
    for assignment in assignments:
        if tuple(assignment.partition("=")[0].strip().split(".")) not in folders.ADJUSTABLE:
            allowed = ", ".join(".".join(key) for key in folders.ADJUSTABLE)
            raise InputError(
                f"--set {assignment}: the work so far holds only under the same settings. A "
                f"resumed run can change {allowed}."
            )
        source.assign(assignment)
    return source


def _under_limits(run: StoredRun, state: Checkpoint, spec: Spec) -> Checkpoint:
    limits = limits_of(spec)
    changed = [name for name, old in state.limits.items() if limits[name] != old]
    for name in changed:
        old, new = state.limits[name], limits[name]
        if new is not None and (old is None or new < old):
            now = "has none" if old is None else f"has {old:.12g}"
            raise InputError(f"method.{name} can only be raised, and the run {now}.")
    reached = run.summary.get("stopped_by", {}) if run.has("summary.json") else {}
    if reached and not set(reached) & set(changed):
        name, value = next(iter(reached.items()))
        raise InputError(
            f"{run.folder} stopped at method.{name}, and would stop there again. Raise it, as with "
            f"--set method.{name}={2 * value:.12g}, or remove it with --set method.{name}=null."
        )
    return replace(state, journal=reopened(state.journal, changed))


def _problem(run: StoredRun, spec: Spec) -> Problem:
    """From the data file, or from the run's copy where the rows came from another run."""
    if run.manifest["data_files"] or not (table := run.data()):
        return spec.build()
    table.notes.extend(Notice(**one) for one in run.manifest["data_notes"])
    return spec.build(table)
