"""The bootstrap particle filter, run for many parameter values at once."""

import math
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from smcrun.filters.blocks import BLOCK
from smcrun.filters.codegen import compile_step, workspace
from smcrun.filters.compiled_loop import compile_loop
from smcrun.filters.interpreted import InterpretedModel, foreign_randomness
from smcrun.model.python.state_space import Series, StateSpaceModel
from smcrun.model.python.symbols import Untraceable
from smcrun.model.python.tracing import TracedModel, trace
from smcrun.support.arrays import Array, Floats

# Particle-steps in one call of the compiled loop: enough to hide the call, and few enough that
# threads finish together and Ctrl-C is prompt.
_TASK = 2_000_000
_SMALLEST_TASK = 200_000
_TASK_PARTICLES = 500_000
# Particles in one call of a model that runs on NumPy.
_ARRAY = 20_000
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


@dataclass(frozen=True)
class _LoopArrays:
    """The arrays that the compiled loop works on, a row for each filter."""

    parameters: Floats
    keys: Array
    states: Floats
    log_weights: Floats
    gains: Floats
    filtered: Floats
    smoothed: Floats
    undefined: Array


def _aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    count = math.prod(shape)
    spare = np.zeros(count + BLOCK)
    skip = -spare.ctypes.data // 8 % BLOCK
    return spare[skip : skip + count].reshape(shape)


def _padded(particles: int) -> int:
    return -(-particles // BLOCK) * BLOCK


class ParticleFilter:
    """A model on a series. `example` is one parameter value, on which the model may be tried.

    Each filter's randomness comes from its key. Results never depend on `threads`.
    """

    def __init__(self, model: StateSpaceModel, series: Series, example: Floats) -> None:
        self.model = model
        self.rows = series.rows()
        self.obstacle: str | None = None
        self._engine: TracedModel | InterpretedModel
        try:
            self._engine = trace(model)
        except Exception as error:
            self._engine = InterpretedModel(model, example, self.rows)
            self.obstacle = _explained(error)
        else:
            self._text = self._engine.text()
            if trace(model).text() != self._text:
                raise foreign_randomness(model)

    @property
    def steps(self) -> int:
        return len(self.rows)

    @property
    def relative_cost(self) -> float:
        """Roughly how many times slower than vector code this model runs."""
        if isinstance(self._engine, InterpretedModel):
            return 20.0 if self._engine.takes_arrays else 2000.0
        return 1.0 + 12 * self._engine.scalar_draws

    @property
    def one_at_a_time(self) -> bool:
        return isinstance(self._engine, InterpretedModel) and not self._engine.takes_arrays

    def compile(self) -> tuple[Any, int]:
        """The loop, and the address of the model's step: zero for a model that runs on NumPy."""
        with _COMPILING:
            return compile_loop(), 0 if self.obstacle else compile_step(self._text).address

    def log_likelihood(
        self,
        parameters: Floats,
        particles: int,
        keys: Array,
        *,
        stop: int | None = None,
        threads: int = 1,
    ) -> Floats:
        """The log of an unbiased estimate of each likelihood of the steps before `stop`."""
        result = np.empty(len(keys))

        def work(part: slice) -> None:
            batch = self._batch(parameters[part], particles, keys[part])
            self._run(batch, particles, 0, self.steps if stop is None else stop)
            result[part] = batch.gains

        self._in_parts(work, len(keys), particles, stop or self.steps, threads)
        return result

    def start(self, count: int, particles: int) -> Filters:
        """Filters that have taken no step."""
        states = np.zeros((count, self.model.states.width, particles))
        return Filters(states, np.zeros((count, particles)), np.zeros(count))

    def advance(
        self,
        filters: Filters,
        parameters: Floats,
        keys: Array,
        steps: range,
        *,
        threads: int = 1,
    ) -> Filters:
        """Take filters that have seen `steps.start` steps on through `steps`."""
        particles = filters.log_weights.shape[1]
        result = Filters(*(np.empty_like(getattr(filters, f.name)) for f in fields(Filters)))

        def work(part: slice) -> None:
            batch = self._batch(parameters[part], particles, keys[part])
            batch.states[..., :particles] = filters.states[part]
            batch.log_weights[:, :particles] = filters.log_weights[part]
            batch.gains[:] = filters.log_likelihood[part]
            self._run(batch, particles, steps.start, steps.stop)
            result.states[part] = batch.states[..., :particles]
            result.log_weights[part] = batch.log_weights[:, :particles]
            result.log_likelihood[part] = batch.gains

        self._in_parts(work, len(keys), particles, len(steps), threads)
        return result

    def paths(
        self, parameters: Floats, particles: int, keys: Array, draws: int, *, threads: int = 1
    ) -> Paths:
        """From each filter, `draws` states at every step, and as many whole lines of ancestors."""
        count, width = len(keys), self.model.states.width
        shape = (count, draws, self.steps, width)
        result = Paths(
            np.full(shape, np.nan), np.full(shape, np.nan), np.empty(count), np.empty(count, int)
        )
        fitting = max(1, HISTORY_BYTES // (self.history_bytes * particles))
        compiled = isinstance(self._engine, TracedModel)
        together = 1 if compiled else min(fitting, max(1, _ARRAY // particles))
        # Fresh memory costs as much as the filter does, so each thread keeps its history.
        own = threading.local()

        def work(part: slice) -> None:
            if not hasattr(own, "history"):
                own.history = (
                    np.empty((together, self.steps, width, particles)),
                    np.empty((together, self.steps, particles), np.int32),
                )
            outputs = result.filtered[part], result.smoothed[part]
            batch = self._batch(parameters[part], particles, keys[part], outputs)
            self._run(batch, particles, 0, self.steps, own.history)
            result.log_likelihood[part], result.undefined[part] = batch.gains, batch.undefined

        _side_by_side(work, count, together, min(threads, 2 * fitting) if compiled else 1)
        return result

    @property
    def history_bytes(self) -> int:
        """The memory that `paths` takes for each particle."""
        return self.steps * (8 * self.model.states.width + 4)

    def _in_parts(
        self, work: Callable[[slice], None], count: int, particles: int, steps: int, threads: int
    ) -> None:
        if isinstance(self._engine, InterpretedModel):
            _side_by_side(work, count, max(1, _ARRAY // particles), threads=1)
        else:
            each = particles * max(steps, 1)
            share = max(-(-count // threads), _SMALLEST_TASK // each)
            size = min(_TASK // each, _TASK_PARTICLES // particles, share)
            _side_by_side(work, count, max(1, size), threads)

    def _batch(
        self, parameters: Floats, particles: int, keys: Array, outputs: Any = None
    ) -> _LoopArrays:
        count, padded = len(keys), _padded(particles)
        log_weights = _aligned(count, padded)
        log_weights[:, particles:] = -np.inf
        filtered, smoothed = outputs or [np.empty((count, 0, 0, 0))] * 2
        return _LoopArrays(
            np.array(parameters, dtype=np.float64, order="C"),
            np.array(keys, dtype=np.uint64),
            _aligned(count, self.model.states.width, padded),
            log_weights,
            np.zeros(count),
            filtered,
            smoothed,
            np.zeros(count, np.int64),
        )

    def _run(
        self, batch: _LoopArrays, particles: int, start: int, stop: int, history: Any = None
    ) -> None:
        # The compiled code checks no index, so the shapes are checked here.
        if not 0 <= start <= stop <= self.steps or particles < 1:
            raise ValueError(f"no steps {start} to {stop} with {particles} particles")
        if batch.parameters.shape != (len(batch.keys), self.model.parameters.width):
            raise ValueError(f"parameters of shape {batch.parameters.shape} do not fit the model")
        engine, padded = self._engine, _padded(particles)
        loop, address = self.compile()
        space = workspace(engine, padded) if isinstance(engine, TracedModel) else 0
        slots = _padded(max(particles, batch.filtered.shape[1])) + BLOCK
        arrays = (
            *(self.rows, batch.parameters, batch.keys, batch.states, batch.log_weights),
            *(batch.gains, _aligned(padded + slots + space), np.empty(slots, np.int32)),
            *(history or (np.empty((0, 0, 0, 0)), np.empty((0, 0, 0), np.int32))),
            *(batch.filtered, batch.smoothed, batch.undefined),
        )
        if isinstance(engine, TracedModel):
            loop(address, particles, start, stop, *arrays)
            return
        rng = np.random.default_rng([start, *batch.keys])
        parameters = np.repeat(batch.parameters.T, particles, axis=1)
        parameters.flags.writeable = False
        states = batch.states[..., :particles].transpose(1, 0, 2)
        for step in range(start, stop):
            flat = states.reshape(len(states), -1)
            moved, densities = engine.step(rng, step == 0, parameters, self.rows[step], flat)
            states[:] = moved.reshape(states.shape)
            with np.errstate(invalid="ignore"):
                batch.log_weights[:, :particles] += np.resize(densities, states.shape[1:])
            loop(0, particles, step, step + 1, *arrays)


def new_keys(rng: np.random.Generator, count: int) -> Array:
    return rng.integers(2**64, size=count, dtype=np.uint64)


def _side_by_side(work: Callable[[slice], None], count: int, size: int, threads: int) -> None:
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


def _explained(error: Exception) -> str:
    """Why a model was not compiled, and the line of its file at which that showed."""
    reason = str(error) if isinstance(error, Untraceable) else "it needs real numbers or arrays"
    frames = traceback.extract_tb(error.__traceback__)
    ours = [Path(__file__).parents[1] / name for name in ("filters", "model")]
    outside = [frame for frame in frames if set(ours).isdisjoint(Path(frame.filename).parents)]
    if not outside:
        return reason
    frame = [frame for frame in outside if frame.filename == outside[0].filename][-1]
    return f"{reason} ({Path(frame.filename).name}, line {frame.lineno}: {frame.line})"
