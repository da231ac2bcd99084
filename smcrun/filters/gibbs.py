"""The two halves of particle Gibbs (Andrieu, Doucet and Holenstein 2010), for many chains at once.

Paths are arrays of chain × row × slot, and `arguments` are those of the model's `ParticleFilter`.
"""

import numpy as np

from smcrun.filters.native.batch import FilterBatch
from smcrun.filters.native.conditional import ConditionalLoop
from smcrun.filters.native.loop import compile_loop
from smcrun.filters.steps.conditional import PathModel
from smcrun.model.native.compiler import this_processor
from smcrun.model.program import Program
from smcrun.model.states.system import StateSystem
from smcrun.support.arrays import Array, Floats

# Chains share a call for as long as their histories stay in the processor's cache.
_HISTORY_CELLS = 2**16


class PathSampler:
    """Raises `InputError` for a model whose paths cannot be given another past."""

    def __init__(self, system: StateSystem) -> None:
        model = PathModel(system)
        self._plan, self._steps, self._slots = model.plan(), len(system), model.slots
        self._programs = {form: Program(model.joint(form)) for form in (True, False)}
        self.has_normal_draws = any(draw.location is not None for draw in model.later.draws)
        # As far as the code looks past the last row, each row starts a series.
        rows = np.column_stack([system.rows(), system.starts])
        self._rows = np.pad(rows, ((0, model.memory), (0, 0)), constant_values=1).copy(order="C")

    def blank(self, chains: int) -> Floats:
        """Paths that hold a filter to nothing."""
        return np.full((chains, self._steps, self._slots), np.nan)

    def _split(self, arguments: Floats) -> tuple[Floats, Floats]:
        parameters, varying = np.split(arguments, [self._plan.parameters], axis=1)
        shape = len(arguments), self._steps, self._plan.varying - self._slots
        return parameters, varying.reshape(shape)

    def renewed(
        self, arguments: Floats, paths: Floats, particles: int, keys: Array
    ) -> tuple[Floats, Floats]:
        """New paths, by a move that keeps their law given the data, and 1 for each row that is new.

        Both are NaN for a chain whose filter died, as only one without a path can.
        """
        plan, steps, (parameters, varying) = self._plan, self._steps, self._split(arguments)
        rows = np.pad(np.dstack([varying, paths]), ((0, 0), (0, plan.lookahead), (0, 0)))
        whole = np.hstack([parameters, rows.reshape(len(rows), -1)])
        found = np.full((len(keys), 1, steps, plan.width), np.nan)
        run, history = compile_loop(plan, this_processor(), ConditionalLoop), None
        together = max(1, _HISTORY_CELLS // (steps * plan.width * particles))
        for first in range(0, len(keys), together):
            own = slice(first, first + together)
            batch = FilterBatch(plan, self._rows, steps, whole[own], particles, keys[own])
            history = history or batch.new_history()
            batch.keep_history(found[own], found[own], *history)
            run(batch)
        return found[:, 0, :, -1 - self._slots : -1], found[:, 0, :, -1]

    def joint(self, arguments: Floats, paths: Floats, is_centred: bool) -> tuple[Floats, Floats]:
        """The log density of each path and the data, and the path in its other form."""
        parameters, varying = self._split(arguments)
        kinds = {"parameter": parameters[:, None], "varying": varying, "path": paths}
        inputs = {
            f"{kind} {at}": values[..., at]
            for kind, values in kinds.items()
            for at in range(values.shape[-1])
        }
        density, *other = self._programs[is_centred](inputs)
        return density[:, 0], np.dstack([paths[..., :0], *other])
