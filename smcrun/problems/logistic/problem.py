"""Logistic regression on the columns of a table."""

import re
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.data.binary_response import events
from smcrun.model.columns import column_values
from smcrun.model.expressions import Expression, response_formula, scope_of
from smcrun.model.predictive import Predictive
from smcrun.model.row_formulas import require_finite, require_weights, row_numbers
from smcrun.model.stated import Distribution
from smcrun.parameters.options import ParameterOptions
from smcrun.parameters.space import Values
from smcrun.problems.common.aliasing import aliased_columns
from smcrun.problems.common.base import Columns, Findings, Objective, chunk_for
from smcrun.problems.common.capabilities import ByRows, Pointwise
from smcrun.problems.common.peak import Peak
from smcrun.problems.common.predictor import Predictor, Response
from smcrun.problems.common.robust_errors import Errors, ErrorsBy, cluster_column
from smcrun.problems.common.setting import Setting
from smcrun.problems.logistic import likelihood, newton
from smcrun.problems.logistic.design import INTERCEPT, PREDICTORS, Design, columns_of
from smcrun.problems.logistic.odds import calibration, odds_ratios
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice
from smcrun.support.options import Options

if TYPE_CHECKING:
    from smcrun.data.table import Table

# The search starts with this sd for the change in log odds over one sd of each predictor.
_START_SD = 2.5
_CHUNK = 2048
_RESPONSE, _WEIGHTS, _EXCLUDE = (("problem", key) for key in ("response", "weights", "exclude"))


class ProblemOptions(Options):
    """Logistic regression. The constant term is the parameter `intercept`."""

    response: str = Field(description="A column with two values, or a comparison such as `y > 0`.")
    predictors: list[str] | None = Field(
        default=None,
        description="Columns, of which text becomes indicators, or formulas such as `log(income)`. "
        "Default: all the columns that no other key names.",
    )
    exclude: list[str] | None = Field(
        default=None, description="Columns to leave out of the default predictors."
    )
    reference: dict[str, str] | None = Field(
        default=None,
        description="By column, the level that the others are compared with. Default: the first in "
        "sorted order.",
    )
    weights: str | None = Field(
        default=None, description="A column that says how many times each row counts."
    )
    event: str | None = Field(
        default=None,
        description="The response's value whose probability is modelled. Default: 1, yes or true; "
        "failing those, the later in sorted order.",
    )
    standardize: bool = Field(
        default=False,
        description="Centre each predictor and divide it by its sample sd. The prior and the "
        "estimates are then on that scale.",
    )
    prior: str | None = Field(
        default=None, description="The prior of every coefficient, the intercept included."
    )
    errors: Errors = None
    errors_by: ErrorsBy = None


class Logistic(ByRows, Pointwise, Objective):
    label = "log-likelihood"
    is_likelihood = True
    is_independent = True
    table: "Table"

    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        if options.prior not in (None, "flat"):
            Distribution(options.prior, ("problem", "prior"))
        self.options, self.is_row_wise = options, not options.standardize
        predictors = self._read(setting)
        self.design = Design(self.table, predictors, options.reference or {})
        self.is_row_wise &= self.design.is_row_wise
        design = self.design.matrix(self.table)
        self._kept = self._unaliased(design[self._counted], self.design.names, setting)
        self.names = [self.design.names[index] for index in self._kept]
        design = design.take(self._kept, axis=1)
        mean, sd = self._moments(design)
        self._shift: Floats = mean if options.standardize else np.zeros(len(mean))
        self._scale: Floats = sd if options.standardize else np.ones(len(sd))
        self.space = setting.space(
            self._defaults((mean - self._shift) / self._scale, sd / self._scale, setting)
        )
        self.signed = (design - self._shift) / self._scale * (2 * self.observed[:, None] - 1)
        self._is_compiled = self.rows >= likelihood.COMPILED_FROM_ROWS and not options.weights
        self.chunk = _CHUNK if self._is_compiled else chunk_for(self.rows)

    def _read(self, setting: Setting) -> list[str]:
        """Sets the table, the response and the weights, and returns the predictors."""
        whole, options, text = setting.table(), self.options, self.options.response
        response = response_formula(text, whole, setting.parameters, _RESPONSE)
        used, column = columns_of(response, whole), whole.find(text)
        beside = [*used.values(), *cluster_column(options.errors_by, whole).values()]
        if options.weights:
            weights = response_formula(options.weights, whole, (), _WEIGHTS)
            beside += columns_of(weights, whole).values()
        predictors = self._predictors(whole, beside)
        behind = [
            name
            for one in predictors
            for name in columns_of(response_formula(one, whole, (), PREDICTORS), whole).values()
        ]
        if column in behind:
            raise InputError(f"the response '{column}' cannot also be a predictor.", PREDICTORS)
        self.table = whole.complete(dict.fromkeys([*behind, *beside]))
        self.rows, self._weights = len(self.table), self._read_weights()
        self._counted = slice(None) if self._weights is None else self._weights > 0
        if column:
            self.observed = events(self.table, column, self.options.event, _RESPONSE)
        else:
            self.observed = self._compared(response, used)
        if np.ptp(self.observed[self._counted]) == 0:
            raise InputError(f"the response '{text}' is the same in every row.", _RESPONSE)
        return predictors

    def _predictors(self, whole: "Table", beside: list[str]) -> list[str]:
        given, excluded = self.options.predictors, self.options.exclude or []
        if given is None:
            left_out = {*beside, *(whole.resolve(name, _EXCLUDE) for name in excluded)}
            return [name for name in whole.columns if name not in left_out]
        if excluded:
            raise InputError("give `predictors` or `exclude`, not both.", _EXCLUDE)
        for text in given:
            # Words with spaces between them can only be meant as a column.
            if re.fullmatch(r"[\w ]*", text) and not re.search(r"\b(and|or|not|if)\b", text):
                whole.resolve(text, PREDICTORS)
        return list(dict.fromkeys(whole.find(text) or text.strip() for text in given))

    def _read_weights(self) -> Floats | None:
        if not (text := self.options.weights):
            return None
        given = require_finite(row_numbers(text, self.table, _WEIGHTS), text, self.table, _WEIGHTS)
        return require_weights(given[0], self.table, _WEIGHTS)

    def _moments(self, design: Floats) -> tuple[Floats, Floats]:
        """Each column's mean and sample sd; 0 and 1 if it is constant."""
        varies = np.ptp(design[self._counted], axis=0) > 0
        mean = np.average(design, axis=0, weights=self._weights)
        count = max(self.rows if self._weights is None else self._weights.sum(), 2)
        spread = np.average((design - mean) ** 2, axis=0, weights=self._weights)
        return mean * varies, np.where(varies, np.sqrt(spread * count / (count - 1)), 1)

    def _weights_of(self, rows: Array | slice) -> Floats | float:
        return 1.0 if self._weights is None else self._weights[rows]

    def _compared(self, response: Expression, used: dict[str, str]) -> Floats:
        columns = {name: column_values(self.table, column) for name, column in used.items()}
        observed = response.numbers(scope_of({}, columns))[0]
        if len(observed) != self.rows or not np.isin(observed, (0, 1)).all():
            raise InputError(f"'{response.text}' must be true or false in each row.", _RESPONSE)
        self.is_row_wise &= response.is_row_wise(columns)
        return observed

    def _unaliased(self, design: Floats, names: list[str], setting: Setting) -> list[int]:
        if self.options.prior and len(names) > self.rows:
            return list(range(len(names)))  # Only the prior can tell so many columns apart.
        given = setting.parameters
        free = [
            at for at, name in enumerate(names) if name not in given or given[name].fixed is None
        ]
        left_out = set()
        for index, partners in aliased_columns(design.take(free, axis=1)).items() if free else ():
            others = [names[free[at]] for at in partners]
            cause = f"is a linear function of {', '.join(others)}" if others else "is all zero"
            cause = f"is constant, like the {INTERCEPT}" if others == [INTERCEPT] else cause
            message = f"{names[free[index]]} {cause}, so it is not identified and was left out."
            self.table.notes.append(Notice("not_identified", message))
            left_out.add(free[index])
        return [index for index in range(len(names)) if index not in left_out]

    def _defaults(self, mean: Floats, sd: Floats, setting: Setting) -> dict[str, ParameterOptions]:
        spreads = _START_SD / sd
        spreads[0] = _START_SD * np.sqrt(1 + ((mean / sd) ** 2).sum())
        defaults = {}
        for name, spread in zip(self.names, spreads, strict=True):
            given = setting.parameters.get(name, ParameterOptions())
            if given.size or given.choices:
                raise InputError("a coefficient is a single number.", ("parameters", name))
            centre = np.clip(0.0, *np.ravel(given.bounds or [-np.inf, np.inf])[:2])
            start = f"normal({centre:.17g}, {spread:.3g})"
            defaults[name] = ParameterOptions(init=start, prior=self.options.prior)
        return defaults

    def heights(self, values: Values, rng: Generator) -> Floats:
        return self.heights_on(values, slice(None), rng)

    def heights_on(self, values: Values, rows: Array | slice, rng: Generator) -> Floats:
        weights = None if self._weights is None else self._weights[rows]
        return likelihood.log_likelihood(
            self.signed[rows], _coefficients(values), self._is_compiled, weights
        )

    def log_densities(self, values: Values, rng: Generator) -> Floats:
        return likelihood.log_sigmoid(_coefficients(values) @ self.signed.T)

    @property
    def term_of_row(self) -> Array:
        return np.arange(self.rows)

    @property
    def term_counts(self) -> Floats | None:
        return self._weights

    def derivatives(self, point: Floats, rows: slice) -> tuple[Floats, Floats] | None:
        if not self._is_plain:
            return None
        signed, free = self.signed[rows], self.space.free
        slope, information = newton.derivatives(
            signed, signed @ self.space.numbers(point[None, :])[0], self._weights_of(rows)
        )
        return slope[free], information[np.ix_(free, free)]

    @property
    def _is_plain(self) -> bool:
        """Whether each coordinate is simply a coefficient."""
        return not (self.space.is_log.any() or self.space.is_discrete.any() or self.space.equations)

    @cached_property
    def peak(self) -> Peak | None:
        """None where the user's settings make this more than an unconstrained maximum."""
        space, signed = self.space, self.signed[self._counted]
        weights = self._weights_of(self._counted)
        if not self._is_plain or not 0 < space.dimension <= len(signed):
            return None
        if space.dimension == len(self.names):
            peak = newton.maximum(signed, 0.0, weights)
        else:
            fixed = np.array([0.0 if one.free.any() else one.low[0] for one in space.parameters])
            peak = newton.maximum(signed[:, space.free], signed @ fixed, weights)
        is_bounded = np.isfinite(space.low) | np.isfinite(space.high)
        is_stopped = is_bounded[list(peak.flags)].any() or (peak.flags and space.is_constrained)
        return peak if space.feasible(peak.point[None, :])[0] and not is_stopped else None

    @property
    def joint_tests(self) -> dict[str, list[str]]:
        groups = {part.column: part.names for part in self.design.texts}
        groups["all predictors"] = self.names[1:]
        return {name: [one for one in group if one in self.names] for name, group in groups.items()}

    def predictors(self, table: "Table") -> list[Predictor]:
        if not self.design.is_row_wise:
            raise InputError(
                "A predictor looks across rows, as mean(x) does, so it would mean something else "
                "on other rows. Write such a figure into the formula as a number."
            )
        design = self.design.matrix(table)
        return [_predictor((design[:, self._kept] - self._shift) / self._scale)]

    @property
    def responses(self) -> list[Response]:
        rows, seen = np.arange(self.rows), self.observed
        predictor = _predictor(self.signed * (2 * seen[:, None] - 1))
        return [Response(self.options.response, predictor, rows, seen, seen, self._weights)]

    def findings(self, point: Floats) -> Findings:
        margins = self.signed @ self.space.numbers(point[None, :])[0]
        fitted = likelihood.sigmoid(margins * (2 * self.observed - 1))
        return Findings(tables={"calibration": calibration(fitted, self.observed, self._weights)})

    def from_estimates(self, estimates: Columns) -> Findings:
        return odds_ratios(estimates, set(self.names) - {INTERCEPT})


def _predictor(design: Floats) -> Predictor:
    def log_odds(values: Values, scores: Floats, rows: Array) -> list[Floats]:
        return [_coefficients(values) @ design[rows].T]

    return Predictor(Predictive.log_odds(), log_odds, "probability")


def _coefficients(values: Values) -> Floats:
    return np.array(list(values.values()), dtype=float).T


def build(options: ProblemOptions, setting: Setting) -> Logistic:
    return Logistic(options, setting)
