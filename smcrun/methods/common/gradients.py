"""Whether a problem can have Hamiltonian moves, and the key that asks for them."""

from functools import partial
from typing import Literal

from smcrun.execution.job import Job
from smcrun.parameters.priors import Prior
from smcrun.problems.common.base import Objective
from smcrun.problems.common.gradients import check_slopes
from smcrun.smc.hamiltonian.dynamics import Dynamics, Slopes
from smcrun.smc.targets.posterior import PosteriorTarget
from smcrun.support.errors import InputError

MoveKind = Literal["auto", "hamiltonian", "metropolis"]
AskedMove = Literal["hamiltonian", "metropolis"]
MOVE = "`hamiltonian` follows the gradient, in place of the method's own moves."
# A kink may lie beside one point, but hardly beside this many.
_CHECKED_POINTS = 3


def dynamics_for(problem: Objective, prior: Prior, move: MoveKind, job: Job) -> Dynamics | None:
    """None if other moves are asked for, or if `auto` has no gradient to use."""
    obstacle = _obstacle(problem, prior)
    if obstacle and move == "hamiltonian":
        raise InputError(f"Hamiltonian moves need a gradient, but {obstacle}.", ("method", "move"))
    if obstacle or move == "metropolis" or problem.differentiable is None:
        return None
    if callable(slopes := problem.differentiable):
        job.once("gradient", partial(_check, problem, prior, slopes))
    return Dynamics(prior, problem.differentiable)


def _check(problem: Objective, prior: Prior, slopes: Slopes, job: Job) -> None:
    """A wrong gradient would give right draws too, but only after a hopelessly long time."""
    evaluator = problem.evaluator(job)
    start = PosteriorTarget(evaluator, prior.sampler, prior).first_stage(
        _CHECKED_POINTS, job.seed.rng()
    )
    evaluator.spend(_CHECKED_POINTS * (2 * problem.space.dimension + 1))
    check_slopes(problem.space, slopes, start.cloud.points)


def _obstacle(problem: Objective, prior: Prior) -> str:
    if problem.differentiable is None:
        return "only formulas, and a Python function with problem.gradient, have one"
    if prior.function:
        return "a prior that is a Python function has none"
    return "every free parameter is discrete" if prior.space.is_discrete.all() else ""
