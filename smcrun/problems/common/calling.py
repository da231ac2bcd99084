"""Calling a user's function on a cloud, and explaining what went wrong when that fails."""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from smcrun.parameters.space import Values, count_of, spelled
from smcrun.support.arrays import Floats
from smcrun.support.errors import RunError
from smcrun.support.user_code import describe_failure, describe_function


@dataclass(frozen=True)
class Caller:
    """`advice` ends the message of a failure; with `forgiving`, a point that raises gives NaN."""

    function: Callable[..., Any]
    vectorized: bool
    forgiving: bool = False
    advice: str = ""

    def __call__(self, values: Values, **shared: Any) -> Floats:
        # The function gets copies, since it may well change what it is given.
        with np.errstate(all="ignore"):
            if self.vectorized:
                return self._together(values, shared)
            columns = [one.tolist() if one.ndim == 1 else one.copy() for one in values.values()]
            rows = (dict(zip(values, row, strict=True)) for row in zip(*columns, strict=True))
            return np.array([self._alone(row, shared) for row in rows])

    def _alone(self, point: dict[str, Any], shared: dict[str, Any]) -> float:
        try:
            result = self.function(**point, **shared)
        except (Exception, SystemExit) as error:
            return self._failed(error, point)
        if isinstance(result, float):
            return result
        return float(self._numbers(result, 1, point, "one number")[0])

    def _together(self, values: Values, shared: dict[str, Any]) -> Floats:
        count = count_of(values)
        first = {name: value[0] for name, value in values.items()}
        try:
            result = self.function(**{name: one.copy() for name, one in values.items()}, **shared)
        except (Exception, SystemExit) as error:
            if count == 1:
                return np.array([self._failed(error, first)])
            # Halving finds the point at fault, and spares the others.
            halves = [
                self._together({name: one[span] for name, one in values.items()}, shared)
                for span in (slice(count // 2), slice(count // 2, None))
            ]
            if not self.forgiving:
                raise RunError(
                    f"{describe_failure(error)}\nIt fails on {count} points at once but not on "
                    "fewer, so it may not be vectorised: each argument has a row for each point."
                ) from error
            return np.concatenate(halves)
        return self._numbers(result, count, first, f"one number for each of the {count} point(s)")

    def _failed(self, error: BaseException, point: dict[str, Any]) -> float:
        if self.forgiving and not isinstance(error, _NEVER_A_POINTS_FAULT):
            return np.nan
        message = f"{describe_failure(error)}\nIt was called with {_spelled(point)}.{self.advice}"
        raise RunError(message) from error

    def _numbers(self, result: Any, count: int, point: dict[str, Any], wanted: str) -> Floats:
        try:
            array = np.asarray(result)
            if array.dtype.kind == "O" and result is not None:
                array = array.astype(float)
        except (TypeError, ValueError):
            array = np.array(None)
        is_numeric = array.dtype.kind in "fiub"
        if is_numeric and array.size == count and (count == 1 or len(array) == count):
            return array.astype(float, copy=False).reshape(count)
        got = f"an array of shape {array.shape}" if is_numeric and array.ndim else None
        raise RunError(
            f"{describe_function(self.function)} returned {got or reprlib.repr(result)}, and must "
            f"return {wanted}.\nIt was called with {_spelled(point)}."
        )


_NEVER_A_POINTS_FAULT = (NameError, ImportError, MemoryError)


def _spelled(point: dict[str, Any]) -> str:
    return spelled({name: np.asarray(value).tolist() for name, value in point.items()})
