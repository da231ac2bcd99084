"""A statistical model in a few statements, such as `visits ~ poisson(exp(a + b*age))`."""

import math
import re
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.model import graph
from smcrun.model.expressions import is_row_wise
from smcrun.model.graph import CHOSEN_ROWS, ZERO, Node, equal, where
from smcrun.model.new_rows import has_independent_rows
from smcrun.model.program import Program
from smcrun.model.row_formulas import require_weights
from smcrun.model.simplify import stable
from smcrun.model.states.reading import drawn_states
from smcrun.model.syntax import PRIME, SourceText, mentions
from smcrun.model.totals import total
from smcrun.parameters.space import Values
from smcrun.problems.common.base import Objective
from smcrun.problems.common.capabilities import Pointwise
from smcrun.problems.common.equations.options import MaxSteps, Tolerance, solving
from smcrun.problems.common.formulas import Compiled, read_model
from smcrun.problems.common.predicting import stated_predictors, stated_responses
from smcrun.problems.common.predictor import Predictor, Response
from smcrun.problems.common.robust_errors import Errors, ErrorsBy, cluster_column
from smcrun.problems.common.setting import Setting
from smcrun.problems.effects.problem import MarginalModel
from smcrun.problems.effects.reading import random_effects
from smcrun.problems.state_space.timeline import FILTER, FORECAST, FilterKind, in_time_order
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, nearest
from smcrun.support.options import Count, Options

if TYPE_CHECKING:
    from smcrun.data.table import Table

_KEY, _WEIGHTS = ("problem", "model"), ("problem", "weights")


class ProblemOptions(Options):
    """A statistical model of a table."""

    model: str = Field(
        description="Statements, one to a line: observations such as `y ~ normal(a + b*x, s)`, "
        "priors, definitions, recursions and differential equations."
    )
    weights: str | None = Field(
        default=None, description="A column that says how many times each row counts."
    )
    series: str | None = Field(
        default=None,
        description="A column; recursions, chains and equations start afresh for each label.",
    )
    errors: Errors = None
    errors_by: ErrorsBy = None
    nodes: Count | None = Field(
        default=None,
        ge=1,
        le=1000,
        description="Quadrature nodes for each random effect under `optimize`; 1 is Laplace's "
        "method. Default: as many as the integral needs.",
    )

    time: Literal[False] | str | None = Field(
        default=None,
        description="The column of times for differential equations. With hidden states: the "
        "column that orders and labels the rows, as for `state-space`.",
    )
    tolerance: Tolerance = None
    max_steps: MaxSteps = None
    forecast: Count | None = Field(
        default=None,
        ge=0,
        le=10_000,
        description=f"With hidden states: steps past the data in states.csv. Default: {FORECAST}.",
    )
    filter: FilterKind | None = Field(default=None, description=f"With hidden states: {FILTER}")

    @property
    def has_states(self) -> bool:
        return bool(drawn_states(self.model))

    @property
    def has_priors(self) -> bool:
        """As far as the text alone shows: something that is drawn is also used. The distribution
        of random effects, which has names among its arguments, is no prior."""
        lines = re.sub(r"(?m)^\s*\w+\[[^~=#\n]*~\s*\w+\([^#\n]*\b[^\W\d].*", "", self.model)
        drawn = re.findall(r"^\s*(\w+)[^~=#\n]*~", lines, re.MULTILINE)
        states = drawn_states(self.model)
        drawn = [name for name in drawn if name not in states]
        used = re.findall(r"\w+", re.sub(r"^[^~=\n]*|#.*", "", self.model, flags=re.MULTILINE))
        return len(drawn) > 1 and not set(drawn).isdisjoint(used)


class StatedModel(Pointwise, Compiled):
    """`integrated` names the effects that a maximum integrates out, and is None under a prior."""

    label = "log-likelihood"
    is_likelihood = True

    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        source = SourceText(options.model, _KEY)
        if not re.search(r"~|\+=", source.text):
            source.refuse("nothing is observed: write the model as in y ~ normal(a + b*x, sigma)")
        others = cluster_column(options.errors_by, setting.table())
        if options.weights:
            others[_WEIGHTS] = options.weights
        time = None if options.has_states else options.time or None
        how = solving(time, options.tolerance, options.max_steps, setting.is_sampled)
        model = read_model(source, setting, True, others=others, series=options.series, solving=how)
        super().__init__(model, setting)
        self._check_statements(setting)
        lengths = {one.density.length for one in model.observations}
        self.rows = lengths.pop() if len(lengths) == 1 and not options.weights else self.rows
        self._weights = self._read_weights() if options.weights else None
        self._densities = [one.density for one in model.observations]
        terms = [*self._densities, *model.additions]
        self._by_row = [one for one in terms if self._is_by_row(one)]
        self.is_row_wise = len(self._by_row) == len(terms) and is_row_wise(terms)
        parts = [total(x, self._weights if self._is_by_row(x) else None) for x in self._densities]
        self._added = [self._sum(one) for one in model.additions]
        self._wholes = [
            whole
            for x, whole in zip(terms, parts + self._added, strict=True)
            if x not in self._by_row
        ]
        self.is_independent = has_independent_rows(model)
        effects = [one.name for one in random_effects(model, self.space)]
        self.integrated = effects if setting.is_maximum else None
        self.compile(sum(self._added, _defined(sum(parts, ZERO))))

    def _is_by_row(self, term: Node) -> bool:
        return term.length == self.rows and (term.axis == graph.ROWS or term in self._densities)

    def _weighted(self, term: Node) -> Node:
        if self._weights is None or not self._is_by_row(term):
            return term
        weights = graph.data(self._weights, graph.ROWS)
        return where(weights > 0, weights * term, 0)

    @property
    def terms(self) -> list[Node]:
        """The observations, then what is added. All their elements add up to the height."""
        return [self._weighted(one) for one in (*self._densities, *self.model.additions)]

    def _sum(self, term: Node) -> Node:
        return graph.reduced("sum", self._weighted(term))

    def height_of_rows(self) -> Node:
        """Each row has an equal share of any term that belongs to none."""
        each = sum(map(self._weighted, self._by_row), sum(self._wholes, ZERO) / self.rows)
        each = graph.spread(each, self.rows, graph.ROWS)
        return _defined(graph.reduced("sum", graph.taken(each, CHOSEN_ROWS)))

    @property
    def pointwise(self) -> Pointwise | None:
        """None if some observations do not line up with the rows."""
        return self if self._by_row and set(self._densities) <= set(self._by_row) else None

    @cached_property
    def _each_row(self) -> Program:
        return Program(stable([sum(self._by_row, ZERO)]))

    def log_densities(self, values: Values, rng: Generator) -> Floats:
        return self.run(self._each_row, values)[0]

    @property
    def term_of_row(self) -> Array:
        """A response such as y[1:] has lost its first rows."""
        assert self.table
        return np.maximum(np.arange(self.rows - len(self.table), self.rows), -1)

    @property
    def term_counts(self) -> Floats | None:
        return self._weights

    def predictors(self, table: "Table") -> list[Predictor]:
        return stated_predictors(self.model, self.space, table, self.integrated, self._weights)

    @property
    def responses(self) -> list[Response]:
        return stated_responses(self.model, self.space, self._weights)

    def _read_weights(self) -> Floats:
        assert self.table
        weights = require_weights(self.model.finite(_WEIGHTS)[0], self.table, _WEIGHTS)
        if odd := [x for x in self.model.observations if x.density.length != len(weights)]:
            raise InputError(f"'{odd[0].text}' does not have one value for each row.", _WEIGHTS)
        return weights

    def _check_statements(self, setting: Setting) -> None:
        model, source = self.model, self.model.request.source
        if model.result_place:
            source.refuse("this is no statement: write column ~ distribution", model.result_place)
        columns = setting.table().columns
        if not (model.observations or model.additions):
            source.refuse("the model observes nothing. Write it as in: y ~ normal(a + b*x, sigma)")
        # Under its first name, a model of one line only ever warned of this.
        is_lenient = setting.kind == "likelihood" and len(model.statements) == 1
        for name in [] if is_lenient else self.unused:
            for line in model.statements:
                if line.sign == "=" and name in dict(mentions(line.right)):
                    cause = f"no observation depends on this, so nothing uses '{name}'"
                    source.refuse(cause, line.left)
            if (place := model.parameters[name].place) is None:
                raise InputError("the model does not use this parameter.", ("parameters", name))
            source.refuse(
                f"'{name}' is no column, so it is a parameter, but nothing uses it."
                f"{nearest(name, columns)}",
                place,
            )


def _defined(log_likelihood: Node) -> Node:
    """Arguments that give NaN make no sense, so the data are impossible under them."""
    return where(equal(log_likelihood, log_likelihood), log_likelihood, -math.inf)


def _with_states(options: ProblemOptions, setting: Setting) -> Objective:
    from smcrun.problems.state_space.exact import with_filter
    from smcrun.problems.state_space.statements import StatedStates

    if options.weights:
        raise InputError("each row is a step of the hidden states, so it counts once.", _WEIGHTS)
    if re.search(rf"^\s*\w+{PRIME}\s*=", options.model, re.MULTILINE):
        raise InputError("a model has hidden states or differential equations, not both.", _KEY)
    line = in_time_order(setting.table(), options.time, options.series)
    stated = StatedModel(options, replace(setting, loaded=line.table))
    if stated.integrated:
        raise InputError(
            "a maximum of the likelihood needs the effects by group integrated out, which cannot "
            "be done beside hidden states. Use `smcrun sample`, or list them with `by`, and no "
            "prior.",
            _KEY,
        )
    forecast = FORECAST if options.forecast is None else options.forecast
    return with_filter(StatedStates(stated, setting, line, forecast), setting)


def build(options: ProblemOptions, setting: Setting) -> Objective:
    if options.has_states:
        return _with_states(options, setting)
    stated = StatedModel(options, setting)
    if stated.integrated:
        return MarginalModel(stated, stated.terms, setting, options.nodes)
    return stated
