"""The shape of a log-likelihood at its maximum."""

from dataclasses import dataclass, field
from typing import Literal

from smcrun.support.arrays import Floats

Flag = Literal[
    "on_bound",
    "at_infinity",
    "not_identified",
    "not_smooth",
    "step",
    "discrete",
    "exact_fit",
    "no_curvature",
    "one_cluster",
]


@dataclass(frozen=True)
class Peak:
    """Near `point`, the log-likelihood at `point + axes @ z` is lower by half of `z @ z`.

    There is no axis for a direction in which that fails. `flags` says, by coordinate, why.
    `intervals` has the ends between which a `step` fits equally well, and `redundant` counts the
    directions in which the log-likelihood is level.

    The coordinates in `rough` fall on both sides, but not as a parabola, so a wider look may yet
    find a normal shape. Each has the length of the level stretch at its top.
    """

    point: Floats
    axes: Floats
    flags: dict[int, Flag] = field(default_factory=dict)
    intervals: dict[int, tuple[float, float]] = field(default_factory=dict)
    redundant: int = 0
    rough: dict[int, float] = field(default_factory=dict)
