"""Stochastic volatility, from prices or returns."""

from typing import Literal

import numpy as np
from pydantic import Field

from smcrun.model.python.state_space import Series
from smcrun.model.states.system import StateSystem
from smcrun.parameters.options import ParameterOptions, overridden
from smcrun.parameters.space import Space
from smcrun.problems.common.setting import Setting
from smcrun.problems.state_space.base import StateSpace
from smcrun.problems.state_space.models import volatility_system
from smcrun.problems.state_space.timeline import SeriesOptions, Timeline, timeline
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, Notice

# Duan, Li and Xu (2022), section 6.1, give the variances 1, 0.1, 0.5 and 0.2.
_SHARED = {
    "alpha": ParameterOptions(prior="normal(0, 1)"),
    "phi": ParameterOptions(prior="normal(0.9, sqrt(0.1))", bounds=[-1, 1]),
    "sigma_v": ParameterOptions(prior="normal(0.5, sqrt(0.5))", bounds=[0, np.inf]),
}
_VARIANTS: dict[str, dict[str, ParameterOptions]] = {
    "leverage": {"rho": ParameterOptions(prior="normal(0, sqrt(0.2))", bounds=[-1, 1])},
    "basic": {},
    "student-t": {"nu": ParameterOptions(prior="gamma(2, 0.1)", bounds=[2, 200], scale="log")},
    "skewed": {"skew": ParameterOptions(prior="normal(0, 0.01)")},
    "ar2": {
        "phi": ParameterOptions(prior="normal(0.9, sqrt(0.1))", bounds=[-2, 2]),
        "phi2": ParameterOptions(prior="normal(0, sqrt(0.1))", bounds=[-1, 1]),
    },
}
# What the fingerprints of stored runs call each variant, where that is not its own name.
_STORED_NAMES = {"student-t": "Student", "ar2": "SecondOrder"}
_STATIONARY = {"ar2": ["phi2 + phi < 1", "phi2 - phi < 1"]}
# The typical size of a return, as a fraction, lies between these for all but the oddest assets.
_USUAL_SIZES = (2e-4, 0.15)
_MANY_ZEROS = 0.05


class ProblemOptions(SeriesOptions):
    """Returns whose log variance follows an autoregression (Duan, Li and Xu, equations 17-18)."""

    prices: str | None = Field(default=None, description="The column of prices.")
    returns: str | None = Field(
        default=None, description="The column of log returns, in place of prices."
    )
    variant: Literal["leverage", "basic", "student-t", "skewed", "ar2"] = Field(
        default="leverage",
        description="`leverage` adds `rho` to `basic`; `student-t` adds `nu`; `skewed` adds `skew` "
        "times the log variance to the mean; `ar2` adds a second lag, `phi2`.",
    )
    units: Literal["fraction", "percent"] = Field(
        default="fraction",
        description="How `returns` is written. Results are always for fractions.",
    )
    demean: bool = Field(default=False, description="Subtract the mean return first.")


class Volatility(StateSpace):
    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        if (options.prices is None) == (options.returns is None):
            raise InputError("name one column, as prices: COLUMN or returns: COLUMN.", ("problem",))
        self._variant = options.variant
        key = "returns" if options.prices is None else "prices"
        column = setting.table().resolve(getattr(options, key), ("problem", key))
        line = timeline(setting.table(), [column], options.time)
        returns, source = (_given if key == "returns" else _from_prices)(line, column, options)
        if np.isfinite(returns).sum() < 2 or not np.nanstd(returns) > 0:
            raise InputError(
                f"'{column}' gives fewer than two different returns.", ("problem", key)
            )
        _note_oddities(line, returns, column, options)
        if options.demean:
            source += f", less their mean of {np.nanmean(returns):.3g}"
            returns = returns - np.nanmean(returns)
        self.assumed = f"{source}. Results are for log returns as fractions."
        parameters = overridden(_SHARED | _VARIANTS[options.variant], setting.parameters)
        constraints = [*setting.constraints, *_STATIONARY.get(options.variant, [])]
        space = Space(parameters, constraints, setting.equality_tolerance)
        super().__init__(setting, space, line, {"log return": returns}, options.forecast)
        self._returns, self.system = returns, volatility_system(options.variant, returns)

    def system_with(self, forecast: int) -> StateSystem:
        returns = np.pad(self._returns, (0, forecast), constant_values=np.nan)
        return volatility_system(self._variant, returns) if forecast else self.system

    def _seen_through(self, steps: int) -> tuple[str, bytes]:
        name = _STORED_NAMES.get(self._variant, self._variant.capitalize())
        returns = self._returns[:steps, None]
        return f"{name}Volatility", Series(returns, returns[:, :0]).rows().tobytes()


def _from_prices(line: Timeline, column: str, options: ProblemOptions) -> tuple[Floats, str]:
    if options.units == "percent":
        raise InputError("this applies to returns; prices need no units.", ("problem", "units"))
    prices = line.numbers(column)
    if (impossible := prices <= 0).any():
        row = int(impossible.argmax())
        raise InputError(
            f"{line.table.place(row)}: the price in '{column}' is {prices[row]:g}, and must be "
            "positive. If the column holds returns, write returns: in place of prices:.",
            ("problem", "prices"),
        )
    consequence = "The returns into and out of those rows are treated as unobserved."
    line.note_gaps(prices, f"'{column}'", consequence)
    return np.diff(np.log(prices)), f"Log returns were computed from the prices in '{column}'"


def _given(line: Timeline, column: str, options: ProblemOptions) -> tuple[Floats, str]:
    returns = line.numbers(column)
    line.note_gaps(returns, f"'{column}'")
    if options.units == "fraction":
        return returns, f"'{column}' was taken as log returns in fractions (0.01 is 1%)"
    if any(note.code == "data_percent" for note in line.table.notes):
        raise InputError(
            f"'{column}' has percent signs, so it is read as fractions already. Remove this key.",
            ("problem", "units"),
        )
    return returns / 100, f"'{column}' was taken as log returns in percent"


def _note_oddities(line: Timeline, returns: Floats, column: str, options: ProblemOptions) -> None:
    seen, notes = returns[~np.isnan(returns)], line.table.notes
    size = float(np.median(np.abs(seen[seen != 0])))
    if options.returns and len(seen) > 20 and (seen > 0).all():
        message = (
            f"Every value of '{column}' is positive. If they are prices, write prices: instead."
        )
        notes.append(Notice("units", message))
    elif options.returns and options.units == "fraction" and size > _USUAL_SIZES[1]:
        message = (
            f"'{column}' was taken as fractions, but a typical value is {size:.2g}, which looks "
            "like percent. If so, set problem.units to percent; that changes alpha and the "
            "log-likelihood."
        )
        notes.append(Notice("units", message))
    elif options.units == "percent" and size < _USUAL_SIZES[0]:
        message = (
            f"'{column}' was taken as percent, but a typical value is only {100 * size:.2g}. If it "
            "holds fractions, remove problem.units."
        )
        notes.append(Notice("units", message))
    if (share := float((seen == 0).mean())) > _MANY_ZEROS:
        message = (
            f"{share:.0%} of the returns are exactly zero, which the model can only explain by "
            "too large a sigma_v. If there was no trading on those rows, remove them."
        )
        notes.append(Notice("zero_returns", message))


def build(options: ProblemOptions, setting: Setting) -> Volatility:
    return Volatility(options, setting)
