"""The machine code of a particle filter (Williams 2021, Algorithm 5), for any `Plan`.

A filter's random numbers depend only on its key and the step that it starts from, so it gives the
same answer on any thread, alone or among others.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from types import SimpleNamespace
from typing import Any

from llvmlite import ir

from smcrun.filters.native import resampling
from smcrun.filters.native.batch import FIELDS, FilterBatch
from smcrun.filters.native.blocks import BLOCK, Block, each, over_blocks
from smcrun.filters.native.formulas import NodeEmitter
from smcrun.filters.native.generator import Generator
from smcrun.filters.steps.algebra import SHARED
from smcrun.filters.steps.noise import RANDOM, kinds_under
from smcrun.filters.steps.plan import Plan, StepPlan, Sweep
from smcrun.model import graph
from smcrun.model.graph import Node
from smcrun.model.native import elementwise
from smcrun.model.native.compiler import Processor, compiled
from smcrun.model.native.control import State, called_with, defined, repeat
from smcrun.model.native.lanes import FLOAT, INDEX, SINGLE, WORD, Lanes, larger
from smcrun.model.native.memory import load, offset, store
from smcrun.model.states.system import kind_of, position_of

_NAME = "filters"
# A longer sweep has enough in it to keep the processor busy, and is slow to compile twice.
_LONGEST_WIDE_SWEEP = 400


class MutableValue:
    """A value that branches may change."""

    def __init__(self, builder: Any, value: Any) -> None:
        self._builder = builder
        with builder.goto_entry_block():
            self._slot = builder.alloca(value.type)
        self.set(value)

    def get(self) -> Any:
        return self._builder.load(self._slot)

    def set(self, value: Any) -> None:
        self._builder.store(value, self._slot)


class FilterLoop:
    """Emits a function of the address of `Batch.words()`, whose fields are in `given`."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.module = plan, ir.Module()
        function = defined(self.module, _NAME, ir.VoidType(), [WORD.as_pointer()])
        function.linkage = ""
        builder = self.builder = ir.IRBuilder(function.append_basic_block())
        self.given = SimpleNamespace()
        for at, (name, kind) in enumerate(FIELDS.items()):
            word = builder.load(offset(builder, function.args[0], at))
            value = word if kind is int else builder.inttoptr(word, FLOAT.as_pointer())
            setattr(self.given, name, value)
        self.generator = Generator(builder, self.given.generator)
        each(builder, 0, self.given.filters, self._filter)
        builder.ret_void()

    def at(self, array: Any, index: Any, *lengths: Any) -> Any:
        """The address of a part of an array, each of which has the product of these lengths."""
        factors = [WORD(x) if isinstance(x, int) else x for x in (index, *lengths)]
        return offset(self.builder, array, reduce(self.builder.mul, factors))

    def _filter(self, which: Any) -> None:
        builder, given, plan = self.builder, self.given, self.plan
        self.which, self.log_weights = which, self.at(given.log_weights, which, given.count)
        self.arguments = self.at(given.arguments, which, given.argument_count)
        self.current, self._spare = (
            MutableValue(builder, given.current),
            MutableValue(builder, given.spare),
        )
        self._used = MutableValue(builder, given.pool)
        key = Block(builder, which, 1).load(given.keys, WORD)
        self.generator.seed(key, Lanes.of(builder, given.start))
        self.constants = NodeEmitter(builder, self.generator, self._shared)
        self.constants.emit(_made_of(self.nodes(), frozenset(["parameter"])))

        stored = self.at(given.states, which, plan.width, given.count)
        self._copy(stored, given.current)
        over_blocks(builder, given.count, self._carry)
        gain = load(builder, self.at(given.gains, which), 1)
        stop = builder.select(_is_finite(gain).any(), given.stop, given.start)
        (gain,) = repeat(
            builder, given.start, stop, [gain], self._step, unfinished=lambda x: _is_finite(x[0])
        )
        store(self.at(given.gains, which), gain)
        self._copy(self.current.get(), stored)

    def nodes(self) -> list[Node]:
        """All that is computed at any step."""
        moves = self.plan.first, self.plan.later
        sweeps = [one for move in moves for one in (move.plain, move.guided) if one]
        return [*(move.is_guided for move in moves), *(x for one in sweeps for x in one.nodes)]

    def _copy(self, source: Any, target: Any) -> None:
        cells = self.builder.mul(self.given.count, WORD(self.plan.width))
        over_blocks(self.builder, cells, lambda block: block.store(target, block.load(source)))

    def _carry(self, block: Block) -> None:
        states = self.given.current
        formulas = self.constants.within(partial(self._own, block, states, None), BLOCK)
        for at, lanes in enumerate(formulas(self.plan.carried), self.plan.width):
            block.store(self.at(states, at, self.given.count), lanes)

    def _shared(self, node: Node) -> Lanes:
        """A leaf that all particles share. A position past the end of a row is in the next."""
        plan, kind = self.plan, kind_of(node)
        first = self.arguments
        if kind == "row":
            first = self.at(self.given.rows, self.step, plan.columns + 1)
        elif kind == "varying":
            first = offset(self.builder, self.at(first, self.step, plan.varying), plan.parameters)
        return load(self.builder, offset(self.builder, first, position_of(node)), 1)

    def _own(self, block: Block, states: Any, normals: Any, node: Node) -> Lanes:
        match kind_of(node):
            case "state":
                return block.load(self.at(states, position_of(node), self.given.count))
            case "normal":
                own = self.at(normals, position_of(node), self.given.count)
                return block.load(own, SINGLE).converted(FLOAT)
            case "particle":
                return block.positions(INDEX).converted(FLOAT)
        return self._shared(node)

    def starts(self, ahead: int) -> Any:
        """Whether a series starts so many rows on."""
        width = self.plan.columns + 1
        cell = offset(
            self.builder, self.at(self.given.rows, self.step, width), width * (ahead + 1) - 1
        )
        return (load(self.builder, cell, 1) > 0.0).any()

    def _step(self, step: Any, state: State) -> State:
        builder, plan = self.builder, self.plan
        self.step, gain = step, MutableValue(builder, state[0].value)
        self._largest = MutableValue(builder, state[0].value)
        with builder.if_else(self.starts(0), likely=False) as branches:
            for branch, move in zip(branches, (plan.first, plan.later), strict=True):
                with branch:
                    self._move(move, is_hot=move is plan.later)
        largest = Lanes(builder, self._largest.get())
        is_alive = _is_finite(largest).any()
        has_draws = builder.icmp_signed(">", self.given.draws, WORD(0))
        with builder.if_then(builder.or_(has_draws, builder.not_(is_alive)), likely=False):
            undefined = self._count_undefined()
            failure = ((largest > 0.0) | (undefined > 0.0)).choose(math.nan, largest)
            gain.set(_is_finite(largest).choose(state[0], failure).value)
        with builder.if_then(is_alive, likely=True):
            self.select(largest, has_draws, gain)
        return [Lanes(builder, gain.get())]

    def _count_undefined(self) -> Lanes:
        builder, cell = self.builder, Block(self.builder, self.which, 1)

        def body(particle: Any, state: State) -> State:
            log_weight = load(builder, self.at(self.log_weights, particle), 1)
            return [state[0] + log_weight.compare("!=", log_weight).choose(1.0, 0.0)]

        before = cell.load(self.given.undefined, WORD).converted(FLOAT)
        (count,) = repeat(builder, 0, self.given.size, [before], body)
        cell.store(self.given.undefined, count.converted(WORD))
        return count

    def _normals(self, each_needs: int) -> Any:
        """The address of unused normals for every particle."""
        builder, given = self.builder, self.given
        needed = builder.mul(given.count, WORD(each_needs))
        with builder.if_then(
            builder.icmp_signed(">", builder.add(self._used.get(), needed), given.pool)
        ):
            called_with("normals", _fill, builder, given.generator, given.normals, given.pool)
            self._used.set(WORD(0))
        used = self._used.get()
        self._used.set(builder.add(used, needed))
        return offset(builder, builder.bitcast(given.normals, SINGLE.as_pointer()), used)

    def _move(self, move: StepPlan, is_hot: bool) -> None:
        builder, normals = self.builder, self._normals(move.normals)

        def take(sweep: Sweep) -> None:
            self._largest.set(self.sweep(sweep, normals, is_hot).value)

        if not move.guided:
            take(move.plain)
            return
        read = partial(self._own, Block(builder, 0, BLOCK), self.current.get(), None)
        (is_guided,) = self.constants.within(read, BLOCK)([move.is_guided])
        is_taken, tally = (
            (is_guided > 0.0).any(),
            builder.bitcast(self.given.guided, WORD.as_pointer()),
        )
        builder.store(builder.add(builder.load(tally), builder.zext(is_taken, WORD)), tally)
        with builder.if_else(is_taken) as branches:
            for branch, sweep in zip(branches, (move.guided, move.plain), strict=True):
                with branch:
                    take(sweep)

    def sweep(self, sweep: Sweep, normals: Any, is_hot: bool) -> Lanes:
        """Move and weigh the particles. Gives the largest log weight that is not NaN."""
        builder, count, states = self.builder, self.given.count, self.current.get()
        shared = self.constants.within(self._shared, 1)
        shared.emit(_made_of(sweep.nodes, SHARED))
        targets = [self.at(states, at, count) for at in range(len(sweep.states))]

        def body(block: Block, largest: Lanes) -> State:
            read = partial(self._own, block, states, normals)
            *moved, gained = shared.within(read, block.width, is_hot)(sweep.nodes)
            for array, lanes in zip(targets, moved, strict=True):
                block.store(array, lanes)
            log_weight = block.load(self.log_weights) + gained
            block.store(self.log_weights, log_weight)
            for start in range(0, block.width, largest.width):
                largest = larger(log_weight.pick(range(start, start + largest.width)), largest)
            return [largest]

        widest = _widest(sweep) if is_hot else BLOCK
        lowest = Lanes.full(builder, -math.inf, BLOCK)
        return over_blocks(builder, count, body, [lowest], widest)[0].fold(larger, 1)

    def select(self, largest: Lanes, has_draws: Any, gain: MutableValue) -> None:
        """What follows a move: the likelihood's gain, any draws, and resampling if it is due."""
        builder, given = self.builder, self.given
        is_uneven = resampling.is_uneven(self.log_weights, given.count, given.size, largest)
        is_due = builder.or_(is_uneven, self.starts(1))
        is_settled = builder.or_(is_due, self.is_before(given.stop))
        with builder.if_then(builder.or_(is_settled, has_draws)):
            total = resampling.accumulate(self.log_weights, given.count, largest, given.sums)
            with builder.if_then(has_draws, likely=False):
                self._draw_states(total)
            with builder.if_then(is_settled):
                mean = total / Lanes.of(builder, given.size).converted(FLOAT)
                level = largest + elementwise.compute("log", mean, is_inline=False)
                gain.set((Lanes(builder, gain.get()) + level).value)
                with builder.if_else(is_due) as (resampled, kept):
                    with resampled:
                        self._choose(total, given.size)
                        self.resample(has_draws)
                    with kept:
                        self._set_log_weights(lambda block: block.load(self.log_weights) - level)

    def is_before(self, end: Any) -> Any:
        return self.builder.icmp_signed("==", self.builder.add(self.step, WORD(1)), end)

    def _set_log_weights(self, value: Callable[[Block], Lanes]) -> None:
        given, logs = self.given, self.log_weights
        over_blocks(self.builder, given.count, lambda block: block.store(logs, value(block)))
        last = Block(self.builder, self.builder.sub(given.count, WORD(BLOCK)), BLOCK)
        size = Lanes.of(self.builder, given.size).converted(FLOAT)
        is_real = last.positions(INDEX).converted(FLOAT) < size
        last.store(logs, is_real.choose(last.load(logs), -math.inf))

    def _choose(self, total: Lanes, wanted: Any) -> None:
        builder, given = self.builder, self.given
        scale = Lanes.of(builder, wanted).converted(FLOAT) / total
        slots = builder.and_(builder.add(wanted, WORD(BLOCK - 1)), WORD(-BLOCK))
        values = given.sums, given.count, given.size, scale.lane(), self.generator.uniforms().lane()
        called_with("systematic", resampling.systematic, builder, *values, given.chosen, slots)

    def resample(self, has_draws: Any) -> None:
        """Put the `chosen` particles in the place of all, with equal weights."""
        builder, given, plan = self.builder, self.given, self.plan
        old, new = self.current.get(), self._spare.get()
        resampling.gather(
            builder, given.chosen, given.count, old, new, plan.width + len(plan.carried)
        )
        self.current.set(new)
        self._spare.set(old)
        self._set_log_weights(lambda _: Lanes.full(builder, 0.0, BLOCK))
        with builder.if_then(has_draws, likely=False):
            parents = self._parents(self.step)
            over_blocks(
                builder, given.count, lambda x: x.store(parents, x.load(given.chosen, INDEX))
            )

    def _row(self, step: Any) -> Any:
        return self.builder.add(self.builder.mul(self.which, self.given.steps), step)

    def _parents(self, step: Any) -> Any:
        cells = self.builder.bitcast(self.given.parents, INDEX.as_pointer())
        return self.at(cells, self._row(step), self.given.count)

    def _past(self, step: Any) -> Any:
        return self.at(self.given.past, self._row(step), self.plan.width, self.given.count)

    def _report(self, target: Any, draw: Any, step: Any, particle: Lanes) -> None:
        builder, given, width = self.builder, self.given, self.plan.width
        path = builder.add(builder.mul(self.which, given.draws), draw)
        cells = self.at(self.at(target, path, given.steps, width), step, width)
        source = self.at(self._past(step), builder.zext(particle.lane(), WORD))
        for element in range(width):
            value = builder.load(self.at(source, element, given.count))
            builder.store(value, offset(builder, cells, element))

    def remember(self) -> None:
        self._copy(self.current.get(), self._past(self.step))
        self.builder.store(INDEX(-1), self._parents(self.step))

    def _draw_states(self, total: Lanes) -> None:
        builder, given = self.builder, self.given

        def report(draw: Any) -> None:
            particle = Block(builder, draw, 1).load(given.chosen, INDEX)
            self._report(given.filtered, draw, self.step, particle)

        self.remember()
        self._choose(total, given.draws)
        each(builder, 0, given.draws, report)
        with builder.if_then(self.is_before(given.steps)):
            each(builder, 0, given.draws, self.trace_back)

    def trace_back(self, draw: Any) -> None:
        """Report the ancestors of a `chosen` particle, from the last step to the first."""
        builder, given = self.builder, self.given

        def body(back: Any, state: State) -> State:
            step = builder.sub(self.step, back)
            parents, particle = self._parents(step), state[0].lane()
            has_parents = builder.icmp_signed(">=", builder.load(parents), INDEX(0))
            parent = builder.load(self.at(parents, builder.zext(particle, WORD)))
            found = Lanes.of(builder, builder.select(has_parents, parent, particle))
            self._report(given.smoothed, draw, step, found)
            return [found]

        repeat(builder, 0, given.steps, [Block(builder, draw, 1).load(given.chosen, INDEX)], body)


def _widest(sweep: Sweep) -> int:
    """A loop lasts as long as its slowest lane, so it gains less from more of them."""
    nodes = graph.ordered(sweep.nodes)
    if len(nodes) > _LONGEST_WIDE_SWEEP:
        return BLOCK
    return BLOCK * (2 if any(node.op in (*RANDOM, "loop") for node in nodes) else 4)


def _is_finite(x: Lanes) -> Lanes:
    return abs(x) < math.inf


def _made_of(roots: Sequence[Node], kinds: frozenset[str]) -> list[Node]:
    return [node for node, own in kinds_under(roots).items() if own <= kinds]


def _fill(builder: Any, memory: Any, singles: Any, count: Any) -> None:
    Generator(builder, memory).fill(singles, count)


@lru_cache(maxsize=64)
def compile_loop(
    plan: Plan, processor: Processor, kind: type[FilterLoop] = FilterLoop
) -> Callable[[FilterBatch], None]:
    address, engine = compiled(kind(plan).module, _NAME, processor)
    # ctypes frees the GIL during a call.
    function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)

    def run(batch: FilterBatch, _owner: Any = engine) -> None:
        if not 0 <= batch.start <= batch.stop <= batch.steps:
            raise ValueError(f"there are no steps {batch.start} to {batch.stop}")
        words = batch.words()
        function(words.ctypes.data)

    return run
