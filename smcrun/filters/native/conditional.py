"""A conditional filter with ancestor sampling (Lindsten, Jordan and Schön 2014), compiled."""

from typing import Any

from smcrun.filters.native import resampling
from smcrun.filters.native.blocks import BLOCK, Block, over_blocks
from smcrun.filters.native.loop import FilterLoop, MutableValue
from smcrun.filters.steps.conditional import ConditionalPlan
from smcrun.model.graph import Node
from smcrun.model.native.lanes import WORD, Lanes


class ConditionalLoop(FilterLoop):
    """It resamples at every step and draws one path. It estimates no likelihood."""

    plan: ConditionalPlan

    def nodes(self) -> list[Node]:
        return [*super().nodes(), *self.plan.ancestry.nodes]

    def select(self, largest: Lanes, has_draws: Any, gain: MutableValue) -> None:
        builder, given = self.builder, self.given
        self.remember()
        total = resampling.accumulate(self.log_weights, given.count, largest, given.sums)
        # Holding one particle keeps the law of the others only if they are drawn independently.
        over_blocks(
            builder, given.count, lambda x: x.store(given.chosen, self._drawn(total, BLOCK))
        )
        with builder.if_else(self.is_before(given.steps), likely=False) as (last, earlier):
            with last:
                self.trace_back(WORD(0))
            with earlier:
                top = self.sweep(self.plan.ancestry, None, is_hot=False)
                total = resampling.accumulate(self.log_weights, given.count, top, given.sums)
                Block(builder, 0, 1).store(given.chosen, self._drawn(total, 1))
                self.resample(has_draws)

    def _drawn(self, total: Lanes, width: int) -> Lanes:
        levels = self.generator.uniforms().pick(range(width)) * total
        return resampling.positions_of(levels, self.given.sums, self.given.size)
