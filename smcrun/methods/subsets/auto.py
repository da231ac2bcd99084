"""Independent searches for the best subset, with more of them where the first disagree."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from smcrun.execution.job import Job, Stopped
from smcrun.methods.common.convergence import few_searches
from smcrun.methods.common.options import DuplicateOptions, Duplicating
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.subsets.search import (
    Effort,
    Found,
    among_screened,
    duplicated,
    needs_shortlist,
    search,
)
from smcrun.methods.subsets.selection import add_validation, select
from smcrun.methods.subsets.stepwise import SubsetEvaluator, polished
from smcrun.methods.subsets.summary import agreeing, selection_outcome
from smcrun.problems.common.base import Findings
from smcrun.problems.subsets.problem import ZeroNorm
from smcrun.problems.subsets.terms import Terms
from smcrun.support.arrays import Array
from smcrun.support.errors import Notice
from smcrun.support.options import Count

# For each batch: its searches, the rounds of the joint search after it, and how many searches
# must by then agree for the run to end.
_BATCHES = ((4, 2, 4), (4, 6, 3), (2, 4, 0))
_IN_FOLD = Effort(particles=24, screenings=2, rounds=1)
_NO_BOUND = (
    "Every swap of one term was tried and none fits better, so the top of this peak is known "
    "exactly. Only the independent searches speak of other peaks."
)
_NO_BOUND_BY_SCORES = (
    "The swaps of one term that score statistics rank highest were refitted, and none fits better. "
    "Only the independent searches speak of other peaks."
)


class MethodOptions(Duplicating):
    """Independent searches by tempering with Gibbs moves, each polished by the best swaps."""

    searches: Count | None = Field(
        default=None,
        ge=1,
        le=10_000,
        description="How many independent searches. Default: 4 if those all agree, 8 if three of "
        "those do, and otherwise 10.",
    )
    particles: Count = Field(
        default=Effort.particles, ge=8, le=1_000_000, description="The cloud of each search."
    )


def optimize(problem: ZeroNorm, options: MethodOptions, job: Job) -> Outcome:
    return select(problem, job, _in_fold, partial(_searched, problem, options))


def _in_fold(evaluator: SubsetEvaluator, path: Array, size: int) -> Array:
    return search(evaluator, path, size, _IN_FOLD)["best"]


def _one_search(
    terms: Terms, path: Array, size: int, effort: Effort, job: Job, index: int
) -> Found:
    return search(SubsetEvaluator(terms, job, size), path, size, effort)


def _joint_search(
    terms: Terms, searches: list[Found], spare: Array, effort: Effort, job: Job
) -> Found:
    """Among the terms of all the searches, which may each have found a part of the best subset."""
    screened = [one["met"] for one in searches]
    return among_screened(SubsetEvaluator(terms, job, len(spare)), screened, spare, effort)


@dataclass
class _Searches:
    """`searches` and `joint` outlast a limit that stops a later search midway."""

    problem: ZeroNorm
    job: Job
    options: MethodOptions
    searches: list[Found] = field(default_factory=list)
    joint: list[Found] = field(default_factory=list)

    def run(self, path: Array, size: int) -> None:
        terms, options = self.problem.terms, self.options
        task = partial(_one_search, terms, path, size, Effort(particles=options.particles))
        batches = ((options.searches, 6, 0),) if options.searches else _BATCHES
        for number, (count, rounds, enough) in enumerate(batches, start=1):
            self._batch(f"batch {number}, search", task, count)
            if len(self.searches) > 1 and needs_shortlist(terms, size):
                earlier = self.searches + self.joint
                effort = Effort(particles=2 * options.particles, rounds=rounds)
                pooling = partial(_joint_search, terms, earlier, path[:size], effort)
                self.joint.append(self.job.once(f"batch {number}, joint search", pooling))
            if self.finders(self.searches) >= enough:
                return

    def _batch(self, name: str, task: Callable[[Job, int], Found], count: int) -> None:
        try:
            if math.isinf(self.job.allowance):
                self.job.each(name, task, count)
            else:
                # Equal shares of a budget could leave every search unfinished.
                for index in range(count):
                    self.job.once(f"{name} {index + 1}", partial(task, index=index))  # type: ignore[call-arg]
        finally:
            self.searches += self.job.finished(name, count).values()

    def finders(self, searches: list[Found]) -> int:
        answers = [np.asarray(self.job.tally.best_point), *(one["best"] for one in searches)]
        return int(agreeing(self.problem, answers)[1:].sum())


def _searched(
    problem: ZeroNorm, options: MethodOptions, evaluator: SubsetEvaluator, path: Array
) -> Outcome:
    spare, searched = path[: evaluator.size], _Searches(problem, evaluator.job, options)
    # A run that is stopped at once still has this to show.
    polished(evaluator, spare)
    notices = []
    try:
        searched.run(path, len(spare))
    except Stopped as limit:
        if not searched.finders(searched.searches + searched.joint):
            raise
        notices.append(few_searches(limit))
        evaluator.job.allow_overtime()
    others = [one["met"] for one in searched.joint]
    outcome = _concluded(problem, evaluator, searched.searches, others, options.duplicate)
    outcome.notices += notices
    return outcome


def refine(
    problem: ZeroNorm, job: Job, state: dict[str, Any], duplicate: DuplicateOptions
) -> Outcome:
    """k-fold duplication from the `state` of a finished selection, by either method."""
    evaluator = SubsetEvaluator(problem.terms, job, len(state["subset"]))
    evaluator.value(state["subset"])
    outcome = _concluded(problem, evaluator, state["searches"], [], duplicate)
    add_validation(outcome, Findings(**state["validation"]))
    return outcome


def _concluded(
    problem: ZeroNorm,
    evaluator: SubsetEvaluator,
    searches: list[Found],
    others: list[Array],
    duplicate: DuplicateOptions | None,
) -> Outcome:
    if duplicate:
        leader = int(evaluator.terms.values(np.array([one["best"] for one in searches])).argmax())
        searches = [*searches]
        searches[leader] = duplicated(evaluator, searches[leader], duplicate)
    outcome = selection_outcome(problem, evaluator, searches, others)
    reason = _NO_BOUND if evaluator.terms.is_quadratic else _NO_BOUND_BY_SCORES
    outcome.documents["evt"] = {"applies": False, "reason": reason}
    if (found_by := outcome.summary["optimum"]["found_by"]) < 2:
        origin = "Only one" if found_by else "This subset came from pooling the searches. None"
        message = (
            f"{origin} of the {len(searches)} independent searches reached this fit, so a better "
            f"one may well exist. Set method.searches to {4 * len(searches)} to look further."
        )
        outcome.notices.append(Notice("found_once", message))
    return outcome
