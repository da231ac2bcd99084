"""What both methods do around their searches: settle the size, and summarise the result."""

from collections.abc import Callable

import numpy as np

from smcrun.execution.job import Job
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.subsets.cross_validation import Selector, cross_validated
from smcrun.methods.subsets.search import oversize
from smcrun.methods.subsets.stepwise import SubsetEvaluator, forward
from smcrun.problems.common.base import Findings
from smcrun.problems.subsets.problem import ZeroNorm
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError


def select(
    problem: ZeroNorm,
    job: Job,
    in_fold: Selector,
    final: Callable[[SubsetEvaluator, Array], Outcome],
) -> Outcome:
    """`final` searches all the rows. Its evaluator has the size, and it is given the forward
    path."""
    terms, size, validation = problem.terms, problem.options.size, Findings()
    if not len(terms) and not problem.forced:
        raise InputError("every predictor is constant, so there is nothing to choose.", ("data",))
    if size == "cv":
        size, validation = cross_validated(problem, job, in_fold)
    evaluator = SubsetEvaluator(terms, job, free := size - problem.forced)
    if not free:
        outcome = Outcome(documents={"evt": {"applies": False, "reason": "Every term is forced."}})
        outcome.add(problem.findings(np.zeros(0, dtype=int)))
    else:
        if free > min(len(terms), len(problem.table) - 1):
            raise problem.too_large(len(terms.spread_out(free)))
        # The best subset so far may be of the size that cross-validation favoured at first.
        if job.tally.best_point is not None and len(job.tally.best_point) != free:
            job.tally.best_height = -np.inf
        path = forward(evaluator, free, oversize(terms, free))
        if len(path) < free:
            raise problem.too_large(len(path))
        outcome = final(evaluator, path)
    add_validation(outcome, validation)
    return outcome


def add_validation(outcome: Outcome, validation: Findings) -> None:
    outcome.summary["selection"] |= validation.summary
    outcome.notices += validation.notices
    outcome.tables |= validation.tables
    outcome.state["validation"] = vars(validation)
