"""Posterior figures and their Monte Carlo errors from independent groups, after Geweke (2015).

Each group counts equally. The error of a figure is the scatter of the groups' own figures, over
the root of their number, so it takes in everything that makes one run differ from the next.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smcrun.smc.weights import log_sum
from smcrun.support.arrays import Floats

PERCENTS = (2.5, 25.0, 50.0, 75.0, 97.5)


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float = 0.0


def standard_error(figures: Floats) -> Floats:
    """Of the mean over the first axis, which runs over the groups."""
    centred = figures - figures.mean(axis=0)
    unit = np.maximum(np.abs(centred).max(axis=0), 1e-300)
    return unit * (centred / unit).std(axis=0, ddof=1) / math.sqrt(len(figures))


def log_mean(logs: Sequence[float]) -> Estimate:
    """The log of the mean of unbiased estimates, with its jackknife error."""
    top, count = max(logs), len(logs)
    relative = np.array(logs) - top
    without = np.array([log_sum(np.delete(relative, index)) for index in range(count)])
    error = math.sqrt(count - 1) * float(without.std())
    return Estimate(top + log_sum(relative) - math.log(count), error)


def quantiles(values: Floats, weights: Floats) -> Floats:
    """At `PERCENTS`. Each is one of the values, so those of whole numbers are whole."""
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    at = np.searchsorted(below, below[-1] * np.array(PERCENTS) / 100)
    return values[order[at]]


@dataclass(frozen=True)
class Moments:
    """Each array has an entry for each quantity.

    `between` is the share of a quantity's variance that lies between the groups' means.
    """

    mean: Floats
    sd: Floats
    mean_error: Floats
    sd_error: Floats
    between: Floats

    @classmethod
    def of(cls, draws: Sequence[Floats], weights: Sequence[Floats]) -> "Moments":
        """Each group has a row for each draw, and weights that add up to one."""
        # Working from one draw, in units of the range, loses no digits and cannot overflow.
        origin = draws[0][weights[0].argmax()]
        unit = np.max([np.abs(one - origin).max(axis=0) for one in draws], axis=0)
        unit = np.where(unit > 0, unit, 1.0)
        groups = [((one - origin) / unit, w) for one, w in zip(draws, weights, strict=True)]
        means = np.array([w @ one for one, w in groups])
        mean = means.mean(axis=0)
        variances = np.array([w @ (one - mean) ** 2 for one, w in groups])
        sd = np.sqrt(variances.mean(axis=0))
        divisor = np.where(sd > 0, sd, 1.0)
        return cls(
            origin + unit * mean,
            unit * sd,
            unit * standard_error(means),
            unit * standard_error(variances) / (2 * divisor),
            means.var(axis=0, ddof=1) / divisor**2,
        )

    @property
    def relative_error(self) -> Floats:
        """The error of each mean, in posterior sds."""
        return self.mean_error / np.where(self.sd > 0, self.sd, 1.0)
