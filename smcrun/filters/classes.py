"""The particle filter of a model that is written as a Python class."""

import traceback
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from smcrun.filters.interpreted import InterpretedModel, foreign_randomness
from smcrun.filters.native.batch import FilterBatch
from smcrun.filters.particle import ParticleFilter
from smcrun.filters.steps.plan import idle_plan
from smcrun.model.python.state_space import Series, StateSpaceModel
from smcrun.model.python.symbols import Untraceable
from smcrun.model.python.tracing import traced_system
from smcrun.model.states.system import StateSystem, leaf
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError

# Particles in one call of a model that runs on NumPy.
_ARRAY = 20_000


class ClassFilter(ParticleFilter):
    """Its arguments are the model's parameters. `example` is one set, on which it may be tried.

    A model that cannot be traced runs on NumPy, with no `system`, and `obstacle` says why.
    """

    def __init__(self, model: StateSpaceModel, series: Series, example: Floats) -> None:
        self.model, self._table = model, series.rows()
        self._interpreted: InterpretedModel | None = None
        parameters = [leaf("parameter", at) for at in range(model.parameters.width)]
        try:
            system = traced_system(model, series, parameters)
        except Exception as error:
            self._interpreted = InterpretedModel(model, example, self._table)
            self.obstacle = _explained(error)
            self.plan = idle_plan(model.states.width, len(parameters), self._table.shape[1])
            self._keep(self._table, np.arange(len(series)) == 0)
            return
        if _formulas(traced_system(model, series, parameters)) != _formulas(system):
            raise foreign_randomness(model)
        super().__init__(system, may_guide=not model.is_guided)

    @property
    def one_at_a_time(self) -> bool:
        return self._interpreted is not None and not self._interpreted.takes_arrays

    @cached_property
    def relative_cost(self) -> float:
        if self._interpreted is None:
            return super().relative_cost
        return 2000.0 if self.one_at_a_time else 20.0

    def _together(self, particles: int) -> int | None:
        return max(1, _ARRAY // particles) if self._interpreted else None

    def _run(self, batch: FilterBatch) -> None:
        if self._interpreted is None:
            super()._run(batch)
            return
        rng, size = np.random.default_rng([batch.start, *batch.keys]), batch.size
        parameters = np.repeat(batch.arguments.T, size, axis=1)
        parameters.flags.writeable = False
        states = batch.states[..., :size].transpose(1, 0, 2)
        for step in range(batch.start, batch.stop):
            flat, row = states.reshape(len(states), -1), self._table[step]
            moved, densities = self._interpreted.step(rng, step == 0, parameters, row, flat)
            states[:] = moved.reshape(states.shape)
            with np.errstate(invalid="ignore"):
                batch.log_weights[:, :size] += np.resize(densities, states.shape[1:])
            batch.start, batch.stop = step, step + 1
            super()._run(batch)

    def reported(self, arguments: Floats, states: Floats) -> dict[str, Floats]:
        model, elements = self.model, np.moveaxis(states, 3, 0)
        series = dict(zip(model.states.labels, elements, strict=True))
        series = {name: values for name, values in series.items() if not name.startswith("_")}
        if model.derived is None:
            return series
        known = {
            **model.parameters.split(arguments.T[:, :, None, None]),
            **model.row.split(self._table.T),
            **model.states.split(elements),
        }
        derived = model.derived(known)
        if not isinstance(derived, Mapping):
            raise InputError(
                f"{model.name}.derived must return a dict, such as {{'rate': np.exp(x)}}.",
                ("problem", "model"),
            )
        return series | {str(k): np.broadcast_to(x, states.shape[:3]) for k, x in derived.items()}


def _formulas(system: StateSystem) -> list[Any]:
    steps = [(x.states, [draw.law.parts for draw in x.draws]) for x in (system.first, system.later)]
    return [steps, system.observations]


def _explained(error: Exception) -> str:
    """Why a model was not compiled, and the line of its file at which that showed."""
    reason = str(error) if isinstance(error, Untraceable) else "it needs real numbers or arrays"
    frames = traceback.extract_tb(error.__traceback__)
    ours = [Path(__file__).parents[1] / name for name in ("filters", "model")]
    outside = [frame for frame in frames if set(ours).isdisjoint(Path(frame.filename).parents)]
    if not outside:
        return reason
    frame = [frame for frame in outside if frame.filename == outside[0].filename][-1]
    return f"{reason} ({Path(frame.filename).name}, line {frame.lineno}: {frame.line})"
