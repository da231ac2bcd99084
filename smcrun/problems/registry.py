"""The kinds of problem. Each module has `ProblemOptions` and `build(options, setting)`."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType


@dataclass(frozen=True)
class Kind:
    """`family` decides which methods apply."""

    module: str
    description: str
    family: str = "general"

    def load(self) -> ModuleType:
        return import_module(f"smcrun.problems.{self.module}")


PROBLEMS = {
    "expression": Kind("expression", "A formula to minimise or maximise"),
    "curve": Kind("curve", "Nonlinear least squares on a table"),
    "logistic": Kind("logistic.problem", "Logistic regression on a table"),
    "model": Kind("model", "A statistical model of a table, in a few statements"),
    "likelihood": Kind("model", "The same as `model`, under its first name"),
    "zero-norm": Kind(
        "subsets.problem", "The best subset of terms for a linear regression", "subsets"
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
