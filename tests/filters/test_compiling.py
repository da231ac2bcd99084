import platform

import numpy as np
import pytest

from smcrun.filters.native.loop import compile_loop
from tests.filters.references import Fixed, Walk, simulate_level

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 processors")


def walk():
    return Fixed(Walk(), simulate_level(20), first_sd=2.0, sigma_obs=1.0, sigma_level=0.5)


def test_the_plainest_processor_agrees_but_for_rounding():
    plain = walk()
    plain.filter.processor = "x86-64", ""
    np.testing.assert_allclose(plain.estimates(3, 100), walk().estimates(3, 100), rtol=1e-5)


def test_it_compiles_for_avx512():
    assert callable(compile_loop(walk().filter.plan, ("skylake-avx512", "+avx512f")))
