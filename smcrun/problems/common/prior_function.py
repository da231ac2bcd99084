"""A log prior density in the user's own Python file."""

import inspect
from collections.abc import Collection
from functools import cached_property
from typing import Any

from pydantic import Field

from smcrun.parameters.space import Values
from smcrun.problems.common.calling import Caller
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, nearest
from smcrun.support.options import InputPath, Options
from smcrun.support.user_code import FunctionName, load_object

_KEY = ("prior", "log_density")


class PriorOptions(Options):
    """A prior as a Python function, which multiplies the priors under `parameters`."""

    file: InputPath | None = Field(default=None, description="The Python file. Loading it runs it.")
    log_density: FunctionName = Field(
        description="The function. It takes any of the parameters by name, and returns their log "
        "density up to a constant."
    )
    vectorized: bool = Field(
        default=False, description="Each parameter arrives with a leading particle axis."
    )
    proper: bool = Field(
        default=True, description="False if its integral is infinite; there is then no evidence."
    )


class UserPrior:
    def __init__(self, options: PriorOptions, parameters: Collection[str]) -> None:
        self.options, self.is_proper = options, options.proper
        arguments = inspect.signature(self._caller.function).parameters
        for name, one in arguments.items():
            is_needed = one.default is one.empty and one.kind != one.VAR_KEYWORD
            if is_needed and name not in parameters:
                raise InputError(
                    f"{options.log_density} needs '{name}', which is not a parameter."
                    f"{nearest(name, parameters)}",
                    _KEY,
                )
        takes_any = any(one.kind == one.VAR_KEYWORD for one in arguments.values())
        self.names: Collection[str] = [one for one in parameters if takes_any or one in arguments]
        if not self.names:
            raise InputError(f"{options.log_density} takes none of the parameters.", _KEY)

    def __getstate__(self) -> dict[str, Any]:
        """Another process loads the file for itself."""
        return {name: value for name, value in vars(self).items() if name != "_caller"}

    @cached_property
    def _caller(self) -> Caller:
        options = self.options
        return Caller(load_object(options.file, options.log_density, _KEY), options.vectorized)

    def __call__(self, values: Values) -> Floats:
        return self._caller({name: values[name] for name in self.names})
