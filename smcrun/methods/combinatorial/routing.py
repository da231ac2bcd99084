"""Which runs are searches among subsets or orderings. Every run asks, so this imports little."""

from smcrun.parameters.sparsity import sparsity_of
from smcrun.problems.common.base import Objective, Problem
from smcrun.support.errors import InputError
from smcrun.support.options import Options


def prepared(problem: Objective, options: Options, is_auto: bool) -> Objective:
    """The problem as the searches need it, once it is clear that the method can solve it.

    `is_auto` says that the run is `optimize` with method `auto`, whose `options` these are.
    """
    if not (sparsity := sparsity_of(problem.space, problem.differentiable)):
        return problem
    if is_auto and not problem.is_noisy:
        if getattr(options, "polish", "on") != "on":
            message = "each subset is valued by a local search, which steps outside `constraints`."
            raise InputError(f"this must be `on`, since {message}", ("method", "polish"))
        return problem.within(problem.space.with_every_coordinate())
    if sparsity.leaves_no_room():
        raise InputError(
            "these hold some elements at one exact value, such as zero, which no random point "
            "has. Only `optimize` with method auto can meet them, on an objective without noise.",
            ("constraints",),
        )
    return problem


def applies(given: Problem) -> bool:
    """A noisy objective is left to the general method, which takes orderings as random keys."""
    if (problem := given.objective) is None or problem.is_noisy:
        return False
    return bool(problem.space.permutations or sparsity_of(problem.space, problem.differentiable))
