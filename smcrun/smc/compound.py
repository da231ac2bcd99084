"""Parts that are made of other parts, and the part that does nothing."""

from collections.abc import Callable
from dataclasses import dataclass

from numpy.random import Generator

from smcrun.smc.cloud import Stage
from smcrun.smc.loop import Algorithm, Bridge, iterate


class NoOp:
    """A selection or a move that is always due and changes nothing."""

    def is_due(self, stage: Stage) -> bool:
        return True

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        return stage


@dataclass(frozen=True)
class FollowedBy:
    """A bridge, each of whose steps is followed by `after`."""

    bridge: Bridge
    after: Callable[[Stage, Generator], Stage]

    def finished(self, stage: Stage) -> bool:
        return self.bridge.finished(stage)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        return self.after(self.bridge.step(stage, rng), rng)


@dataclass(frozen=True)
class _Several:
    algorithm: Algorithm
    length: int

    def finished(self, stage: Stage) -> bool:
        return self.algorithm.bridge.finished(stage)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        for _ in range(self.length):
            stage = iterate(stage, self.algorithm, rng)
            if self.finished(stage):
                break
        return stage


def several_at_a_time(algorithm: Algorithm, length: int) -> Algorithm:
    """Makes one stage of `length` steps, so that the history and the checkpoints stay small.

    The algorithm must count its own steps, since `Stage.index` counts the stages.
    """
    return Algorithm(_Several(algorithm, max(length, 1)), NoOp(), NoOp())
