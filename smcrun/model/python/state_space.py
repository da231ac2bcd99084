"""The interface that built-in and users' state-space models share.

A model is a class with `states` and three functions, each written for one particle:

    class LocalLevel:
        states = ["level"]

        def initial(self, rng):
            return rng.normal(0, 100)

        def transition(self, rng, level, sigma_level):
            return level + sigma_level * rng.normal()

        def log_density(self, y, level, sigma_obs):
            return -0.5 * ((y - level) / sigma_obs) ** 2 - np.log(sigma_obs * np.sqrt(2 * np.pi))

Arguments are filled by name: states, parameters, covariates, and those in `RESERVED`. States whose
names start with an underscore are not reported, and an optional `derived` reports functions of the
states. A model that sets `guided = True` may draw states given `y`; its `log_density` must then be
the importance weight.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smcrun.model.python.general_math import with_general_math
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, nearest

RESERVED = ("rng", "t", "y", "y_previous")
# The first cell in a row of `Series.rows`; the time, observations and covariates follow.
MISSING = 0

_KEY = ("problem", "model")
_REQUIRED = ("initial", "transition", "log_density")


@dataclass(frozen=True)
class VariableLayout:
    """Named scalars (size None) and vectors, laid end to end."""

    sizes: Mapping[str, int | None]

    @property
    def width(self) -> int:
        return sum(size or 1 for size in self.sizes.values())

    @property
    def labels(self) -> list[str]:
        return [
            name if size is None else f"{name}[{index}]"
            for name, size in self.sizes.items()
            for index in range(size or 1)
        ]

    def split(self, values: Any) -> dict[str, Any]:
        """Each name's part of an array whose first axis runs along the layout."""
        parts, start = {}, 0
        for name, size in self.sizes.items():
            parts[name] = values[start] if size is None else values[start : start + size]
            start += size or 1
        return parts


@dataclass(frozen=True)
class ModelFunction:
    """One function of a model, and the names that it asks for."""

    name: str
    call: Callable[..., Any]
    arguments: tuple[str, ...]

    def __call__(self, known: Mapping[str, Any]) -> Any:
        return self.call(**{name: known[name] for name in self.arguments})


@dataclass(frozen=True)
class StateSpaceModel:
    """A model's functions, checked against the names that can be given to them."""

    name: str
    initial: ModelFunction
    transition: ModelFunction
    log_density: ModelFunction
    derived: ModelFunction | None
    states: VariableLayout
    parameters: VariableLayout
    row: VariableLayout
    is_guided: bool

    def state_values(self, function: ModelFunction, returned: Any) -> list[Any]:
        """What `initial` or `transition` returned, as one item for each element of the state."""
        sizes = self.states.sizes
        listed = isinstance(returned, tuple | list)
        if len(sizes) == 1 and not (listed and len(returned) == 1 and None in sizes.values()):
            returned = [returned]
        if _length(returned) != len(sizes):
            raise InputError(
                f"{self.name}.{function.name} must return one value for each state: "
                f"{', '.join(sizes)}.",
                _KEY,
            )
        values: list[Any] = []
        for (name, size), value in zip(sizes.items(), returned, strict=True):
            if size is None:
                fits = not (value is None or isinstance(value, tuple | list))
            else:
                fits = _length(value) == size
            if not fits:
                wanted = "one number" if size is None else f"{size} numbers"
                raise InputError(
                    f"{self.name}.{function.name} must return {wanted} for '{name}'.", _KEY
                )
            values.extend([value] if size is None else value)
        return values


def _length(value: Any) -> int | None:
    listed = isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim > 0)
    return len(value) if listed else None


@dataclass(frozen=True)
class Series:
    """The data, a row for each step. A step with no observation is predicted through."""

    observations: Floats
    covariates: Floats

    def __len__(self) -> int:
        return len(self.observations)

    def rows(self) -> Floats:
        """Everything that a step may ask for, in the order of `StateSpaceModel.row`."""
        seen = self.observations
        previous = np.vstack([np.full_like(seen[:1], np.nan), seen[:-1]])
        steps = np.arange(len(seen))
        parts = [np.isnan(seen).all(axis=1), steps, seen, previous, self.covariates]
        return np.ascontiguousarray(np.column_stack(parts), dtype=np.float64)

    def extended(self, steps: int) -> "Series":
        """With `steps` more rows at which nothing is known."""
        padding = ((0, steps), (0, 0))
        return Series(
            np.pad(self.observations, padding, constant_values=np.nan),
            np.pad(self.covariates, padding, constant_values=np.nan),
        )


def _function(definition: Any, name: str) -> ModelFunction | None:
    call = getattr(definition, name, None)
    if call is None:
        return None
    # A function written without `self` is as good as a static method.
    if inspect.ismethod(call):
        plain = call.__func__
        if next(iter(inspect.signature(plain).parameters), None) not in ("self", "cls"):
            call = plain
    if not callable(call):
        raise InputError(f"{_name(definition)}.{name} must be a function.", _KEY)
    return ModelFunction(name, call, tuple(inspect.signature(call).parameters))


def _name(definition: Any) -> str:
    return str(getattr(definition, "__name__", type(definition).__name__))


def _states(definition: Any) -> VariableLayout:
    declared = getattr(definition, "states", ["x"])
    if isinstance(declared, str):
        declared = [declared]
    sizes = dict.fromkeys(declared) if isinstance(declared, list | tuple) else declared
    if not (
        isinstance(sizes, Mapping)
        and len(sizes) == len(declared) > 0
        and all(isinstance(name, str) and name.isidentifier() for name in sizes)
        and all(size is None or (isinstance(size, int) and size > 0) for size in sizes.values())
    ):
        raise InputError(
            f"{_name(definition)}.states must list distinct names, such as ['level', 'slope'], "
            "or give the size of each vector, such as {'x': 3}.",
            _KEY,
        )
    return VariableLayout(dict(sizes))


def open_names(definition: Any, without: str = "") -> list[str]:
    """The arguments that are neither states nor reserved: parameters and covariates.

    `without` names a function to leave out.
    """
    functions = [_function(definition, name) for name in (*_REQUIRED, "derived") if name != without]
    taken = {*RESERVED, *_states(definition).sizes}
    names = (name for function in functions if function for name in function.arguments)
    return [name for name in dict.fromkeys(names) if name not in taken]


def describe(
    definition: Any,
    parameters: Mapping[str, int | None],
    responses: int = 1,
    covariates: Sequence[str] = (),
) -> StateSpaceModel:
    """Read an instance of a model class; `parameters` gives each one's size."""
    definition = with_general_math(definition)
    name, states = _name(definition), _states(definition)
    every = [*RESERVED, *states.sizes, *parameters, *covariates]
    if repeated := [word for word in every if every.count(word) > 1]:
        raise InputError(
            f"'{repeated[0]}' has two meanings in {name}. States, parameters and covariates need "
            f"names of their own, other than {', '.join(RESERVED)}.",
            _KEY,
        )
    # The likelihood is wrong if a state sees its own observation, unless the weight allows for it.
    is_guided = bool(getattr(definition, "guided", False))
    unseen = set() if is_guided else {"y"}
    barred = {
        "initial": {*unseen, *states.sizes},
        "transition": unseen,
        "log_density": {"rng"},
        "derived": {"rng", "y", "y_previous"},
    }
    functions = {}
    for title, excluded in barred.items():
        function = _function(definition, title)
        if function is None:
            if title in _REQUIRED:
                raise InputError(
                    f"{name} has no function '{title}'. A model needs {', '.join(_REQUIRED)}.", _KEY
                )
            continue
        offered = [word for word in every if word not in excluded]
        if unknown := [word for word in function.arguments if word not in offered]:
            raise InputError(
                f"{name}.{title} asks for '{unknown[0]}', which it cannot be given."
                + nearest(unknown[0], offered),
                _KEY,
            )
        functions[title] = function
    size = None if responses == 1 else responses
    row = {"": None, "t": None, "y": size, "y_previous": size, **dict.fromkeys(covariates)}
    return StateSpaceModel(
        name,
        functions["initial"],
        functions["transition"],
        functions["log_density"],
        functions.get("derived"),
        states,
        VariableLayout(dict(parameters)),
        VariableLayout(row),
        is_guided,
    )
