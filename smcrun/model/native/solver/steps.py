"""One step of each method, from `values` to `point`. Each gives the square of its error, as a share
of what the tolerance allows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from smcrun.model.native.lanes import Lanes, Operand, larger
from smcrun.model.native.solver import tableaus
from smcrun.model.native.solver.kernels import Kernels
from smcrun.model.native.solver.scratch import Layout, Scratch

# Errors are relative to each state, down to this share of the largest that it has been.
_FLOOR = 1e-6


class Steps:
    """`exempt` gives the lanes in which a state's error does not count, from its position."""

    def __init__(self, memory: Scratch, kernels: Kernels, layout: Layout, tolerance: int) -> None:
        self._memory, self._kernels, self._tolerance = memory, kernels, tolerance
        self._stages = [layout.take(kernels.count) for _ in tableaus.STIFF_TIMES]

    def _mixed(self, weights: Sequence[float], at: Any) -> Lanes:
        terms = [self._memory[x, at] * w for x, w in zip(self._stages, weights, strict=False)]
        return sum(terms[1:], terms[0]).rounded()

    def _moved(self, weights: Sequence[Operand], at: Any) -> Lanes:
        """The newest stage is added last, since the sum must wait for it."""
        terms = (self._memory[x, at] * w for x, w in zip(self._stages, weights, strict=False))
        return sum(terms, self._memory[self._kernels.values, at])

    def _error(self, estimate: Callable[[Any], Lanes], exempt: Callable[[Any], Lanes]) -> Lanes:
        memory, kernels = self._memory, self._kernels

        def squared(at: Any) -> Lanes:
            size = larger(abs(memory[kernels.values, at]), memory[kernels.peaks, at] * _FLOOR)
            size = larger(abs(memory[kernels.point, at]), size) * memory[self._tolerance]
            share = estimate(at) * exempt(at).choose(0.0, 1.0) / size
            return share * share

        return memory.total(kernels.size, squared)

    def begin_explicit(self) -> None:
        memory, kernels = self._memory, self._kernels
        memory.fill(kernels.point, kernels.count, lambda at: memory[kernels.values, at])
        memory[kernels.stage_time] = memory[kernels.time]
        kernels.rates(memory, self._stages[0])

    def explicit(self, step: int, exempt: Callable[[Any], Lanes]) -> Lanes:
        memory, kernels = self._memory, self._kernels
        rows = zip(
            self._stages[1:], tableaus.EXPLICIT_TIMES, tableaus.EXPLICIT_WEIGHTS, strict=False
        )
        for stage, share, weights in rows:
            size = memory[step]
            scaled = [(size * weight).rounded() for weight in weights]
            memory.fill(kernels.point, kernels.count, partial(self._moved, scaled))
            memory[kernels.stage_time] = memory[kernels.time] + size * share
            kernels.rates(memory, stage)
        return self._error(
            lambda at: memory[step] * self._mixed(tableaus.EXPLICIT_ERROR, at), exempt
        )

    def keep_last_rates(self, is_taken: Lanes) -> None:
        """An explicit step ends with the rates that the next one begins with."""
        memory, first, last = self._memory, self._stages[0], self._stages[6]
        memory.fill(
            first,
            self._kernels.count,
            lambda at: is_taken.choose(memory[last, at], memory[first, at]),
        )

    def stiff(self, step: int, exempt: Callable[[Any], Lanes]) -> Lanes:
        memory, kernels = self._memory, self._kernels
        memory[kernels.shift] = 1.0 / (memory[step] * tableaus.GAMMA)
        kernels.factorise(memory)
        for stage in range(len(self._stages)):
            self._stiff_stage(stage, step)
        last = self._stages[-1]
        memory.fill(
            kernels.point, kernels.count, lambda at: memory[kernels.point, at] + memory[last, at]
        )
        # So long a step would damp a mode that truly grows, or leap over a pole.
        is_too_long = ~(memory[kernels.sign] > 0.0)
        return is_too_long.choose(float("inf"), self._error(lambda at: memory[last, at], exempt))

    def _stiff_stage(self, stage: int, step: int) -> None:
        memory, kernels = self._memory, self._kernels
        weights = tableaus.STIFF_WEIGHTS[stage]
        couplings = [tableaus.GAMMA * one for one in tableaus.STIFF_COUPLINGS[stage]]

        def side(at: Any) -> Lanes:
            return memory[kernels.sides, at] + memory[kernels.shift] * self._mixed(couplings, at)

        memory.fill(kernels.point, kernels.count, partial(self._moved, weights))
        memory[kernels.stage_time] = (
            memory[kernels.time] + memory[step] * tableaus.STIFF_TIMES[stage]
        )
        memory[kernels.drift] = memory[step] * tableaus.STIFF_DRIFTS[stage]
        kernels.rates(memory, kernels.sides)
        if couplings:
            memory.fill(kernels.sides, kernels.count, side)
        kernels.increments(memory, self._stages[stage])
