"""The one loop: a bridge leads to the next target, then the cloud is resampled and moved."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

from numpy.random import Generator

from smcrun.smc.cloud import Stage
from smcrun.smc.seeds import Seed


class Bridge(Protocol):
    def finished(self, stage: Stage) -> bool: ...

    def step(self, stage: Stage, rng: Generator) -> Stage:
        """The next target, with the weights that lead to it."""


class Move(Protocol):
    def apply(self, stage: Stage, rng: Generator) -> Stage:
        """Fresh particles from the same target."""


class Selection(Protocol):
    def is_due(self, stage: Stage) -> bool: ...

    def apply(self, stage: Stage, rng: Generator) -> Stage: ...


@dataclass(frozen=True)
class Algorithm:
    """The three parts that the loop applies at each stage."""

    bridge: Bridge
    resampling: Selection
    move: Move


def iterate(stage: Stage, algorithm: Algorithm, rng: Generator) -> Stage:
    """One step of the bridge; then, if selection is due, selection and the move."""
    stage = algorithm.bridge.step(stage, rng)
    if algorithm.resampling.is_due(stage):
        stage = algorithm.move.apply(algorithm.resampling.apply(stage, rng), rng)
    return stage


def advance(stage: Stage, algorithm: Algorithm, seed: Seed) -> Iterator[Stage]:
    """Each further stage. Its random numbers depend on its index alone, so any can be resumed."""
    while not algorithm.bridge.finished(stage):
        stage = iterate(replace(stage, report={}), algorithm, seed.child(stage.index).rng())
        stage = replace(stage, index=stage.index + 1)
        yield stage


def run_to_end(stage: Stage, algorithm: Algorithm, seed: Seed) -> Stage:
    """Run to the end unobserved, for work too quick to need a checkpoint."""
    for reached in advance(stage, algorithm, seed):
        stage = reached
    return stage
