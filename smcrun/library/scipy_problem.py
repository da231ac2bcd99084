"""A function of one vector, with SciPy's bounds and constraints, as an objective."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.config.validation import validated
from smcrun.execution.batches import Traits
from smcrun.parameters.constraints import BoundedFunction
from smcrun.parameters.options import ParameterOptions
from smcrun.parameters.space import Space, Values
from smcrun.problems.common.base import Objective
from smcrun.problems.common.calling import Caller
from smcrun.problems.common.gradients import Gradient
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, RunError
from smcrun.support.user_code import describe_failure

_SERIAL_CHUNK = 16
_VECTORIZED = " With vectorized=True, x has a point in each column, or else in each row."


def joined(values: Mapping[str, Array]) -> Floats:
    """A row for each point, whether `x` is one parameter or, with integers in it, several."""
    return np.column_stack([*values.values()]).astype(float, copy=False)


class _WithArguments:
    """`part` picks the value or the gradient, of a function that returns both."""

    def __init__(
        self, function: Callable[..., Any], args: tuple[Any, ...], part: int | None = None
    ) -> None:
        self.__wrapped__, self.args, self.part = function, args, part
        self.calls = 0

    def __call__(self, x: Floats) -> Any:
        self.calls += 1
        result = self.__wrapped__(x, *self.args)
        return result if self.part is None else result[self.part]


class _EitherLayout:
    """A vectorised function that takes its points as SciPy's columns or as rows.

    The number of values that it returns tells which, unless there are as many points as elements.
    """

    def __init__(self, function: _WithArguments) -> None:
        self.__wrapped__ = function
        self.takes_rows: bool | None = None

    def __call__(self, x: Floats) -> Any:
        function, (count, size) = self.__wrapped__, x.shape
        if self.takes_rows is not None:
            return function(x if self.takes_rows else x.T.copy())
        if count == size > 1:
            return np.concatenate([np.ravel(self(x[:1])), np.ravel(self(x[1:]))])
        # One value may also be a sum over everything, which shows nothing.
        is_telling = count > 1
        failure = None
        for takes_rows in (True, False):
            try:
                result = function(x.copy() if takes_rows else x.T.copy())
            except Exception as error:
                failure = failure or error
                continue
            if np.size(result) == count:
                self.takes_rows = takes_rows if is_telling else None
                return result
        if failure:
            raise failure
        return result


@dataclass(frozen=True)
class Functions:
    """`jac` is SciPy's: a function, or True if `fun` also returns the gradient. `mapping` is a
    function like `map`, through which the points are to be evaluated."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    jac: Any
    vectorized: bool
    mapping: Callable[..., Any] | None


class OfVector(Objective):
    goal = "minimize"
    is_users_code = True

    def __init__(self, functions: Functions, space: Space) -> None:
        fun, args, jac = functions.fun, functions.args, functions.jac
        self.space, self._mapping = space, functions.mapping
        self._value = value = _WithArguments(fun, args, 0 if jac is True else None)
        if functions.vectorized and not self._mapping:
            self._caller = Caller(_EitherLayout(value), True, advice=_VECTORIZED)
        else:
            self._caller = Caller(value, False)
            self.chunk = self.chunk if self._mapping else _SERIAL_CHUNK
        self.gradient = None
        if jac is True or callable(jac):
            self.gradient = (
                _WithArguments(fun, args, 1) if jac is True else _WithArguments(jac, args)
            )

    @property
    def traits(self) -> Traits:
        return Traits(
            is_random=False, is_pointwise=not self._caller.vectorized and not self._mapping
        )

    def heights(self, values: Values, rng: Generator) -> Floats:
        points = joined(values)
        if not self._mapping:
            return -self._caller({"x": points})
        try:
            found = np.array(list(self._mapping(self._value, list(points))), dtype=float)
            return -found.reshape(len(points))
        except Exception as error:
            raise RunError(describe_failure(error)) from error

    @property
    def differentiable(self) -> Callable[[Values], tuple[Floats, Floats]] | None:
        return self._slopes if self.gradient else None

    def _slopes(self, values: Values) -> tuple[Floats, Floats]:
        heights, gradient = self.heights(values, np.random.default_rng(0)), self.gradient
        assert gradient

        def of_parts(**parts: Any) -> Floats:
            return np.asarray(gradient(np.hstack([*parts.values()]).astype(float)))

        by_name = Gradient(of_parts, self.space, False)
        slopes, known = np.zeros((len(heights), len(self.space.labels))), np.isfinite(heights)
        if known.any():
            slopes[known] = -by_name({name: one[known] for name, one in values.items()})
        return heights, slopes


def space_of(
    bounds: Any, x0: Any, integrality: Any, constraints: Sequence[BoundedFunction]
) -> Space:
    pairs = _pairs(bounds, None if x0 is None else np.size(x0))
    start = None if x0 is None else np.ravel(x0).astype(float).tolist()
    if start is not None and len(start) != len(pairs):
        raise InputError(f"x0 has {len(start)} elements, and bounds has {len(pairs)}.")
    whole = checked(ParameterOptions, {"bounds": pairs, "size": len(pairs), "init": start})
    if start and any(
        not low <= x <= high for x, (low, high) in zip(start, whole.bounds, strict=True)
    ):
        raise InputError("x0 lies outside the bounds.")
    try:
        is_whole = np.broadcast_to(False if integrality is None else integrality, len(pairs))
    except ValueError:
        raise InputError(
            f"integrality needs a flag for each of the {len(pairs)} elements."
        ) from None
    parameters = {"x": whole}
    if is_whole.any():
        parameters = {
            f"x_{at}": _element(whole.bounds[at], start and start[at], bool(is_whole[at]), at)
            for at in range(len(pairs))
        }
    try:
        return Space(parameters, constraints)
    except InputError as error:
        raise InputError(str(error)) from None


def _element(bounds: list[float], start: Any, is_whole: bool, at: int) -> ParameterOptions:
    if not is_whole:
        return ParameterOptions(bounds=bounds, init=start)
    low, high = np.ceil(bounds[0]), np.floor(bounds[1])
    if low > high:
        raise InputError(f"no whole number lies within the bounds of x[{at}].")
    start = None if start is None else float(np.clip(round(start), low, high))
    return ParameterOptions(bounds=[low, high], init=start, type="integer")


def _pairs(bounds: Any, size: int | None) -> list[list[Any]]:
    if bounds is None and size:
        bounds = [(None, None)] * size
    elif hasattr(bounds, "lb"):
        ends = np.broadcast_arrays(*np.atleast_1d(bounds.lb, bounds.ub))
        is_shared = size and ends[0].size == 1
        bounds = zip(
            *(np.resize(one, size or 1) if is_shared else one for one in ends), strict=True
        )
    try:
        pairs = [
            [-np.inf if low is None else low, np.inf if high is None else high]
            for low, high in bounds
        ]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise InputError(
            "bounds needs a (low, high) pair for each element, as in [(0, 1), (0, 5)]."
        )
    return pairs


def checked(model: Any, content: dict[str, Any]) -> Any:
    try:
        return validated(model, content, ())
    except InputError as error:
        raise InputError(f"{error.key[0]}: {error}") from None


def constraints_of(given: Any) -> Iterator[BoundedFunction]:
    """From one or several of `Bounds`, `LinearConstraint`, `NonlinearConstraint` and dicts."""
    for at, one in enumerate(given if isinstance(given, list | tuple) else [given]):
        name = f"constraints[{at}]"
        if isinstance(one, Mapping) and one.get("type") in ("eq", "ineq") and "fun" in one:
            function = _EachPoint(_WithArguments(one["fun"], tuple(one.get("args", ()))), name)
            yield BoundedFunction(name, function, 0.0, 0.0 if one["type"] == "eq" else np.inf)
        elif hasattr(one, "lb") and hasattr(one, "fun"):
            yield BoundedFunction(name, _EachPoint(one.fun, name), one.lb, one.ub)
        elif hasattr(one, "lb"):
            yield BoundedFunction(name, _Linear(getattr(one, "A", None), name), one.lb, one.ub)
        else:
            raise InputError(
                f"{name} must be a Bounds, a LinearConstraint, a NonlinearConstraint, or a dict "
                "with a 'type' of 'eq' or 'ineq' and a 'fun'."
            )


@dataclass(frozen=True)
class _EachPoint:
    function: Callable[[Floats], Any]
    name: str

    def __call__(self, values: Mapping[str, Array]) -> Floats:
        try:
            with np.errstate(all="ignore"):
                return np.array([np.ravel(self.function(x)) for x in joined(values)], dtype=float)
        except Exception as error:
            raise RunError(f"{self.name} failed: {describe_failure(error)}") from error


@dataclass(frozen=True)
class _Linear:
    matrix: Any
    name: str

    def __call__(self, values: Mapping[str, Array]) -> Floats:
        points = joined(values)
        if self.matrix is None:
            return points
        if self.matrix.shape[1] != points.shape[1]:
            raise InputError(
                f"{self.name} needs a column for each of the {points.shape[1]} elements."
            )
        return np.asarray(self.matrix @ points.T).T
