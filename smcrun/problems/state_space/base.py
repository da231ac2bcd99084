"""What the state-space problems share: a model, a series, and a particle filter between them."""

import copy
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job, Stopped
from smcrun.filters.bands import StateEstimates
from smcrun.model import graph
from smcrun.model.python.state_space import Series, StateSpaceModel, describe
from smcrun.model.python.tracing import traced_derived, traced_system
from smcrun.model.states.linear import NotLinearNormal
from smcrun.model.states.system import StateSystem
from smcrun.parameters.initial import InitialSampler
from smcrun.parameters.parameters import Parameter
from smcrun.parameters.priors import Prior
from smcrun.parameters.space import Space, Values
from smcrun.problems.common.base import Findings, Objective, Setting
from smcrun.problems.state_space.findings import states_table
from smcrun.problems.state_space.timeline import Timeline
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, Notice, RunError, SmcrunError
from smcrun.support.user_code import describe_failure

if TYPE_CHECKING:
    from smcrun.filters.classes import ClassFilter

_TRIAL_PARTICLES = 256
NO_FORECAST = Notice(
    "no_forecast",
    "There is no forecast, since the covariates' future is unknown. Add rows that have them and an "
    "empty response, or set problem.forecast to 0.",
)


class StateSpace(Objective):
    """A log-likelihood that a particle filter estimates. A subclass supplies `definition`.

    `responses` and `covariates` have a value for each step of the `timeline`, with NaN for a
    missing response; `forecast` counts the steps to predict past the end. `constants` reach the
    model like parameters, so that other values need no new compiling.
    """

    label = "log-likelihood"
    is_noisy = True
    is_likelihood = True
    has_standard_errors = True
    # Sentences on how the input was read and on the choice of a filter, which every run shows.
    assumed: str | None = None
    chosen: str | None = None
    # For each response, the reported series that is in its units, if one is known to be.
    fitted: Mapping[str, str] = {}

    def __init__(
        self,
        setting: Setting,
        space: Space,
        timeline: Timeline,
        responses: Mapping[str, Floats],
        forecast: int,
        covariates: Mapping[str, Floats] | None = None,
        constants: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        self.space, self.timeline, self.table = space, timeline, timeline.table
        self.observed, self.covariates = dict(responses), list(covariates or {})
        observations = np.column_stack(list(responses.values()))
        self.series = Series(
            observations, np.column_stack([observations[:, :0], *(covariates or {}).values()])
        )
        self.forecast, self.rows = forecast, len(self.series)
        self._own_priors = {name for name, one in setting.parameters.items() if one.prior}
        self._constants = dict(constants or {})
        for one in space.parameters:
            if one.choices is not None and one.choices.dtype.kind not in "fiub":
                raise InputError("a state-space model takes only numbers.", (*one.key, "choices"))

    def definition(self) -> Any:
        """An instance of the model's class, whose contract is in model/state_space.py."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        """Another process loads the model for itself."""
        return {
            name: value for name, value in vars(self).items() if name not in ("model", "filter")
        }

    @cached_property
    def model(self) -> StateSpaceModel:
        sizes = {one.name: one.options.size for one in self.space.parameters}
        sizes |= {name: len(values) for name, values in self._constants.items()}
        return describe(self.definition(), sizes, len(self.observed), self.covariates)

    @cached_property
    def system(self) -> StateSystem:
        """Raises `NotLinearNormal` if the model has no graph."""
        return self._system_on(self.series)

    @cached_property
    def system_ahead(self) -> StateSystem:
        """With the rows of the forecast."""
        return self._system_on(self.series.extended(self.forecast))

    def _system_on(self, series: Series) -> StateSystem:
        leaves = [one.leaf for one in self.space.parameters]
        elements = [graph.element(one, at) for one in leaves for at in range(one.length)]
        elements += [graph.as_node(x) for values in self._constants.values() for x in values]
        model = self.model
        try:
            system, again = (traced_system(model, series, elements) for _ in range(2))
            derived = traced_derived(model)
        except Exception:
            raise NotLinearNormal("its code cannot be read as formulas") from None
        if _outputs(system) != _outputs(again):
            raise NotLinearNormal("it has randomness of its own")
        return replace(system, reported=system.reported | derived)

    def try_out(self) -> None:
        """Called once a particle filter is chosen, so that mistakes show before the sampling."""

    def description(self) -> list[str]:
        """The model as it was understood, for `check`."""
        return [self.assumed] if self.assumed else []

    @cached_property
    def filter(self) -> "ClassFilter":
        return self._filter_on(self.series)

    def _filter_on(self, series: Series) -> "ClassFilter":
        from smcrun.filters.classes import ClassFilter

        with self.running_the_model():
            return ClassFilter(self.model, series, self.example())

    def example(self) -> Floats:
        """One set of arguments on which to try the model."""
        points = InitialSampler(self.space).draw(np.random.default_rng(0), 100)
        return self.arguments(self.space.values(points))[self.space.feasible(points).argmax()]

    @contextmanager
    def running_the_model(self) -> Iterator[None]:
        """Turns a failure inside a user's model into a message that names its line."""
        try:
            yield
        except (SmcrunError, MemoryError, Stopped):
            raise
        except Exception as error:
            if not self.files:
                raise
            raise RunError(describe_failure(error)) from error

    def arguments(self, values: Values) -> Floats:
        """Parameter values as the filter takes them, a row for each point."""
        given = np.column_stack(list(values.values())).astype(float)
        constants = np.hstack([[], *self._constants.values()])
        return np.hstack([given, np.tile(constants, (len(given), 1))])

    def prior(self) -> Prior:
        """A Python prior takes the place of the default priors of the parameters that it names."""
        function, space = self.prior_function, copy.copy(self.space)
        replaced = set(function.names if function else ()) - self._own_priors

        def only_a_start(one: Parameter) -> Parameter:
            start = {"prior": None, "init": one.options.init or (one.prior and one.prior.text)}
            return Parameter(one.name, one.options.model_copy(update=start))

        space.parameters = [
            only_a_start(one) if one.name in replaced else one for one in space.parameters
        ]
        return Prior(space, function)

    def fingerprint(self, steps: int) -> str:
        """Stored filters can go on only where all that they have seen is still the same."""
        settings = [(one.name, one.options.model_dump()) for one in self.space.parameters]
        limits = [text for text, _ in self.space.verdicts(np.zeros((1, self.space.dimension)))]
        joint = self.prior_function and sorted(self.prior_function.names)
        described = repr([self.model.name, settings, limits, joint, self._constants]).encode()
        return hashlib.sha256(described + self.series.rows()[:steps].tobytes()).hexdigest()

    def heights(self, values: Values, rng: Generator) -> Floats:
        from smcrun.filters.particle import new_keys

        arguments = self.arguments(values)
        keys = new_keys(rng, len(arguments))
        with self.running_the_model():
            return self.filter.log_likelihood(arguments, _TRIAL_PARTICLES, keys)

    def check(self, job: Job) -> list[str]:
        self.filter.compile()
        path = "on NumPy" if self.filter.obstacle else "as compiled code"
        return [
            *self.description(),
            *filter(None, [self.chosen]),
            *super().check(job),
            f"Each was a filter of {_TRIAL_PARTICLES} particles over {len(self.series):,} steps, "
            f"run {path}.",
        ]

    def state_findings(
        self, points: Floats, particles: int, rng: Generator, threads: int
    ) -> Findings:
        """states.csv, from equally weighted draws of the parameters."""
        from smcrun.filters.smoothing import estimate_states

        filter_ = self._filter_on(self.series.extended(self.forecast))
        arguments = self.arguments(self.space.values(points))
        with self.running_the_model():
            found = estimate_states(filter_, arguments, particles, rng, threads=threads)
        findings = self.states_table(found)
        # In a built-in model NaN is only the overflow of a particle that had no chance.
        if found.undefined and self.files:
            message = (
                f"{self.model.name}.log_density was NaN for {found.undefined:.2g} of the state "
                "particles at the estimated parameters. They were treated as impossible."
            )
            findings.notices.append(Notice("undefined_density", message))
        return findings

    def states_table(self, found: StateEstimates) -> Findings:
        findings = states_table(self.timeline, self.observed, self.forecast, found)
        about = {"assumed": self.assumed, "chosen": self.chosen, "fitted": dict(self.fitted)}
        findings.summary["states"] |= {"filter": "particle"} | {k: x for k, x in about.items() if x}
        return findings


def _outputs(system: StateSystem) -> list[graph.Node]:
    densities = [one.log_density for one in system.observations]
    return [*system.first.states, *system.later.states, *densities]
