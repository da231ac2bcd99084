"""A filter's random numbers: eight SFC64 generators side by side, seeded by SplitMix64.

Normals are made in single precision, twice as many at a time. Their distribution is right to 1e-6,
far within anything that a filter's noise could show.
"""

import math
from typing import Any

from llvmlite import ir

from smcrun.filters.native.blocks import BLOCK, Block
from smcrun.model.native.control import State, repeat
from smcrun.model.native.fastmath import polynomial, shortened
from smcrun.model.native.lanes import FLOAT, INDEX, SINGLE, WORD, Lanes

# The words of the generators' state, and the normals that come of one turn of `fill`.
STATE_WORDS, BATCH = 4 * BLOCK, 8 * BLOCK

_STRIDE, _MULTIPLIERS = 0x9E3779B97F4A7C15, (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
_ONE, _SINGLE_ONE, _SINGLE_ROOT_HALF = 0x3FF0000000000000, 0x3F800000, 0x3F3504F3
# Of -2 log(1 + x) / x, and of sin(x) / x and cos(x) in x squared.
_LOG = shortened([-2 * (-1) ** n / (n + 1) for n in range(30)], -0.293, 0.415, 7)
_SINE, _COSINE = (
    shortened([(-1) ** n / math.factorial(2 * n + odd) for n in range(12)], 0, 2.468, degree)
    for odd, degree in ((1, 4), (0, 4))
)


def _scramble(counter: Lanes) -> Lanes:
    """SplitMix64's output function."""
    words = (counter ^ (counter >> 30)) * _MULTIPLIERS[0]
    words = (words ^ (words >> 27)) * _MULTIPLIERS[1]
    return words ^ (words >> 31)


def advanced(state: State) -> tuple[Lanes, State]:
    """A word from each generator, and their next state."""
    a, b, c, counter = state
    word = a + b + counter
    return word, [b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + word, counter + 1]


def uniform(words: Lanes) -> Lanes:
    """Strictly between 0 and 1."""
    return ((words >> 12) | (_ONE + 1)).as_floats() - 1.0


def radius(far: Lanes, around: Lanes) -> Lanes:
    """Of Box and Muller's transform, from forty bits of two words of 32, so that it reaches 7.5.

    Its sign is random, since the angle covers only half a turn.
    """
    fine = (around & 511).converted(SINGLE) * 2.0**-40 + 2.0**-41
    depth = (far >> 1).converted(SINGLE) * 2.0**-31 + fine
    bits = depth.as_words() + (_SINGLE_ONE - _SINGLE_ROOT_HALF)
    exponent = ((bits >> 23) - 127).converted(SINGLE)
    excess = ((bits & (2**23 - 1)) + _SINGLE_ROOT_HALF).as_floats() - 1.0
    square = (excess * excess).rounded()
    even, odd = (polynomial(square, _LOG[start::2]) for start in (0, 1))
    squared = exponent * (-2 * math.log(2)) + excess * (odd * excess + even)
    return (squared.instruction("sqrt").as_words() ^ (far << 31)).as_floats()


def normal_pair(length: Lanes, around: Lanes) -> tuple[Lanes, Lanes]:
    """Two independent standard normals, from a `radius` and the second of its words."""
    angle = (around.converted(SINGLE) * (math.pi / 2**32)).rounded()
    square = (angle * angle).rounded()
    return (length * angle) * polynomial(square, _SINE), length * polynomial(square, _COSINE)


def _halves(words: Lanes) -> Lanes:
    kind = ir.VectorType(INDEX, 2 * words.width)
    return Lanes(words.builder, words.builder.bitcast(words.value, kind))


class Generator:
    """Its state is STATE_WORDS words of `memory`."""

    def __init__(self, builder: Any, memory: Any) -> None:
        self._builder, self._memory = builder, memory
        self._blocks = [Block(builder, at, BLOCK) for at in range(0, STATE_WORDS, BLOCK)]

    def _load(self) -> State:
        return [block.load(self._memory, WORD) for block in self._blocks]

    def _store(self, state: State) -> None:
        for block, words in zip(self._blocks, state, strict=True):
            block.store(self._memory, words)

    def seed(self, key: Lanes, step: Lanes) -> None:
        origin = _scramble(step * _STRIDE + key)
        self._store([_scramble(block.positions() * _STRIDE + origin) for block in self._blocks])

    def _words(self) -> Lanes:
        words, state = advanced(self._load())
        self._store(state)
        return words

    def uniforms(self) -> Lanes:
        """A block of them."""
        return uniform(self._words())

    def normals(self) -> Lanes:
        """A block of them."""
        words = _halves(self._words())
        far, around = words.pick(range(BLOCK)), words.pick(range(BLOCK, 2 * BLOCK))
        return normal_pair(radius(far, around), around)[0].converted(FLOAT)

    def fill(self, singles: Any, count: Any) -> None:
        """At least `count` normals, and fewer than BATCH more."""
        builder, half = self._builder, BATCH // 2

        def draw(position: Any, state: State) -> State:
            words, state = advanced(state)
            Block(builder, position, 2 * BLOCK).store(singles, _halves(words))
            return state

        def halves(position: Any) -> list[Block]:
            return [Block(builder, builder.add(position, WORD(at)), half) for at in (0, half)]

        def stretch(position: Any, _: State) -> State:
            far, around = halves(position)
            far.store(singles, radius(far.load(singles, INDEX), around.load(singles, INDEX)))
            return []

        def turn(position: Any, _: State) -> State:
            first, second = halves(position)
            pair = normal_pair(first.load(singles, SINGLE), second.load(singles, INDEX))
            first.store(singles, pair[0])
            second.store(singles, pair[1])
            return []

        # One long loop would run out of registers, and wait on its own results.
        whole = builder.and_(builder.add(count, WORD(BATCH - 1)), WORD(-BATCH))
        self._store(repeat(builder, 0, whole, self._load(), draw, step=2 * BLOCK))
        for body in (stretch, turn):
            repeat(builder, 0, whole, [], body, step=BATCH)
