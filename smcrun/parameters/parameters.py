"""One parameter, and how it maps to the coordinates that particles have.

Particles are always real. An integer owns the unit interval around it and a choice the unit
interval around its position, so each value is equally likely under a flat target. A permutation is
the ranks of its coordinates (random keys; Bean 1994), so each ordering is equally likely too.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from smcrun.model import graph
from smcrun.model.stated import Distribution
from smcrun.model.unknowns import Unknown
from smcrun.model.values import Text, Value, as_input
from smcrun.parameters.options import ParameterOptions, as_number
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Key

_GO_WITH_CHOICES = {"choices", "size", "by", "fixed"}
_GO_WITH_PERMUTATION = {"type", "size", "by", "fixed", "init"}


class Parameter:
    """`low` and `high` are in the user's units, one for each element; equal ends hold it fixed.

    `unknown` is what a model's statements and data say of it. `leaf` stands for it in a graph.
    """

    init: Distribution | None = None
    prior: Distribution | None = None

    def __init__(self, name: str, options: ParameterOptions, unknown: Unknown | None = None):
        unknown = unknown or Unknown(options.size)
        if unknown.law and options.type == "permutation":
            raise InputError("a permutation takes no prior.", ("parameters", name, "type"))
        if unknown.prior and options.prior:
            raise InputError(f"the model gives {name} a prior too.", ("parameters", name, "prior"))
        self.name, self.options, self._unknown = name, _with_support(options, unknown), unknown
        options = self.options
        self.key: Key = ("parameters", name)
        self.is_vector = unknown.size is not None
        self.size = unknown.size or 1
        elements = unknown.axis.labels if unknown.axis else range(self.size)
        self.labels = [f"{name}[{one}]" for one in elements] if self.is_vector else [name]
        self.choices = self._choices()
        self.is_permutation = options.type == "permutation"
        self.is_discrete = options.type != "real" or self.choices is not None
        self.is_log = options.scale == "log"
        self.is_flat = "flat" in (options.prior, unknown.prior)
        self.leaf = graph.given(name, self.size, unknown.axis)
        self._words = options.listed.choices
        self.low, self.high = self._limits()
        if options.fixed is not None:
            self.low = self.high = self._fixed()
        self.free = self.low < self.high
        if self.is_log and (self.low[self.free] < (1 if self.is_discrete else 0)).any():
            raise InputError("a log scale needs positive bounds.", (*self.key, "scale"))
        self.start = None if isinstance(options.init, str | None) else self._start()
        if self.is_permutation:
            self._check_permutation()

    def within(self, low: Floats, high: Floats, start: Floats) -> "Parameter":
        """A copy with narrower bounds and a starting value."""
        narrow = copy.copy(self)
        narrow.low, narrow.high, narrow.free = low, high, low < high
        narrow.start = start if narrow.free.any() else None
        return narrow

    @property
    def value(self) -> Value:
        """What its name means in a formula."""
        return Text(self.leaf, self._words) if self._words else self.leaf

    def read_distributions(self, known: Mapping[str, Value]) -> None:
        """They may mention any parameter, so they are read once all have their shapes."""
        options, unknown = self.options, self._unknown
        if isinstance(options.init, str) and options.init:
            self.init = Distribution(options.init, (*self.key, "init"), known)
        if unknown.law and unknown.prior:
            self.prior = Distribution(unknown.prior, ("problem", "model"), law=unknown.law)
        elif options.prior and not self.is_flat:
            self.prior = Distribution(options.prior, (*self.key, "prior"), known)
        if self.is_simplex:
            self.low, self.high = np.maximum(self.low, 0.0), np.minimum(self.high, 1.0)

    @property
    def is_simplex(self) -> bool:
        """Whether its elements are shares that add up to one."""
        return bool(self.prior and self.prior.name == "dirichlet")

    def to_input(self, values: Array) -> Floats:
        """From what an objective receives to what a program does."""
        return as_input(values, self._words)

    def numbers_as_input(self, numbers: Floats) -> Floats:
        is_plain = self.choices is None or self._words
        return numbers if is_plain else self.to_input(self.to_values(numbers))

    def _start(self) -> Floats:
        key, given = (*self.key, "init"), np.atleast_1d(np.array(self.options.init, dtype=float))
        if len(given) not in (1, self.size):
            raise InputError(f"there are {len(given)} values, but 'size' is {self.size}.", key)
        start = np.where(self.free, given, self.low)
        is_inside = (start >= self.low) & (start <= self.high)
        if not (is_inside & np.isfinite(self.to_coordinates(start)))[self.free].all():
            raise InputError(f"{self.options.init} lies outside the parameter's bounds.", key)
        return start

    def coordinate_limits(self) -> tuple[Floats, Floats]:
        margin = 0.5 if self.is_discrete else 0.0
        return self.to_coordinates(self.low - margin), self.to_coordinates(self.high + margin)

    def to_coordinates(self, numbers: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.log(numbers) if self.is_log else numbers

    def to_numbers(self, coordinates: Floats) -> Floats:
        """The user's units; a choice is its position."""
        if not (self.is_log or self.is_discrete):
            return coordinates
        if self.is_permutation:
            return _ranks(coordinates) if self.free.any() else np.zeros_like(coordinates) + self.low
        with np.errstate(over="ignore"):
            numbers = np.exp(coordinates) if self.is_log else coordinates
        # Rounding must never carry a point over a bound.
        return np.clip(np.rint(numbers) if self.is_discrete else numbers, self.low, self.high)

    def to_values(self, numbers: Floats) -> Array:
        """What an objective receives."""
        values: Array = numbers.astype(np.int64) if self.is_discrete else numbers
        if self.choices is not None:
            values = self.choices[values]
        return values if self.is_vector else values[:, 0]

    def _choices(self) -> Array | None:
        choices, key = self.options.choices, (*self.key, "choices")
        if choices is None:
            return None
        if clash := self.options.model_dump(exclude_defaults=True).keys() - _GO_WITH_CHOICES:
            raise InputError(f"'choices' cannot be combined with '{min(clash)}'.", key)
        if not all(isinstance(one, str | int | float) for one in choices):
            raise InputError("each choice must be a word or a number.", key)
        if len(set(choices)) < len(choices):
            raise InputError("a choice is listed twice.", key)
        kinds = {type(one) for one in choices}
        alike = len(kinds) == 1 or kinds == {int, float}
        return np.array(choices, dtype=None if alike else object)

    def _check_permutation(self) -> None:
        options = self.options
        if not self.is_vector:
            raise InputError("a permutation needs a 'size'.", self.key)
        if clash := options.model_dump(exclude_defaults=True).keys() - _GO_WITH_PERMUTATION:
            raise InputError(f"a permutation takes no '{min(clash)}'.", (*self.key, min(clash)))
        for key in ("init", "fixed"):
            if (given := getattr(options, key)) is None:
                continue
            numbers = self.start if key == "init" else self.low
            if numbers is None or sorted(numbers) != list(range(self.size)):
                message = f"{given} must list each of 0 to {self.size - 1} once."
                raise InputError(message, (*self.key, key))

    def _limits(self) -> tuple[Floats, Floats]:
        key = (*self.key, "bounds")
        if self.choices is not None:
            return np.zeros(self.size), np.full(self.size, len(self.choices) - 1.0)
        if self.is_permutation:
            return np.zeros(self.size), np.full(self.size, self.size - 1.0)
        lowest = float(self.is_discrete) if self.is_log else -np.inf
        pairs = np.atleast_2d(self.options.bounds or [lowest, np.inf]).astype(float)
        if len(pairs) not in (1, self.size):
            raise InputError(f"there are {len(pairs)} pairs, but 'size' is {self.size}.", key)
        low, high = np.broadcast_to(pairs, (self.size, 2)).T.copy()
        if self.is_discrete:
            low, high = np.ceil(low), np.floor(high)
            if (low > high).any():
                raise InputError("no whole number lies between these bounds.", key)
        return low, high

    def _fixed(self) -> Floats:
        key, fixed = (*self.key, "fixed"), self.options.fixed
        given = list(fixed) if isinstance(fixed, list | tuple | np.ndarray) else [fixed]
        if len(given) not in (1, self.size):
            raise InputError(f"there are {len(given)} values, but 'size' is {self.size}.", key)
        try:
            choices = self.options.choices
            numbers = np.resize(
                [(choices.index if choices else as_number)(x) for x in given], self.size
            )
        except ValueError:
            wanted = "one of the choices" if self.options.choices else "a number"
            raise InputError(f"{fixed!r} is not {wanted}.", key) from None
        if ((numbers < self.low) | (numbers > self.high) | np.isinf(numbers)).any():
            raise InputError(f"{fixed} lies outside the parameter's bounds.", key)
        if self.is_discrete and (numbers % 1).any():
            raise InputError(f"{fixed} is not a whole number.", key)
        return numbers.astype(float)


def _ranks(keys: Floats) -> Floats:
    """Along the last axis. Rows that are their own ranks are several times quicker to recognise."""
    rows = np.atleast_2d(keys)
    count, size = rows.shape
    with np.errstate(invalid="ignore"):
        whole = rows.astype(np.intp).clip(0, size - 1)
    if (whole == rows).all():
        is_seen = np.zeros(rows.size, dtype=bool)
        is_seen[whole + size * np.arange(count)[:, None]] = True
        if is_seen.all():
            return keys
    return keys.argsort(kind="stable").argsort().astype(float)


def _with_support(options: ParameterOptions, unknown: Unknown) -> ParameterOptions:
    """What a model implies of a parameter that the user has not limited."""
    if options.type == "permutation":
        return options
    changes: dict[str, Any] = {}
    is_open = unknown.is_implicit or (unknown.prior == "flat" and options.bounds is None)
    if is_open and unknown.domains and options.choices is None:
        low, high = max(x.low for x in unknown.domains), min(x.high for x in unknown.domains)
        changes["bounds"] = [low, high]
        if any(one.is_whole for one in unknown.domains):
            changes["type"] = "integer"
        elif unknown.is_implicit and high == math.inf and any(x.is_open for x in unknown.domains):
            changes["scale"] = "log"
    if unknown.law and unknown.law.discrete:
        changes["type"] = "integer"
    return options.model_copy(update=changes)
