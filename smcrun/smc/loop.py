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


def advance(stage: Stage, algorithm: Algorithm, seed: Seed) -> Iterator[Stage]:
    while not algorithm.bridge.finished(stage):
        rng = seed.child(stage.index).rng()
        stage = algorithm.bridge.step(replace(stage, report={}), rng)
        if algorithm.resampling.is_due(stage):
            stage = algorithm.move.apply(algorithm.resampling.apply(stage, rng), rng)
        stage = replace(stage, index=stage.index + 1)
        yield stage


def run_to_end(stage: Stage, algorithm: Algorithm, seed: Seed) -> Stage:
    """Run to the end unobserved, for work too quick to need a checkpoint."""
    for reached in advance(stage, algorithm, seed):
        stage = reached
    return stage
