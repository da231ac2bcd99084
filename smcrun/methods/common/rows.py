"""Whether an objective is a sum over rows, as methods that take a few rows at a time need."""

import numpy as np

from smcrun.execution.job import Job
from smcrun.parameters.initial import InitialSampler
from smcrun.problems.common.base import Objective
from smcrun.problems.common.capabilities import ByRows
from smcrun.smc.targets.feasibility import feasible_draws
from smcrun.support.errors import InputError, Key, RunError

# A mean or a penalty shows at almost any point, in a split of one row against two.
_POINTS = 16
_ROWS = 3


def rows_of(problem: Objective) -> ByRows:
    """For a problem that `summed_rows` has let through."""
    assert problem.by_rows
    return problem.by_rows


def summed_rows(problem: Objective, job: Job, method: str, key: Key) -> int:
    """The number of rows. A user's own function or formula is put to the test on a few."""
    if not problem.by_rows:
        raise InputError(f"{method} needs an objective that is a sum over the rows of `data`.", key)
    if problem.by_rows.is_additive or problem.is_noisy or problem.rows == 1:
        return problem.rows
    if fault := job.once("rows", lambda part: _fault(problem, part)):
        raise InputError(
            f"{method} needs an objective that is a sum over rows, and this one is not: {fault} "
            "Use a sum in place of a mean, and give each row its share of any penalty.",
            key,
        )
    return problem.rows


def _fault(problem: Objective, job: Job) -> str:
    rng = job.seed.rng()
    points, _ = feasible_draws(problem.space, InitialSampler(problem.space), _POINTS, rng)
    both = rng.choice(problem.rows, min(_ROWS, problem.rows), replace=False)
    try:
        whole, first, rest = (
            problem.rows_evaluator(job, rows)(points, rng) for rows in (both, both[:1], both[1:])
        )
    except RunError as error:
        raise RunError(f"{error}\nIt was given only {len(both)} or fewer of the rows.") from error
    # Single precision in a user's code must pass.
    differs = np.abs(whole - first - rest) > 1e-5 * (np.abs(first) + np.abs(rest))
    if not differs.any():
        return ""
    together, apart = (problem.value_of(one[differs.argmax()]) for one in (whole, first + rest))
    return f"{len(both)} rows give {together:.6g} together and {apart:.6g} in two parts."
