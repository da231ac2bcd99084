"""A statistical model in one line, such as `visits ~ poisson(exp(a + b*age))`."""

import ast

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.model.distributions import Distribution
from smcrun.model.expressions import Expression, Scope, scope_of
from smcrun.parameters.space import Values, count_of
from smcrun.problems.common.base import Objective, Setting, chunk_for
from smcrun.problems.common.binary_response import events
from smcrun.problems.common.capabilities import ByRows
from smcrun.problems.common.formulas import are_row_wise, response_formula, unused_parameters
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice
from smcrun.support.options import Options

_KEY = ("problem", "model")
_USUAL_LINKS = {"poisson": "exp", "bernoulli": "logistic", "binomial": "logistic"}
_POSITIVE = ("lognormal", "gamma", "inverse_gamma", "beta")


class ProblemOptions(Options):
    """A model for independent rows."""

    model: str = Field(
        description="`response ~ distribution(...)`, whose arguments are formulas in parameters "
        "and columns."
    )


class Likelihood(ByRows, Objective):
    label = "log-likelihood"
    is_likelihood = True

    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        left, tilde, right = (part.strip() for part in options.model.rpartition("~"))
        if not (left and tilde):
            raise InputError("write the model as in: y ~ normal(a + b*x, sigma).", _KEY)
        self.space = setting.space()
        self.distribution = Distribution(right, _KEY)
        response = response_formula(left, setting, _KEY)
        self.table, self.columns = setting.columns_for([response, self.distribution])
        column = self.table.find(left)
        if column and self.distribution.name == "bernoulli":
            self.observed = events(self.table, column, None, _KEY)
        elif column and self.table.kind(column) == "date":
            raise InputError(f"the response '{column}' holds dates, not numbers.", _KEY)
        elif column:
            self.observed = self.table.numeric(column)
        else:
            self.observed = response.numbers(scope_of({}, self.columns))[0]
        self.rows = len(self.observed)
        if not self.rows:
            raise InputError(f"'{left}' gives no value from {len(self.table)} row(s).", _KEY)
        self._check_support(left)
        self._predictor = self._linear_predictor()
        self._constants = self._row_constants() if self._predictor else np.zeros(0)
        self.is_row_wise = are_row_wise([response, *self.distribution.arguments], self.space)
        self.chunk = chunk_for(self.rows)

    @property
    def notices(self) -> list[Notice]:
        return super().notices + unused_parameters(self.space, self.distribution.names)

    def heights(self, values: Values, rng: Generator) -> Floats:
        return self.heights_on(values, slice(None), rng)

    def heights_on(self, values: Values, rows: Array | slice, rng: Generator) -> Floats:
        taken, summed = (rows, slice(None)) if self.is_row_wise else (slice(None), rows)
        scope = scope_of(values, {name: column[taken] for name, column in self.columns.items()})
        observed = self.observed[None, taken]
        try:
            if self._predictor:
                densities = self._linked(self._predictor, observed, scope) + self._constants[taken]
            else:
                densities = self.distribution.log_density(observed, scope)
            count = count_of(values)
            return np.broadcast_to(densities, (count, observed.size))[:, summed].sum(axis=1)
        except ValueError:
            raise InputError(
                f"the distribution needs one value, or one for each of the {self.rows} rows. "
                "Index a vector parameter, as in b[0].",
                _KEY,
            ) from None

    def _linear_predictor(self) -> Expression | None:
        """What is inside the family's usual link, from which the density is exact in the tails."""
        name, (*others, last) = self.distribution.name, self.distribution.arguments
        if any(set(other.names) - set(self.columns) for other in others):
            return None
        match last.node:
            case ast.Call(func=ast.Name(id=link), args=[inner]) if link == _USUAL_LINKS.get(name):
                return Expression(last.text, _KEY, inner)
        return None

    def _linked(self, predictor: Expression, observed: Floats, scope: Scope) -> Floats:
        linear = predictor.numbers(scope)
        with np.errstate(all="ignore"):
            if self.distribution.name == "poisson":
                return observed * linear - np.exp(linear)
            softplus = np.maximum(linear, 0) + np.log1p(np.exp(-np.abs(linear)))
            return observed * linear - self._trials(scope) * softplus

    def _trials(self, scope: Scope) -> Floats | float:
        is_binomial = self.distribution.name == "binomial"
        return self.distribution.arguments[0].numbers(scope) if is_binomial else 1.0

    def _row_constants(self) -> Floats:
        """The part of each row's log density that no parameter affects."""
        family, observed = self.distribution.family, self.observed[None, :]
        if self.distribution.name == "poisson":
            return family.log_density(observed, np.ones(1))[0] + 1
        if self.distribution.name == "bernoulli":
            return np.zeros(self.rows)
        trials = self._trials(scope_of({}, self.columns))
        return (family.log_density(observed, trials, np.full(1, 0.5)) + trials * np.log(2))[0]

    def _check_support(self, response: str) -> None:
        name, observed = self.distribution.name, self.observed
        rules = [(np.isfinite(observed), "a finite number")]
        if self.distribution.family.discrete:
            rules.append(((observed >= 0) & (observed == observed.round()), "a count"))
        if name in _POSITIVE:
            rules.append((observed > 0, "above 0"))
        if name == "exponential":
            rules.append((observed >= 0, "at least 0"))
        if name == "beta":
            rules.append((observed < 1, "below 1"))
        first = self.distribution.arguments[0]
        if name == "bernoulli" or (name == "binomial" and set(first.names) <= set(self.columns)):
            trials = np.ravel(self._trials(scope_of({}, self.columns)))
            within = (observed <= trials) & (trials == trials.round())
            rules.append((within, "within a whole number of trials"))
        for holds, wanted in rules:
            if not holds.all():
                assert self.table
                row = int(np.argmin(holds))
                raise InputError(
                    f"{self.table.place(row)}: {response} is {observed[row]:g}, but a {name} "
                    f"response must be {wanted}.",
                    _KEY,
                )


def build(options: ProblemOptions, setting: Setting) -> Likelihood:
    return Likelihood(options, setting)
