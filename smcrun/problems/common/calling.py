"""Calling a user's function on a cloud, and explaining what went wrong when that fails."""

import reprlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from smcrun.parameters.space import Values, count_of, spelled
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import RunError
from smcrun.support.user_code import describe_failure, describe_function

_NEVER_A_POINTS_FAULT = (NameError, ImportError, MemoryError)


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
            return self._stacked([self._alone(point, shared) for point in each_point(values)])

    def _alone(self, point: dict[str, Any], shared: dict[str, Any]) -> Any:
        try:
            result = self.function(**point, **shared)
        except (Exception, SystemExit) as error:
            return self._failed(error, point)
        return self._single(result, point)

    def _single(self, result: Any, point: dict[str, Any]) -> Any:
        return result if isinstance(result, float) else float(self._numbers(result, 1, point)[0])

    def _stacked(self, rows: list[Any]) -> Floats:
        return np.array(rows)

    def _together(self, values: Values, shared: dict[str, Any]) -> Floats:
        count = count_of(values)
        first = {name: value[0] for name, value in values.items()}
        try:
            result = self.function(**{name: one.copy() for name, one in values.items()}, **shared)
        except (Exception, SystemExit) as error:
            if count == 1:
                return self._stacked([self._failed(error, first)])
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
            return self._stacked([*halves[0], *halves[1]])
        return self._numbers(result, count, first)

    def _failed(self, error: BaseException, point: dict[str, Any]) -> float:
        if self.forgiving and not isinstance(error, _NEVER_A_POINTS_FAULT):
            return np.nan
        message = f"{describe_failure(error)}\nIt was called with {_spelled(point)}.{self.advice}"
        raise RunError(message) from error

    def _numbers(self, result: Any, count: int, point: dict[str, Any]) -> Floats:
        array = _as_numbers(result)
        is_numeric = array.dtype.kind in "fiub"
        if is_numeric and array.size == count and (count == 1 or len(array) == count):
            return array.astype(float, copy=False).reshape(count)
        each = f" for each of the {count} point(s)" * self.vectorized
        raise self._misshapen(result, point, f"one number{each}")

    def _misshapen(self, result: Any, point: dict[str, Any], wanted: str) -> RunError:
        array = _as_numbers(result)
        is_array = array.dtype.kind in "fiub" and array.ndim
        got = f"an array of shape {array.shape}" if is_array else None
        return RunError(
            f"{describe_function(self.function)} returned {got or reprlib.repr(result)}, and must "
            f"return {wanted}.\nIt was called with {_spelled(point)}."
        )


class VectorCaller(Caller):
    """For a function that gives each point an array of real or complex numbers.

    The result has a row for each point. If all of them failed, it has a single column of NaN.
    """

    def _single(self, result: Any, point: dict[str, Any]) -> Any:
        return self._numbers(result, 1, point)[0]

    def _numbers(self, result: Any, count: int, point: dict[str, Any]) -> Floats:
        array = _as_numbers(result)
        is_numeric = array.dtype.kind in "fiuc"
        if is_numeric and array.ndim and array.size and (count == 1 or len(array) == count):
            return array.astype(np.result_type(array, float)).reshape(count, -1)
        each = f", with a row for each of the {count} point(s)" * self.vectorized
        raise self._misshapen(result, point, f"an array of residuals{each}")

    def _stacked(self, rows: list[Any]) -> Floats:
        lengths = {len(row) for row in rows if np.size(row) > 1 or not np.isnan(row).all()}
        if len(lengths) > 1:
            raise self.uneven(min(lengths), max(lengths))
        return np.array([np.broadcast_to(row, max(lengths, default=1)) for row in rows])

    def uneven(self, one: int, other: int) -> RunError:
        return RunError(
            f"{describe_function(self.function)} returned {one:,} residuals at one point and "
            f"{other:,} at another. Their number must not depend on the parameters."
        )


def each_point(values: Values) -> Iterator[dict[str, Any]]:
    """The arguments of a function that takes one point: Python's numbers, and copies of vectors."""
    columns = [one.tolist() if one.ndim == 1 else one.copy() for one in values.values()]
    return (dict(zip(values, row, strict=True)) for row in zip(*columns, strict=True))


def _as_numbers(result: Any) -> Array:
    try:
        array = np.asarray(result)
        return array.astype(float) if array.dtype.kind == "O" and result is not None else array
    except (TypeError, ValueError):
        return np.array(None)


def _spelled(point: dict[str, Any]) -> str:
    return spelled({name: np.asarray(value).tolist() for name, value in point.items()})
