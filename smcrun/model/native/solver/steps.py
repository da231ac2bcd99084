"""One step of each method, from `values` to `point`. Each gives the square of its error, as a share
of what the tolerance allows."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from smcrun.model.native.lanes import Lanes, Operand, larger
from smcrun.model.native.solver import tableaus
from smcrun.model.native.solver.functions import SystemFunctions
from smcrun.model.native.solver.scratch import Layout, Scratch

# Errors are relative to each state, down to this share of the largest that it has been.
_FLOOR = 1e-6


class Steps:
    """`tolerance` and `step` are positions in the memory. `exempt` gives the lanes in which a
    state's error does not count, from its number."""

    def __init__(
        self,
        memory: Scratch,
        functions: SystemFunctions,
        layout: Layout,
        pair: tableaus.Pair,
        tolerance: int,
        exempt: Callable[[Any], Lanes],
    ) -> None:
        self._memory, self._functions, self._pair = memory, functions, pair
        self._tolerance, self._exempt, self.step = tolerance, exempt, layout.take()
        count = max(len(pair.times) + 1, len(tableaus.STIFF_TIMES))
        self._stages = [layout.take(functions.count) for _ in range(count)]
        self._scales = layout.take(functions.size)

    def _terms(self, weights: Sequence[float]) -> dict[int, Operand]:
        return {stage: x for stage, x in zip(self._stages, weights, strict=False) if x}

    def _mixed(self, weights: Sequence[float], at: Any) -> Lanes:
        terms = [self._memory[stage, at] * x for stage, x in self._terms(weights).items()]
        return sum(terms[1:], terms[0]).rounded()

    def _move(self, terms: Mapping[int, Operand]) -> None:
        """The newest stage is added last, since the sum must wait for it."""
        memory, functions = self._memory, self._functions

        def moved(at: Any) -> Lanes:
            parts = (memory[stage, at] * x for stage, x in terms.items())
            return sum(parts, memory[functions.values, at])

        memory.fill(functions.point, functions.count, moved)

    def _errors(self, *estimates: Callable[[Any], Lanes]) -> list[Lanes]:
        memory, functions = self._memory, self._functions

        def scale(at: Any) -> Lanes:
            size = larger(abs(memory[functions.values, at]), memory[functions.peaks, at] * _FLOOR)
            size = larger(abs(memory[functions.point, at]), size) * memory[self._tolerance]
            return self._exempt(at).choose(0.0, 1.0 / size)

        def squared(estimate: Callable[[Any], Lanes], at: Any) -> Lanes:
            share = estimate(at) * memory[self._scales, at]
            return share * share

        memory.fill(self._scales, functions.size, scale)
        return [memory.total(functions.size, partial(squared, one)) for one in estimates]

    def begin_explicit(self) -> None:
        memory, functions = self._memory, self._functions
        memory.fill(functions.point, functions.count, lambda at: memory[functions.values, at])
        memory[functions.stage_time] = memory[functions.time]
        functions.rates(memory, self._stages[0])

    def explicit(self) -> Lanes:
        memory, functions, pair = self._memory, self._functions, self._pair
        for stage, share, weights in zip(self._stages[1:], pair.times, pair.weights, strict=False):
            step = memory[self.step]
            self._move({at: (step * x).rounded() for at, x in self._terms(weights).items()})
            memory[functions.stage_time] = memory[functions.time] + step * share
            functions.rates(memory, stage)
        rows = filter(None, (pair.error, pair.rough_error))
        error, *rough = self._errors(*(partial(self._mixed, one) for one in rows))
        if rough:
            error *= error / (error + rough[0] * 0.01 + 1e-300)
        return error * memory[self.step] * memory[self.step]

    def keep_last_rates(self, is_taken: Lanes) -> None:
        """An explicit step ends with the rates that the next one begins with."""
        memory, first, last = self._memory, self._stages[0], self._stages[len(self._pair.times)]
        memory.fill(
            first,
            self._functions.count,
            lambda at: is_taken.choose(memory[last, at], memory[first, at]),
        )

    def stiff(self) -> Lanes:
        memory, functions = self._memory, self._functions
        memory[functions.shift] = 1.0 / (memory[self.step] * tableaus.GAMMA)
        functions.factorise(memory)
        for stage in range(len(tableaus.STIFF_TIMES)):
            self._stiff_stage(stage)
        last = self._stages[len(tableaus.STIFF_TIMES) - 1]
        memory.fill(
            functions.point,
            functions.count,
            lambda at: memory[functions.point, at] + memory[last, at],
        )
        # So long a step would damp a mode that truly grows, or leap over a pole.
        is_too_long = ~(memory[functions.sign] > 0.0)
        return is_too_long.choose(float("inf"), *self._errors(lambda at: memory[last, at]))

    def _stiff_stage(self, stage: int) -> None:
        memory, functions = self._memory, self._functions
        couplings = [tableaus.GAMMA * one for one in tableaus.STIFF_COUPLINGS[stage]]

        def side(at: Any) -> Lanes:
            return memory[functions.sides, at] + memory[functions.shift] * self._mixed(
                couplings, at
            )

        self._move(self._terms(tableaus.STIFF_WEIGHTS[stage]))
        memory[functions.stage_time] = (
            memory[functions.time] + memory[self.step] * tableaus.STIFF_TIMES[stage]
        )
        memory[functions.drift] = memory[self.step] * tableaus.STIFF_DRIFTS[stage]
        functions.rates(memory, functions.sides)
        if couplings:
            memory.fill(functions.sides, functions.count, side)
        functions.increments(memory, self._stages[stage])
