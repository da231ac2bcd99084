"""The Hamiltonian move, tuned from the cloud that it moves."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from statistics import NormalDist
from typing import Any, TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.hamiltonian.dynamics import MOST_AXES, TERMS, Dynamics, Phase, settings
from smcrun.smc.hamiltonian.metric import Metric, fit_cost, fitted
from smcrun.support.arrays import Array, Floats

# A quarter of a period takes a normal to an independent point; a little more also mixes squares.
FIRST_DURATION = 1.7
MOST_STEPS = 256
# As in Stan: a trajectory whose energy errs by this much has left the posterior for good.
_DIVERGENT = 1000.0
# Sizes this far either side of the tuned one keep trajectories from coming back to their starts.
_JITTER = 0.35
# An axis is worth its cost in every step if it changes the variance by this factor.
AXIS_RATIO = 1.7

Spend = Callable[[int], None]
"""Counts so many evaluations, and raises if a limit or the user has stopped the run."""


@dataclass(frozen=True)
class Stepping:
    """The largest leapfrog step and the length of a trajectory, both in the metric's sds."""

    size: float
    duration: float = FIRST_DURATION

    @classmethod
    def first(cls, dimension: int) -> "Stepping":
        """The size falls as the fourth root of the dimension (Beskos and others 2013)."""
        return cls(dimension**-0.25)

    @property
    def steps(self) -> int:
        return int(np.clip(round(self.duration / self.size + 0.25), 1, MOST_STEPS))

    def adapted(self, acceptance: float, goal: float) -> "Stepping":
        """The acceptance rate is about 2 Φ(-c size²), which is solved for the goal."""
        score = NormalDist().inv_cdf
        ratio = score(goal / 2) / score(float(np.clip(acceptance, 0.01, 0.995)) / 2)
        taken = min(self.size, self.duration / self.steps)
        size = taken * float(np.clip(math.sqrt(ratio), 0.25, 1.5))
        return replace(self, size=min(size if ratio < 1 else max(size, self.size), 1.5))


@dataclass(frozen=True)
class Transition:
    """`acceptance` is the mean chance of those trajectories that no constraint refused."""

    phase: Phase
    acceptance: float
    refused: float
    diverged: Array


@dataclass(frozen=True)
class HamiltonianKernel:
    """A Markov kernel that leaves the target of `given` invariant, within `region` if one is set.

    Every particle takes the same number of steps, which is what vector lanes need.
    """

    dynamics: Dynamics
    given: Mapping[str, Floats]
    metric: Metric
    spend: Spend
    region: Callable[[Floats], Array] | None = None

    def apply(self, phase: Phase, stepping: Stepping, rng: Generator) -> Transition:
        count, metric, steps = len(phase), self.metric, stepping.steps
        self.spend(count * steps)
        noise = rng.standard_normal(phase.positions.shape[::-1]).T
        size = min(stepping.size, stepping.duration / steps)
        sizes = size * rng.uniform(1 - _JITTER, 1 + _JITTER, count)
        start = metric.stretched(noise, -0.5)
        end, momenta = self.dynamics.trajectory(phase, start, sizes, steps, metric, self.given)
        gain = 0.5 * (_squares(noise) - _squares(metric.stretched(momenta, 0.5)))
        log_ratio = end.log_density - phase.log_density + gain
        # A wall is met at an ordinary speed, and a divergence is not.
        is_walled = ~(end.is_feasible & np.isfinite(end.log_density)) & (gain > -_DIVERGENT)
        is_walled |= self._has_left(end) & (log_ratio > -_DIVERGENT)
        diverged = ~(log_ratio > -_DIVERGENT) & ~is_walled
        is_allowed = ~(is_walled | diverged) & end.is_feasible & np.isfinite(log_ratio)
        chances = np.where(is_allowed, np.exp(np.minimum(log_ratio, 0.0)), 0.0)
        phase = phase.replaced(rng.random(count) < chances, end)
        if self.dynamics.space.is_discrete.any():
            phase = self._jumped(phase, rng)
        acceptance = float(chances.sum() / max(count - is_walled.sum(), 1))
        return Transition(phase, acceptance, float(is_walled.mean()), diverged)

    def _has_left(self, end: Phase) -> Array:
        return ~self.region(end.positions) if self.region else np.zeros(len(end), dtype=bool)

    def _jumped(self, phase: Phase, rng: Generator) -> Phase:
        """A Metropolis step in each discrete coordinate, with jumps of many sizes."""
        space, count = self.dynamics.space, len(phase)
        for column in np.flatnonzero(space.is_discrete):
            self.spend(count)
            least = 0.3 if space.is_log[column] else 1.0
            sizes = max(2 * self.metric.scales[column], least) * np.exp(rng.standard_normal(count))
            positions = phase.positions.copy(order="F")
            positions[:, column] += sizes * rng.standard_normal(count)
            offered = self.dynamics.at(positions, self.given)
            is_taken = offered.restricted - phase.log_density > -rng.standard_exponential(count)
            phase = phase.replaced(is_taken & ~self._has_left(offered), offered)
        return phase


def _squares(rows: Floats) -> Floats:
    return np.einsum("pd,pd->p", rows, rows)


def fitted_metric(dynamics: Dynamics, positions: Floats, gradients: Floats) -> Metric:
    """Its axes leave the discrete coordinates alone, as trajectories do."""
    is_real = ~dynamics.space.is_discrete
    if is_real.all():
        return fitted(positions, gradients, MOST_AXES, AXIS_RATIO)
    whole = fitted(positions, gradients, 0, AXIS_RATIO)
    real = fitted(positions[:, is_real], gradients[:, is_real], MOST_AXES, AXIS_RATIO)
    axes = np.zeros((len(real.axes), len(is_real)))
    axes[:, is_real] = real.axes
    return replace(whole, axes=axes, variances=real.variances)


class Tuning(TypedDict):
    """`credit` is the work done on gradients since the last fit with axes."""

    centring: dict[str, Floats]
    metric: dict[str, Floats]
    stepping: dict[str, float]
    credit: float


class HamiltonianTuning(TypedDict):
    hamiltonian: Tuning


@dataclass(frozen=True)
class Hamiltonian:
    """Trajectories until the acceptance rates add up to `acceptance`. The stage's powers are those
    of `initial`, `prior` and `value`."""

    dynamics: Dynamics
    spend: Spend
    acceptance: float = 1.4
    most_trajectories: int = 12
    goal: float = 0.75

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        dynamics, cloud = self.dynamics, stage.cloud
        count, size = cloud.points.shape
        old = stage.tuning_as(HamiltonianTuning).get("hamiltonian")
        # Fitting never takes much more of the work than the gradients do.
        is_due = old is None or old["credit"] > fit_cost(count, size)
        centring = (
            dynamics.coordinates.centring(cloud.points) if is_due or not old else old["centring"]
        )
        given = settings(stage.powers, centring)
        self.spend(count)
        start = phase = dynamics.at(dynamics.coordinates.positions(cloud.points, centring), given)
        if is_due or not old:
            metric = fitted_metric(dynamics, phase.positions, phase.gradients)
        else:
            scales = fitted(phase.positions, phase.gradients, 0, AXIS_RATIO).scales
            metric = replace(Metric(**old["metric"]), scales=scales)
        kernel = HamiltonianKernel(dynamics, given, metric, self.spend)
        stepping = Stepping(**old["stepping"]) if old else Stepping.first(size)
        total, made, steps = 0.0, 0, 0
        while total < self.acceptance and made < self.most_trajectories:
            moved = kernel.apply(phase, stepping, rng)
            phase, made, steps = moved.phase, made + 1, steps + stepping.steps
            total += moved.acceptance * (1 - moved.refused)
            stepping = beside_walls(stepping.adapted(moved.acceptance, self.goal), moved.refused)
        credit = (0 if is_due or not old else old["credit"]) + steps * count * dynamics.work
        tuning = Tuning(
            centring=centring, metric=vars(metric), stepping=asdict(stepping), credit=credit
        )
        has_moved = (phase.positions != start.positions).any(axis=1) & np.isfinite(
            phase.log_density
        )
        cloud = cloud.replaced(has_moved, _as_cloud(dynamics, phase, centring, cloud.extras))
        stage = replace(stage, cloud=cloud).tuned(hamiltonian=tuning)
        return stage.reporting(acceptance=total / made, moves=made, leapfrogs=steps)


def beside_walls(stepping: Stepping, refused: float) -> Stepping:
    """Shorter trajectories where constraints refuse most, since smaller steps would not help."""
    if refused > 0.6:
        return replace(stepping, duration=0.7 * stepping.duration)
    if refused < 0.3 and stepping.duration < FIRST_DURATION:
        return replace(stepping, duration=min(1.2 * stepping.duration, FIRST_DURATION))
    return stepping


def _as_cloud(
    dynamics: Dynamics,
    phase: Phase,
    centring: Mapping[str, Floats],
    extras: dict[str, Any] | None = None,
) -> Cloud:
    points = dynamics.coordinates.points(phase.positions, centring)
    terms = dict(zip(TERMS, phase.terms.T, strict=True))
    jacobian = dynamics.space.log_jacobian(points)
    return Cloud.of(points, terms | {name: terms[name] + jacobian for name in TERMS[:2]}, extras)
