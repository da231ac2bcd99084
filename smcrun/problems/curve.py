"""Nonlinear least squares: a formula fitted to a column of a table."""

from functools import cached_property
from itertools import combinations_with_replacement
from operator import mul
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.model import graph
from smcrun.model.check import Model
from smcrun.model.differentiate import directional
from smcrun.model.expressions import is_row_wise
from smcrun.model.graph import CHOSEN_ROWS, ROWS, ZERO, Node
from smcrun.model.program import Program
from smcrun.model.simplify import stable
from smcrun.model.syntax import SourceText
from smcrun.model.totals import sum_of_squares
from smcrun.parameters.space import Values
from smcrun.problems.common.base import Findings, Predictor, Setting
from smcrun.problems.common.capabilities import LeastSquares
from smcrun.problems.common.formulas import Compiled, read_model
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError
from smcrun.support.options import Options

if TYPE_CHECKING:
    from smcrun.data.table import Table

_DRAWN_POINTS = 600
# Normal equations are summed in native code if they are small and the rows are many.
_MOST_SUMMED_TERMS, _FEWEST_SUMMED_ROWS = 12, 500
_RESPONSE = ("problem", "response")


class ProblemOptions(Options):
    """Nonlinear least squares."""

    response: str = Field(
        description="The column to fit, or a formula in columns such as `log(y)` or `re + 1j*im`."
    )
    model: str = Field(
        description="The fitted value, as a formula in parameters and columns. Definitions and "
        "recursions may come before it, one to a line."
    )
    series: str | None = Field(
        default=None, description="A column; recursions start afresh for each label."
    )


class Curve(LeastSquares, Compiled):
    """A complex response has two residuals for each row: all the real parts, then the others."""

    goal = "minimize"
    label = "residual sum of squares"

    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        source = SourceText(options.model, ("problem", "model"))
        others = {_RESPONSE: options.response}
        model = read_model(source, setting, True, others=others, series=options.series)
        super().__init__(model, setting)
        self.observed = model.finite(_RESPONSE, may_be_complex=True)
        fitted = self._fitted(model, self.rows)
        pairs = zip(self.observed, fitted, strict=True)
        self._parts = stable([graph.data(seen, ROWS) - one for seen, one in pairs])
        self.is_row_wise = is_row_wise([*fitted, *model.parts(model.others[_RESPONSE])])
        self._sums: dict[tuple[int, ...], Program] = {}
        self.compile(-sum(map(sum_of_squares, self._parts), ZERO))

    def _fitted(self, model: Model, rows: int) -> list[Node]:
        is_complex = len(self.observed) == 2
        parts = model.formula(may_be_complex=is_complex)
        for part in parts:
            if part.length not in (1, rows) or part.axis not in (None, ROWS):
                hint = f"NAME[{part.axis.name}]" if part.axis and part.axis != ROWS else "b[0]"
                model.request.source.refuse(
                    f"the model gives {part.length:,} numbers, but needs one for each of the "
                    f"{rows:,} rows. Index a vector parameter, as in {hint}",
                    model.result_place,
                )
        return [*parts, ZERO][: len(self.observed)]

    @property
    def residual_count(self) -> int:
        return self.rows * len(self.observed)

    def height_of_rows(self) -> Node:
        squares = sum(map(graph.square, self._parts), ZERO)
        return -graph.reduced("sum", graph.taken(squares, CHOSEN_ROWS))

    @cached_property
    def _residuals(self) -> Program:
        return Program(self._parts)

    def residuals(self, values: Values, rng: Generator | None = None) -> Floats:
        first, *rest = self.run(self._residuals, values)
        return np.hstack([first, *rest]) if rest else first

    @cached_property
    def _jacobian(self) -> Program:
        return self.along(self._parts)

    def residual_slopes(self, values: Values, directions: Floats) -> Floats:
        return self.run_along(self._jacobian, values, directions)

    def information(self, values: Values, directions: Floats) -> Floats:
        slopes = self.residual_slopes(values, directions)
        return 2 * slopes @ slopes.T

    def normal_equations(self, values: Values, labels: Array) -> tuple[Floats, Floats] | None:
        if len(labels) > _MOST_SUMMED_TERMS or self.rows < _FEWEST_SUMMED_ROWS:
            return None
        if (program := self._sums.get(key := tuple(labels.tolist()))) is None:
            program = self._sums[key] = Program(self._products(key))
        sums, size = np.hstack(self.run(program, values)), len(labels)
        gram, (first, second) = np.empty((len(sums), size, size)), np.triu_indices(size)
        gram[:, first, second] = gram[:, second, first] = sums[:, size:]
        return gram, -sums[:, :size]

    def _products(self, labels: tuple[int, ...]) -> list[Node]:
        columns = []
        for label in labels:
            at = next(k for k, span in enumerate(self.space.spans) if label < span.stop)
            leaf, start = self.space.parameters[at].leaf, self.space.spans[at].start
            unit = graph.data(np.arange(leaf.length) == label - start)
            columns.append([directional(part, [leaf], [unit]) for part in self._parts])
        pairs = [(one, self._parts) for one in columns] + list(
            combinations_with_replacement(columns, 2)
        )
        return [graph.reduced("sum", sum(map(mul, a, b), ZERO)) for a, b in pairs]

    def predictor(self, table: "Table") -> Predictor:
        if len(self.observed) > 1:
            raise InputError("The response is complex, and `predict` gives only real numbers.")
        if not is_row_wise(self._fitted(self.model, self.rows)):
            raise InputError(
                "The model looks across rows, as mean(x) does, so it would mean something else on "
                "other rows. Write such a figure into the model as a number."
            )
        model = self.model.on(table)
        program = Program(stable(self._fitted(model, len(table))), is_native=False)
        gaps = np.any([np.zeros(len(table)), *map(table.is_missing, model.columns)], axis=0)
        return Predictor(
            "prediction", lambda values: np.where(gaps, np.nan, self.run(program, values)[0])
        )

    def findings(self, point: Floats) -> Findings:
        assert self.table
        residuals = self.residuals(self.space.values(point[None, :])).reshape(-1, self.rows)
        table = {"line": self.table.lines}
        for prefix, seen, left in zip(("", "imag_"), self.observed, residuals, strict=False):
            table |= {f"{prefix}observed": seen, f"{prefix}fitted": seen - left}
            table[f"{prefix}residual"] = left
        return Findings(tables={"residuals": table}, arrays=self._drawn(point))

    def _drawn(self, point: Floats) -> dict[str, dict[str, Array]]:
        """curve.npz: the model between the rows, where it is a function of one numeric column."""
        assert self.table
        used, is_grouped = self.model.columns, bool(self.model.coding.axes)
        if len(used) != 1 or not self.is_row_wise or is_grouped or len(self.observed) > 1:
            return {}
        if self.table.kind(used[0]) != "number":
            return {}
        rows = self.table.numeric(used[0])
        is_log = bool(rows.min() > 0 and np.median(rows) < 0.02 * rows.max())
        grid = (np.geomspace if is_log else np.linspace)(rows.min(), rows.max(), _DRAWN_POINTS)
        table = type(self.table)({used[0]: grid}, np.arange(len(grid)), self.table.options, "")
        try:
            fitted = self.predictor(table).linear(self.space.values(point[None, :]))
        except InputError:
            # As where the column is an index, which has no values in between.
            return {}
        drawn = {"column": np.array(used[0]), "rows": rows, "is_log": np.array(is_log)}
        return {"curve": drawn | {"grid": grid, "fitted": fitted[0]}}


def build(options: ProblemOptions, setting: Setting) -> Curve:
    return Curve(options, setting)
