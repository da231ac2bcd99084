"""What a filter and its smoother report of a series."""

from dataclasses import dataclass

from smcrun.support.arrays import Floats

BAND = 0.95


@dataclass(frozen=True)
class Band:
    """One series at every step: its mean, its sd and the ends of the central interval."""

    mean: Floats
    sd: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class StateEstimates:
    """`filters` counts the parameter values that were pooled, and `undefined` is the share of
    particle-steps at which the model's density was NaN."""

    filtered: dict[str, Band]
    smoothed: dict[str, Band]
    filters: int
    undefined: float = 0.0
