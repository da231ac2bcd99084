"""The rounding noise in an objective's values, from high differences along a short line.

Differences of high order remove what is smooth and leave the noise (Moré and Wild 2011).
"""

import math
from collections.abc import Callable

import numpy as np

from smcrun.parameters.space import Space
from smcrun.support.arrays import Floats

# Enough for four differences of the order below.
LINE_POINTS = 8
# The luckiest of a search's many values lies fewer standard deviations than this above the rest.
LUCK = 8
# Differences of this order remove a cubic.
_ORDER = 4
# As a share of a coordinate: far above its last digit, and far below any feature of a model.
_STEP = 1e-10
# A sum with a large number rounds a coordinate to stairs, and the first line may lie on one.
_LONG_STEP = 1.2345e-7
# The line starts this many steps away, so that a cusp or a jump at the point is not on it.
_CLEARANCE = 100


def scatter(heights: Floats) -> float:
    """The standard deviation of the noise in equally spaced values; zero if it cannot be told."""
    differences = np.diff(heights, _ORDER)
    if not np.isfinite(differences).all():
        return 0.0
    return math.hypot(*differences) / math.sqrt(len(differences) * math.comb(2 * _ORDER, _ORDER))


def line_beside(space: Space, point: Floats, step: float = _STEP) -> Floats:
    """Equally spaced points next to `point`, leading away from its nearer bounds."""
    inward = np.where(space.high - point < point - space.low, -1.0, 1.0)
    steps = step * np.where(space.is_log, 1.0, np.abs(point)) * inward * ~space.is_discrete
    return point + np.outer(_CLEARANCE + np.arange(LINE_POINTS), steps)


def noise_at(heights: Callable[[Floats], Floats], space: Space, point: Floats) -> float:
    """Zero for an objective that gives two values at one point: that is not rounding."""
    line = line_beside(space, point)
    found = heights(np.vstack([line, line_beside(space, point, _LONG_STEP), line[:1]]))
    noise = max(scatter(one) for one in found[:-1].reshape(2, -1))
    return noise if abs(found[-1] - found[0]) <= 1e-3 * noise else 0.0
