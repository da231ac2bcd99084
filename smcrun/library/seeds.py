"""What a call's `seed` or `rng` asks for."""

import secrets
from typing import Any

import numpy as np

from smcrun.support.errors import InputError


def seed_of(rng: Any, seed: Any) -> int:
    """From whatever SciPy takes for either."""
    if rng is not None and seed is not None:
        raise InputError("give rng or seed, not both.")
    given = seed if rng is None else rng
    if given is None:
        return secrets.randbits(31)
    if isinstance(given, int | float | np.number):
        return int(given)
    if isinstance(given, np.random.RandomState):
        return int(given.randint(2**31 - 1))
    return int(np.random.default_rng(given).integers(2**31))
