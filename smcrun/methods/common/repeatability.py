"""Whether a user's objective gives the same value twice, as all that is said of it assumes."""

import math
from collections.abc import Callable
from contextlib import suppress

from smcrun.execution.evaluator import failures_as_impossible
from smcrun.execution.job import Job, Stopped
from smcrun.methods.common.convergence import withdraw_bound
from smcrun.methods.common.outcome import Outcome
from smcrun.problems.common.base import Problem
from smcrun.problems.common.trial import NOISY_ADVICE, differ
from smcrun.support.errors import Notice

# The fewest that can differ from each other.
_REPEATS = 2
# A smaller budget is left to the search.
_LEAST_BUDGET = 100


def with_repeats(given: Problem, job: Job, search: Callable[[], Outcome]) -> Outcome:
    """Run a search, and evaluate its best point again."""
    problem = given.objective
    if not (problem and problem.is_users_code) or problem.is_noisy or job.remaining < _LEAST_BUDGET:
        return search()
    with job.keeping_back(_REPEATS):
        outcome = search()
    if (point := job.tally.best_point) is None or "optimum" not in outcome.summary:
        return outcome

    def repeats(part: Job) -> list[float]:
        evaluator, rng = problem.evaluator(part, problem.heights), part.seed.rng()
        return [
            float(failures_as_impossible(lambda one: evaluator(one, rng), point[None])[0])
            for _ in range(_REPEATS)
        ]

    with suppress(Stopped):
        heights = [one for one in job.once("repeats", repeats) if math.isfinite(one)]
        # In a batch of another size a vectorised function may round differently.
        compared = heights + [job.tally.best_height] * problem.traits.is_pointwise
        if differ(compared):
            again = " and ".join(f"{problem.value_of(one):.7g}" for one in heights)
            message = (
                f"The {problem.label} is random: at the best point it gave {again} when it was "
                f"called again. The value shown is the luckiest draw, and too good. {NOISY_ADVICE}"
            )
            outcome.notices.insert(0, Notice("unrepeatable", message))
            withdraw_bound(outcome, "The objective is random.")
    return outcome
