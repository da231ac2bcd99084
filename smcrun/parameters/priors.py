"""The joint prior, and the samplers that a run starts from. Densities are in coordinates."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator

from smcrun.model.distributions import Distribution
from smcrun.model.expressions import Scope, scope_of
from smcrun.model.truncation import Truncated
from smcrun.parameters.initial import in_dependency_order
from smcrun.parameters.parameters import Parameter
from smcrun.parameters.space import Space, Values, count_of
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice

# An `init` that leaves out possible values shares the draws with the parameter's default.
_DEFAULT_SHARE = 0.1
_MOST_MERGED = 1000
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
    is where a run starts: each parameter's `init`, failing that its prior.
    """

    def __init__(self, space: Space, function: PriorFunction | None = None) -> None:
        self.space, self.function = space, function
        if space.has_curved_equations:
            raise InputError(
                "a posterior has no density on a curved `==` constraint. Solve it for one "
                "parameter and put that into the model; linear equations work as they are.",
                ("constraints",),
            )
        stated = [
            (one, span, one.prior)
            for one, span in zip(space.parameters, space.spans, strict=True)
            if one.prior and one.free.any()
        ]
        in_dependency_order({one.name: one.prior for one in space.parameters})
        for one, _, prior in stated:
            _check(one, prior)
        self._factors = _merged(
            [_Factor.of(span, one.free, [_truncated(one, prior)]) for one, span, prior in stated]
        )
        self._is_dependent = any(prior.names for _, _, prior in stated)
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
        space = self.space
        values = space.values(points) if self._is_dependent or self.function else {}
        return self._product(space.numbers(points), values) + space.log_jacobian(points)

    def at_values(self, values: Values) -> Floats:
        """The log density in the user's units, whatever the constraints say."""
        count = count_of(values)
        numbers = [
            values[one.name].reshape(count, -1) if one.prior else np.zeros((count, one.size))
            for one in self.space.parameters
        ]
        return self._product(np.hstack(numbers, dtype=float), values)

    def _product(self, numbers: Floats, values: Values) -> Floats:
        total, scope = np.zeros(len(numbers)), scope_of(values)
        for one in self._factors:
            density = one.parts[0].distribution.log_density(numbers[:, one.columns], scope)
            total += one.summed(density)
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

    It knows nothing of constraints, so some draws may be infeasible.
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
        self._parts: dict[str, list[Truncated]] = {}
        for name, (one, _) in places.items():
            init, prior = usable(one.init) if use_init else None, usable(one.prior)
            chosen[name] = (init or prior) if one.free.any() else None
            if not one.free.any():
                continue
            self._parts[name] = [_truncated(one, chosen[name] or _default(one))]
            if init and not _covers(init, one):
                fallback = prior if prior and not prior.names else _default(one)
                self._parts[name].append(_truncated(one, fallback))
        self._order = [
            (*places[name], has_coordinate[places[name][1]]) for name in in_dependency_order(chosen)
        ]
        self._is_dependent = any(one and one.names for one in chosen.values())
        self._factors = _merged(
            [
                _Factor.of(span, drawn, self._parts[one.name])
                for one, span, drawn in self._order
                if drawn.any()
            ]
        )

    def draw(self, rng: Generator, count: int) -> Floats:
        coordinates = np.empty((count, len(self.space.labels)), order="F")
        scope: dict[str, Array] = {}
        for one, span, _ in self._order:
            numbers = np.broadcast_to(one.low, (count, one.size))
            if one.name in self._parts:
                numbers = np.where(one.free, self._drawn(one, rng, count, scope), numbers)
            scope[one.name] = numbers if one.choices is None else one.choices[numbers.astype(int)]
            if one.is_discrete:
                left, right = (one.to_coordinates(numbers + half) for half in (-0.5, 0.5))
                coordinates[:, span] = left + (right - left) * rng.random(numbers.shape)
            else:
                coordinates[:, span] = one.to_coordinates(numbers)
        return np.asfortranarray(coordinates[:, self.space.free])

    def _drawn(self, one: Parameter, rng: Generator, count: int, scope: Scope) -> Floats:
        first, *others = (part.draw(rng, count, scope) for part in self._parts[one.name])
        if not others:
            return first
        return np.where(rng.random(first.shape) < _DEFAULT_SHARE, others[0], first)

    def log_density(self, points: Floats) -> Floats:
        """For points within the bounds."""
        space = self.space
        with np.errstate(all="ignore"):
            numbers, total = space.numbers(points), space.log_jacobian(points)
            scope = scope_of(space.values(np.nan_to_num(points))) if self._is_dependent else {}
            for one in self._factors:
                x = numbers[:, one.columns]
                density, *others = (part.log_density(x, scope) for part in one.parts)
                if others:
                    density = np.logaddexp(
                        density + np.log1p(-_DEFAULT_SHARE), others[0] + np.log(_DEFAULT_SHARE)
                    )
                total += one.summed(density)
        return np.where(total < np.inf, total, -np.inf)


@dataclass(frozen=True)
class _Factor:
    """The distribution of some elements, or the two that they mix; only those `counted` count."""

    columns: Array
    counted: Array
    parts: list[Truncated]

    @classmethod
    def of(cls, span: slice, counted: Array, parts: list[Truncated]) -> "_Factor":
        return cls(np.arange(span.start, span.stop), counted, parts)

    def summed(self, density: Floats) -> Floats:
        return (density if self.counted.all() else density[:, self.counted]).sum(axis=1)


def _merged(factors: list[_Factor]) -> list[_Factor]:
    """Scalars of one family as one vector, since a call costs more than its arithmetic."""
    alike: dict[tuple[str, bool, int], list[_Factor]] = {}
    merged = []
    for index, one in enumerate(factors):
        part = one.parts[0]
        if len(one.columns) > 1 or len(one.parts) > 1 or part.distribution.names:
            merged.append(one)
        else:
            kind = (part.distribution.name, part.is_whole, index // _MOST_MERGED)
            alike.setdefault(kind, []).append(one)
    for (name, is_whole, _), members in alike.items():
        parts = [one.parts[0] for one in members]
        arguments = np.hstack([np.vstack(part.distribution.values({})) for part in parts])
        low, high = np.hstack([(part.low, part.high) for part in parts])
        joint = Truncated(
            Distribution(f"{name}({str(arguments.tolist())[1:-1]})"), low, high, is_whole
        )
        columns = np.hstack([one.columns for one in members])
        merged.append(_Factor(columns, np.ones(len(columns), dtype=bool), [joint]))
    return merged


def _is_flat(one: Parameter) -> bool:
    return one.is_flat or not np.isfinite(one.high - one.low).all()


def _check(one: Parameter, prior: Distribution) -> None:
    if prior.family.discrete and not one.is_discrete:
        raise InputError(
            f"'{prior.text}' gives whole numbers, so {one.name} needs `type: integer`.", prior.key
        )


def _range(given: Distribution | None) -> tuple[Array | float, Array | float]:
    """The values that it can ever give, whatever the parameters that it depends on."""
    if given is None:
        return -np.inf, np.inf
    unknown = np.full((1, 1), np.nan)
    values = [unknown if one.names else one.numbers({}) for one in given.arguments]
    low, high = given.family.support(*values)
    return np.fmax(np.ravel(low), -np.inf), np.fmin(np.ravel(high), np.inf)


def _support(one: Parameter) -> Floats:
    """The two ends of the coordinates at which the prior has mass."""
    first, last = _range(one.prior)
    low, high = np.maximum(one.low, first), np.minimum(one.high, last)
    if one.is_discrete:
        low, high = np.ceil(low) - 0.5, np.floor(high) + 0.5
    return one.to_coordinates(np.array([low, high]))


def _covers(init: Distribution, one: Parameter) -> bool:
    if init.family.discrete and not one.is_discrete:
        raise InputError(
            f"'{init.text}' gives whole numbers, so {one.name} needs `type: integer`.", init.key
        )
    (first, last), (low, high) = _range(init), _range(one.prior)
    spans = (first <= np.maximum(one.low, low)) & (last >= np.minimum(one.high, high))
    return bool(spans.all()) and not (init.names and init.name in ("uniform", "binomial"))


def _default(one: Parameter) -> Distribution:
    """Uniform between finite bounds; otherwise wide enough to reach any scale in a few stages."""

    def listed(values: Floats) -> str:
        return str(values.tolist() if np.ptp(values) else float(values[0]))

    margin = np.where(one.free, 0.5 * one.is_discrete, 1 + np.abs(one.low))
    if np.isfinite(one.high - one.low).all():
        return Distribution(f"uniform({listed(one.low - margin)}, {listed(one.high + margin)})")
    centre = np.clip(0.0, one.low, one.high)
    if one.is_log and not centre.any():
        return Distribution("lognormal(0, 3)")
    return Distribution(f"student_t(2, {listed(centre)}, {listed(np.maximum(10, abs(centre)))})")


def _truncated(one: Parameter, given: Distribution) -> Truncated:
    # A fixed element's draw is not used, and an interval of no width has none.
    low, high = np.where(one.free, one.low, -np.inf), np.where(one.free, one.high, np.inf)
    part = Truncated(given, low, high, one.is_discrete)
    if not given.names:
        if any(value.shape[1] not in (1, one.size) for value in given.values({})):
            raise InputError(f"'{given.text}' does not have {one.size} element(s).", given.key)
        if np.isinf(part.constant_log_mass).any():
            raise InputError(
                f"'{given.text}' has no mass within the bounds of {one.name}.", given.key or one.key
            )
    return part
