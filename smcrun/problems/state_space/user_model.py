"""A state-space model in the user's own Python file."""

import logging
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from pydantic import Field, ValidationError

from smcrun.model.python.state_space import open_names
from smcrun.parameters.options import ParameterOptions, overridden
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Objective
from smcrun.problems.common.setting import Setting
from smcrun.problems.state_space.base import NO_FORECAST
from smcrun.problems.state_space.class_model import ClassModel
from smcrun.problems.state_space.exact import with_filter
from smcrun.problems.state_space.timeline import FilterChoice, observed
from smcrun.support.errors import InputError, Notice, nearest
from smcrun.support.options import InputPath
from smcrun.support.user_code import FunctionName, describe_failure, load_object

if TYPE_CHECKING:
    from smcrun.filters.classes import ClassFilter

_KEY = ("problem", "model")


class ProblemOptions(FilterChoice):
    """A class with `states`, `initial`, `transition` and `log_density`, for one particle."""

    file: InputPath | None = Field(default=None, description="The Python file. Loading it runs it.")
    model: FunctionName = Field(description="The class in that file.")
    response: str | list[str] | None = Field(
        default=None,
        description="What the model receives as `y`: a column or an expression, or a list of them "
        "for a vector. Default: the class's `response`, or else the column `y`.",
    )
    covariates: dict[str, str] = Field(
        default={},
        description="A column or an expression for each argument that is not itself the name of a "
        "column.",
    )


class UserModel(ClassModel):
    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        self._options, self.files = options, (options.file,) if options.file else ()
        definition, table = self.definition(), setting.table()
        wanted = open_names(definition)
        defaults = _default_parameters(definition, options.model)
        parameters = overridden(
            defaults
            | {name: ParameterOptions() for name in setting.parameters if name not in defaults},
            setting.parameters,
            is_built_in=False,
        )
        covariates = _covariates(wanted, parameters, options, table.columns)
        response = options.response or getattr(definition, "response", "y")
        texts = [response] if isinstance(response, str) else list(map(str, response))
        needed_first = open_names(definition, without="transition")
        line, responses, values = observed(table, texts, covariates, options.time, needed_first)
        space = Space(parameters, setting.constraints, setting.equality_tolerance)
        mentioned = {name for one in space.parameters if one.prior for name in one.prior.names}
        if unused := [name for name in parameters if name not in (*wanted, *mentioned)]:
            raise InputError(
                f"no function of {options.model} asks for '{unused[0]}'."
                + nearest(unused[0], wanted),
                ("parameters", unused[0]),
            )
        # A covariate's future is known only from rows that the user adds, with no response.
        super().__init__(setting, space, line, responses, 0 if values else options.forecast, values)
        if values and options.forecast and not np.isnan(self.series.observations[-1]).all():
            line.table.notes.append(NO_FORECAST)

    def definition(self) -> Any:
        found = load_object(self._options.file, self._options.model, _KEY)
        if not isinstance(found, type):
            raise InputError(f"'{self._options.model}' must be a class.", _KEY)
        try:
            return found()
        except Exception as error:
            message = f"cannot make a {self._options.model}(): {describe_failure(error)}"
            raise InputError(message, _KEY) from error

    def try_out(self) -> None:
        from smcrun.filters.smoothing import reported_names

        filter_ = cast("ClassFilter", self.filter)
        with self.running_the_model():
            reported_names(filter_, self.example())
        notes = self.timeline.table.notes
        if obstacle := filter_.obstacle:
            how = (
                "one particle at a time, thousands of times"
                if filter_.one_at_a_time
                else "on NumPy arrays, about 20 times"
            )
            message = (
                f"{self.model.name} cannot be compiled, because {obstacle}. It runs {how} slower. "
                "Arithmetic, `if`, and the elementwise functions of NumPy and math all compile."
            )
            notes.append(Notice("not_compiled", message))
            logging.getLogger(__name__).info(message)


def _default_parameters(definition: Any, name: str) -> dict[str, ParameterOptions]:
    declared = getattr(definition, "parameters", {})
    if isinstance(declared, list | tuple):
        declared = {parameter: {} for parameter in declared}
    if not isinstance(declared, Mapping):
        raise InputError(f"{name}.parameters must be a dict, like a config's 'parameters'.", _KEY)
    defaults = {}
    for parameter, settings in declared.items():
        try:
            defaults[str(parameter)] = ParameterOptions.model_validate(settings)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, (f"{name}.parameters", parameter, *fault["loc"])))
            raise InputError(f"{place}: {fault['msg']}.", _KEY) from None
    return defaults


def _covariates(
    wanted: list[str], parameters: Mapping[str, Any], options: ProblemOptions, columns: list[str]
) -> dict[str, str]:
    for name in options.covariates:
        if name not in wanted:
            raise InputError(
                f"no function of {options.model} asks for '{name}'.{nearest(name, wanted)}",
                ("problem", "covariates", name),
            )
    covariates = dict(options.covariates)
    folded = {column.casefold() for column in columns}
    for name in wanted:
        if name in parameters or name in covariates:
            continue
        if name.casefold() not in folded:
            raise InputError(
                f"{options.model} asks for '{name}', which is not a state, a column, or listed "
                f"under 'parameters'.{nearest(name, [*parameters, *columns])}",
                _KEY,
            )
        covariates[name] = name
    return covariates


def build(options: ProblemOptions, setting: Setting) -> Objective:
    return with_filter(UserModel(options, setting), setting)
