"""The joint prior, and the samplers that a run starts from. Densities are in coordinates."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator

from smcrun.model import graph
from smcrun.model.distributions.categories import Dirichlet
from smcrun.model.distributions.law import Law, Standard
from smcrun.model.evaluate import Inputs, constant
from smcrun.model.graph import Node
from smcrun.model.program import Program
from smcrun.model.simplify import stable
from smcrun.model.stated import Distribution
from smcrun.parameters.initial import in_dependency_order
from smcrun.parameters.parameters import Parameter
from smcrun.parameters.space import Space, Values
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice

# An `init` that leaves out possible values shares the draws with the parameter's default.
_DEFAULT_SHARE = 0.1
# A vague gamma or beta rounds to an end of its range, where its density is infinite.
_TINY, _HUGE = 1e-300, 1e300
# Beyond this, a value on a log scale rounds to zero or infinity.
_LARGEST_LOG = 700


class PriorFunction(Protocol):
    """A log density, up to a constant, in the parameters `names`."""

    names: Collection[str]
    is_proper: bool

    def __call__(self, values: Values) -> Floats: ...


class Prior:
    """The product of each parameter's `prior` and the function, cut to the bounds and constraints.

    Its density is not normalised. `low` and `high` are the box that holds its mass, and `sampler`
    is where a run starts: each parameter's `init`, failing that its prior. `stated` is the graph of
    its log in the user's units, but for the function.
    """

    def __init__(self, space: Space, function: PriorFunction | None = None) -> None:
        self.space, self.function = space, function
        if space.has_curved_equations:
            raise InputError(
                "a posterior has no density on a curved `==` constraint. Solve it for one "
                "parameter and put that into the model; linear equations work as they are.",
                ("constraints",),
            )
        in_dependency_order({one.name: one.prior for one in space.parameters})
        factors = []
        for one in space.parameters:
            if one.prior and one.free.any():
                _check(one, one.prior)
                _truncated(one, one.prior)
                factors.append(_Factor(one, one.free, [one.prior]))
        self.stated = _log_product(factors, is_cut=False)
        self._stated = Program([self.stated])
        covered = function.names if function else ()
        self.flat = [
            one.name
            for one in space.parameters
            if one.free.any() and not one.prior and one.name not in covered and _is_flat(one)
        ]
        self.is_proper = not self.flat and (function is None or function.is_proper)
        self.low, self.high = np.hstack([_support(one) for one in space.parameters])[:, space.free]
        self.sampler = ProductSampler(space, use_init=True)

    def log_density(self, points: Floats) -> Floats:
        """Minus infinity wherever a point is infeasible."""
        feasible = self.space.feasible(points)
        if (is_log := self.space.is_log).any():
            feasible &= (np.abs(points[:, is_log]) < _LARGEST_LOG).all(axis=1)
        if feasible.all():
            return self._where_feasible(points)
        total = np.full(len(points), -np.inf)
        if feasible.any():
            total[feasible] = self._where_feasible(points[feasible])
        return total

    def _where_feasible(self, points: Floats) -> Floats:
        return self.at_values(self.space.values(points)) + self.space.log_jacobian(points)

    def at_values(self, values: Values) -> Floats:
        """The log density in the user's units, whatever the constraints say."""
        total = self._stated(self.space.inputs(values))[0][:, 0].copy()
        if self.function and (possible := np.isfinite(total)).any():
            total[possible] += self.function({name: one[possible] for name, one in values.items()})
        return np.where(total < np.inf, total, -np.inf)

    @property
    def notices(self) -> list[Notice]:
        if self.is_proper:
            return []
        cause = (
            f"The prior of {', '.join(self.flat)} is flat" if self.flat else "The prior is improper"
        )
        message = (
            f"{cause}, so there is no evidence to report. For that, every parameter needs a proper "
            "prior, or finite bounds and no `prior`, which means a uniform one."
        )
        return [Notice("improper_prior", message)]


class ProductSampler:
    """Draws each parameter given those before it, within its bounds, with a normalised density.

    It knows nothing of constraints, so some draws may be infeasible. `stated` is the graph of
    that density's log in the user's units.
    """

    def __init__(self, space: Space, use_init: bool) -> None:
        self.space = space
        has_coordinate = np.isin(np.arange(len(space.labels)), space.free)
        places = {
            one.name: (one, at) for one, at in zip(space.parameters, space.spans, strict=True)
        }
        # What an equation determines is not drawn, so no other draw can depend on it.
        solved = {
            name for name, (one, at) in places.items() if (one.free > has_coordinate[at]).any()
        }

        def usable(given: Distribution | None) -> Distribution | None:
            return given if given and not solved.intersection(given.names) else None

        chosen: dict[str, Distribution | None] = {}
        factors = {}
        for name, (one, span) in places.items():
            init, prior = usable(one.init) if use_init else None, usable(one.prior)
            chosen[name] = (init or prior) if one.free.any() else None
            if not one.free.any():
                continue
            parts = [chosen[name] or _even_shares(space, one, span) or _default(one)]
            if init and not _covers(init, one):
                parts.append(prior if prior and not prior.names else _default(one))
            factors[name] = _Factor(one, has_coordinate[span], parts)
        self._parts = {name: factor.cut for name, factor in factors.items()}
        self._order = [places[name] for name in in_dependency_order(chosen)]
        counted = [one for one in factors.values() if one.counted.any()]
        self.stated = _log_product(counted, is_cut=True)
        self._density = Program([self.stated])

    def draw(self, rng: Generator, count: int) -> Floats:
        coordinates = np.empty((count, len(self.space.labels)), order="F")
        inputs: dict[str, Array] = {}
        for one, span in self._order:
            numbers = np.broadcast_to(one.low, (count, one.size))
            if one.name in self._parts:
                numbers = np.where(one.free, self._drawn(one, rng, count, inputs), numbers)
            inputs[one.name] = one.numbers_as_input(numbers)
            if one.is_discrete:
                left, right = (one.to_coordinates(numbers + half) for half in (-0.5, 0.5))
                coordinates[:, span] = left + (right - left) * rng.random(numbers.shape)
            else:
                coordinates[:, span] = one.to_coordinates(numbers)
        return np.asfortranarray(coordinates[:, self.space.free])

    def _drawn(self, one: Parameter, rng: Generator, count: int, inputs: Inputs) -> Floats:
        first, *others = (_inside(x, rng, (count, one.size), inputs) for x in self._parts[one.name])
        if not others:
            return first
        shape = (count, 1) if one.is_simplex else first.shape
        return np.where(rng.random(shape) < _DEFAULT_SHARE, others[0], first)

    def log_density(self, points: Floats) -> Floats:
        """For points within the bounds."""
        space = self.space
        with np.errstate(all="ignore"):
            inputs = space.inputs(space.values(np.nan_to_num(points)))
            total = self._density(inputs)[0][:, 0] + space.log_jacobian(points)
        return np.where((total < np.inf) & ~np.isnan(points).any(axis=1), total, -np.inf)


def _inside(given: Distribution, rng: Generator, shape: tuple[int, int], inputs: Inputs) -> Floats:
    drawn = given.draw(rng, shape, inputs)
    if given.discrete:
        return drawn
    least, most = given.compute(inputs, given.law.ends)
    inside = np.nextafter(least + _TINY, np.inf), np.nextafter(most, -np.inf)
    return np.clip(np.clip(drawn, *inside), -_HUGE, _HUGE)


@dataclass(frozen=True)
class _Factor:
    """A parameter's distribution, or the two that it mixes. Only elements `counted` count."""

    parameter: Parameter
    counted: Array
    parts: list[Distribution]

    @property
    def cut(self) -> list[Distribution]:
        return [_truncated(self.parameter, part) for part in self.parts]

    def log_density(self, is_cut: bool) -> Node:
        one = self.parameter
        if one.choices is not None:
            return graph.as_node(-math.log(len(one.choices)) * self.counted.sum())
        logs = [self._elements(part.law) for part in (self.cut if is_cut else self.parts)]
        if one.is_simplex:
            logs = [graph.reduced("sum", each) for each in logs]
        if len(logs) > 1:
            shares = math.log1p(-_DEFAULT_SHARE), math.log(_DEFAULT_SHARE)
            logs = [graph.apply("logaddexp", logs[0] + shares[0], logs[1] + shares[1])]
        return graph.reduced("sum", logs[0])

    def _elements(self, law: Law) -> Node:
        density = graph.spread(law.checked_log_density(self.parameter.leaf), self.parameter.size)
        if self.counted.all() or law.name == "dirichlet":
            return density
        return graph.gather(density, graph.data(np.flatnonzero(self.counted)))


def _log_product(factors: list[_Factor], is_cut: bool) -> Node:
    """With `is_cut`, each factor is normalised within its parameter's bounds.

    Scalars of one family become one vector, since a call costs more than its arithmetic.
    """
    alike: dict[tuple[str, bool], list[_Factor]] = {}
    total = graph.ZERO
    for factor in factors:
        one, (first, *others) = factor.parameter, factor.parts
        is_plain = isinstance(first.law, Standard) and not (first.names or others)
        if is_plain and one.size == 1 and one.choices is None:
            alike.setdefault((first.name, one.is_discrete), []).append(factor)
        else:
            total += factor.log_density(is_cut)
    for (name, is_whole), members in alike.items():
        parameters = [one.parameter for one in members]
        arguments = zip(*(one.parts[0].law.parts for one in members), strict=True)
        law = Standard(name, [graph.data(np.hstack([*map(constant, x)])) for x in arguments])
        low, high = np.hstack([(one.low, one.high) for one in parameters])
        cut = Distribution(name, law=law).within(low, high, is_whole).law if is_cut else law
        leaves = [one.leaf for one in parameters]
        density = cut.checked_log_density(graph.join(leaves) if leaves[1:] else leaves[0])
        total += graph.reduced("sum", density)
    return stable([total])[0]


def _is_flat(one: Parameter) -> bool:
    return one.is_flat or not np.isfinite(one.high - one.low).all()


def _check(one: Parameter, prior: Distribution) -> None:
    if prior.discrete and not one.is_discrete:
        raise InputError(
            f"'{prior.text}' gives whole numbers, so {one.name} needs `type: integer`.", prior.key
        )


def _range(given: Distribution | None) -> tuple[Array | float, Array | float]:
    return given.range if given else (-np.inf, np.inf)


def _support(one: Parameter) -> Floats:
    """The two ends of the coordinates at which the prior has mass."""
    first, last = _range(one.prior)
    low, high = np.maximum(one.low, first), np.minimum(one.high, last)
    if one.is_discrete:
        low, high = np.ceil(low) - 0.5, np.floor(high) + 0.5
    return one.to_coordinates(np.array([low, high]))


def _covers(init: Distribution, one: Parameter) -> bool:
    if init.discrete and not one.is_discrete:
        raise InputError(
            f"'{init.text}' gives whole numbers, so {one.name} needs `type: integer`.", init.key
        )
    (first, last), (low, high) = _range(init), _range(one.prior)
    spans = (first <= np.maximum(one.low, low)) & (last >= np.minimum(one.high, high))
    return bool(spans.all()) and all(end.is_constant for end in init.law.ends)


def _even_shares(space: Space, one: Parameter, span: slice) -> Distribution | None:
    """For a vector from 0 that adds up to 1, the uniform distribution on that simplex.

    It fills a tiny share of the box, which could only be estimated, and with a bias.
    """
    is_own = (space.free >= span.start) & (space.free < span.stop)
    is_open = (one.low == 0).all() and (one.high >= 1).all() and is_own.sum() == one.size - 1 > 0
    for element, slopes, offset in space.solved if is_open else []:
        if span.start <= element < span.stop and np.allclose([*slopes + is_own, offset - 1], 0):
            return Distribution("dirichlet", law=Dirichlet(graph.data(np.ones(one.size))))
    return None


def _default(one: Parameter) -> Distribution:
    """Uniform between finite bounds; otherwise wide enough to reach any scale in a few stages."""

    def listed(values: Floats) -> str:
        return str(values.tolist() if np.ptp(values) else float(values[0]))

    margin = np.where(one.free, 0.5 * one.is_discrete, 1 + np.abs(one.low))
    if np.isfinite(one.high - one.low).all():
        return Distribution(f"uniform({listed(one.low - margin)}, {listed(one.high + margin)})")
    centre = np.clip(0.0, one.low, one.high) if one.start is None else one.start
    if one.is_log and not centre.any():
        return Distribution("lognormal(0, 3)")
    return Distribution(f"student_t(2, {listed(centre)}, {listed(np.maximum(10, abs(centre)))})")


def _truncated(one: Parameter, given: Distribution) -> Distribution:
    # A fixed element's draw is not used, and an interval of no width has none.
    low, high = np.where(one.free, one.low, -np.inf), np.where(one.free, one.high, np.inf)
    part = given.within(low, high, one.is_discrete)
    if part.law.valid.is_constant and not constant(part.law.valid).all():
        raise InputError(
            f"'{given.text}' has no mass within the bounds of {one.name}.", given.key or one.key
        )
    return part
