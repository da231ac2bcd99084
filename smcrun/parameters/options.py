"""One entry of a config's `parameters`, as it is written."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from smcrun.model.unknowns import Listed
from smcrun.support.errors import InputError, nearest
from smcrun.support.options import Count, Options

MAX_SIZE = 100_000


def as_number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, str | int | float | np.number):
        raise ValueError(f"needs numbers, but has {value!r}; write .inf for no limit")
    try:
        number = float(value)
    except (ValueError, OverflowError):
        number = math.nan
    if math.isnan(number):
        raise ValueError(f"needs numbers, but has {value!r}")
    return number


def _pair(value: object) -> list[float]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise ValueError("needs two numbers, as in [0, 1]")
    low, high = map(as_number, value)
    if low > high:
        raise ValueError(f"the lower bound {low:g} is above the upper bound {high:g}")
    if low == math.inf or high == -math.inf:
        raise ValueError("no number lies between these bounds")
    return [low, high]


def _bounds(value: Any) -> list[Any]:
    nested = isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple)
    return [_pair(one) for one in value] if nested else _pair(value)


Bounds = Annotated[Any, PlainValidator(_bounds), WithJsonSchema({"type": "array"})]


class ParameterOptions(Options):
    bounds: Bounds | None = Field(
        default=None,
        description="[low, high]; either may be .inf or -.inf. A vector takes one pair for all "
        "its elements, or a list of pairs.",
    )
    init: str | float | list[float] | None = Field(
        default=None,
        description="A starting value, or a distribution to start from; not a prior or a limit.",
    )
    prior: str | None = Field(default=None, description="The prior distribution, or `flat`.")
    fixed: Any = Field(default=None, description="Hold the parameter at this value.")
    size: Count | None = Field(
        default=None, ge=1, le=MAX_SIZE, description="Make it a vector this long."
    )
    by: str | None = Field(
        default=None, description="Make it a vector with an element for each label of this column."
    )
    scale: Literal["linear", "log"] = Field(
        default="linear", description="`log` searches a positive parameter by orders of magnitude."
    )
    type: Literal["real", "integer", "permutation"] = Field(
        default="real",
        description="`integer` for whole numbers; `permutation` for an ordering of 0, 1, 2, ...",
    )
    choices: list[Any] | None = Field(
        default=None, min_length=1, description="The values it may take."
    )

    @property
    def listed(self) -> Listed:
        has_words = any(isinstance(one, str) for one in self.choices or ())
        return Listed(self.size, self.by, tuple(self.choices or ()) if has_words else None)


Entry = Annotated[
    ParameterOptions | None,
    BeforeValidator(
        lambda value: {"bounds": value} if isinstance(value, list | tuple) else value,
        json_schema_input_type=ParameterOptions | list[float] | None,
    ),
]
"""An entry of `parameters`, where a bare pair is its bounds."""


def overridden(
    defaults: Mapping[str, ParameterOptions],
    given: Mapping[str, ParameterOptions],
    is_built_in: bool = True,
) -> dict[str, ParameterOptions]:
    """A problem's own parameters, with the user's settings laid over them key by key.

    The code of one that `is_built_in` takes each parameter as a single number.
    """
    merged = dict(defaults)
    for name, options in given.items():
        if name not in defaults:
            raise InputError(
                f"this problem has no parameter '{name}'.{nearest(name, defaults)}",
                ("parameters", name),
            )
        if is_built_in:
            _check_is_number(name, options)
        changes = options.model_dump(exclude_unset=True)
        low, high = np.atleast_2d(changes.get("bounds") or [-np.inf, np.inf]).T
        if np.isfinite(high - low).all() and "init" not in changes:
            # The default start need not lie within the user's box.
            changes["init"] = None
        merged[name] = defaults[name].model_copy(update=changes)
    return merged


def _check_is_number(name: str, options: ParameterOptions) -> None:
    if options.size is not None:
        raise InputError(
            f"in this problem {name} is a single number.", ("parameters", name, "size")
        )
    if any(isinstance(one, str) for one in options.choices or ()):
        raise InputError(f"in this problem {name} is a number.", ("parameters", name, "choices"))
