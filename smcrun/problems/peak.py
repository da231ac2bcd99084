"""The shape of a log-likelihood at its maximum."""

from dataclasses import dataclass, field
from typing import Literal

from smcrun.inputs.arrays import Floats

Flag = Literal["on_bound", "at_infinity", "not_identified", "not_smooth"]


@dataclass(frozen=True)
class Peak:
    """Near `point`, the log-likelihood at `point + axes @ z` is lower by half of `z @ z`.

    There is no axis for a direction in which that fails. `flags` says, by coordinate, why.
    """

    point: Floats
    axes: Floats
    flags: dict[int, Flag] = field(default_factory=dict)
