"""Logistic regression on the columns of a table."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.data.binary_response import events
from smcrun.model.columns import column_values
from smcrun.model.expressions import Expression, response_formula, scope_of
from smcrun.model.stated import Distribution
from smcrun.parameters.parameters import ParameterOptions
from smcrun.parameters.space import Values
from smcrun.problems.common.aliasing import aliased_columns
from smcrun.problems.common.base import Findings, Objective, Predictor, Setting, chunk_for
from smcrun.problems.common.capabilities import ByRows
from smcrun.problems.common.peak import Peak
from smcrun.problems.logistic import likelihood, newton
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice
from smcrun.support.options import Options

if TYPE_CHECKING:
    from smcrun.data.table import Table

INTERCEPT = "intercept"
# The search starts with this sd for the change in log odds over one sd of each predictor.
_START_SD = 2.5
_CHUNK = 2048
_CALIBRATION_BINS = 10
_RESPONSE, _PREDICTORS = ("problem", "response"), ("problem", "predictors")


class ProblemOptions(Options):
    """Logistic regression. The constant term is the parameter `intercept`."""

    response: str = Field(description="A column with two values, or a comparison such as `y > 0`.")
    predictors: list[str] | None = Field(
        default=None, description="Columns; text becomes indicators. Default: all the others."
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


class Logistic(ByRows, Objective):
    label = "log-likelihood"
    is_likelihood = True
    table: "Table"

    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        from smcrun.data.encoding import Encoding

        if options.prior not in (None, "flat"):
            Distribution(options.prior, ("problem", "prior"))
        self.options, self.is_row_wise = options, not options.standardize
        predictors = self._read(setting)
        self.encoding = Encoding.of(self.table, predictors, _PREDICTORS)
        names = [f"{name} (column)" if name == INTERCEPT else name for name in self.encoding.names]
        design = np.column_stack([np.ones(self.rows), self.encoding.matrix(self.table)])
        self._kept = self._unaliased(design, [INTERCEPT, *names], setting)
        self.names = [[INTERCEPT, *names][index] for index in self._kept]
        design = design.take(self._kept, axis=1)
        varies = np.ptp(design, axis=0) > 0
        mean, sd = design.mean(axis=0) * varies, np.where(varies, design.std(axis=0, ddof=1), 1)
        self._shift: Floats = mean if options.standardize else np.zeros(len(mean))
        self._scale: Floats = sd if options.standardize else np.ones(len(sd))
        self.space = setting.space(
            self._defaults((mean - self._shift) / self._scale, sd / self._scale, setting)
        )
        self.signed = (design - self._shift) / self._scale * (2 * self.observed[:, None] - 1)
        self._is_compiled = self.rows >= likelihood.COMPILED_FROM_ROWS
        self.chunk = _CHUNK if self._is_compiled else chunk_for(self.rows)

    def _read(self, setting: Setting) -> list[str]:
        """Sets the table and the response, and returns the predictors' columns."""
        whole, text = setting.table(), self.options.response
        response = response_formula(text, setting.table(), setting.parameters, _RESPONSE)
        used = response.columns_used((), whole.columns)
        for name in used.values():
            whole.prefer(response.texts, name)
        predictors = [name for name in whole.columns if name not in used.values()]
        if self.options.predictors is not None:
            given = (whole.resolve(name, _PREDICTORS) for name in self.options.predictors)
            predictors = list(dict.fromkeys(given))
        column = whole.find(text)
        if column in predictors:
            raise InputError(f"the response '{column}' cannot also be a predictor.", _PREDICTORS)
        self.table = whole.complete(dict.fromkeys([*predictors, *used.values()]))
        self.rows = len(self.table)
        if column:
            self.observed = events(self.table, column, self.options.event, _RESPONSE)
        else:
            self.observed = self._compared(response, used)
        if np.ptp(self.observed) == 0:
            raise InputError(f"the response '{text}' is the same in every row.", _RESPONSE)
        return predictors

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
        return likelihood.log_likelihood(
            self.signed[rows], _coefficients(values), self._is_compiled
        )

    def derivatives(self, point: Floats, rows: slice) -> tuple[Floats, Floats] | None:
        if not self._is_plain:
            return None
        signed, free = self.signed[rows], self.space.free
        slope, information = newton.derivatives(
            signed, signed @ self.space.numbers(point[None, :])[0]
        )
        return slope[free], information[np.ix_(free, free)]

    @property
    def _is_plain(self) -> bool:
        """Whether each coordinate is simply a coefficient."""
        return not (self.space.is_log.any() or self.space.is_discrete.any() or self.space.equations)

    @cached_property
    def peak(self) -> Peak | None:
        """None where the user's settings make this more than an unconstrained maximum."""
        space = self.space
        if not self._is_plain or not 0 < space.dimension <= self.rows:
            return None
        if space.dimension == len(self.names):
            peak = newton.maximum(self.signed)
        else:
            fixed = np.array([0.0 if one.free.any() else one.low[0] for one in space.parameters])
            peak = newton.maximum(self.signed[:, space.free], self.signed @ fixed)
        is_bounded = np.isfinite(space.low) | np.isfinite(space.high)
        is_stopped = is_bounded[list(peak.flags)].any() or (peak.flags and space.is_constrained)
        return peak if space.feasible(peak.point[None, :])[0] and not is_stopped else None

    @property
    def joint_tests(self) -> dict[str, list[str]]:
        groups = {part.column: part.names for part in self.encoding.texts}
        groups["all predictors"] = self.names[1:]
        return {name: [one for one in group if one in self.names] for name, group in groups.items()}

    def predictor(self, table: "Table") -> Predictor:
        design = np.column_stack([np.ones(len(table)), self.encoding.matrix(table)])
        design = (design[:, self._kept] - self._shift) / self._scale
        return Predictor(
            "probability", lambda one: _coefficients(one) @ design.T, likelihood.sigmoid
        )

    def findings(self, point: Floats) -> Findings:
        """How the share of events follows the fitted probability, by tenths of the rows."""
        margins = self.signed @ self.space.numbers(point[None, :])[0]
        fitted = likelihood.sigmoid(margins * (2 * self.observed - 1))
        bins = np.array_split(np.argsort(fitted), min(_CALIBRATION_BINS, self.rows))
        table = {
            "rows": [len(rows) for rows in bins],
            "fitted": [fitted[rows].mean() for rows in bins],
            "observed": [self.observed[rows].mean() for rows in bins],
        }
        return Findings(tables={"calibration": table})


def _coefficients(values: Values) -> Floats:
    return np.array(list(values.values()), dtype=float).T


def build(options: ProblemOptions, setting: Setting) -> Logistic:
    return Logistic(options, setting)
