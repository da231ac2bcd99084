"""What the state-space problems share: a model, a series, and a particle filter between them."""

import copy
import hashlib
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.filters.bands import StateEstimates
from smcrun.model import graph
from smcrun.model.graph import Node
from smcrun.model.states.forecast import extended
from smcrun.model.states.system import StateSystem
from smcrun.parameters.initial import InitialSampler
from smcrun.parameters.parameters import Parameter
from smcrun.parameters.priors import Prior
from smcrun.parameters.space import Space, Values
from smcrun.problems.common.base import Findings, Objective
from smcrun.problems.common.setting import Setting
from smcrun.problems.state_space.findings import states_table
from smcrun.problems.state_space.timeline import Timeline
from smcrun.support.arrays import Floats
from smcrun.support.errors import Notice

if TYPE_CHECKING:
    from smcrun.filters.particle import ParticleFilter

_TRIAL_PARTICLES = 256
NO_FORECAST = Notice(
    "no_forecast",
    "There is no forecast, since the covariates' future is unknown. Add rows that have them and an "
    "empty response, or set problem.forecast to 0.",
)


class StateSpace(Objective):
    """A log-likelihood that a particle filter estimates.

    A subclass sets `system`, whose parameters are those of `space`, or overrides `system_with`.
    Each of `responses` has a value for each step, or NaN, and the steps are the last rows of the
    `timeline`. `forecast` counts the steps to predict past the end of each series.
    """

    system: StateSystem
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
    ) -> None:
        self.space, self.timeline, self.table = space, timeline, timeline.table
        self.observed, self.forecast = dict(responses), forecast
        self.rows = min(map(len, responses.values()), default=len(timeline.table))
        self._own_priors = {name for name, one in setting.parameters.items() if one.prior}

    def system_with(self, forecast: int) -> StateSystem:
        """With this many more rows after each series. Raises `NotLinearNormal` if it has none."""
        system = extended(self.system, forecast) if forecast else self.system
        assert system
        return system

    def __getstate__(self) -> dict[str, Any]:
        """Another process loads the model for itself."""
        return {
            name: value for name, value in vars(self).items() if name not in ("model", "filter")
        }

    def _with_centres(self, system: StateSystem, centres: Mapping[str, Node | None]) -> StateSystem:
        """Each response's centre is reported too, under its own name if the model gives it one."""
        reported, self.fitted = dict(system.reported), {}
        for response, centre in centres.items():
            if centre is None or set(system.states).isdisjoint(graph.ordered([centre])):
                continue
            own = next((name for name, one in reported.items() if one is centre), None)
            name = self.fitted[response] = own or f"fitted({response})"
            reported[name] = centre
        return replace(system, reported=reported)

    def try_out(self) -> None:
        """Called once a particle filter is chosen, so that mistakes show before the sampling."""

    def description(self) -> list[str]:
        """The model as it was understood, for `check`."""
        return [self.assumed] if self.assumed else []

    @cached_property
    def filter(self) -> "ParticleFilter":
        return self._filter_with(0)

    def _filter_with(self, forecast: int) -> "ParticleFilter":
        from smcrun.filters.particle import ParticleFilter

        return ParticleFilter(self.system_with(forecast))

    def example(self) -> Floats:
        """One set of arguments on which to try the model."""
        points = InitialSampler(self.space).draw(np.random.default_rng(0), 100)
        return self.arguments(self.space.values(points))[self.space.feasible(points).argmax()]

    def running_the_model(self) -> AbstractContextManager[None]:
        """Turns a failure inside a user's code into a message that names its line."""
        return nullcontext()

    def arguments(self, values: Values) -> Floats:
        """Parameter values as the filter takes them, a row for each point."""
        return self._arguments_for(self.filter, values)

    def _arguments_for(self, filter_: "ParticleFilter", values: Values) -> Floats:
        return filter_.arguments(self.space.inputs(values))

    def prior(self) -> Prior:
        """A Python prior takes the place of the default priors of the parameters that it names."""
        function, space = self.prior_function, copy.copy(self.space)
        replaced = set(function.names if function else ()) - self._own_priors

        def only_a_start(one: Parameter) -> Parameter:
            start = {"prior": None, "init": one.options.init or (one.prior and one.prior.text)}
            changed = Parameter(one.name, one.options.model_copy(update=start))
            changed.read_distributions(space.known)
            return changed

        space.parameters = [
            only_a_start(one) if one.name in replaced else one for one in space.parameters
        ]
        return Prior(space, function)

    def fingerprint(self, steps: int) -> str:
        """Stored filters can go on only where all that they have seen is still the same."""
        settings = [(one.name, one.options.model_dump()) for one in self.space.parameters]
        limits = [text for text, _ in self.space.verdicts(np.zeros((1, self.space.dimension)))]
        joint = self.prior_function and sorted(self.prior_function.names)
        model, data = self._seen_through(steps)
        described = repr([model, settings, limits, joint]).encode()
        return hashlib.sha256(described + data).hexdigest()

    def _seen_through(self, steps: int) -> tuple[str, bytes]:
        """The model's formulas, and all the numbers that its first steps take."""
        system = self.system
        nodes = [one.term for one in system.observations]
        for step in (system.first, system.later):
            nodes += [*step.states, *(part for draw in step.draws for part in draw.law.parts)]
        laws = [draw.law.name for step in (system.first, system.later) for draw in step.draws]
        arguments = self.example()[: len(system.parameters) + steps * len(system.varying)]
        numbers = (system.rows()[:steps], system.starts[:steps], arguments)
        return repr([graph.flattened(nodes), laws]), b"".join(one.tobytes() for one in numbers)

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
            f"Each was a filter of {_TRIAL_PARTICLES} particles over {self.rows:,} steps, "
            f"run {path}.",
        ]

    def state_findings(
        self, points: Floats, particles: int, rng: Generator, threads: int
    ) -> Findings:
        """states.csv, from equally weighted draws of the parameters."""
        from smcrun.filters.smoothing import estimate_states

        filter_ = self._filter_with(self.forecast)
        arguments = self._arguments_for(filter_, self.space.values(points))
        with self.running_the_model():
            found = estimate_states(filter_, arguments, particles, rng, threads=threads)
        return self.states_table(found)

    def states_table(self, found: StateEstimates) -> Findings:
        findings = states_table(self.timeline, self.observed, self.forecast, found)
        fitted = {response: x for response, x in self.fitted.items() if x in found.filtered}
        about = {"assumed": self.assumed, "chosen": self.chosen, "fitted": fitted}
        findings.summary["states"] |= {"filter": "particle"} | {k: x for k, x in about.items() if x}
        return findings
