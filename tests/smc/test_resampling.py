import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smcrun.smc.resampling import SCHEMES

weight_lists = st.lists(st.sampled_from([0, 1e-300, 1e-9]) | st.floats(0.01, 1), min_size=1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_particle_is_copied_in_proportion_to_its_weight(scheme):
    weights, count, repeats = np.array([0.02, 0.33, 0.0, 0.55, 0.1]), 7, 2000
    rng = np.random.default_rng(1)
    drawn = np.concatenate([SCHEMES[scheme](weights, count, rng) for _ in range(repeats)])
    # No scheme is noisier than multinomial draws.
    errors = np.sqrt(weights * (1 - weights) / len(drawn))
    assert (np.abs(np.bincount(drawn) / len(drawn) - weights) <= 4 * errors).all()


@pytest.mark.parametrize("scheme", SCHEMES)
@settings(derandomize=True, deadline=None, max_examples=60)
@given(weight_lists.filter(any), st.integers(1, 200), st.integers(0, 1000))
def test_any_weights_give_the_count_asked_and_no_weightless_particle(scheme, raw, count, seed):
    weights = np.array(raw) / sum(raw)
    ancestors = SCHEMES[scheme](weights, count, np.random.default_rng(seed))
    assert len(ancestors) == count
    assert (weights[ancestors] > 0).all()
    copies = np.bincount(ancestors, minlength=len(weights))
    if scheme == "systematic":
        assert (np.abs(copies - count * weights) < 1 + 1e-9).all()
    if scheme == "residual":
        assert (copies >= np.floor(count * weights)).all()
