"""What any method must check, and say, when it samples a general problem."""

from smcrun.execution.job import Job
from smcrun.methods.common.options import DuplicateOptions, check_size
from smcrun.parameters.priors import Prior
from smcrun.problems.common.base import Objective
from smcrun.support.errors import InputError, Notice

GROUPS = "Independent groups, whose scatter gives the Monte Carlo errors."


def checked_prior(problem: Objective, particles: int, duplicate: DuplicateOptions | None) -> Prior:
    """`particles` counts those of all the groups."""
    if not problem.space.dimension:
        raise InputError("no parameter is free, so there is nothing to sample.", ("parameters",))
    check_size(particles, problem.space.dimension, duplicate)
    return problem.prior()


def likelihood_notices(problem: Objective, job: Job) -> list[Notice]:
    notices, tally = [], job.tally
    for count, code, what in (
        (tally.undefined, "undefined_values", "NaN, or failed,"),
        (tally.unbounded, "unbounded", "infinitely good"),
    ):
        if count:
            message = (
                f"The {problem.label} was {what} at {count:,} of {tally.evaluations:,} points. "
                "Their likelihood was taken to be zero."
            )
            notices.append(Notice(code, message))
    return notices
