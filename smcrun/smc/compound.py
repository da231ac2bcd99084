"""Parts for methods whose bridge does the moving, or whose steps are too small to be stages."""

from dataclasses import dataclass

from numpy.random import Generator

from smcrun.smc.cloud import Stage
from smcrun.smc.loop import Method


class Nothing:
    """A selection or a move that is always due and changes nothing."""

    def is_due(self, stage: Stage) -> bool:
        return True

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        return stage


@dataclass(frozen=True)
class _Several:
    method: Method
    length: int

    def finished(self, stage: Stage) -> bool:
        return self.method.bridge.finished(stage)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        bridge, resampling, move = self.method.bridge, self.method.resampling, self.method.move
        for _ in range(self.length):
            stage = bridge.step(stage, rng)
            if resampling.is_due(stage):
                stage = move.apply(resampling.apply(stage, rng), rng)
            if bridge.finished(stage):
                break
        return stage


def several_at_a_time(method: Method, length: int) -> Method:
    """Makes one stage of `length` steps, so that the history and the checkpoints stay small.

    The method must count its own steps, since `Stage.index` counts the stages.
    """
    return Method(_Several(method, max(length, 1)), Nothing(), Nothing())
