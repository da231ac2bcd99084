"""More cloning rounds or duplication, from the cloud of a stored optimisation."""

from dataclasses import replace
from typing import cast

from smcrun.api.continuing import child_spec
from smcrun.api.running import execute
from smcrun.api.tasks import RunContext, Task
from smcrun.config.source import Source
from smcrun.execution.job import Job
from smcrun.methods import cloning
from smcrun.methods.common.inference import with_inference
from smcrun.methods.common.options import DuplicateOptions, ParticleOptions
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.published import cloud_outcome, duplicated, objective_target
from smcrun.problems.common.base import Problem
from smcrun.problems.subsets.problem import ZeroNorm
from smcrun.results.ended import Ended
from smcrun.results.stored import StoredRun
from smcrun.support.errors import InputError


def refine(
    parent: StoredRun, source: Source, rounds: int, fold: int | None, context: RunContext
) -> Ended:
    """`rounds` of cloning, then one of `fold`-fold duplication."""
    spec = child_spec(parent, source)
    problem = spec.build(parent.data())
    is_general = problem.objective and not problem.objective.is_noisy
    state = parent.unpacked() if parent.has("state.npz") else {}
    if "searches" in state and spec.kind == "zero-norm":
        if rounds:
            raise InputError("Cloning does not apply to a selection of terms. Use --duplicate.")
    elif not (is_general and spec.command == "optimize" and {"stage", "best"} <= state.keys()):
        raise InputError(
            f"{parent.folder} has no cloud to refine. That takes a finished `optimize` run of a "
            "particle method, on an objective without noise."
        )
    return execute(Task(spec, "refine", {"rounds": rounds, "fold": fold}), context, problem)


def act(task: Task, given: Problem, job: Job) -> Outcome:
    parent, method = StoredRun(str(task.spec.sections.parent)), task.spec.method
    state = parent.unpacked()
    job.limit(method.max_evaluations, method.max_seconds)
    rounds, fold = task.arguments["rounds"], task.arguments["fold"]
    if (problem := given.objective) is None:
        from smcrun.methods.subsets.auto import refine as refine_selection

        return refine_selection(cast(ZeroNorm, given), job, state, DuplicateOptions(fold=fold))
    job.tally = replace(state["best"], evaluations=0, undefined=0, unbounded=0, cut_by=())
    kept = method.model_dump(include={*ParticleOptions.model_fields, "factor"}, exclude_none=True)
    duplicate = DuplicateOptions(fold=fold) if fold else None
    asked = {"rounds": rounds or None, "duplicate": duplicate}
    options = cloning.MethodOptions.model_validate(kept | asked)

    def refined() -> Outcome:
        if rounds:
            return cloning.finish(problem, options, job, state["stage"])
        target = objective_target(problem, job)
        stage = duplicated(state["stage"], target, duplicate, options, job)
        return cloud_outcome(problem, job, stage)

    outcome = with_inference(problem, job, refined)
    # Refining looks at no new region, so the parent's summary of the search still stands.
    account = parent.summary["optimum"]
    outcome.summary["optimum"] |= {key: account[key] for key in ("searches", "found_by")}
    return outcome
