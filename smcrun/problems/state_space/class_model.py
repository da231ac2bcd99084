"""A state-space model that is a Python class, whose contract is in model/python/state_space.py."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from smcrun.execution.job import Stopped
from smcrun.filters.bands import StateEstimates
from smcrun.model import graph
from smcrun.model.python.state_space import Series, StateSpaceModel, describe
from smcrun.model.python.tracing import traced_derived, traced_system
from smcrun.model.states.linear import NotLinearNormal, affine, normal_terms, times
from smcrun.model.states.system import StateSystem, leaf
from smcrun.parameters.space import Space, Values
from smcrun.problems.common.base import Findings
from smcrun.problems.common.setting import Setting
from smcrun.problems.state_space.base import StateSpace
from smcrun.problems.state_space.timeline import Timeline
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, Notice, RunError, SmcrunError
from smcrun.support.user_code import describe_failure

if TYPE_CHECKING:
    from smcrun.filters.classes import ClassFilter
    from smcrun.filters.particle import ParticleFilter

# Its place in a row of `Series.rows`.
_FIRST_RESPONSE = 2


class ClassModel(StateSpace):
    """A subclass supplies `definition`. Each of `covariates` has a value for each step."""

    def __init__(
        self,
        setting: Setting,
        space: Space,
        timeline: Timeline,
        responses: Mapping[str, Floats],
        forecast: int,
        covariates: Mapping[str, Floats] | None = None,
    ) -> None:
        super().__init__(setting, space, timeline, responses, forecast)
        self.covariates, observations = (
            list(covariates or {}),
            np.column_stack([*responses.values()]),
        )
        self.series = Series(
            observations, np.column_stack([observations[:, :0], *(covariates or {}).values()])
        )
        for one in space.parameters:
            if one.choices is not None and one.choices.dtype.kind not in "fiub":
                raise InputError("a state-space model takes only numbers.", (*one.key, "choices"))

    def definition(self) -> Any:
        """An instance of the model's class."""
        raise NotImplementedError

    @cached_property
    def model(self) -> StateSpaceModel:
        sizes = {one.name: one.options.size for one in self.space.parameters}
        return describe(self.definition(), sizes, len(self.observed), self.covariates)

    def system_with(self, forecast: int) -> StateSystem:
        leaves = [one.leaf for one in self.space.parameters]
        elements = [graph.element(one, at) for one in leaves for at in range(one.length)]
        model, series = self.model, self.series.extended(forecast)
        try:
            system, again = (traced_system(model, series, elements) for _ in range(2))
            derived = traced_derived(model)
        except Exception:
            raise NotLinearNormal("its code cannot be read as formulas") from None
        if _outputs(system) != _outputs(again):
            raise NotLinearNormal("it has randomness of its own")
        cells = [leaf("row", _FIRST_RESPONSE + at) for at in range(len(self.observed))]
        centres = {x: _centre(system, y) for x, y in zip(self.observed, cells, strict=True)}
        return self._with_centres(replace(system, reported=system.reported | derived), centres)

    def _filter_with(self, forecast: int) -> "ClassFilter":
        from smcrun.filters.classes import ClassFilter

        with self.running_the_model():
            return ClassFilter(self.model, self.series.extended(forecast), self.example())

    @contextmanager
    def running_the_model(self) -> Iterator[None]:
        try:
            yield
        except (SmcrunError, MemoryError, Stopped):
            raise
        except Exception as error:
            if not self.files:
                raise
            raise RunError(describe_failure(error)) from error

    def arguments(self, values: Values) -> Floats:
        return np.column_stack(list(values.values())).astype(float)

    def _arguments_for(self, filter_: "ParticleFilter", values: Values) -> Floats:
        return self.arguments(values)

    def _seen_through(self, steps: int) -> tuple[str, bytes]:
        return self.model.name, self.series.rows()[:steps].tobytes()

    def states_table(self, found: StateEstimates) -> Findings:
        findings = super().states_table(found)
        # In a built-in model NaN is only the overflow of a particle that had no chance.
        if found.undefined and self.files:
            message = (
                f"{self.model.name}.log_density was NaN for {found.undefined:.2g} of the state "
                "particles at the estimated parameters. They were treated as impossible."
            )
            findings.notices.append(Notice("undefined_density", message))
        return findings


def _centre(system: StateSystem, response: graph.Node) -> graph.Node | None:
    """The response's mean, if it is normal and that is linear in the states."""
    found = normal_terms(system.observations[0], system.states)
    for term in found[0] if found else []:
        own = affine(term.residual.offset, [response])
        if own and (sign := own.slopes.get(response, graph.ZERO)) in (graph.ONE, -graph.ONE):
            parts = [times(slope, -sign) * x for x, slope in term.residual.slopes.items()]
            return sum(parts, times(own.offset, -sign))
    return None


def _outputs(system: StateSystem) -> list[graph.Node]:
    densities = [one.log_density for one in system.observations]
    return [*system.first.states, *system.later.states, *densities]
