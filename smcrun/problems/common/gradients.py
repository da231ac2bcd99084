"""A gradient that a user has written in Python, as slopes by label."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from smcrun.parameters.space import Space, Values, count_of, spelled
from smcrun.problems.common.calling import each_point
from smcrun.support.arrays import Floats
from smcrun.support.errors import RunError
from smcrun.support.user_code import describe_failure, describe_function

# A difference is taken over this share of a value, and may miss the slope by the other share.
_STEP, _TOLERANCE = 1e-6, 1e-3


@dataclass(frozen=True)
class Gradient:
    """`function` takes what the objective takes. It returns a slope for each parameter: by name in
    a dict, in order in a tuple or list, or all their elements in one array."""

    function: Callable[..., Any]
    space: Space
    vectorized: bool

    def __call__(self, values: Values, **shared: Any) -> Floats:
        if self.vectorized:
            return self._slopes(
                {x: one.copy() for x, one in values.items()}, count_of(values), shared
            )
        return np.vstack([self._slopes(point, 1, shared) for point in each_point(values)])

    def _slopes(self, arguments: dict[str, Any], count: int, shared: dict[str, Any]) -> Floats:
        try:
            with np.errstate(all="ignore"):
                result = self.function(**arguments, **shared)
        except (Exception, SystemExit) as error:
            raise RunError(describe_failure(error)) from error
        parameters = self.space.parameters
        try:
            if isinstance(result, Mapping):
                needed = [one.free.any() and not one.is_discrete for one in parameters]
                result = [
                    result[one.name] if is_needed else np.zeros((count, one.size))
                    for one, is_needed in zip(parameters, needed, strict=True)
                ]
            if isinstance(result, list | tuple) and len(result) == len(parameters):
                parts = zip(result, parameters, strict=True)
                result = np.hstack([np.reshape(part, (count, one.size)) for part, one in parts])
            return np.asarray(result, dtype=float).reshape(count, len(self.space.labels))
        except (KeyError, TypeError, ValueError):
            names = ", ".join(one.name for one in parameters)
            raise RunError(
                f"{describe_function(self.function)} must return a slope for each of {names}, "
                "shaped as that argument is: in a dict by name, or in a tuple in this order."
            ) from None


def check_slopes(
    space: Space, slopes: Callable[[Values], tuple[Floats, Floats]], points: Floats
) -> None:
    """Raise if the slope in some coordinate disagrees with differences at all these points."""
    heights, found = slopes(space.values(points))
    is_wrong, example = ~space.is_discrete, np.zeros((2, space.dimension))
    for point, height, slope in zip(points, heights, found, strict=True):
        steps = np.diag(_STEP * np.maximum(np.abs(point), 1e-3))
        ends = [np.clip(point + sign * steps, space.low, space.high) for sign in (1, -1)]
        above, below = (slopes(space.values(end))[0] for end in ends)
        spans = np.diag(ends[0] - ends[1])
        example = np.array([space.tangents(point) @ slope, (above - below) / spans])
        allowed = _TOLERANCE * np.abs(example).sum(axis=0) + 1e-12 * abs(height) / spans
        is_wrong &= np.isfinite(example[1]) & ~(np.abs(example[0] - example[1]) <= allowed)
    if len(points) and is_wrong.any():
        at = int(is_wrong.argmax())
        raise RunError(
            f"problem.gradient disagrees with the function in {space.names[at]}: it gives "
            f"{abs(example[0, at]):.6g} in size where differences give {abs(example[1, at]):.6g}, "
            f"or has the wrong sign, at {spelled(space.describe(points[-1]))}."
        )
