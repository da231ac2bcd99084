"""Parts for algorithms whose bridge does the moving, or whose steps are too small to be stages."""

from dataclasses import dataclass

from numpy.random import Generator

from smcrun.smc.cloud import Stage
from smcrun.smc.loop import Algorithm


class NoOp:
    """A selection or a move that is always due and changes nothing."""

    def is_due(self, stage: Stage) -> bool:
        return True

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        return stage


@dataclass(frozen=True)
class _Several:
    algorithm: Algorithm
    length: int

    def finished(self, stage: Stage) -> bool:
        return self.algorithm.bridge.finished(stage)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        bridge, resampling, move = (
            self.algorithm.bridge,
            self.algorithm.resampling,
            self.algorithm.move,
        )
        for _ in range(self.length):
            stage = bridge.step(stage, rng)
            if resampling.is_due(stage):
                stage = move.apply(resampling.apply(stage, rng), rng)
            if bridge.finished(stage):
                break
        return stage


def several_at_a_time(algorithm: Algorithm, length: int) -> Algorithm:
    """Makes one stage of `length` steps, so that the history and the checkpoints stay small.

    The algorithm must count its own steps, since `Stage.index` counts the stages.
    """
    return Algorithm(_Several(algorithm, max(length, 1)), NoOp(), NoOp())
