"""The arrays that a compiled filter works on."""

import math
from inspect import get_annotations

import numpy as np

from smcrun.filters.native.blocks import BLOCK
from smcrun.filters.native.generator import BATCH, STATE_WORDS
from smcrun.filters.steps.plan import Plan
from smcrun.support.arrays import Array, Floats

# Small filters draw about this many normals at a time, for several steps.
_POOL = 1024


def padded(particles: int) -> int:
    return -(-particles // BLOCK) * BLOCK


def aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    count = math.prod(shape)
    spare = np.zeros(count + BLOCK)
    skip = -spare.ctypes.data // 8 % BLOCK
    return spare[skip : skip + count].reshape(shape)


class FilterBatch:
    """Filters of `size` particles, which have taken no step and are to go from `start` to `stop`.

    The code adds their log-likelihoods to `gains`. With any `draws`, it keeps the `past` states and
    their `parents`, and draws `filtered` and `smoothed` states. It checks no index.

    It is given the attributes that are declared here, each as a number or an address.
    """

    filters: int
    size: int
    count: int  # `size`, padded
    start: int
    stop: int
    steps: int
    draws: int
    rows: Floats
    arguments: Floats
    argument_count: int
    keys: Array
    states: Floats  # filter × element × particle
    log_weights: Floats
    gains: Floats
    undefined: Array  # how often a density was NaN
    guided: Array  # one count of all the steps that were guided
    filtered: Floats  # filter × draw × step × element
    smoothed: Floats
    past: Floats  # filter × step × element × particle
    parents: Array  # filter × step × particle; the first is -1 where none was resampled
    # The rest is working space.
    generator: Floats
    current: Floats
    spare: Floats
    sums: Floats
    chosen: Floats
    normals: Floats
    pool: int

    def __init__(
        self, plan: Plan, rows: Floats, steps: int, arguments: Floats, size: int, keys: Array
    ) -> None:
        self.arguments = np.array(arguments, dtype=np.float64, order="C")
        self.filters, self.argument_count = self.arguments.shape
        if size < 1 or self.filters != len(keys):
            raise ValueError(f"there cannot be {len(keys)} filters of {size} particles")
        if self.argument_count != plan.parameters + plan.varying * (steps + plan.lookahead):
            raise ValueError(f"arguments of shape {arguments.shape} do not fit the model")
        self.size, self.count = size, padded(size)
        self.start, self.stop, self.steps, self.draws = 0, steps, steps, 0
        self.rows, self.keys = rows, np.array(keys, dtype=np.uint64)
        self.states = aligned(self.filters, plan.width, self.count)
        self.log_weights = aligned(self.filters, self.count)
        self.log_weights[:, size:] = -np.inf
        self.gains, self.undefined = np.zeros(self.filters), np.zeros(self.filters, np.int64)
        self.guided = np.zeros(1, np.int64)
        self.filtered = self.smoothed = self.past = self.parents = np.empty(0)

        self.generator = aligned(STATE_WORDS)
        self.current, self.spare = aligned(2, plan.width + len(plan.carried), self.count)
        self.sums, self.chosen = aligned(2, self.count + BLOCK)
        each_step = max(plan.first.normals, plan.later.normals) * self.count
        self.pool = each_step * max(1, _POOL // max(each_step, 1))
        self.normals = aligned(self.pool // 2 + BATCH)

    def new_history(self) -> tuple[Floats, Array]:
        """Room for `past` and `parents`, which later batches that are no larger may use again."""
        past = np.empty((self.filters, self.steps, *self.states.shape[1:]))
        return past, np.empty((self.filters, self.steps, self.count), np.int32)

    def keep_history(
        self, filtered: Floats, smoothed: Floats, past: Floats, parents: Array
    ) -> None:
        self.filtered, self.smoothed, self.past, self.parents = filtered, smoothed, past, parents
        self.draws = smoothed.shape[1]
        self.chosen = aligned(padded(max(self.size, self.draws)) + BLOCK)

    def words(self) -> Array:
        """Each field as a number or an address."""
        values = [getattr(self, name) for name in FIELDS]
        return np.array(
            [x.ctypes.data if isinstance(x, np.ndarray) else x for x in values], np.int64
        )


FIELDS: dict[str, object] = dict(get_annotations(FilterBatch))
