import ctypes

import numba
import numpy as np
import pytest
from numba import types
from numba.extending import intrinsic
from scipy import stats

from smcrun.filters.blocks import for_each_block
from smcrun.model.native import fastmath
from smcrun.model.native.lanes import WORD


def on_arrays(formula):
    """Compile `formula(lanes, block)` into a function of an array whose length divides by 8."""

    @intrinsic
    def emit(_, source, target, count):
        def generate(context, builder, __, values):
            def body(block):
                block.store(values[1], formula(block.load(values[0]), block))

            for_each_block(builder, values[2], body)
            return context.get_dummy_value()

        return types.none(source, target, count), generate

    pointer = types.CPointer(types.float64)
    code = numba.cfunc(types.none(pointer, pointer, types.int64))(lambda a, b, n: emit(a, b, n))

    def call(x):
        padded = np.resize(x, -(-len(x) // 8) * 8)
        out = np.empty(len(padded))
        as_pointer = ctypes.POINTER(ctypes.c_double)
        code.ctypes(padded.ctypes.data_as(as_pointer), out.ctypes.data_as(as_pointer), len(padded))
        return out[: len(x)]

    return call


def words(block):
    return fastmath.scramble(block.counter(WORD(1234567 + fastmath.STRIDE), fastmath.STRIDE))


RNG = np.random.default_rng(0)
POSITIVE = np.exp(RNG.uniform(-744, 709, 100_000))
SMALL = RNG.uniform(-1, 1, 100_000) * 10.0 ** RNG.uniform(-20, 0, 100_000)
SPECIAL = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    -2.0,
    np.inf,
    -np.inf,
    np.nan,
    5e-324,
    1.7e308,
    -1e300,
    709.78,
    710,
]


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("exp", np.r_[RNG.uniform(-707, 709.78, 100_000), SMALL]),
        ("log", np.r_[POSITIVE, 1 + SMALL]),
        ("log1p", np.r_[POSITIVE, SMALL]),
    ],
)
def test_functions_match_numpy_over_their_whole_range(name, x):
    x = np.r_[x, SPECIAL]
    with np.errstate(all="ignore"):
        exact = getattr(np, name)(x)
    ours = on_arrays(lambda lanes, _: getattr(fastmath, name)(lanes))(x)
    np.testing.assert_allclose(ours, exact, rtol=2e-15, atol=1e-322)


def test_an_undefined_or_vanishing_log_weight_is_no_weight():
    weights = on_arrays(lambda x, _: fastmath.weight(x))(np.array([0, np.nan, -np.inf, -800]))
    assert weights.tolist() == [1, 0, 0, 0]


def test_words_are_splitmix64():
    def splitmix(state):
        state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
        return state ^ state >> 31

    ours = on_arrays(lambda _, block: words(block).as_floats())(np.zeros(40)).view(np.uint64)
    assert ours.tolist() == [
        splitmix((1234567 + n * fastmath.STRIDE) % 2**64) for n in range(1, 41)
    ]


def test_uniforms_are_uniform_and_never_reach_an_end():
    draws = on_arrays(lambda _, block: fastmath.uniform(words(block)))(np.zeros(200_000))
    assert stats.kstest(draws, "uniform").pvalue > 1e-4
    extreme = np.array([0, 2**64 - 1], dtype=np.uint64).view(float)
    low, high = on_arrays(lambda x, _: fastmath.uniform(x.as_words()))(extreme)
    assert 0 < low < 1e-15 and 1 - 1e-15 < high < 1


@pytest.fixture(scope="module")
def pair():
    return [on_arrays(lambda x, _, k=k: fastmath.normal_pair(x.as_words())[k]) for k in (0, 1)]


def test_normals_are_the_exact_transform_into_the_far_tail(pair):
    depth = np.r_[0, 1, 2**40 - 1, (2.0 ** RNG.uniform(0, 40, 10_000))].astype(np.uint64)
    turn = RNG.integers(2**22, size=len(depth)).astype(np.uint64)
    bits = (depth << np.uint64(24) | turn << np.uint64(2)).view(float)
    radius = np.sqrt(-2 * np.log((depth + 0.5) / 2**40))
    angle = (turn + 0.5) / 2**22 * np.pi / 2
    assert radius.max() > 7.5
    np.testing.assert_allclose(pair[0](bits), radius * np.sin(angle), rtol=0, atol=1e-9)
    np.testing.assert_allclose(pair[1](bits), radius * np.cos(angle), rtol=0, atol=1e-9)


def test_normals_have_normal_tails_and_no_dependence(pair):
    bits = on_arrays(lambda _, block: words(block).as_floats())(np.zeros(4_000_000))
    first, second = pair[0](bits), pair[1](bits)
    edges = np.r_[-np.inf, np.arange(-4.5, 4.6, 0.25), np.inf]
    for draws in (first, second, (first + second) / 2**0.5):
        counts = np.bincount(np.clip(np.floor((draws + 4.75) * 4), 0, 37).astype(int))
        assert stats.chisquare(counts, len(draws) * np.diff(stats.norm.cdf(edges))).pvalue > 1e-4
    for a, b in ((first, second), (first[1:], first[:-1]), (first**2, second**2)):
        assert abs(np.corrcoef(a, b)[0, 1]) < 4 / np.sqrt(len(a))
