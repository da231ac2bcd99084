"""What can be said of a run that was stopped before its end."""

from typing import Any

from smcrun.config.spec import Spec
from smcrun.execution.job import Job, Stopped
from smcrun.execution.journal import Journal, latest
from smcrun.methods.common.optimum import best_so_far, cloud_findings
from smcrun.methods.common.outcome import Outcome, rows_as_columns
from smcrun.problems.common.base import Problem


def cut_short(spec: Spec, problem: Problem, job: Job, cause: BaseException) -> Outcome:
    """The best point, if that is what was sought. A cloud short of its target is no posterior."""
    if isinstance(cause, Stopped):
        job.tally.note_cut(str(cause))
    outcome, (names, stage) = Outcome(), latest(job.journal)
    if (objective := problem.objective) and spec.command == "optimize":
        outcome = best_so_far(objective, job.tally)
        shape = (objective.space.dimension,)
        if stage and "value" in stage.cloud.terms and stage.cloud.points.shape[1:] == shape:
            outcome.add(cloud_findings(objective, stage))
    outcome.add(problem.so_far(job.tally))
    if spec.command == "optimize":
        outcome.documents["evt"] = {"applies": False, "reason": "The run did not finish."}
    if names:
        outcome.summary["progress"] = {"step": ", ".join(names)} | (
            {"stage": stage.index, "power": stage.powers.get("value")} if stage else {}
        )
        outcome.tables["progress"] = rows_as_columns(_steps(job.journal, ()))
    limit = str(cause) if isinstance(cause, Stopped) else None
    outcome.stop_short(limit, _lacking(spec, problem, job, outcome))
    return outcome


def _lacking(spec: Spec, problem: Problem, job: Job, outcome: Outcome) -> str | None:
    """Why there is no answer at all, if there is none."""
    if outcome.summary.keys() & {"optimum", "selection"}:
        return None
    count = job.tally.evaluations
    if not count and problem.objective and problem.objective.space.is_constrained:
        return (
            "it had evaluated any point, so there is no answer. Points that meet the constraints "
            "may be rare or absent: check those, narrow the bounds, or let it search for longer"
        )
    if not count:
        return "it had evaluated any point, so there is no answer"
    if spec.command == "sample":
        return "it had a posterior to report, so there is no answer"
    return f"any of its {count:,} evaluation(s) gave a point to report, so there is no answer"


def _steps(journal: Journal, within: tuple[str, ...]) -> list[dict[str, Any]]:
    """A row for each step that has begun."""
    rows = []
    for name, entry in journal.items():
        if not entry.tally:
            rows += _steps(entry.steps, (*within, name))
            continue
        row = {"step": ", ".join((*within, name)), "evaluations": entry.tally.evaluations}
        if stage := latest({name: entry})[1]:
            row |= {"stage": stage.index, "power": stage.powers.get("value")}
        rows.append(row)
    return rows
