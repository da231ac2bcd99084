"""What a run is asked to do, where, and the call that does it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from smcrun.api.unfinished import cut_short
from smcrun.config.spec import Spec
from smcrun.execution.job import Job, Stopped
from smcrun.methods.combinatorial import routing
from smcrun.methods.common.exact_states import add_exact_states, fixed_posterior
from smcrun.methods.common.inference import complete, with_inference
from smcrun.methods.common.model_checks import add_model_checks
from smcrun.methods.common.options import Limits
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.posterior_checks import likelihood_notices
from smcrun.methods.common.repeatability import with_repeats
from smcrun.parameters.initial import InitialSampler
from smcrun.problems.common.base import Objective, Problem
from smcrun.support.errors import Notice
from smcrun.support.user_files import with_neighbours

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
class RunContext:
    """Where a run happens, none of which changes its numbers.

    With `numbered` and no `out`, the run takes the next free folder; with neither, none.
    `cluster` is a scheduler's address, and `tell` takes a message that cannot wait for the end.
    `opened` learns the run's folder as soon as the work begins.
    """

    out: Path | None = None
    numbered: bool = False
    workers: int | None = None
    observer: Callable[[Problem, Job], None] | None = None
    cluster: str | None = None
    tell: Callable[[str], None] = lambda message: None
    catches_signals: bool = False
    opened: Callable[[Path], None] = lambda folder: None


def solve(spec: Spec, problem: Problem, job: Job) -> Outcome:
    """The spec's command by its method, or what there is when a limit stops that."""
    job.limit(spec.method.max_evaluations, spec.method.max_seconds)
    run = getattr(spec.method_entry.load(), spec.command)
    try:
        # Minus infinity is an ordinary log density here, and is checked for where it matters.
        with np.errstate(all="ignore"):
            if spec.command == "optimize" and not spec.method_entry.spares_data:
                search = partial(
                    with_inference, problem, job, partial(run, problem, spec.method, job)
                )
                if spec.is_default_search and routing.applies(problem):
                    from smcrun.methods.combinatorial.optimizing import optimize

                    search = partial(optimize, problem.objective, spec.method, job)  # type: ignore[arg-type]
                notices = at_start(problem.objective, job) if problem.objective else []
                outcome = with_repeats(problem, job, search)
                outcome.notices += notices
                return outcome
            if (own := problem.objective) and own.exact_states and not own.space.dimension:
                return fixed_posterior(own, job)
            outcome = run(problem, spec.method, job)
    except Stopped as stopped:
        return cut_short(spec, problem, job, stopped)
    if spec.command == "sample" and spec.method_entry.family == "general" and problem.objective:
        outcome.notices += likelihood_notices(problem.objective, job)
    return outcome


def at_start(problem: Objective, job: Job) -> list[Notice]:
    """Whatever the method, its answer is no worse than a starting value."""
    start = InitialSampler(problem.space).start()
    if start is None or problem.is_noisy:
        return []
    if job.once(
        "start", lambda part: bool(np.isfinite(problem.evaluator(part)(start, part.seed.rng())[0]))
    ):
        return []
    message = f"The starting value breaks a constraint, or the {problem.label} is not finite there."
    return [Notice("start_not_used", message)]


def act(task: Task, problem: Problem, job: Job) -> Outcome:
    with np.errstate(all="ignore"):
        if task.action is None:
            outcome = solve(task.spec, problem, job)
        else:
            outcome = import_module(_ACTIONS[task.action]).act(task, problem, job)
        if problem.objective and task.action != "replicate":
            add_exact_states(outcome, problem.objective, job)
            add_model_checks(outcome, problem.objective, job)
        complete(problem, outcome)
    return outcome


def limits_of(spec: Spec) -> dict[str, Any]:
    return {name: getattr(spec.method, name) for name in Limits.model_fields}


def user_files(spec: Spec, problem: Problem) -> tuple[Path, ...]:
    """All the code that the numbers depend on, that of a method's own kernels included."""
    of_method = [one for _, one in spec.method if isinstance(one, Path) and one.is_file()]
    return with_neighbours([*problem.files, *of_method])
