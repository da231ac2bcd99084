"""Weights and resampling, in machine code. Each `count` of positions is a multiple of BLOCK."""

import math
from typing import Any

from smcrun.filters.native.blocks import BLOCK, Block, over_blocks, running
from smcrun.model.native import fastmath
from smcrun.model.native.control import State, repeat
from smcrun.model.native.lanes import INDEX, SINGLE, WORD, Lanes, larger
from smcrun.model.native.memory import offset

_RESAMPLE_BELOW = 0.5
# A single's bits, read as a whole number, are nearly linear in its logarithm (Schraudolph 1999).
_BITS_PER_NAT, _BITS_OF_ONE = 2**23 / math.log(2), 127.0 * 2**23
# The square of a smaller weight would be subnormal, which is slow.
_LEAST_BITS = _BITS_OF_ONE - 40 * _BITS_PER_NAT


def is_uneven(log_weights: Any, count: Any, size: Any, largest: Lanes) -> Any:
    """Whether the ESS is below half of `size`. Any rule is unbiased, so weights within 6% do."""
    builder = largest.builder

    def body(block: Block, total: Lanes, squares: Lanes) -> State:
        bits = (block.load(log_weights) - largest).converted(SINGLE) * _BITS_PER_NAT + _BITS_OF_ONE
        weights = larger(bits, bits.constant(_LEAST_BITS)).converted(INDEX).as_floats()
        sums = [one.fold(Lanes.__add__, BLOCK) for one in (weights, weights * weights)]
        return [total + sums[0], squares + sums[1].rounded()]

    zeros = Lanes.full(builder, 0.0, BLOCK, SINGLE)
    sums = over_blocks(builder, count, body, [zeros, zeros], widest=4 * BLOCK)
    total, squares = (one.fold(Lanes.__add__, 1) for one in sums)
    return (
        total * total < squares * _RESAMPLE_BELOW * Lanes.of(builder, size).converted(SINGLE)
    ).any()


def accumulate(log_weights: Any, count: Any, largest: Lanes, sums: Any) -> Lanes:
    """Fill `sums` with the running sum of the weights over the largest, and give the total."""
    builder = largest.builder

    def weigh(block: Block) -> None:
        block.store(sums, fastmath.weight(block.load(log_weights) - largest))

    def add_up(block: Block, before: Lanes) -> State:
        so_far, before = running(block.load(sums), before, Lanes.__add__)
        block.store(sums, so_far)
        return [before]

    over_blocks(builder, count, weigh, widest=2 * BLOCK)
    return over_blocks(builder, count, add_up, [Lanes.full(builder, 0.0, BLOCK)])[0].pick([0])


def systematic(
    builder: Any, sums: Any, count: Any, size: Any, scale: Any, shift: Any, chosen: Any, slots: Any
) -> None:
    """Fill `slots` places of `chosen` with positions below `size`, with no branch to mispredict.

    Each particle writes its position at the slot where its copies begin, over that of any particle
    with none, and a running maximum fills in the rest. `scale` is the copies for a unit of weight,
    and `shift` is uniform. `chosen` needs a block to spare.
    """
    zeros = Lanes.full(builder, 0, BLOCK, INDEX)
    last = Lanes.of(builder, builder.trunc(size, INDEX)) - 1
    cells = builder.bitcast(chosen, INDEX.as_pointer())

    def mark(block: Block) -> None:
        reach = block.load(sums) * Lanes.of(builder, scale) + Lanes.of(builder, shift)
        ends, first = reach.converted(INDEX), builder.trunc(block.start, INDEX)
        for lane in range(BLOCK):
            slot = offset(builder, cells, builder.zext(ends.lane(lane), WORD))
            builder.store(builder.add(first, INDEX(lane + 1)), slot)

    def fill(block: Block, before: Lanes) -> State:
        marks = block.load(chosen, INDEX)
        so_far, before = running(marks, before, lambda a, b: a.instruction("umax", b))
        block.store(chosen, so_far.instruction("umin", last))
        return [before]

    over_blocks(builder, slots, lambda block: block.store(chosen, zeros))
    over_blocks(builder, count, mark)
    over_blocks(builder, slots, fill, [zeros])


def positions_of(levels: Lanes, sums: Any, size: Any) -> Lanes:
    """For each level, the particle within whose weight the running `sums` reach it."""
    builder = levels.builder

    def body(particle: Any, state: State) -> State:
        return [state[0] + (Block(builder, particle, 1).load(sums) < levels).choose(1.0, 0.0)]

    last = builder.sub(size, WORD(1))
    return repeat(builder, 0, last, [levels.constant(0.0)], body)[0].converted(INDEX)


def gather(builder: Any, chosen: Any, count: Any, source: Any, target: Any, rows: int) -> None:
    """Copy the chosen particles, in each of `rows` arrays that lie end to end."""
    starts = [builder.mul(count, WORD(row)) for row in range(rows)]
    pairs = [(offset(builder, source, at), offset(builder, target, at)) for at in starts]
    cells = builder.bitcast(chosen, INDEX.as_pointer())

    def body(block: Block) -> None:
        for lane in range(BLOCK):
            parent = builder.zext(builder.load(offset(builder, cells, block.start, lane)), WORD)
            for old, new in pairs:
                value = builder.load(offset(builder, old, parent))
                builder.store(value, offset(builder, new, block.start, lane))

    over_blocks(builder, count, body)
