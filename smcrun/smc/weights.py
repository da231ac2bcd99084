"""Arithmetic on log weights."""

import math

import numpy as np

from smcrun.support.arrays import Floats


def normalised(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def log_sum(log_weights: Floats) -> float:
    top = float(log_weights.max())
    return top + math.log(np.exp(log_weights - top).sum()) if math.isfinite(top) else top


def effective_size(log_weights: Floats) -> float:
    """The effective sample size (ESS), in particles."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def step_for_size(
    log_weights: Floats, slopes: Floats, size: float, longest: float = math.inf
) -> float:
    """The step up to `longest` at which the ESS of `log_weights + step * slopes` falls to `size`.

    The slopes are finite with a maximum of zero. The search is in the logarithm of the step, so
    their units do not matter.
    """

    def excess(log_step: float) -> float:
        with np.errstate(over="ignore"):
            return math.log(effective_size(log_weights + math.exp(log_step) * slopes) / size)

    falling = slopes[slopes < 0]
    if not len(falling):
        return longest
    ceiling = min(math.log(longest), 700.0)
    middle = len(falling) // 2
    here = min(-math.log(-np.partition(falling, middle)[middle]), ceiling)
    low, high = (-math.inf, 0.0), (math.inf, 0.0)
    stride = 0.7
    for _ in range(100):
        gap = excess(here)
        if gap >= 0 and here == ceiling:
            return longest
        if abs(gap) < 0.005 or here < -700:
            break
        low, high = ((here, gap), high) if gap > 0 else (low, (here, gap))
        if math.isinf(high[0] - low[0]):
            here = min(here + math.copysign(stride, gap), ceiling)
            stride *= 2
        else:
            share = low[1] / (low[1] - high[1])
            here = low[0] + min(max(share, 0.1), 0.9) * (high[0] - low[0])
    return min(math.exp(here), longest)
