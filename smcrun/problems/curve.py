"""Nonlinear least squares: a formula fitted to a column of a table."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.model.expressions import Expression, scope_of
from smcrun.parameters.space import Values, count_of
from smcrun.problems.common.base import Findings, Objective, Predictor, Setting, chunk_for
from smcrun.problems.common.capabilities import ByRows, LeastSquares
from smcrun.problems.common.formulas import are_row_wise, response_formula, unused_parameters
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice
from smcrun.support.options import Options

if TYPE_CHECKING:
    from smcrun.data.table import Table

_DRAWN_POINTS = 600


class ProblemOptions(Options):
    """Nonlinear least squares."""

    response: str = Field(description="The column to fit, or an expression such as `log(y)`.")
    model: str = Field(description="The fitted value, as a formula in parameters and columns.")


class Curve(ByRows, LeastSquares, Objective):
    goal = "minimize"
    label = "residual sum of squares"

    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        self.space = setting.space()
        self.model = Expression(options.model, ("problem", "model"))
        response = response_formula(options.response, setting)
        self.table, self.columns = setting.columns_for([response, self.model])
        self.rows = len(self.table)
        self.observed = response.numbers(scope_of({}, self.columns))[0]
        if len(self.observed) not in (1, self.rows):
            message = (
                f"'{options.response}' gives {len(self.observed):,} values for {self.rows:,} rows."
            )
            raise InputError(message, response.key)
        if not np.isfinite(self.observed).all():
            place = self.table.place(int(np.argmin(np.isfinite(self.observed))))
            raise InputError(f"{place}: '{options.response}' is not a finite number.", response.key)
        self.is_row_wise = are_row_wise([response, self.model], self.space)
        self.chunk = chunk_for(self.rows)

    @property
    def notices(self) -> list[Notice]:
        return super().notices + unused_parameters(self.space, self.model.names)

    def residuals(self, values: Values, rng: Generator | None = None) -> Floats:
        fitted = self.model.numbers(scope_of(values, self.columns))
        if fitted.shape[1] not in (1, self.rows):
            raise InputError(
                f"the model gives {fitted.shape[1]} numbers, but there are {self.rows} rows. "
                "Index a vector parameter, as in b[0].",
                self.model.key,
            )
        count = count_of(values)
        return self.observed - np.broadcast_to(fitted, (count, self.rows))

    def heights(self, values: Values, rng: Generator) -> Floats:
        residuals = self.residuals(values)
        return -np.einsum("pr,pr->p", residuals, residuals)

    def heights_on(self, values: Values, rows: Array | slice, rng: Generator) -> Floats:
        if self.is_row_wise:
            columns = {name: column[rows] for name, column in self.columns.items()}
            residuals = self.observed[rows] - self.model.numbers(scope_of(values, columns))
        else:
            residuals = self.residuals(values)[:, rows]
        return -np.einsum("pr,pr->p", residuals, residuals)

    def predictor(self, table: "Table") -> Predictor:
        if not are_row_wise([self.model], self.space):
            raise InputError(
                "The model looks across rows, as mean(x) does, so it would mean something else on "
                "other rows. Write such a figure into the model as a number."
            )
        table.prefer(self.model.texts)
        columns = {
            name: table.text(name).astype(object) if old.dtype == object else table.numeric(name)
            for name, old in self.columns.items()
            if name in self.model.names
        }
        gaps = np.zeros(len(table), dtype=bool)
        for name in columns:
            gaps |= table.is_missing(name)

        def fitted(values: Values) -> Floats:
            return np.where(gaps, np.nan, self.model.numbers(scope_of(values, columns)))

        return Predictor("prediction", fitted)

    def findings(self, point: Floats) -> Findings:
        assert self.table
        residuals = self.residuals(self.space.values(point[None, :]))[0]
        table = {
            "line": self.table.lines,
            "observed": self.observed,
            "fitted": self.observed - residuals,
            "residual": residuals,
        }
        return Findings(tables={"residuals": table}, arrays=self._drawn(point))

    def _drawn(self, point: Floats) -> dict[str, dict[str, Array]]:
        """curve.npz: the model between the rows, where it is a function of one numeric column."""
        used = [name for name in self.columns if name in self.model.names]
        if len(used) != 1 or not self.is_row_wise or self.columns[used[0]].dtype == object:
            return {}
        rows = self.columns[used[0]]
        is_log = bool(rows.min() > 0 and np.median(rows) < 0.02 * rows.max())
        grid = (np.geomspace if is_log else np.linspace)(rows.min(), rows.max(), _DRAWN_POINTS)
        try:
            fitted = self.model.numbers(
                scope_of(self.space.values(point[None, :]), {used[0]: grid})
            )
        except InputError:
            # As where the column is an index, which has no values in between.
            return {}
        drawn = {"column": np.array(used[0]), "rows": rows, "is_log": np.array(is_log)}
        return {"curve": drawn | {"grid": grid, "fitted": np.broadcast_to(fitted[0], grid.shape)}}


def build(options: ProblemOptions, setting: Setting) -> Curve:
    return Curve(options, setting)
