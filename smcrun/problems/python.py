"""An objective, a log-likelihood or residuals in the user's own Python file."""

import inspect
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.execution.batches import Traits
from smcrun.model.row_formulas import require_finite, row_numbers
from smcrun.parameters.space import Values
from smcrun.problems.common.base import Objective
from smcrun.problems.common.calling import Caller, VectorCaller
from smcrun.problems.common.capabilities import ByRows, Pointwise
from smcrun.problems.common.goals import chosen_goal
from smcrun.problems.common.gradients import Gradient
from smcrun.problems.common.residuals import (
    SIGMA,
    Loss,
    LossScale,
    Residuals,
    Sigma,
    Weights,
    read_noise,
    without_noise_sd,
)
from smcrun.problems.common.robust_errors import Errors, ErrorsBy
from smcrun.problems.common.setting import Setting
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, nearest
from smcrun.support.options import Count, InputPath, Options
from smcrun.support.user_code import FunctionName, load_object
from smcrun.support.user_files import listed_files

_SERIAL_CHUNK = 16
_ARRAYS = " With problem.vectorized, each argument is an array with a row for each point."
_FORGIVING = " To treat such points as infeasible, set problem.on_error to infeasible."
_GOALS = ("minimize", "maximize", "log_likelihood", "residuals")
_OF_RESIDUALS = ("response", "sigma", "weights", "loss", "loss_scale")
_RESPONSE = ("problem", "response")
_LOCAL = ("_caller", "_blocked", "_gradient")


class ProblemOptions(Options):
    """A function that takes the parameters by name, and `data` or `rng` if it names them."""

    file: InputPath | None = Field(default=None, description="The Python file. Loading it runs it.")
    minimize: FunctionName | None = Field(default=None, description="The function to make small.")
    maximize: FunctionName | None = Field(default=None, description="The function to make large.")
    log_likelihood: FunctionName | None = Field(
        default=None, description="The function to infer from."
    )
    residuals: FunctionName | None = Field(
        default=None,
        description="A function that returns an array of real or complex residuals, which are "
        "fitted as those of a `curve` are.",
    )
    response: str | None = Field(
        default=None, description="The column that the residuals are of, which R² needs."
    )
    sigma: Sigma = None
    weights: Weights = None
    loss: Loss = None
    loss_scale: LossScale = None
    errors: Errors = None
    errors_by: ErrorsBy = None
    gradient: FunctionName | None = Field(
        default=None,
        description="A function with the same arguments that returns the slope in each parameter, "
        "as a dict or a tuple. `sample` then makes Hamiltonian moves, and the local searches of "
        "`optimize` follow it.",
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
    _calling = Caller

    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        self.options, self.files = options, tuple(listed_files(options.files))
        if options.file:
            self.files = (options.file, *self.files)
        self._key, self._name = chosen_goal(options, _GOALS)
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
        return self._calling(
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
        return self._heights(values, None, rng)

    def heights_on(self, values: Values, rows: Array | slice, rng: Generator) -> Floats:
        return self._heights(values, rows, rng)

    @cached_property
    def _blocked(self) -> Any:
        """A copy holds like columns in one block, from which rows are taken far more quickly."""
        assert self.table
        return self.table.frame.copy()

    def _heights(self, values: Values, rows: Array | slice | None, rng: Generator) -> Floats:
        return self.value_of(self._results(values, rows, rng))

    def _results(self, values: Values, rows: Array | slice | None, rng: Generator) -> Floats:
        """What the function returns, given these rows of the data or else all."""
        shared: dict[str, Any] = {"rng": rng} if "rng" in self._extras else {}
        if rows is not None:
            whole = self._blocked
            frame = shared["data"] = (
                whole.iloc[rows] if isinstance(rows, slice) else whole.take(rows)
            )
            frame.index = range(len(frame))
        elif self.table is not None:
            shared["data"] = self.table.frame
        return self._caller(values, **shared)


class UserResiduals(Residuals, UserFunction):
    """How many residuals there are, and whether they are complex, is known from the first call."""

    _calling = VectorCaller
    _caller: VectorCaller
    _count = 0

    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        if options.gradient:
            raise InputError("this does not go with `residuals`.", ("problem", "gradient"))
        function = load_object(options.file, options.residuals or "", ("problem", "residuals"))
        words = re.findall(r"\w+", str(inspect.signature(function))) if callable(function) else []
        own = without_noise_sd(setting, words)
        super().__init__(options, own)
        # The copy has read the data, and the caller looks to its own for whether anything did.
        setting.loaded = own.loaded
        if text := options.response:
            parts = row_numbers(text, setting.table(), _RESPONSE, may_be_complex=True)
            self.observed = require_finite(parts, text, setting.table(), _RESPONSE)
        self.assume(read_noise(options, self.table), setting)
        if added := self.noise_parameter(setting, words):
            self.space = replace(own, parameters={**own.parameters, **added}).space()
        self._passed = list(own.parameters)

    @property
    def pointwise(self) -> Pointwise | None:
        return super().pointwise if self._count in (0, self.rows) else None

    def misfits(self, values: Values, rng: Generator) -> Floats:
        return self._misfits(values, None, rng)

    def _misfits(self, values: Values, rows: Array | slice | None, rng: Generator) -> Floats:
        found = self._results({name: values[name] for name in self._passed}, rows, rng)
        count = self.rows if rows is None else len(np.arange(self.rows)[rows])
        if found.shape[1] == 1 and np.isnan(found).all():
            known = self._count if rows is None else 0
            parts = max(self.parts, len(self.noise.scales))
            return np.full((len(found), parts * (known or count or 1)), np.nan)
        self.parts = max(self.parts, 1 + np.iscomplexobj(found))
        if rows is None:
            if self._count not in (0, found.shape[1]):
                raise self._caller.uneven(self._count, found.shape[1])
            self._count = found.shape[1]
        if (self.noise.is_by_row or self.observed is not None) and found.shape[1] != count:
            raise InputError(
                f"{self._name} returns {found.shape[1]:,} residuals for {count:,} rows, and "
                "`sigma`, `weights` and `response` need one for each row.",
                ("problem", "residuals"),
            )
        if len(self.noise.scales) > self.parts:
            raise InputError("only complex residuals have complex error bars.", SIGMA)
        return np.hstack([found.real, found.imag]) if self.parts == 2 else found

    def _heights(self, values: Values, rows: Array | slice | None, rng: Generator) -> Floats:
        misfits = self._misfits(values, rows, rng)
        noise = self.noise if rows is None else self.noise.of_rows(rows)
        if self.is_likelihood:
            return noise.log_densities(misfits, self.noise_sds(values)).sum(axis=1)
        return -(noise.residuals(misfits) ** 2).sum(axis=1)


def build(options: ProblemOptions, setting: Setting) -> UserFunction:
    if chosen_goal(options, _GOALS)[0] == "residuals":
        return UserResiduals(options, setting)
    for key in _OF_RESIDUALS:
        if getattr(options, key) is not None:
            raise InputError("this is for a function that returns `residuals`.", ("problem", key))
    return UserFunction(options, setting)
