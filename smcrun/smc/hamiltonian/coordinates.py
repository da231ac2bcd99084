"""Coordinates with no bounds and no funnels, as a graph that gradients can pass through."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from smcrun.model import graph
from smcrun.model.graph import ONE, ZERO, Node, apply, data, exp, log, reduced, sqrt, square, where
from smcrun.model.program import Program
from smcrun.model.simplify import LOOSE
from smcrun.parameters.initial import in_dependency_order
from smcrun.parameters.parameters import Parameter
from smcrun.parameters.priors import Prior
from smcrun.smc.transforms.reparameterisations import AdditiveLogRatio, simplices
from smcrun.support.arrays import Array, Floats

POSITION = "(position)"
_LOCATION_SCALE = ("normal", "student_t", "cauchy", "laplace", "gumbel", "lognormal")
# The precisions that are tried for an effect's data, over the effect's own precision in the cloud.
_PRECISIONS = (0.0, 0.1, 0.25, 0.5, 0.75, 1.0, 1.4)
_MOST_FITTED_CELLS = 300_000

Centring = Mapping[str, Floats]
"""For each effect, what its data say of it as a normal: the precision, and that times the mean."""


@dataclass(frozen=True)
class _Effect:
    """A parameter whose prior has a location and a scale that depend on others.

    Were its data normal with some precision, it would be normal given those others. Its coordinate
    is the standard score under that normal, which is the non-centred form where the data say
    nothing, the centred form where they say much, and between the two elsewhere (Papaspiliopoulos,
    Roberts and Sköld 2007).
    """

    parameter: Parameter
    columns: Array
    is_of_log: bool

    @property
    def keys(self) -> tuple[str, str]:
        return f"precision of {self.parameter.name}", f"pull on {self.parameter.name}"

    def frame(self, points: Floats, inputs: Mapping[str, Floats]) -> tuple[Floats, Floats, Floats]:
        """The values whose location and scale the prior gives, and those two."""
        assert self.parameter.prior
        values = points[:, self.columns]
        is_linear = self.is_of_log and not self.parameter.is_log
        location, scale = self.parameter.prior.values(inputs)[-2:]
        return np.log(values) if is_linear else values, location, scale


def _score(
    values: Floats, location: Floats, scale: Floats, precision: Floats
) -> tuple[Floats, Floats]:
    """The standard score but for the data's pull, and the conditional sd, which multiplies that."""
    kept = 1 / (1 + scale**2 * precision)
    sd = scale * np.sqrt(kept)
    return (values - kept * location) / sd, sd


class Unconstrained:
    """A position has a column for each coordinate of the space.

    `values` gives each parameter's leaf in terms of the position, `log_jacobian` turns a density in
    the user's units into one of positions, and `is_feasible` holds where the constraints do.
    Discrete coordinates are left as they are.
    """

    def __init__(self, prior: Prior) -> None:
        self.prior, self.space = prior, prior.space
        space = prior.space
        self.position = graph.given(POSITION, space.dimension)
        self.log_jacobian, self.is_feasible = ZERO, ONE
        self.values: dict[Node, Node] = {}
        self._simplices = _inside_the_box(prior)
        self._is_plain = ~space.is_discrete
        self._pieces: list[tuple[Array, Node]] = []
        for simplex in self._simplices:
            self._is_plain[simplex.columns] = False
            self._add_simplex(simplex)
        self.effects = self._find_effects()
        self._add_plain()
        for one in space.parameters:
            if one.name not in self.effects:
                self.values[one.leaf] = self._numbers(one)
        for effect in self.effects.values():
            self._add_effect(effect)
        tests = graph.substituted([one.node for one in space.inequalities], self.values)
        for test in tests:
            self.is_feasible &= reduced("min", apply("not_equal", test, 0))
        self._points = Program([self._coordinates(np.arange(space.dimension))], is_native=False)

    def _columns(self, one: Parameter) -> Array:
        span = self.space.spans[self.space.parameters.index(one)]
        return np.arange(*np.searchsorted(self.space.free, [span.start, span.stop]))

    def _at(self, columns: Array) -> Node:
        if len(columns) == self.space.dimension:
            return self.position
        return graph.gather(self.position, data(columns))

    def _find_effects(self) -> dict[str, _Effect]:
        space, found = self.space, {}
        in_equations = {name for one in space.equations for name in one.names}
        by_name = {one.name: one for one in space.parameters}
        for name in in_dependency_order({one.name: one.prior for one in space.parameters}):
            one = by_name[name]
            if not (one.prior and one.prior.names and one.prior.name in _LOCATION_SCALE):
                continue
            columns, is_of_log = self._columns(one), one.prior.name == "lognormal"
            is_open = (one.low <= (0 if is_of_log else -np.inf)).all() and np.isinf(one.high).all()
            is_whole = len(columns) == one.size and self._is_plain[columns].all()
            if is_open and is_whole and name not in in_equations:
                found[name] = _Effect(one, columns, is_of_log)
                self._is_plain[columns] = False
        return found

    def _kinds(self) -> tuple[Array, Array, Array]:
        """The columns with only a lower end, only an upper end, and both."""
        has_low, has_high = (
            np.isfinite(x) & self._is_plain for x in (self.prior.low, self.prior.high)
        )
        kinds = has_low & ~has_high, has_high & ~has_low, has_low & has_high
        return tuple(map(np.flatnonzero, kinds))  # type: ignore[return-value]

    def _add_plain(self) -> None:
        low, high, (above, below, between) = self.prior.low, self.prior.high, self._kinds()
        for columns, ends, sign in ((above, low, 1), (below, high, -1)):
            if len(columns):
                self._pieces.append((columns, data(ends[columns]) + sign * exp(self._at(columns))))
                self.log_jacobian += reduced("sum", self._at(columns))
        if len(between):
            z, widths = self._at(between), high[between] - low[between]
            self._pieces.append((between, data(low[between]) + data(widths) * apply("logistic", z)))
            slopes = z - 2 * apply("softplus", z)
            self.log_jacobian += reduced("sum", slopes, LOOSE) + np.log(widths).sum()
        is_left = self._is_plain | self.space.is_discrete
        is_left[np.concatenate([above, below, between])] = False
        if len(columns := np.flatnonzero(is_left)):
            self._pieces.append((columns, self._at(columns)))
        if len(columns := np.flatnonzero(self.space.is_discrete)):
            self._keep_within(self._at(columns), low[columns], high[columns])

    def _keep_within(self, node: Node, low: Floats, high: Floats) -> None:
        self.is_feasible &= reduced("min", (node >= data(low)) & (node <= data(high)))

    def _add_simplex(self, simplex: AdditiveLogRatio) -> None:
        z = self._at(simplex.columns)
        whole = 1 + reduced("sum", exp(z))
        shares = exp(z) * (1 / whole)
        self._pieces.append(
            (simplex.columns, data(simplex.corner) + shares * data(1 / simplex.rates))
        )
        self.log_jacobian += reduced("sum", z) - (z.length + 1) * log(whole)
        self.log_jacobian -= np.log(np.abs(simplex.rates)).sum()

    def _coordinates(self, columns: Array) -> Node:
        """Of the space, from the pieces that hold them."""
        pairs = []
        for own, node in self._pieces:
            _, wanted, held = np.intersect1d(columns, own, return_indices=True)
            if len(held):
                part = node if len(held) == len(own) else graph.taken(node, data(held))
                if len(held) == len(columns):
                    return part
                pairs += [part, data(wanted)]
        return graph.make("scatter", pairs, None, len(columns))

    def _numbers(self, one: Parameter) -> Node:
        space, columns = self.space, self._columns(one)
        span = space.spans[space.parameters.index(one)]
        pairs = []
        if len(columns):
            free = self._coordinates(columns)
            if one.is_log and not one.is_discrete:
                self.log_jacobian += reduced("sum", free)
            free = exp(free) if one.is_log else free
            if one.is_discrete:
                free = self._whole(one, free, space.free[columns] - span.start)
            pairs += [free, data(space.free[columns] - span.start)]
        for element, slopes, offset in space.solved:
            if span.start <= element < span.stop:
                used, at = np.flatnonzero(slopes), element - span.start
                value = (
                    reduced("sum", self._coordinates(used) * data(slopes[used]))
                    if len(used)
                    else ZERO
                )
                self._keep_within(value + offset, one.low[[at]], one.high[[at]])
                pairs += [value + offset, data([at])]
        if len(fixed := np.flatnonzero(~one.free)):
            pairs += [data(one.low[fixed]), data(fixed)]
        is_one_piece = len(pairs) == 2
        numbers = pairs[0] if is_one_piece else graph.make("scatter", pairs, None, one.size)
        if one.choices is not None and isinstance(one.value, Node):
            return graph.gather(data(one.choices.astype(float)), numbers)
        return numbers

    def _whole(self, one: Parameter, numbers: Node, at: Array) -> Node:
        # What lies outside is refused in any case, and must not be used as an index meanwhile.
        whole, low, high = apply("round", numbers), data(one.low[at]), data(one.high[at])
        whole = where(whole >= low, where(whole <= high, whole, high), low)
        if one.is_log:
            self.log_jacobian -= reduced("sum", log(log((whole + 0.5) / (whole - 0.5))))
        return whole

    def _add_effect(self, effect: _Effect) -> None:
        one = effect.parameter
        assert one.prior
        location, scale = graph.substituted(one.prior.law.parts[-2:], self.values)
        precision, pull = (graph.setting(key, one.size) for key in effect.keys)
        kept = 1 / (1 + square(scale) * precision)
        value = kept * (location + square(scale) * pull) + scale * sqrt(kept) * self._at(
            effect.columns
        )
        logs = graph.spread(log(scale) + 0.5 * log(kept), one.size)
        self.log_jacobian += reduced("sum", logs + value if effect.is_of_log else logs, LOOSE)
        self.values[one.leaf] = exp(value) if effect.is_of_log else value
        self._pieces.append((effect.columns, value if one.is_log else self.values[one.leaf]))

    def points(self, positions: Floats, centring: Centring) -> Floats:
        return np.asfortranarray(self._points({POSITION: positions, **centring})[0])

    def positions(self, points: Floats, centring: Centring) -> Floats:
        """The inverse of `points`; not finite for a point on a bound."""
        low, high, (above, below, between) = self.prior.low, self.prior.high, self._kinds()
        found = points.copy(order="F")
        found[:, above] = np.log(points[:, above] - low[above])
        found[:, below] = np.log(high[below] - points[:, below])
        x = points[:, between]
        found[:, between] = np.log(x - low[between]) - np.log(high[between] - x)
        for simplex in self._simplices:
            found[:, simplex.columns] = simplex.forward(points)[0]
        inputs = self.space.inputs(self.space.values(points)) if self.effects else {}
        for effect in self.effects.values():
            precision, pull = (centring[key] for key in effect.keys)
            score, sd = _score(*effect.frame(points, inputs), precision)
            found[:, effect.columns] = score - pull * sd
        return found

    def centring(self, points: Floats) -> dict[str, Floats]:
        """For each element of each effect, the form under which a normal fits the cloud best."""
        found: dict[str, Floats] = {}
        points = points[:: max(1, min(points.size // _MOST_FITTED_CELLS, len(points) // 256))]
        inputs = self.space.inputs(self.space.values(points)) if self.effects else {}
        for effect in self.effects.values():
            values, location, scale = effect.frame(points, inputs)
            unit, best = spread_of(values) ** -2, np.full(values.shape[1], math.inf)
            chosen = np.zeros((2, 1, values.shape[1]))
            for share in _PRECISIONS:
                score, sd = _score(values, location, scale, share * unit)
                pull = (score * sd).mean(axis=0) / (sd * sd).mean(axis=0) * (share > 0)
                entropy = np.log((score - pull * sd).std(axis=0)) + np.log(sd).mean(axis=0)
                is_better = entropy < best
                best = np.where(is_better, entropy, best)
                chosen[:, 0] = np.where(is_better, [share * unit, pull], chosen[:, 0])
            found |= zip(effect.keys, chosen, strict=True)
        return found


def spread_of(values: Floats) -> Floats:
    """Of each column: the sd of a normal with the same 16% and 84% points, whatever the tails."""
    ends = [int(0.16 * len(values)), -1 - int(0.16 * len(values))]
    low, high = np.sort(values, axis=0)[ends]
    return (high - low) / 2


def _inside_the_box(prior: Prior) -> list[AdditiveLogRatio]:
    """The simplices that no bound cuts, and that share no coordinate."""
    found, is_taken = [], prior.space.is_discrete.copy()
    for one in simplices(prior):
        widths = (prior.high - prior.low)[one.columns]
        if (np.abs(one.rates) * widths > 1 - 1e-9).all() and not is_taken[one.columns].any():
            found.append(one)
            is_taken[one.columns] = True
    return found
