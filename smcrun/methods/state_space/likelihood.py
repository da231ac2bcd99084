"""The particle filter as a counted likelihood and as a target, and the measure of its noise."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypedDict, TypeVar

import numpy as np
from numpy.random import Generator

from smcrun.execution.evaluator import Evaluator, ParameterFunction
from smcrun.execution.job import Job
from smcrun.execution.workers.processes import cores
from smcrun.filters.particle import Filters, new_keys
from smcrun.parameters.space import Values
from smcrun.problems.state_space.base import StateSpace
from smcrun.smc.cloud import Cloud, Stage
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice

LogDensity = Callable[[Floats], Floats]
T = TypeVar("T")

# A smaller filter saves little time, and dies too easily.
FEWEST_PARTICLES = 32
# Particle-steps between two looks at the clock, and in a filter of ordinary cost.
_CHUNK = 2e8
_ORDINARY = 5e5
# However costly the filters are, a few threads get one each.
_FEWEST_IN_A_CHUNK = 4
# An sd of the log-likelihood above which chains stick (Doucet, Pitt, Deligiannidis and Kohn 2015).
_TOO_NOISY = 2.0


@dataclass(frozen=True)
class FilterLikelihood:
    """Each filter that is run counts as one evaluation. None is ever the job's best point."""

    problem: StateSpace
    job: Job
    threads: int

    @classmethod
    def of(cls, problem: StateSpace, job: Job) -> "FilterLikelihood":
        if problem.space.has_curved_equations:
            raise InputError(
                "a state-space model takes only linear equations as constraints.", ("constraints",)
            )
        problem.filter.compile()
        return cls(problem, job, job.session.workers or cores())

    @property
    def steps(self) -> int:
        return self.problem.filter.steps

    @property
    def most_particles(self) -> int:
        """Where the automatic choice stops, since some noise falls only very slowly."""
        most = np.clip(8e6 / self.steps, 4000, 20_000)
        return int(most / math.sqrt(self.problem.filter.relative_cost))

    def effort(self, particles: int, points: Floats) -> float:
        """What multiplies the default amount of work near these points: more where it is cheap."""
        problem = self.problem
        arguments = problem.arguments(problem.space.values(points[:1]))
        cost = max(particles, FEWEST_PARTICLES) * self.steps * problem.filter.cost_at(arguments)
        return float(np.clip(math.sqrt(_ORDINARY / cost), 0.2, 4.0))

    def once(self, name: str, task: Callable[["FilterLikelihood"], T]) -> T:
        return self.job.once(name, lambda part: task(replace(self, job=part)))

    def each(self, name: str, task: Callable[["FilterLikelihood", int], T], count: int) -> list[T]:
        """On one machine compiled filters share the cores as threads; all else goes to workers."""
        problem, threads, session = self.problem, self.threads, self.job.session
        workers, stays = session.workers, not (problem.filter.obstacle or session.pool.is_remote)

        def one(part: Job, index: int) -> T:
            own = threads if stays else part.session.workers or threads
            return task(FilterLikelihood(problem, part, own), index)

        if stays:
            session.workers = 1
        try:
            return self.job.each(name, one, count)
        finally:
            session.workers = workers

    def counted(
        self, function: ParameterFunction, points: Floats, cost: int, rng: Generator
    ) -> Floats:
        """`function` runs a filter of `cost` particle-steps for each point, in chunks."""
        chunk = max(
            _FEWEST_IN_A_CHUNK, int(_CHUNK / (max(cost, 1) * self.problem.filter.highest_cost))
        )
        evaluator = Evaluator(self.job, self.problem.space, function, chunk, is_objective=False)
        return evaluator(points, rng)

    def estimates(
        self, points: Floats, particles: int, rng: Generator, stop: int | None = None
    ) -> Floats:
        """Fresh log-likelihoods of the steps before `stop`."""
        problem = self.problem

        def function(values: Values, rng: Generator) -> Floats:
            arguments = problem.arguments(values)
            keys = new_keys(rng, len(arguments))
            with problem.running_the_model():
                return problem.filter.log_likelihood(
                    arguments, particles, keys, stop=stop, threads=self.threads
                )

        return self.counted(function, points, particles * (stop or self.steps), rng)

    def blank(self, count: int, particles: int, beside: Cloud) -> dict[str, Array]:
        """Filters that have taken no step, as extras that can join those of a cloud.

        A stored run's filters may have further elements after the model's, which nothing reads.
        """
        stored = beside.extras.get("states")
        width = self.problem.filter.width if stored is None else stored.shape[1]
        states = np.zeros((count, width, particles))
        return {"states": states, "state_weights": np.zeros((count, particles))}

    def advanced(
        self, points: Floats, extras: dict[str, Array], wanted: Array, steps: range, rng: Generator
    ) -> tuple[Floats, dict[str, Array]]:
        """The log-likelihood of `steps` given those before, and the filters after them."""
        problem, width = self.problem, self.problem.filter.width
        pending = rows = np.flatnonzero(wanted & problem.space.feasible(points))
        states, weights = extras["states"].copy(), extras["state_weights"].copy()

        def function(values: Values, rng: Generator) -> Floats:
            nonlocal pending
            arguments = problem.arguments(values)
            now, pending = pending[: len(arguments)], pending[len(arguments) :]
            before = Filters(states[now, :width], weights[now], np.zeros(len(now)))
            keys = new_keys(rng, len(now))
            with problem.running_the_model():
                after = problem.filter.advance(before, arguments, keys, steps, threads=self.threads)
            states[now, :width], weights[now] = after.states, after.log_weights
            return after.log_likelihood

        gains = np.full(len(points), -np.inf)
        gains[rows] = self.counted(function, points[rows], weights.shape[1] * len(steps), rng)
        return gains, {"states": states, "state_weights": weights}

    def noise(
        self, points: Floats, particles: int, rng: Generator, pairs: int, stop: int | None = None
    ) -> float:
        """The sd of the log-likelihood's estimate, from two filters at each of some points."""
        chosen = points[np.resize(rng.permutation(len(points)), pairs)]
        first, second = self.estimates(np.vstack([chosen] * 2), particles, rng, stop).reshape(2, -1)
        # A filter that dies counts as far off, without swamping the rest.
        gaps = np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf)
        finite = gaps[np.isfinite(gaps)]
        ceiling = max(6.0, 4 * float(np.median(finite))) if len(finite) else 6.0
        return math.sqrt(np.mean(np.minimum(gaps, ceiling) ** 2) / 2)

    def enough_particles(
        self, points: Floats, particles: int, rng: Generator, fewest: int = FEWEST_PARTICLES
    ) -> int:
        """As many as bring the noise to an sd of one, which makes the most of the time spent."""
        most = self.most_particles
        while True:
            noise = self.noise(points, particles, rng, pairs=64)
            wanted = int(np.clip(particles * noise**2, fewest, most))
            # The variance falls as one over the particles only once it is small.
            if wanted <= 3 * particles:
                return wanted
            particles = min(wanted, 6 * particles)


def noise_notices(noise: float, particles: int) -> list[Notice]:
    if noise <= _TOO_NOISY:
        return []
    message = (
        f"With {particles:,} state particles the log-likelihood's noise has an sd of {noise:.2g}, "
        "where about 1 is needed, so the answer may be further off than its errors say. Raise "
        "method.state_particles, and look for outliers that the model cannot explain."
    )
    return [Notice("noisy_likelihood", message)]


class FilterTuning(TypedDict, total=False):
    """The size of each filter. Under cloning, `value` sums `clones` filters (by default one), and
    `change` the `added` new ones."""

    state_particles: int
    clones: int
    added: int


def filter_size(stage: Stage) -> int:
    return stage.tuning_as(FilterTuning)["state_particles"]


@dataclass(frozen=True)
class FilterTarget:
    """The named `densities`, and `value` from a filter of `filter_size(stage)` particles.

    A particle keeps the estimate that it was accepted with, which makes the noisy target exact.
    With `keeps_filters` it keeps the filter too, from which `update` goes on.
    """

    likelihood: FilterLikelihood
    densities: Mapping[str, LogDensity]
    keeps_filters: bool = False

    def known_terms(self, points: Floats, stage: Stage) -> tuple[dict[str, Floats], Array]:
        """The terms that need no filter, and the points that are worth one."""
        wanted = self.likelihood.problem.space.feasible(points)
        terms = {name: np.full(len(points), -np.inf) for name in self.densities}
        for name, density in self.densities.items():
            if wanted.any():
                terms[name][wanted] = density(points[wanted])
            if name == "prior" or stage.powers.get(name):
                wanted &= np.isfinite(terms[name])
        return terms, wanted

    def estimates(
        self, points: Floats, wanted: Array, particles: int, rng: Generator, stop: int | None = None
    ) -> Floats:
        values = np.full(len(points), -np.inf)
        values[wanted] = self.likelihood.estimates(points[wanted], particles, rng, stop)
        return values

    def __call__(self, points: Floats, stage: Stage, rng: Generator) -> Cloud:
        likelihood, particles = self.likelihood, filter_size(stage)
        terms, wanted = self.known_terms(points, stage)
        if not self.keeps_filters:
            return Cloud.of(
                points, terms | {"value": self.estimates(points, wanted, particles, rng)}
            )
        blank = likelihood.blank(len(points), particles, stage.cloud)
        values, extras = likelihood.advanced(points, blank, wanted, range(likelihood.steps), rng)
        return Cloud.of(points, terms | {"value": values}, extras)

    def first_stage(
        self, points: Floats, powers: Mapping[str, float], size: int, rng: Generator, **tuning: Any
    ) -> Stage:
        """These points, each with a filter of `size` particles."""
        stage = Stage(Cloud.of(points, {}), dict(powers)).tuned(state_particles=size, **tuning)
        return replace(stage, cloud=self(points, stage, rng))
