"""Forward and backward kernels that a user writes in Python."""

import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, RunError
from smcrun.support.user_code import describe_failure, describe_function, load_object


@dataclass(frozen=True)
class UserKernel:
    """A class with `draw(start, rng)` and `log_density(start, end)`; either may name `power`.

    It is loaded at each use, so another process needs only the file.
    """

    file: Path | None
    name: str
    setting: str
    power: float = 1.0

    def check(self, *needed: str) -> None:
        found = load_object(self.file, self.name, ("method", self.setting))
        if missing := [one for one in needed if not callable(getattr(found, one, None))]:
            raise InputError(
                f"{self.name} must be a class with a method '{missing[0]}'.",
                ("method", self.setting),
            )

    def draw(self, points: Floats, rng: Generator) -> Floats:
        return self._call("draw", points.shape, points.copy(), rng)

    def log_density(self, start: Floats, end: Floats) -> Floats:
        return self._call("log_density", (len(start),), start.copy(), end.copy())

    def _call(self, name: str, shape: tuple[int, ...], *arguments: Any) -> Floats:
        made = load_object(self.file, self.name, ("method", self.setting))
        try:
            method = getattr(made(), name)
            wants_power = "power" in inspect.signature(method).parameters
            result = method(*arguments, **({"power": self.power} if wants_power else {}))
            numbers = np.asarray(result, dtype=float)
        except (Exception, SystemExit) as error:
            raise RunError(f"{self.name}.{name} failed: {describe_failure(error)}") from error
        if numbers.shape != shape:
            raise RunError(
                f"{describe_function(method)} returned the shape {numbers.shape}, and must return "
                f"{shape}. Points have a row for each particle and a column for each coordinate."
            )
        if np.isnan(numbers).any() or np.isposinf(numbers).any():
            raise RunError(f"{describe_function(method)} returned NaN or infinity.")
        return numbers
