"""The initial sampler: where a search starts. It is neither a prior nor a limit."""

from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import numpy as np
from numpy.random import Generator

from smcrun.model.evaluate import Inputs
from smcrun.model.stated import Distribution
from smcrun.parameters.parameters import Parameter
from smcrun.parameters.space import Space
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice

_REDRAWS = 2000


def in_dependency_order(distributions: dict[str, Distribution | None]) -> list[str]:
    """The parameters, each after those that its distribution mentions."""
    graph = {name: one.names if one else [] for name, one in distributions.items()}
    try:
        return list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        cycle = error.args[1]
        raise InputError(
            f"these distributions depend on each other in a circle: {' -> '.join(cycle)}.",
            ("parameters", cycle[0]),
        ) from None


@dataclass(frozen=True)
class _Box:
    """Uniform between finite ends; otherwise a wide normal, folded at an end if there is one.

    That is centred on `start` if there is one, and then reaches as far as `start` is from zero.
    """

    low: Floats
    high: Floats
    sd: float
    start: Floats | None
    is_log: bool

    @classmethod
    def of(cls, one: Parameter) -> "_Box":
        start = None if one.start is None else one.to_coordinates(one.start)
        return cls(*one.coordinate_limits(), 3.0 if one.is_log else 10.0, start, one.is_log)

    @property
    def closed(self) -> Array:
        return np.isfinite(self.low) & np.isfinite(self.high)

    def _normal(self) -> tuple[Floats, Floats]:
        if self.start is not None:
            return self.start, np.where(
                (self.start == 0) | self.is_log, self.sd, np.abs(self.start)
            )
        centre = np.clip(0.0, self.low, self.high)
        return centre, self.sd * np.maximum(1, np.abs(centre) / 10)

    def draw(self, rng: Generator, count: int) -> Floats:
        shape = (count, len(self.low))
        with np.errstate(invalid="ignore"):
            drawn = self.low + (self.high - self.low) * rng.random(shape)
        if self.closed.all():
            return drawn
        centre, sd = self._normal()
        return np.where(self.closed, drawn, centre + sd * rng.standard_normal(shape))

    def log_density(self, coordinates: Floats) -> Floats:
        centre, sd = self._normal()
        return -0.5 * (((coordinates - centre) / sd)[:, ~self.closed] ** 2).sum(axis=1)


class InitialSampler:
    """Each parameter's `init`; failing that its prior; failing that its box.

    Draws are truncated to the bounds, so the density is known only up to a constant.
    `is_guessed` marks the real coordinates of which the user has said too little to place them.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        by_name = {one.name: one for one in space.parameters}
        self._given = {
            name: (one.init or one.prior) if one.free.any() and one.start is None else None
            for name, one in by_name.items()
        }
        self._order = [by_name[name] for name in in_dependency_order(self._given)]
        self._boxes = {
            one.name: _Box.of(one)
            for one in self._order
            if one.free.any() and self._given[one.name] is None
        }
        is_open = [name for name, box in self._boxes.items() if not box.closed.all()]
        self._guessed = [name for name in is_open if by_name[name].start is None]
        is_guessed = [
            ~self._boxes[one.name].closed & (one.name in self._guessed) & (not one.is_discrete)
            if one.name in self._boxes
            else np.zeros(one.size, dtype=bool)
            for one in space.parameters
        ]
        self.is_guessed = np.concatenate(is_guessed)[space.free]
        self._shaped = [
            (one, span)
            for one, span in zip(space.parameters, space.spans, strict=True)
            if self._given[one.name] or one.name in is_open
        ]
        self.is_uniform = not self._shaped

    @property
    def notices(self) -> list[Notice]:
        if not self._guessed:
            return []
        message = (
            f"Nothing says where to look for {', '.join(self._guessed)}, so the search had to "
            "guess, and may have missed a better optimum. Give finite bounds or an 'init'."
        )
        return [Notice("default_start", message)]

    def start(self) -> Floats | None:
        """One point with each starting value that was given, and a typical draw for the rest."""
        space = self.space
        if all(one.start is None for one in space.parameters):
            return None
        typical = np.nanmedian(self.draw(np.random.default_rng(0), 101), axis=0, keepdims=True)
        numbers = np.array(space.numbers(typical))
        for one, span in zip(space.parameters, space.spans, strict=True):
            numbers[0, span] = numbers[0, span] if one.start is None else one.start
        return space.settled(space.points(numbers))

    def draw(self, rng: Generator, count: int) -> Floats:
        coordinates: dict[str, Floats] = {}
        scope: dict[str, Array] = {}
        for one in self._order:
            drawn = coordinates[one.name] = self._within_bounds(one, rng, count, scope)
            scope[one.name] = one.numbers_as_input(
                np.where(one.free, one.to_numbers(drawn), one.low)
            )
        whole = np.hstack([coordinates[one.name] for one in self.space.parameters])
        return np.asfortranarray(whole[:, self.space.free])

    def _within_bounds(self, one: Parameter, rng: Generator, count: int, scope: Inputs) -> Floats:
        low, high = one.coordinate_limits()
        drawn = np.zeros((count, one.size))
        pending = np.broadcast_to(one.free, drawn.shape)
        for _ in range(_REDRAWS):
            if not pending.any():
                return drawn
            drawn = np.where(pending, self._unbounded(one, rng, count, scope), drawn)
            pending = pending & ~((drawn >= low) & (drawn <= high) & np.isfinite(drawn))
        given = self._given[one.name]
        if given and given.names and not pending.all():
            # Other parameters' draws can make this one impossible; those points just fail.
            return np.where(pending, np.nan, drawn)
        raise InputError(
            f"'{given.text if given else one.name}' almost never falls within the bounds. "
            "Give an 'init' that does.",
            given.key if given else one.key,
        )

    def _unbounded(self, one: Parameter, rng: Generator, count: int, scope: Inputs) -> Floats:
        given = self._given[one.name]
        if given is None:
            return self._boxes[one.name].draw(rng, count)
        numbers = given.draw(rng, (count, one.size), scope)
        if given.discrete:
            numbers = numbers + rng.uniform(-0.5, 0.5, numbers.shape)
        return one.to_coordinates(numbers)

    def log_density(self, points: Floats) -> Floats:
        """In coordinates, for points within the bounds."""
        total = np.zeros(len(points))
        if self.is_uniform:
            return total
        space = self.space
        numbers = space.numbers(points)
        if space.is_discrete.any():
            unrounded = np.where(space.is_log, np.exp(np.minimum(points, 700)), points)
            numbers[:, space.free] = np.where(space.is_discrete, unrounded, numbers[:, space.free])
        dependent = any(given and given.names for given in self._given.values())
        scope = space.inputs(space.values(points)) if dependent else {}
        for one, span in self._shaped:
            x, given = numbers[:, span], self._given[one.name]
            if given is None:
                total += self._boxes[one.name].log_density(one.to_coordinates(x))
                continue
            density = given.log_density(np.rint(x) if given.discrete else x, scope)
            if one.is_log:
                density = density + one.to_coordinates(x)
            total += density[:, 0] if one.size == 1 else density[:, one.free].sum(axis=1)
        return total
