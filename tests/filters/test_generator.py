import numpy as np
import pytest
from llvmlite import ir
from scipy import stats

from smcrun.filters.native import generator
from smcrun.filters.native.blocks import over_blocks
from smcrun.filters.native.generator import Generator
from smcrun.model.native.lanes import FLOAT, INDEX, WORD, Lanes
from tests.model.native.on_arrays import native_function, on_arrays


def seeded(key, step=0):
    def write(builder, state, *_):
        Generator(builder, state).seed(*(Lanes.of(builder, WORD(x)) for x in (key, step)))

    state = np.zeros(generator.STATE_WORDS, np.uint64)
    native_function(write)(state, state, 0)
    return state


def test_each_lane_is_numpys_sfc64():
    def write(builder, state, target, count):
        source = Generator(builder, state)
        over_blocks(builder, count, lambda block: block.store(target, source.uniforms()))

    state, ours = seeded(7), np.empty((50, 8))
    lanes = state.reshape(4, 8).T.copy()
    assert len({*state, *seeded(8), *seeded(7, step=1)}) == 3 * len(state)
    native_function(write)(state, ours, ours.size)
    for words, found in zip(lanes, ours.T, strict=True):
        bits = np.random.SFC64()
        bits.state = bits.state | {"state": {"state": words}}
        np.testing.assert_allclose(found, np.random.Generator(bits).random(50), rtol=0, atol=1e-15)


def test_uniforms_never_reach_an_end():
    extreme = np.array([0, 2**64 - 1], dtype=np.uint64).view(float)
    low, high = on_arrays(lambda x: generator.uniform(x.as_words()))(extreme)
    assert 0 < low < 1e-15 and 1 - 1e-15 < high < 1


@pytest.mark.parametrize(("which", "wave"), [(0, np.sin), (1, np.cos)])
def test_normals_are_the_exact_transform_into_the_far_tail(which, wave):
    def normals(x):
        words = x.as_words()
        halves = [Lanes(x.builder, x.builder.trunc(w.value, kind)) for w in (words >> 32, words)]
        return generator.normal_pair(generator.radius(*halves), halves[1])[which].converted(FLOAT)

    kind, rng = ir.VectorType(INDEX, 8), np.random.default_rng(0)
    far = np.r_[0, 1, 2.0 ** rng.uniform(0, 31.9, 10_000)].astype(np.int64)
    around = np.r_[0, rng.integers(-(2**31), 2**31, len(far) - 1)]
    radius = np.sqrt(-2 * np.log((far // 2 * 512 + around % 512 + 0.5) / 2**40)) * (-1.0) ** far
    assert radius.max() > 7.5
    found = on_arrays(normals)((far << 32 | around % 2**32).view(float))
    np.testing.assert_allclose(found, radius * wave(around * np.pi / 2**32), rtol=0, atol=3e-6)


def test_normals_have_normal_tails_and_no_dependence():
    draws = np.empty(2**22, np.float32)
    fill = native_function(lambda builder, state, *rest: Generator(builder, state).fill(*rest))
    fill(seeded(1), draws, len(draws))
    first, second = draws.astype(float).reshape(-1, 2, 32).transpose(1, 0, 2).reshape(2, -1)
    edges = np.r_[-np.inf, np.arange(-4.5, 4.6, 0.25), np.inf]
    for one in (first, second, (first + second) / 2**0.5):
        counts = np.bincount(np.clip(np.floor((one + 4.75) * 4), 0, 37).astype(int))
        assert stats.chisquare(counts, len(one) * np.diff(stats.norm.cdf(edges))).pvalue > 1e-4
    pairs = [(first, second), (first**2, second**2), *((first[k:], first[:-k]) for k in (1, 2, 16))]
    for a, b in pairs:
        assert abs(np.corrcoef(a, b)[0, 1]) < 4 / np.sqrt(len(a))
