"""The function that takes a block of particles through one piece of time.

Each lane chooses its own steps and its own method. Lanes that have finished, or that use the other
method, are carried along and left as they were, so no lane depends on its neighbours.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

from llvmlite import ir

from smcrun.model.native.compiler import compiled, this_processor
from smcrun.model.native.control import defined, while_any
from smcrun.model.native.lanes import FLOAT, WORD, Lanes, larger
from smcrun.model.native.solver.functions import SystemFunctions
from smcrun.model.native.solver.scratch import Layout, Scratch
from smcrun.model.native.solver.steps import Steps
from smcrun.model.native.solver.tableaus import FIFTH_ORDER_SHIFTS, TSITOURAS, dormand_prince
from smcrun.model.sensitivities import Augmented
from smcrun.model.solutions import (
    CONTROL_COUNT,
    EXPLODED,
    SOLVED,
    STALLED,
    STATUS,
    Component,
    System,
)

_BEGINS, _SPAN, _TOLERANCE, _LONGEST, _SPARE = range(CONTROL_COUNT)
# Each piece adds this share of the spare steps, so the work is at most linear in the rows.
_ALLOWANCE = 0.02
# Steps are shares of a piece. One may not be so short that the clock hardly moves.
_FIRST_STEP, _RESOLUTION, _SHORTEST = 0.25, 2.0**-48, 1e-30
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 6.0
# A state that starts at zero counts as having been this share of the largest starting value.
_SEED = 1e-12
# An explicit step is at most this many of the fastest time scale. At rest the states would allow
# any step, but their derivatives would not.
_MOST_REACH = 2.0
# A lane changes its method after this many steps that the other would have done better. For the
# stiff method those are shorter than the fastest time scale; for the explicit one they are longer,
# and yet a small share of the piece.
_PATIENCE, _SHORT = 6.0, 0.2


@dataclass(frozen=True)
class Solver:
    """Works on `size` blocks of scratch memory, which begin with the operands for one piece. It
    leaves each component at its position in `results`, and the rest must be kept for the next."""

    address: int
    engine: Any
    size: int
    results: tuple[int, ...]

    def call(self, memory: Scratch) -> None:
        kind = ir.FunctionType(ir.VoidType(), [FLOAT.as_pointer()]).as_pointer()
        memory.builder.call(memory.builder.inttoptr(WORD(self.address), kind), [memory.base])


@cache
def solver_for(system: System, components: tuple[Component, ...], width: int) -> Solver:
    """Compiled once for all the programs that use it, and never freed, since they hold its
    address."""
    module = ir.Module()
    function = defined(module, "advance", ir.VoidType(), [FLOAT.as_pointer()])
    function.linkage = ""
    memory = Scratch(ir.IRBuilder(function.append_basic_block()), function.args[0], width)
    equations = Augmented(system, [one for one in components if one != STATUS])
    advance = _Advance(memory, equations)
    advance.emit()
    memory.builder.ret_void()
    at = {one: advance.functions.values + k for k, one in enumerate(equations.components)}
    results = tuple(advance.status if one == STATUS else at[one] for one in components)
    return Solver(*compiled(module, "advance", this_processor()), advance.layout.size, results)


class _Advance:
    """`proposed` is the next step as the error suggests it, `step` the one being tried, and `pace`
    the first in the user's units of time, for the next piece."""

    def __init__(self, memory: Scratch, equations: Augmented) -> None:
        self.memory, self.equations, self.layout = memory, equations, Layout()
        self.functions = SystemFunctions(equations, self.layout)
        self.pair = dormand_prince() if equations.system.is_precise else TSITOURAS
        self.steps = Steps(
            memory, self.functions, self.layout, self.pair, _TOLERANCE, self._is_exempt
        )
        self.step, take = self.steps.step, self.layout.take
        self.proposed, self.pace, self.steps_left = (take() for _ in range(3))
        self.status, self.is_stiff, self.doubts, self.seed = (take() for _ in range(4))

    def emit(self) -> None:
        memory, functions, builder = self.memory, self.functions, self.memory.builder
        with builder.if_then((memory[_BEGINS] > 0.0).any()):
            self._begin_series()
        if self.equations.system.is_chained:
            self._begin_derivatives()
        has_length = memory[_SPAN].compare("!=", 0.0)
        memory[functions.time] = (has_length & ~self._has_failed()).choose(0.0, 1.0)
        memory[self.steps_left] += memory[_SPARE] * _ALLOWANCE
        pace = memory[self.pace]
        memory[self.proposed] = (pace > 0.0).choose(pace / memory[_SPAN], _FIRST_STEP)
        functions.prepare(memory)
        while_any(lambda: memory[functions.time] < 1.0, self._both_methods)
        memory.update(self.pace, has_length, memory[self.proposed] * memory[_SPAN])
        with builder.if_then(self._has_failed().any(), likely=False):
            memory.fill(
                functions.values,
                functions.count,
                lambda at: self._has_failed().choose(math.nan, memory[functions.values, at]),
            )

    def _has_failed(self) -> Lanes:
        return self.memory[self.status] > SOLVED

    def _begin_series(self) -> None:
        memory, functions = self.memory, self.functions
        largest = memory.full(0.0)
        for state in range(functions.size):
            largest = larger(abs(memory[functions.starts, state]), largest)
        seed = memory[self.seed] = (largest > 0.0).choose(largest, 1.0) * _SEED

        def peak(at: Any) -> Lanes:
            start = abs(memory[functions.starts, at])
            return (start > 0.0).choose(start, seed)

        memory.fill(functions.values, functions.size, lambda at: memory[functions.starts, at])
        memory.fill(functions.peaks, functions.size, peak)
        for at in (self.pace, self.is_stiff, self.doubts):
            memory[at] = 0.0
        memory[self.status], memory[self.steps_left] = SOLVED, memory[_SPARE]
        self._begin_derivatives()

    def _begin_derivatives(self) -> None:
        memory, functions = self.memory, self.functions
        if functions.count > functions.size:
            memory.fill(
                functions.values + functions.size, functions.count - functions.size, lambda _: 0.0
            )
        for at, component in enumerate(self.equations.components):
            if component.variables == (component.state,):
                memory[functions.values, at] = 1.0

    def _using(self, is_stiff: bool) -> Lanes:
        memory = self.memory
        is_right = memory[self.is_stiff].compare("==", float(is_stiff))
        return (memory[self.functions.time] < 1.0) & is_right

    def _both_methods(self) -> None:
        memory = self.memory
        with memory.builder.if_then(self._using(False).any()):
            self.steps.begin_explicit()
            self._limit_reach(self._using(False) & memory[self.functions.time].compare("==", 0.0))
            while_any(lambda: self._using(False), self._explicit_step)
        while_any(lambda: self._using(True), self._stiff_step)

    def _limit_reach(self, lanes: Lanes) -> None:
        memory = self.memory
        self.functions.measure_speed(memory)
        longest = _MOST_REACH / memory[self.functions.speed]
        memory.update(self.proposed, lanes & (longest < memory[self.proposed]), longest)

    def _explicit_step(self) -> None:
        memory = self.memory
        self._choose_step()
        is_taken = self._conclude(self.steps.explicit(), False)
        self.steps.keep_last_rates(is_taken)
        is_short = is_taken & (memory[self.step] < _SHORT)
        with memory.builder.if_then(is_short.any()):
            self._limit_reach(is_short)
            self._reconsider(is_short, memory[self.step] * memory[self.functions.speed] > 1.0)

    def _stiff_step(self) -> None:
        memory = self.memory
        self._choose_step()
        is_taken = self._conclude(self.steps.stiff(), True)
        self.functions.measure_speed(memory)
        self._reconsider(is_taken, memory[self.step] * memory[self.functions.speed] < 1.0)

    def _reconsider(self, lanes: Lanes, favours_other: Lanes) -> None:
        memory = self.memory
        doubts = larger(memory[self.doubts] + favours_other.choose(1.0, -1.0), memory.full(0.0))
        changes = lanes & doubts.compare(">=", _PATIENCE)
        memory.update(self.doubts, lanes, changes.choose(0.0, doubts))
        memory.update(self.is_stiff, changes, 1.0 - memory[self.is_stiff])

    def _shortest(self) -> Lanes:
        return self.memory[self.functions.time] * _RESOLUTION + _SHORTEST

    def _choose_step(self) -> None:
        """Equal steps to the end of the piece, so that the last is no sliver."""
        memory = self.memory
        wanted, left = (
            larger(memory[self.proposed], self._shortest()),
            1.0 - memory[self.functions.time],
        )
        wanted = (wanted > memory[_LONGEST]).choose(memory[_LONGEST], wanted)
        memory[self.step] = left / (left / wanted).instruction("ceil")

    def _is_shortest(self) -> Lanes:
        return ~(self.memory[self.proposed] > self._shortest())

    def _is_exempt(self, state: Any) -> Lanes:
        """No step is short enough for a state that is jolted from rest at zero."""
        memory = self.memory
        return self._is_shortest() & memory[self.functions.peaks, state].compare(
            "==", memory[self.seed]
        )

    def _conclude(self, error: Lanes, is_stiff: bool) -> Lanes:
        """Takes or rejects the step, and gives the lanes that took it."""
        memory, functions = self.memory, self.functions
        tried, step, time = self._using(is_stiff), memory[self.step], memory[functions.time]
        is_taken = tried & error.compare("<=", 1.0)
        steps_left = memory[self.steps_left] - tried.choose(1.0, 0.0)
        has_exploded = tried & ~is_taken & self._is_shortest()
        has_failed = has_exploded | (tried & (steps_left < 0.0))
        factor = _factor(error, FIFTH_ORDER_SHIFTS if is_stiff else self.pair.shifts)
        # A step that the end of the piece cut short says nothing against a longer one.
        proposed = larger(step * factor, (factor > 1.0).choose(memory[self.proposed], 0.0))
        memory.update(self.proposed, tried, proposed)
        memory.update(self.status, has_failed, has_exploded.choose(EXPLODED, STALLED))
        memory[self.steps_left] = steps_left
        is_over = has_failed | (is_taken & step.compare("==", 1.0 - time))
        memory[functions.time] = is_over.choose(1.0, is_taken.choose(time + step, time))

        def value(at: Any) -> Lanes:
            return is_taken.choose(memory[functions.point, at], memory[functions.values, at])

        def peak(at: Any) -> Lanes:
            return larger(abs(memory[functions.values, at]), memory[functions.peaks, at])

        memory.fill(functions.values, functions.count, value)
        memory.fill(functions.peaks, functions.size, peak)
        return is_taken


def _factor(error: Lanes, shifts: tuple[int, ...]) -> Lanes:
    """For the next step: a power of the squared error, and the least for NaN.

    A float's bits are close to its logarithm, so shifts of them give a rough power.
    """
    bits, one = (error < 1e300).choose(error, 1e300).as_words(), 0x3FF0000000000000
    power = bits.constant(one + sum(one >> shift for shift in shifts))
    for shift in shifts:
        power -= bits >> shift
    factor = larger(power.as_floats() * _SAFETY, error.constant(_LEAST_FACTOR))
    return (factor < _MOST_FACTOR).choose(factor, _MOST_FACTOR)
