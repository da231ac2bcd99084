"""What the searches among subsets and among orderings share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NotRequired, TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Findings
from smcrun.smc.cloud import Stage
from smcrun.smc.tempering import temper_adaptively, tied_share
from smcrun.support.arrays import Array, Floats

# Ends a search whose power creeps.
_MOST_STAGES = 400
# While more than this share of the moves is taken, the cloud forgets a long step at once.
_HOT = 0.25


class DiscreteSearch(TypedDict):
    """`typical` is the median height of its first cloud. `is_rugged` says that the real parameters
    of one subset were seen to have several optima, and `solved` has the subsets that it solved."""

    particles: int
    height: float
    point: Floats
    evaluations: int
    typical: float
    stage: Stage
    is_rugged: NotRequired[bool]
    solved: NotRequired[dict[str, Array]]


class DiscreteSearcher(ABC):
    """At least `fewest` searches run, and unless the run has a limit, at most `most`."""

    fewest: int
    most: int
    style: str

    @abstractmethod
    def search(self, earlier: list[DiscreteSearch], job: Job) -> DiscreteSearch:
        """One more, with more effort. It may reuse earlier values, but starts afresh."""

    @abstractmethod
    def subspace(self, point: Floats) -> Space:
        """What is left free once this point's subset or ordering is fixed."""

    @abstractmethod
    def findings(self, searches: list[DiscreteSearch], point: Floats, ties: "Ties") -> Findings:
        """What else is to be said of the best point. This must include the document `evt`."""


@dataclass(frozen=True)
class Ties:
    """Heights tie within the precision of a local search, relative to what the searches gained."""

    typical: float

    def __call__(self, height: float, other: Floats | float) -> Array:
        size, gain = abs(height), abs(height - self.typical)
        return np.abs(height - other) <= 1e-7 * min(size, gain) + 1e-10 * size + 1e-12 * gain


class CoolingTuning(TypedDict, total=False):
    """For how many stages in a row the moves have found nothing left to do, and the share of
    the latest that `moved` a particle."""

    idle: int
    moved: float


@dataclass(frozen=True)
class Cooling:
    """Raises the power on `value` as the ESS allows, until the moves have been idle for a while."""

    ess: float
    patience: int

    def finished(self, stage: Stage) -> bool:
        idle = stage.tuning_as(CoolingTuning).get("idle", 0)
        return idle >= self.patience or stage.index >= _MOST_STAGES

    def step(self, stage: Stage, rng: Generator, term: str = "value") -> Stage:
        is_hot = stage.tuning_as(CoolingTuning).get("moved", 0.0) > _HOT
        # Where values are whole numbers, ties alone can keep the ESS above any fixed share.
        ess = max(self.ess**3 if is_hot else self.ess, (1 + 3 * tied_share(stage.cloud, term)) / 4)
        if ess == 1:
            return stage
        return temper_adaptively(stage, {term: 1.0}, ess)[0]


def is_accepted(gains: Floats, power: float, rng: Generator) -> Array:
    """Metropolis's rule. An impossible point is never taken, even at power zero."""
    return (gains > -np.inf) & (
        (gains >= 0) | (power * gains > -rng.standard_exponential(len(gains)))
    )


def with_whole_steps(space: Space, points: Floats, axes: Array, rng: Generator) -> Floats:
    """Each point with the integer or choice on its own axis changed, by a step of any size."""
    rows, numbers = np.arange(len(points)), np.array(space.numbers(points))
    labels = space.free[axes]
    low, high = space.numbers(np.clip([space.low, space.high], -1e15, 1e15))[:, labels]
    here = numbers[rows, labels]
    reach = np.minimum(high - low, np.maximum(np.abs(here), 100))
    steps = np.floor((reach + 1) ** rng.random(len(rows))) * rng.choice([-1, 1], len(rows))
    is_inside = (here + steps >= low) & (here + steps <= high)
    numbers[rows, labels] = np.clip(np.where(is_inside, here + steps, here - steps), low, high)
    moved = points.copy()
    moved[rows, axes] = space.points(numbers)[rows, axes]
    return moved
