"""The predictors of the problems that are written in the model language."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from smcrun.model import graph
from smcrun.model.check import Model
from smcrun.model.distributions.law import INFINITY, MINUS_INFINITY, Law
from smcrun.model.distributions.wrappers import Truncated
from smcrun.model.evaluate import Inputs, constant
from smcrun.model.graph import ROWS, Node
from smcrun.model.new_rows import NewRows, is_serial
from smcrun.model.observations import Observation
from smcrun.model.predictive import Predictive
from smcrun.model.program import Program
from smcrun.model.simplify import stable
from smcrun.parameters.parameters import Parameter
from smcrun.parameters.space import Space, Values
from smcrun.problems.common.base import Marginal
from smcrun.problems.common.predictor import Predictor, Response
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice

if TYPE_CHECKING:
    from smcrun.data.table import Table

# Of a series, so many values are held at once: 64 MB.
_CELLS = 8_000_000


class RowValues:
    """Some nodes over a table of `count` rows, at any of those rows.

    A node that is shorter, as after y[1:], has lost its first rows.
    """

    def __init__(self, nodes: Sequence[Node], count: int, is_native: bool | None) -> None:
        self._nodes, self._is_native = nodes, is_native
        self._lost = count - max((x.length for x in nodes if x.axis == ROWS), default=count)
        self._latest: tuple[bytes, Program] | None = None

    def __call__(self, inputs: Inputs, positions: Array) -> list[Floats]:
        """NaN at a position of -1."""
        if not self._latest or self._latest[0] != positions.tobytes():
            rows = graph.data(np.maximum(positions - self._lost, 0), ROWS)
            nodes = stable([graph.taken(one, rows) for one in self._nodes])
            self._latest = positions.tobytes(), Program(nodes, self._is_native)
        try:
            found = self._latest[1](inputs)
        except IndexError as error:
            raise InputError(f"{error}.", ("problem", "model")) from None
        return [np.where(positions >= self._lost, one, np.nan) for one in found]


class AtNewRows:
    """Gives any node of `rows` its values, once it has drawn the new groups and forecasts.

    Under a maximum, `integrated` names the random effects; under a posterior it is None.
    """

    def __init__(
        self, model: Model, space: Space, table: "Table", integrated: Sequence[str] | None
    ) -> None:
        self._space, self._is_maximum = space, integrated is not None
        self._parameters = {one.name: one for one in space.parameters}
        drawn = {
            one.name: None if model.parameters[one.name].law else one.prior.law
            for one in space.parameters
            if one.prior and _has_population(one, space)
            if integrated is None or one.name in integrated
        }
        self.rows = rows = NewRows(model, table, drawn)
        self._is_native = None if rows.is_serial or model.equations else False
        self._effects = []
        for one in rows.effects:
            law, nodes = Predictive.of(_bounded(one.law, self._parameters[one.name]))
            self._effects.append((one, law, Program(stable(nodes), is_native=False)))
        self._forecasts = []
        for forecast in rows.forecasts:
            law, nodes = Predictive.of(rows.laws[forecast.response])
            self._forecasts.append((forecast, law, self._values_of(nodes)))
        self._sizes = [x.leaf.length for x in rows.effects] + [x.gaps.sum() for x in rows.forecasts]
        self.latent = int(sum(self._sizes))

    def _values_of(self, nodes: Sequence[Node]) -> RowValues:
        return RowValues(nodes, len(self.rows.table), self._is_native)

    def arguments(self, nodes: Sequence[Node]) -> Callable[[Values, Floats, Array], list[Floats]]:
        """As a predictor has them."""
        return partial(self._arguments, self._values_of(nodes))

    def _arguments(
        self, of: RowValues, values: Values, scores: Floats, rows: Array
    ) -> list[Floats]:
        inputs, parts = self._space.inputs(values), []
        size = max(1, _CELLS // len(self.rows.table)) if self._is_native is None else len(scores)
        for some in (slice(start, start + size) for start in range(0, len(scores), size)):
            own = {name: x[some] if len(x) > 1 else x for name, x in inputs.items()}
            found = of(self._completed(own, scores[some]), self.rows.positions[rows])
            parts.append([np.broadcast_to(x, (len(scores[some]), len(rows))) for x in found])
        return parts[0] if len(parts) == 1 else list(map(np.vstack, zip(*parts, strict=True)))

    def _completed(self, inputs: dict[str, Floats], scores: Floats) -> dict[str, Floats]:
        if not self.latent:
            return inputs
        from scipy.special import ndtr

        columns = np.split(scores, np.cumsum(self._sizes)[:-1], axis=1)
        for (effects, law, program), own in zip(self._effects, columns, strict=False):
            groups = self._parameters[effects.name].size
            shares = ndtr(own * (_widening(groups) if self._is_maximum else 1.0))
            inputs[effects.leaf.attribute] = law.quantiles(shares, program(inputs))
        self._simulate(inputs, list(map(ndtr, columns[len(self._effects) :])))
        return inputs

    def _simulate(self, inputs: dict[str, Floats], shares: list[Floats]) -> None:
        """Fills the gaps of the responses row by row, in all the series at once."""
        if not shares:
            return
        for forecast in self.rows.forecasts:
            inputs[forecast.leaf.attribute] = np.tile(forecast.known, (len(shares[0]), 1))
        is_open = np.any([one.gaps for one in self.rows.forecasts], axis=0)
        earlier = np.cumsum(is_open) - is_open
        steps = earlier - earlier[self.rows.starts]
        # One response may use another of its own row, so each takes as many turns as there are.
        for step in np.repeat(np.arange(steps[is_open].max() + 1), len(shares)):
            for (forecast, law, values), own in zip(self._forecasts, shares, strict=True):
                gaps = np.flatnonzero(forecast.gaps)
                now = steps[gaps] == step
                drawn = law.quantiles(own[:, now], [x[:, now] for x in values(inputs, gaps)])
                inputs[forecast.leaf.attribute][:, gaps[now]] = drawn


def _has_population(parameter: Parameter, space: Space) -> bool:
    """Whether its elements are alike, so that its prior says what a further one would be."""
    is_tied = parameter.name in space.constrained_names or parameter.choices is not None
    is_alike = all((end == end[0]).all() for end in (parameter.low, parameter.high))
    return is_alike and not is_tied and bool(parameter.free.all())


def _bounded(law: Law, parameter: Parameter) -> Law:
    low, high = parameter.low[0], parameter.high[0]
    assert parameter.prior
    first, last = parameter.prior.range
    ends = (
        graph.as_node(low) if low > first.min() else MINUS_INFINITY,
        graph.as_node(high) if high < last.max() else INFINITY,
    )
    return law if ends == (MINUS_INFINITY, INFINITY) else Truncated(law, *ends)


def _widening(groups: int) -> float:
    """A maximum takes the groups' sd as known, and finds it too small. This factor makes a 95%
    interval for a new group exact where the groups are normal, and each is well measured."""
    from scipy.special import ndtri, stdtrit

    df = max(groups - 1, 1)
    ratio = float(stdtrit(df, 0.975) / ndtri(0.975))
    # The error of the groups' mean, a share of 1/groups, is added elsewhere and not widened.
    return math.sqrt(ratio**2 * (groups + 1) / df - 1 / groups)


def stated_predictors(
    model: Model,
    space: Space,
    table: "Table",
    integrated: Sequence[str] | None,
    counts: Floats | None,
) -> list[Predictor]:
    """One for each observation. `counts` are the weights of the fitted rows."""
    if not model.observations:
        raise InputError(
            "the model only adds to its log-likelihood, so it has no response to predict. Write "
            "one as in y ~ normal(a + b*x, sigma).",
            model.request.source.key,
        )
    at, found = AtNewRows(model, space, table, integrated), []
    for position, fitted in enumerate(model.observations):
        law, nodes = Predictive.of(
            at.rows.laws[position] if at.rows.laws else fitted.predictive_law
        )
        nodes = nodes if at.rows.laws else [graph.as_node(math.nan)] * len(nodes)
        prefix = f"{fitted.name}_" * (len(model.observations) > 1)
        degrees = _degrees(fitted, space, integrated or (), counts)
        arguments = at.arguments(nodes)
        found.append(Predictor(law, arguments, "prediction", prefix, at.latent, fitted.levels))
        found[-1] = replace(found[-1], degrees=degrees)
        if not (law.has_mean or fitted.levels):
            message = f"The prediction of {fitted.name} is its median: its law gives no mean."
            table.notes.append(Notice("median_predicted", message))
    return found


def _degrees(
    observation: Observation, space: Space, integrated: Sequence[str], counts: Floats | None
) -> tuple[float, float] | None:
    free = {x.name: int(x.free.sum()) for x in space.parameters if x.name not in integrated}
    law = observation.predictive_law.with_arguments(lambda node: node)
    each = [sum(free.get(name, 0) for name in graph.input_names([part])) for part in law.parts]
    is_normal = law.name in ("normal", "lognormal")
    if not (each[1] if is_normal else np.count_nonzero(each) > 1):
        return None
    count = observation.count if counts is None else float(counts @ observation.seen)
    return count, max(count - (each[0] if is_normal else max(each)), 1)


def stated_responses(model: Model, space: Space, counts: Floats | None) -> list[Response]:
    assert model.table is not None
    found, count = [], len(model.table)
    for one in model.observations:
        # The tails of an angle's law are those of one turn, and its values may lie on any.
        if one.value.axis != ROWS or "von_mises(" in one.text:
            continue
        law, nodes = Predictive.of(one.predictive_law)
        values = RowValues(nodes, count, None if model.equations or is_serial(model) else False)
        limits = one.law.limits(one.value)
        if not all(limit.is_constant for limit in limits):
            continue
        low, high = (np.broadcast_to(constant(x), one.seen.shape) for x in limits)
        kept = np.flatnonzero(one.seen & ~np.isnan(low) & (True if counts is None else counts > 0))
        predictor = Predictor(law, partial(_at_own_rows, values, space), levels=one.levels)
        weights = None if counts is None else counts[kept]
        rows = kept + count - len(one.seen)
        found.append(Response(one.name, predictor, rows, low[kept], high[kept], weights))
    return found


def _at_own_rows(
    of: RowValues, space: Space, values: Values, scores: Floats, rows: Array
) -> list[Floats]:
    return of(space.inputs(values), rows)


def with_effects(predictor: Predictor, marginal: Marginal) -> Predictor:
    """From the predictor of the model that has its random effects as parameters."""
    own = predictor.latent

    def arguments(values: Values, scores: Floats, rows: Array) -> list[Floats]:
        whole = marginal.with_effects(values, scores[:, own:])
        return predictor.arguments(whole, scores[:, :own], rows)

    return replace(predictor, arguments=arguments, latent=own + marginal.effect_count)
