"""The default optimiser."""

from smcrun.engine.job import Job
from smcrun.problems.base import Objective
from smcrun.runners import cloning
from smcrun.runners.options import Duplicating
from smcrun.runners.outcome import Outcome


class MethodOptions(Duplicating):
    """The best that we have, with no tuning."""


def optimize(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    return cloning.optimize(problem, cloning.MethodOptions(duplicate=options.duplicate), job)
