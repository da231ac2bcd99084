"""The kinds of problem.

Each module has `ProblemOptions`, the keys under `problem`, and `build(options, setting)`, which
returns a `Problem` or raises an `InputError` that names the key at fault.
"""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType


@dataclass(frozen=True)
class Kind:
    """What must be known of a kind before it is built, since building may run the user's code.

    `family` decides which methods apply. `predicts` offers it to `smcrun predict`. One that
    `is_formula` is an objective free of users' code, which `compare` may therefore evaluate.
    """

    module: str
    description: str
    family: str = "general"
    predicts: bool = False
    is_formula: bool = False

    def load(self) -> ModuleType:
        return import_module(f"smcrun.problems.{self.module}")


PROBLEMS = {
    "expression": Kind("expression", "A formula to minimise or maximise"),
    "curve": Kind("curve", "Nonlinear least squares on a table", predicts=True, is_formula=True),
    "logistic": Kind(
        "logistic.problem", "Logistic regression on a table", predicts=True, is_formula=True
    ),
    "model": Kind(
        "model",
        "A statistical model of a table, in a few statements",
        predicts=True,
        is_formula=True,
    ),
    "likelihood": Kind(
        "model", "The same as `model`, under its first name", predicts=True, is_formula=True
    ),
    "zero-norm": Kind(
        "subsets.problem",
        "The best subset of terms for a linear regression",
        "subsets",
        predicts=True,
    ),
    "python": Kind("python", "Your own Python function"),
    "command": Kind("command.problem", "Any program that prints a number"),
    "stochastic-volatility": Kind(
        "state_space.volatility", "Volatility of prices or returns", "states"
    ),
    "local-level": Kind("state_space.local_level", "A random walk seen through noise", "states"),
    "state-space": Kind(
        "state_space.user_model", "Your own state-space model, in Python", "states"
    ),
    "step-function": Kind("ratings.problem", "Rating cutoffs that match a migration matrix"),
    "bimodal": Kind("bimodal", "The two-peaked example of Duan, Li and Xu (2022)"),
    "constrained": Kind("constrained", "The same, with a square around its highest peak cut out"),
}
