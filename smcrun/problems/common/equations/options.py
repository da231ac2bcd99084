"""The keys that say how equations are solved."""

from typing import Annotated

from pydantic import Field

from smcrun.model.equations.reading import Solving
from smcrun.support.options import Count, Number

# A posterior has Monte Carlo errors far above the first. A search compares values closely.
_FOR_SAMPLING, _FOR_SEARCHING = 1e-6, 1e-9

Tolerance = Annotated[
    Number | None,
    Field(
        ge=1e-12,
        le=1e-2,
        description="With equations: the relative error allowed in a step. Default: 1e-6 under "
        "`sample`, and 1e-9 under `optimize`.",
    ),
]
MaxSteps = Annotated[
    Count | None,
    Field(
        ge=10,
        le=10**8,
        description="With equations: a solve fails after this many steps in one series, and a "
        f"fiftieth more for each row. Default: {Solving.max_steps:,}.",
    ),
]


def solving(
    time: str | None, tolerance: float | None, max_steps: int | None, is_sampled: bool
) -> Solving:
    keys = {"time": time, "tolerance": tolerance, "max_steps": max_steps}
    return Solving(
        time,
        tolerance or (_FOR_SAMPLING if is_sampled else _FOR_SEARCHING),
        max_steps or Solving.max_steps,
        tuple(key for key, value in keys.items() if value is not None),
    )
