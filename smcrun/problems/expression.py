"""An objective written as a formula in the config."""

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.model.expressions import Expression, Scope, scope_of
from smcrun.parameters.space import Values, count_of
from smcrun.problems.common.base import Objective, Setting, chunk_for
from smcrun.problems.common.capabilities import ByRows
from smcrun.problems.common.formulas import unused_parameters
from smcrun.problems.common.goals import chosen_goal
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice
from smcrun.support.options import Options


class ProblemOptions(Options):
    """A formula in the parameters and, with `data`, in columns summed over the rows."""

    minimize: str | None = Field(default=None, description="The formula to make small.")
    maximize: str | None = Field(default=None, description="The formula to make large.")


class Formula(ByRows, Objective):
    # Nothing says that the formula is a plain sum over its rows.
    is_additive = False

    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        self.goal, text = chosen_goal(options)
        self.formula = Expression(text, ("problem", self.goal))
        self.space = setting.space()
        self.columns: Scope = {}
        if setting.data:
            self.table, self.columns = setting.columns_for([self.formula])
            self.rows = len(self.table)
        else:
            self.formula.columns_used(setting.parameters)
        self.chunk = chunk_for(len(self.table) if self.table else len(self.space.labels))

    @property
    def notices(self) -> list[Notice]:
        return super().notices + unused_parameters(self.space, self.formula.names)

    def heights(self, values: Values, rng: Generator) -> Floats:
        return self.heights_on(values, slice(None), rng)

    def heights_on(self, values: Values, rows: Array | slice, rng: Generator) -> Floats:
        columns = {name: column[rows] for name, column in self.columns.items()}
        value = self.formula.numbers(scope_of(values, columns))
        if value.shape[1] != 1:
            raise InputError(
                f"the formula gives {value.shape[1]} numbers for each point, and must give one. "
                "Wrap it in sum(...).",
                self.formula.key,
            )
        count = count_of(values)
        return np.broadcast_to(self.value_of(value[:, 0]), count)


def build(options: ProblemOptions, setting: Setting) -> Formula:
    return Formula(options, setting)
