"""Whether a problem can have Hamiltonian moves, and the key that asks for them."""

from typing import Literal

from smcrun.engine.hamiltonian.dynamics import Dynamics
from smcrun.errors import InputError
from smcrun.inputs.priors import Prior
from smcrun.problems.base import Objective

MoveKind = Literal["auto", "hamiltonian", "metropolis"]


def dynamics_for(problem: Objective, prior: Prior, move: MoveKind) -> Dynamics | None:
    """None if other moves are asked for, or if `auto` has no gradient to use."""
    obstacle = _obstacle(problem, prior)
    if obstacle and move == "hamiltonian":
        raise InputError(f"Hamiltonian moves need a gradient, but {obstacle}.", ("method", "move"))
    if obstacle or move == "metropolis" or problem.differentiable is None:
        return None
    return Dynamics(prior, problem.differentiable)


def _obstacle(problem: Objective, prior: Prior) -> str:
    if problem.differentiable is None:
        return "only formulas, and a Python function with problem.gradient, have one"
    if prior.function:
        return "a prior that is a Python function has none"
    return "every free parameter is discrete" if prior.space.is_discrete.all() else ""
