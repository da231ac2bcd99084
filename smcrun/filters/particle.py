"""The particle filter of a state-space model, run for many parameter values at once."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from smcrun.filters.native.batch import FilterBatch
from smcrun.filters.native.blocks import BLOCK
from smcrun.filters.native.loop import compile_loop
from smcrun.filters.steps.noise import RANDOM
from smcrun.filters.steps.plan import Plan, Sweep, plan_of
from smcrun.model import graph
from smcrun.model.evaluate import Inputs, Interpreter
from smcrun.model.native.compiler import Processor, this_processor
from smcrun.model.program import Program
from smcrun.model.states.system import StateSystem, leaf
from smcrun.support.arrays import Array, Floats

# Particle-steps in one call of the compiled loop: enough to hide the call, and few enough that
# threads finish together and Ctrl-C is prompt.
_TASK = 4_000_000
_SMALLEST_TASK = 400_000
_TASK_PARTICLES = 500_000
# Drawing by rejection or inversion, or seeking a mode, costs about this many plain steps.
_COST_OF_A_LOOP = 12
HISTORY_BYTES = 2**27
_COMPILING = threading.Lock()


@dataclass(frozen=True)
class Filters:
    """Filters that have taken the same steps, one for each parameter value."""

    states: Floats  # filter × element of the state × particle
    log_weights: Floats  # filter × particle, scaled so that the mean weight is one
    log_likelihood: Floats


@dataclass(frozen=True)
class Paths:
    """Draws of the states: filter × draw × step × element. NaN where the likelihood is zero."""

    filtered: Floats
    smoothed: Floats
    log_likelihood: Floats
    undefined: Array  # for each filter, how often a particle's density was NaN


class ParticleFilter:
    """Each filter has a row of `arguments`, and a key from which its randomness comes.

    Unless `may_guide` is false, precise observations guide the draws of their own step. Results
    never depend on `threads`, nor on the `processor` so long as it fuses products and sums.
    """

    system: StateSystem | None = None
    obstacle: str | None = None
    processor: Processor | None = None

    def __init__(self, system: StateSystem, may_guide: bool = True) -> None:
        self.system, self._may_guide = system, may_guide
        self._keep(system.rows(), system.starts)

    def _keep(self, cells: Floats, starts: Array) -> None:
        """The code looks one row ahead, to see whether a series ends."""
        self.steps = len(starts)
        self.rows = np.pad(np.column_stack([cells, starts]), ((0, 1), (0, 0))).copy(order="C")

    @cached_property
    def plan(self) -> Plan:
        assert self.system
        return plan_of(self.system, self._may_guide)

    @property
    def width(self) -> int:
        """The elements of the state."""
        return self.plan.width

    @cached_property
    def relative_cost(self) -> float:
        """Roughly how many times slower than plain vector code an unguided step is."""
        return _cost(self.plan.later.plain)

    @cached_property
    def highest_cost(self) -> float:
        """The same for a step that may be guided."""
        guided = self.plan.later.guided
        return _cost(guided) if guided else self.relative_cost

    def cost_at(self, arguments: Floats) -> float:
        """The same for the mean step, given how often the first of these is guided."""
        if self.highest_cost == self.relative_cost:
            return self.relative_cost
        batch = self._batch(arguments[:1], BLOCK, np.zeros(1))
        self._run(batch)
        share = int(batch.guided[0]) / self.steps
        return (1 - share) * self.relative_cost + share * self.highest_cost

    @cached_property
    def _meanings(self) -> Program:
        assert self.system
        return Program([*self.system.parameters, *self.system.varying])

    def arguments(self, inputs: Inputs) -> Floats:
        """A row for each of the points whose parameters are given by name."""
        count, plan = max(map(len, inputs.values()), default=1), self.plan
        result = np.empty((count, plan.parameters + plan.varying * self.steps))
        for at, values in enumerate(self._meanings(inputs) if result.size else []):
            is_single = at < plan.parameters
            result[:, slice(at, at + 1) if is_single else slice(at, None, plan.varying)] = values
        return result

    def reported(self, arguments: Floats, states: Floats) -> dict[str, Floats]:
        """The series that a run shows, as filter × draw × step, from `Paths` of the states."""
        assert self.system
        plan, count = self.plan, len(arguments)
        varying = arguments[:, plan.parameters :].reshape(count, 1, self.steps, plan.varying)
        kinds = {"state": states, "row": self.rows[:-1], "varying": varying}
        kinds["parameter"] = arguments[:, None, None, : plan.parameters]
        known = {
            leaf(kind, at).attribute: values[..., at]
            for kind, values in kinds.items()
            for at in range(values.shape[-1])
        }
        found = Interpreter(list(self.system.reported.values()))(known)
        spread = (np.broadcast_to(values, states.shape[:3]) for values in found)
        return dict(zip(self.system.reported, spread, strict=True))

    @cached_property
    def _code(self) -> Callable[[FilterBatch], None]:
        return compile_loop(self.plan, self.processor or this_processor())

    def compile(self) -> Callable[[FilterBatch], None]:
        with _COMPILING:
            return self._code

    def log_likelihood(
        self,
        arguments: Floats,
        particles: int,
        keys: Array,
        *,
        stop: int | None = None,
        threads: int = 1,
    ) -> Floats:
        """The log of an unbiased estimate of each likelihood of the steps before `stop`."""
        result = np.empty(len(keys))

        def work(part: slice) -> None:
            batch = self._batch(arguments[part], particles, keys[part])
            batch.stop = self.steps if stop is None else stop
            self._run(batch)
            result[part] = batch.gains

        self._in_parts(work, len(keys), particles, stop or self.steps, threads)
        return result

    def advance(
        self,
        filters: Filters,
        arguments: Floats,
        keys: Array,
        steps: range,
        *,
        threads: int = 1,
    ) -> Filters:
        """Take filters that have seen `steps.start` steps on through `steps`."""
        particles = filters.log_weights.shape[1]
        result = Filters(*(np.empty_like(getattr(filters, f.name)) for f in fields(Filters)))

        def work(part: slice) -> None:
            batch = self._batch(arguments[part], particles, keys[part])
            batch.states[..., :particles] = filters.states[part]
            batch.log_weights[:, :particles] = filters.log_weights[part]
            batch.gains[:] = filters.log_likelihood[part]
            batch.start, batch.stop = steps.start, steps.stop
            self._run(batch)
            result.states[part] = batch.states[..., :particles]
            result.log_weights[part] = batch.log_weights[:, :particles]
            result.log_likelihood[part] = batch.gains

        self._in_parts(work, len(keys), particles, len(steps), threads)
        return result

    def paths(
        self, arguments: Floats, particles: int, keys: Array, draws: int, *, threads: int = 1
    ) -> Paths:
        """From each filter, `draws` states at every step, and as many whole lines of ancestors."""
        count = len(keys)
        shape = (count, draws, self.steps, self.width)
        result = Paths(
            np.full(shape, np.nan), np.full(shape, np.nan), np.empty(count), np.empty(count, int)
        )
        fitting = max(1, HISTORY_BYTES // (self.history_bytes * particles))
        wanted = self._together(particles)
        together = min(fitting, wanted or 1)
        # Fresh memory costs as much as the filter does, so each thread keeps its history.
        own = threading.local()

        def work(part: slice) -> None:
            batch = self._batch(arguments[part], particles, keys[part])
            if not hasattr(own, "history"):
                own.history = batch.new_history()
            batch.keep_history(result.filtered[part], result.smoothed[part], *own.history)
            self._run(batch)
            result.log_likelihood[part], result.undefined[part] = batch.gains, batch.undefined

        side_by_side(work, count, together, 1 if wanted else min(threads, 2 * fitting))
        return result

    @property
    def history_bytes(self) -> int:
        """The memory that `paths` takes for each particle."""
        return self.steps * (8 * self.width + 4)

    def _together(self, particles: int) -> int | None:
        """How many filters must run in each call, where that affects their numbers."""
        return None

    def _in_parts(
        self, work: Callable[[slice], None], count: int, particles: int, steps: int, threads: int
    ) -> None:
        if together := self._together(particles):
            side_by_side(work, count, together, threads=1)
        else:
            each = int(particles * max(steps, 1) * self.highest_cost)
            share = max(-(-count // threads), _SMALLEST_TASK // each)
            size = min(_TASK // each, _TASK_PARTICLES // particles, share)
            side_by_side(work, count, max(1, size), threads)

    def _batch(self, arguments: Floats, particles: int, keys: Array) -> FilterBatch:
        return FilterBatch(self.plan, self.rows, self.steps, arguments, particles, keys)

    def _run(self, batch: FilterBatch) -> None:
        self.compile()(batch)


def _cost(sweep: Sweep) -> float:
    ops = [node.op for node in graph.ordered(sweep.nodes)]
    return 1.0 + _COST_OF_A_LOOP * ops.count("loop") + sum(op in RANDOM for op in ops)


def new_keys(rng: np.random.Generator, count: int) -> Array:
    return rng.integers(2**64, size=count, dtype=np.uint64)


def side_by_side(work: Callable[[slice], None], count: int, size: int, threads: int) -> None:
    parts = [slice(start, start + size) for start in range(0, count, size)]
    if threads == 1 or len(parts) <= 1:
        for part in parts:
            work(part)
        return
    pool = ThreadPoolExecutor(min(threads, len(parts)))
    try:
        list(pool.map(work, parts))
    finally:
        pool.shutdown(cancel_futures=True)
