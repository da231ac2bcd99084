"""Nonlinear least squares: a formula fitted to a column of a table."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from operator import mul
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.model import graph
from smcrun.model.check import Model
from smcrun.model.differentiate import directional
from smcrun.model.expressions import column_formula, is_row_wise
from smcrun.model.graph import CHOSEN_ROWS, ONE, ROWS, ZERO, Node
from smcrun.model.new_rows import has_independent_rows
from smcrun.model.predictive import Predictive
from smcrun.model.program import Program
from smcrun.model.simplify import stable
from smcrun.model.syntax import SourceText
from smcrun.model.totals import sum_of_squares
from smcrun.model.unknowns import Unknown
from smcrun.parameters.space import Values
from smcrun.problems.common.base import Answer, Columns, Findings
from smcrun.problems.common.equations.options import MaxSteps, Tolerance, solving
from smcrun.problems.common.formulas import Compiled, read_model
from smcrun.problems.common.predicting import AtNewRows
from smcrun.problems.common.predictor import Predictor, Response
from smcrun.problems.common.residuals import (
    NOISE_SD,
    SIGMA,
    WEIGHTS,
    Loss,
    LossScale,
    Residuals,
    Sigma,
    Weights,
    read_noise,
    scales_of,
    without_noise_sd,
)
from smcrun.problems.common.robust_errors import Errors, ErrorsBy, cluster_column
from smcrun.problems.common.setting import Setting
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Key, Notice
from smcrun.support.options import Options

if TYPE_CHECKING:
    from smcrun.data.table import Table

_DRAWN_POINTS = 600
# Normal equations are summed in native code if they are small and the rows are many.
_MOST_SUMMED_TERMS, _FEWEST_SUMMED_ROWS = 12, 500
# Against residuals below this share of the response, as of made-up data, any solver would fail.
_EXACT = 1e-5
_RESPONSE = ("problem", "response")


class ProblemOptions(Options):
    """Nonlinear least squares."""

    response: str = Field(
        description="The column to fit, or a formula in columns such as `log(y)` or `re + 1j*im`."
    )
    model: str = Field(
        description="The fitted value, as a formula in parameters and columns. Definitions, "
        "recursions and differential equations may come before it, one to a line."
    )
    series: str | None = Field(
        default=None, description="A column; recursions and equations start afresh for each label."
    )
    time: str | None = Field(
        default=None, description="The column of times for differential equations."
    )
    tolerance: Tolerance = None
    max_steps: MaxSteps = None
    sigma: Sigma = None
    weights: Weights = None
    loss: Loss = None
    loss_scale: LossScale = None
    errors: Errors = None
    errors_by: ErrorsBy = None
    fixed_noise: bool = Field(
        default=False,
        description="`sample` takes exp(-RSS) as the likelihood, as version 0.2 did, and does not "
        "estimate the noise.",
    )


class Curve(Residuals, Compiled):
    observed: Floats

    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        self.options, words = options, set(re.findall(r"\w+", options.model))
        source = SourceText(options.model, ("problem", "model"))
        others = _formulas_in_columns(options, setting.table())
        clusters = cluster_column(options.errors_by, setting.table())
        own = without_noise_sd(setting, words)
        how = solving(options.time, options.tolerance, options.max_steps, setting.is_sampled)
        model = read_model(
            source, own, True, others=others | clusters, series=options.series, solving=how
        )
        self.observed = np.array(model.finite(_RESPONSE, may_be_complex=True))
        self.parts, self._is_maximum = len(self.observed), setting.is_maximum
        self.assume(read_noise(options, model.table), setting, options.fixed_noise)
        if len(self.noise.scales) > self.parts:
            raise InputError("only a complex response has complex error bars.", SIGMA)
        added = self.noise_parameter(setting, words)
        model.parameters |= dict.fromkeys(added, Unknown())
        super().__init__(model, replace(own, parameters={**own.parameters, **added}))
        fitted = self._fitted(model, self.rows)
        pairs = zip(self.observed, fitted, strict=True)
        self._misfits = stable([graph.data(seen, ROWS) - one for seen, one in pairs])
        scales = np.broadcast_to(self.noise.scales, (self.parts, self.noise.scales.shape[1]))
        self._parts = list(map(self._residual, self._misfits, scales))
        given = [part for key in others for part in model.parts(model.others[key])]
        self.is_row_wise = is_row_wise([*fitted, *given])
        self.is_independent = has_independent_rows(model)
        self._sums: dict[tuple[int, ...], Program] = {}
        self._sd = graph.given(NOISE_SD) if added else ONE
        squares = sum(map(sum_of_squares, self._parts), ZERO)
        if self.is_likelihood:
            self.compile(self.noise.log_likelihood(squares, self._sd, self.parts, self.rows))
        else:
            self.compile(-squares)

    def _residual(self, misfit: Node, scales: Floats) -> Node:
        factor = graph.data(scales, ROWS if self.noise.is_by_row else None)
        scaled = misfit * factor if scales.all() else graph.where(factor > 0, misfit * factor, 0)
        return self.noise.loss.root(scaled) if self.noise.loss else scaled

    @property
    def unused(self) -> list[str]:
        return [name for name in super().unused if graph.given(name) is not self._sd]

    def _likelihood_unit(self, answer: Answer) -> float:
        if self.is_likelihood:
            return 1.0
        if self.noise.is_known:
            return 2.0
        variance = -self.run(self._height, answer.draws)[0][0, 0] / self.observed.size
        least = _EXACT * np.abs(self.noise.scaled(self.observed.ravel())).max()
        return float(2 * max(variance, least**2))

    def _fitted(self, model: Model, rows: int) -> list[Node]:
        is_complex = self.parts == 2
        parts = model.formula(may_be_complex=is_complex)
        for part in parts:
            if part.length not in (1, rows) or part.axis not in (None, ROWS):
                hint = f"NAME[{part.axis.name}]" if part.axis and part.axis != ROWS else "b[0]"
                model.request.source.refuse(
                    f"the model gives {part.length:,} numbers, but needs one for each of the "
                    f"{rows:,} rows. Index a vector parameter, as in {hint}",
                    model.result_place,
                )
        return [*parts, ZERO][: self.parts]

    def height_of_rows(self) -> Node:
        each = -sum(map(graph.square, self._parts), ZERO)
        if self.is_likelihood:
            constants = self.noise.log_densities(np.zeros(self.observed.size), np.ones(1))
            counts = self.noise.each(self.observed.size) > 0
            constant, count = (
                graph.data(one.reshape(self.parts, -1).sum(axis=0), ROWS)
                for one in (constants, counts)
            )
            each = constant - count * graph.log(self._sd) + 0.5 * each / graph.square(self._sd)
        return graph.reduced("sum", graph.taken(each, CHOSEN_ROWS))

    @cached_property
    def _residuals(self) -> Program:
        return Program(self._parts)

    @cached_property
    def _unscaled(self) -> Program:
        return self._residuals if self._parts == self._misfits else Program(self._misfits)

    def _joined(self, program: Program, values: Values) -> Floats:
        first, *rest = self.run(program, values)
        return np.hstack([first, *rest]) if rest else first

    def residuals(self, values: Values, rng: Generator | None = None) -> Floats:
        return self._joined(self._residuals, values)

    def misfits(self, values: Values, rng: Generator | None = None) -> Floats:
        return self._joined(self._unscaled, values)

    @cached_property
    def _jacobian(self) -> Program:
        return self.along(self._parts)

    def residual_slopes(self, values: Values, directions: Floats) -> Floats:
        return self.run_along(self._jacobian, values, directions)

    def information(self, values: Values, directions: Floats) -> Floats:
        if self.is_likelihood:
            return super().information(values, directions)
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

    def predictors(self, table: "Table") -> list[Predictor]:
        at = AtNewRows(self.model, self.space, table, () if self._is_maximum else None)
        parts = [] if at.rows.result is None else [*self.model.parts(at.rows.result), ZERO]
        try:
            scales = scales_of(self.options, table)
        except InputError as error:
            message = f"There is no interval for a new observation, which needs its noise: {error}"
            table.notes.append(Notice("no_intervals", message))
            scales = np.full((1, 1), np.nan)
        scales = np.broadcast_to(scales, (self.parts, len(table)))
        return [
            replace(self._predictor(at.arguments([part]), own), prefix=prefix, latent=at.latent)
            for part, own, prefix in zip(parts or [ZERO] * 2, scales, ("", "imag_"), strict=False)
        ]

    def _predictor(
        self, fitted: Callable[[Values, Floats, Array], list[Floats]], scales: Floats
    ) -> Predictor:
        def arguments(values: Values, scores: Floats, rows: Array) -> list[Floats]:
            sds = math.sqrt(0.5) if self._has_fixed_noise else self.noise_sds(values)
            return [*fitted(values, scores, rows), sds / scales[rows]]

        is_relative = self._is_maximum and bool(self.noise.loss or not self.noise.is_known)
        return Predictor(Predictive.normal(), arguments, is_relative=is_relative)

    @property
    def responses(self) -> list[Response]:
        def fitted(part: int, values: Values, scores: Floats, rows: Array) -> list[Floats]:
            return [self.observed[part, rows] - self.misfits(values)[:, part * self.rows + rows]]

        found, text = [], self.options.response
        names = [text] if self.parts == 1 else [f"real({text})", f"imag({text})"]
        scales = self.noise.each(self.observed.size).reshape(self.observed.shape)
        for part, name in enumerate(names if self.is_likelihood else ()):
            predictor = self._predictor(partial(fitted, part), scales[part])
            seen = self.observed[part, (rows := np.flatnonzero(scales[part]))]
            found.append(Response(name, predictor, rows, seen, seen))
        return found

    def findings(self, point: Floats) -> Findings:
        findings = super().findings(point)
        findings.arrays |= self._drawn(point)
        return findings

    def _beside_residual(self, part: int, misfits: Floats) -> Columns:
        return {"observed": self.observed[part], "fitted": self.observed[part] - misfits}

    def _drawn(self, point: Floats) -> dict[str, dict[str, Array]]:
        """curve.npz: the model between the rows, where it is a function of one numeric column."""
        assert self.table
        used, is_grouped = self.model.columns, bool(self.model.coding.axes)
        if len(used) != 1 or not self.is_row_wise or is_grouped or self.parts > 1:
            return {}
        if self.table.kind(used[0]) != "number":
            return {}
        rows = self.table.numeric(used[0])
        is_log = bool(rows.min() > 0 and np.median(rows) < 0.02 * rows.max())
        grid = (np.geomspace if is_log else np.linspace)(rows.min(), rows.max(), _DRAWN_POINTS)
        table = type(self.table)({used[0]: grid}, np.arange(len(grid)), self.table.options, "")
        try:
            values, every = self.space.values(point[None, :]), np.arange(len(grid))
            fitted = self.predictors(table)[0].arguments(values, np.zeros((1, 0)), every)[0]
        except InputError:
            # As where the column is an index, which has no values in between.
            return {}
        drawn = {"column": np.array(used[0]), "rows": rows, "is_log": np.array(is_log)}
        return {"curve": drawn | {"grid": grid, "fitted": fitted[0]}}


def _formulas_in_columns(options: ProblemOptions, table: "Table") -> dict[Key, str]:
    """Those that must be known in every row. A plain number needs no column."""
    given = {SIGMA: options.sigma, WEIGHTS: options.weights}
    return {_RESPONSE: options.response} | {
        key: text for key, text in given.items() if text and column_formula(text, table, key).names
    }


def build(options: ProblemOptions, setting: Setting) -> Curve:
    return Curve(options, setting)
