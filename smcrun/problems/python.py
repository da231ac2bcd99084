"""An objective or log-likelihood in the user's own Python file."""

import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.execution.batches import Traits
from smcrun.parameters.space import Values
from smcrun.problems.common.base import Objective, Setting
from smcrun.problems.common.calling import Caller
from smcrun.problems.common.capabilities import ByRows
from smcrun.problems.common.goals import chosen_goal
from smcrun.problems.common.gradients import Gradient
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, nearest
from smcrun.support.options import Count, InputPath, Options
from smcrun.support.user_code import load_object
from smcrun.support.user_files import listed_files

_SERIAL_CHUNK = 16
_ARRAYS = " With problem.vectorized, each argument is an array with a row for each point."
_FORGIVING = " To treat such points as infeasible, set problem.on_error to infeasible."
_LOCAL = ("_caller", "_blocked", "_gradient")


class ProblemOptions(Options):
    """A function that takes the parameters by name, and `data` or `rng` if it names them."""

    file: InputPath = Field(description="The Python file. Loading it runs it.")
    minimize: str | None = Field(default=None, description="The function to make small.")
    maximize: str | None = Field(default=None, description="The function to make large.")
    log_likelihood: str | None = Field(default=None, description="The function to infer from.")
    gradient: str | None = Field(
        default=None,
        description="A function with the same arguments that returns the slope in each parameter, "
        "as a dict or a tuple. `sample` then makes Hamiltonian moves.",
    )
    vectorized: bool = Field(
        default=False,
        description="Each parameter arrives with a leading particle axis, and the function "
        "returns one value for each particle.",
    )
    batch: Count | None = Field(
        default=None,
        ge=1,
        description="The most points in one call of a vectorised function. Workers share a cloud "
        "only in such batches.",
    )
    files: list[InputPath] = Field(
        default=[],
        description="Other files or folders that the function reads. Like the modules that it "
        "imports from beside itself, they are checked on resuming and sent to a cluster.",
    )
    noisy: bool = Field(
        default=False,
        description="The value is random, and its mean is to be optimised. Draw from the argument "
        "`rng` to make runs repeatable.",
    )
    on_error: Literal["stop", "infeasible"] = Field(
        default="stop", description="What to do at a point where the function raises."
    )


class UserFunction(ByRows, Objective):
    # Nothing says that the function treats its rows as independent.
    is_additive = False
    is_users_code = True

    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        self.options, self.files = options, (options.file, *listed_files(options.files))
        self._key, self._name = chosen_goal(options, ("minimize", "maximize", "log_likelihood"))
        self.goal = "minimize" if self._key == "minimize" else "maximize"
        self.is_likelihood = self._key == "log_likelihood"
        self.label = "log-likelihood" if self.is_likelihood else "objective"
        self.space, self.is_noisy = setting.space(), options.noisy
        self._extras = self._extra_arguments(list(setting.parameters))
        if "data" in self._extras:
            self.table = setting.table().select(setting.table().columns)
            self.rows = len(self.table)
        elif setting.data:
            raise InputError(f"{self._name} has no argument 'data' to receive this.", ("data",))
        if options.gradient and (options.noisy or "rng" in self._extras):
            raise InputError("a random function has no gradient to use.", ("problem", "gradient"))
        if not options.vectorized:
            self.chunk = _SERIAL_CHUNK
        elif options.batch:
            self.chunk = options.batch

    @property
    def traits(self) -> Traits:
        is_pointwise = not self.options.vectorized or self.chunk == 1
        return Traits(is_random="rng" in self._extras, is_pointwise=is_pointwise)

    def __getstate__(self) -> dict[str, Any]:
        """Another process loads the file for itself, so closures and lambdas need no pickling."""
        return {name: value for name, value in vars(self).items() if name not in _LOCAL}

    @cached_property
    def _caller(self) -> Caller:
        return Caller(
            load_object(self.options.file, self._name, ("problem", self._key)),
            self.options.vectorized,
            forgiving=self.options.on_error == "infeasible",
            advice=_ARRAYS * self.options.vectorized + _FORGIVING,
        )

    @cached_property
    def _gradient(self) -> Gradient:
        function = load_object(
            self.options.file, self.options.gradient or "", ("problem", "gradient")
        )
        return Gradient(function, self.space, self.options.vectorized)

    @property
    def differentiable(self) -> Callable[[Values], tuple[Floats, Floats]] | None:
        return self._slopes if self.options.gradient else None

    def _slopes(self, values: Values) -> tuple[Floats, Floats]:
        shared = {} if self.table is None else {"data": self.table.frame}
        heights = self.value_of(self._caller(values, **shared))
        slopes, known = np.zeros((len(heights), len(self.space.labels))), np.isfinite(heights)
        if known.any():
            some = {name: one[known] for name, one in values.items()}
            slopes[known] = self.value_of(self._gradient(some, **shared))
        return heights, slopes

    def _extra_arguments(self, parameters: list[str]) -> set[str]:
        """Check the signature against the parameters, and return the other names that it wants."""
        try:
            arguments = inspect.signature(self._caller.function).parameters.values()
        except ValueError:
            return set()
        named = {
            one.name: one
            for one in arguments
            if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)
        }
        takes_any = any(one.kind == one.VAR_KEYWORD for one in arguments)
        for name in parameters:
            if name not in named and not takes_any:
                raise InputError(
                    f"{self._name} has no argument '{name}'.{nearest(name, named)} Each parameter "
                    "is passed by its name; one that has a `size` is passed as an array.",
                    ("parameters", name),
                )
        extras = ({"data", "rng"} & named.keys()) - set(parameters)
        for name, one in named.items():
            if one.default is one.empty and name not in (*parameters, *extras):
                raise InputError(
                    f"{self._name} needs '{name}', which is not listed under 'parameters'.",
                    ("problem", self._key),
                )
        return extras

    def heights(self, values: Values, rng: Generator) -> Floats:
        return self._heights(values, self.table.frame if self.table else None, rng)

    def heights_on(self, values: Values, rows: Array | slice, rng: Generator) -> Floats:
        frame = self._blocked.iloc[rows] if isinstance(rows, slice) else self._blocked.take(rows)
        frame.index = range(len(frame))
        return self._heights(values, frame, rng)

    @cached_property
    def _blocked(self) -> Any:
        """A copy holds like columns in one block, from which rows are taken far more quickly."""
        assert self.table
        return self.table.frame.copy()

    def _heights(self, values: Values, frame: Any, rng: Generator) -> Floats:
        shared: dict[str, Any] = {"rng": rng} if "rng" in self._extras else {}
        if frame is not None:
            shared["data"] = frame
        return self.value_of(self._caller(values, **shared))


def build(options: ProblemOptions, setting: Setting) -> UserFunction:
    return UserFunction(options, setting)
