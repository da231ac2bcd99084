"""The NumPy path, for a model that cannot be compiled: its own functions, called on arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from smcrun.model.python.draws import LARGEST_COUNT, RandomSource
from smcrun.model.python.state_space import MISSING, ModelFunction, StateSpaceModel
from smcrun.support.arrays import Floats
from smcrun.support.clock import check_time
from smcrun.support.errors import InputError

_TRIAL_PARTICLES = 7


class _ArrayDraws(RandomSource):
    """Draws for `shape` particles: (count,) for arrays, () for one particle at a time."""

    def __init__(self, generator: np.random.Generator, shape: tuple[int, ...]) -> None:
        self._generator = generator
        self._shape = shape

    def length(self, *arguments: Any) -> int | None:
        vectors = [len(a) for a in arguments if np.ndim(a) > len(self._shape)]
        return max(vectors, default=None)

    def _spread(self, size: int | None, *arguments: Any) -> list[Floats]:
        shape = self._shape if size is None else (size, *self._shape)
        return list(np.broadcast_arrays(np.zeros(shape), *arguments))

    def draw(self, kind: str, size: int | None, *arguments: Any) -> Any:
        blank, *given = self._spread(size, *arguments)
        generator = self._generator
        if not given:
            sampler = generator.standard_normal if kind == "normal" else generator.random
            return sampler(blank.shape)[()]
        valid = (given[0] >= 0) & (given[0] <= LARGEST_COUNT)
        if kind == "binomial":
            valid &= (given[1] >= 0) & (given[1] <= 1)
        given = [np.where(valid, argument, 1) for argument in given]
        if kind == "binomial":
            given[0] = given[0].astype(np.int64)
        return np.where(valid, getattr(generator, kind)(*given), np.nan)[()]


class _SteadyDraws(_ArrayDraws):
    """No randomness, so that two ways of calling a model can be compared."""

    def draw(self, kind: str, size: int | None, *arguments: Any) -> Any:
        blank, *given = self._spread(size, *arguments)
        return (np.ceil(np.prod(given, axis=0)) if given else blank + 0.6)[()]


class InterpretedModel:
    """Calls a model on all particles at once, or on each in turn if it cannot take arrays.

    Particles run along the last axis of every array here.
    """

    def __init__(self, model: StateSpaceModel, example: Floats, rows: Floats) -> None:
        self.model = model
        observed = rows[rows[:, MISSING] == 0]
        self.takes_arrays = self._takes_arrays(example, (observed if len(observed) else rows)[-1])

    def _call(
        self, function: ModelFunction, rng: RandomSource, parameters: Any, row: Any, states: Any
    ) -> Any:
        model = self.model
        known = {
            **model.parameters.split(parameters),
            **model.row.split(row),
            **model.states.split(states.copy()),
            "rng": rng,
        }
        known["t"] = int(known["t"])
        for name in ("y", "y_previous"):
            if np.ndim(known[name]) and states.ndim > 1:
                known[name] = np.repeat(known[name][:, None], states.shape[1], axis=1)
        with np.errstate(all="ignore"):
            result = function(known)
        if function is model.log_density:
            if result is None or np.shape(result) not in ((), states.shape[1:]):
                raise InputError(
                    f"{model.name}.log_density must return one number.", ("problem", "model")
                )
            return np.broadcast_to(np.asarray(result, dtype=float), states.shape[1:])
        values = model.state_values(function, result)
        return np.array([np.broadcast_to(v, states.shape[1:]) for v in values], dtype=float)

    def _caller(self, kind: type[_ArrayDraws], rng: Any, arrays: bool) -> Callable[..., Floats]:
        def together(function: ModelFunction, parameters: Any, row: Any, states: Any) -> Any:
            return self._call(function, kind(rng, states.shape[1:]), parameters, row, states)

        def in_turn(function: ModelFunction, parameters: Any, row: Any, states: Any) -> Any:
            pairs = zip(parameters.T, states.T, strict=True)
            return np.array([together(function, p, row, s) for p, s in pairs]).T

        return together if arrays else in_turn

    def _takes_arrays(self, example: Floats, row: Floats) -> bool:
        """Whether arrays give what single particles give; `np.sum(x)`, for one, would not."""
        model = self.model
        spread = 1 + 1e-3 * np.arange(_TRIAL_PARTICLES)
        parameters = np.outer(example, spread)

        def trial(arrays: bool) -> Floats:
            call = self._caller(_SteadyDraws, None, arrays)
            blank = np.zeros((model.states.width, _TRIAL_PARTICLES))
            states = call(model.initial, parameters, row, blank)
            states = call(model.transition, parameters, row, states)
            return np.vstack([states, call(model.log_density, parameters, row, states)])

        try:
            together = trial(arrays=True)
        except Exception:
            together = None
        try:
            in_turn = trial(arrays=False)
        except Exception:
            if together is None:
                raise
            in_turn = None
        arrays = together is not None and (
            in_turn is None or np.allclose(together, in_turn, rtol=1e-9, atol=0, equal_nan=True)
        )
        if not np.array_equal(trial(arrays), trial(arrays), equal_nan=True):
            raise foreign_randomness(model)
        return arrays

    def step(
        self, rng: np.random.Generator, first: bool, parameters: Floats, row: Floats, states: Floats
    ) -> tuple[Floats, "Floats | float"]:
        """The moved states and their log densities."""
        check_time()
        model, call = self.model, self._caller(_ArrayDraws, rng, self.takes_arrays)
        states = call(model.initial if first else model.transition, parameters, row, states)
        return states, 0.0 if row[MISSING] else call(model.log_density, parameters, row, states)


def foreign_randomness(model: StateSpaceModel) -> InputError:
    return InputError(
        f"{model.name} gives different results for the same arguments. Take every random number "
        "from the argument `rng`, as in rng.normal(), and none from np.random or random.",
        ("problem", "model"),
    )
