"""What a curve and a Python function of residuals share: their keys, their noise, their table."""

from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Protocol

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.model.row_formulas import require_finite, require_weights, row_numbers
from smcrun.parameters.options import ParameterOptions
from smcrun.parameters.space import Values, count_of
from smcrun.problems.common.base import Columns, Findings, Objective
from smcrun.problems.common.capabilities import LeastSquares, Pointwise
from smcrun.problems.common.goodness import goodness
from smcrun.problems.common.noise import LossName, Noise, RobustLoss
from smcrun.problems.common.setting import Setting
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Key, Notice
from smcrun.support.options import Number

if TYPE_CHECKING:
    from smcrun.data.table import Table

NOISE_SD = "noise_sd"
SIGMA: Key = ("problem", "sigma")
WEIGHTS: Key = ("problem", "weights")
# The default prior of the noise spans these multiples of the response's size, or else these values.
_RELATIVE_RANGE, _ANY_RANGE = (1e-15, 1e3), (1e-50, 1e50)
_FIXED_NOISE = Notice(
    "fixed_noise",
    "The likelihood was taken to be exp(-RSS), as if the noise were known to have an sd of 0.707. "
    "Give the true sd as problem.sigma, or let `sample` estimate it.",
)

Sigma = Annotated[
    str | None,
    Field(
        description="Each row's error bar, as one sd: a column, a formula in columns or a number. "
        "The fit then has a chi-square, and its standard errors are not rescaled."
    ),
]
Weights = Annotated[
    str | None,
    Field(
        description="Relative weights, as a column or a formula such as `1/y**2`. Standard errors "
        "are rescaled by the residuals."
    ),
]
Loss = Annotated[
    LossName | None,
    Field(description="A loss that resists outliers, as in SciPy's `least_squares`."),
]
LossScale = Annotated[
    Number | None,
    Field(
        gt=0,
        allow_inf_nan=False,
        description="The residual at which a robust loss leaves the square, after `sigma` or "
        "`weights`. Default: 1.",
    ),
]


class NoiseOptions(Protocol):
    @property
    def sigma(self) -> str | None: ...
    @property
    def weights(self) -> str | None: ...
    @property
    def loss(self) -> LossName | None: ...
    @property
    def loss_scale(self) -> float | None: ...


def scales_of(options: NoiseOptions, table: "Table") -> Floats:
    """`Noise.scales` for any rows, such as new ones, and NaN where a row does not give one."""
    with np.errstate(all="ignore"):
        if options.sigma:
            sigma = row_numbers(options.sigma, table, SIGMA, may_be_complex=True)
            return np.where(sigma > 0, 1 / sigma, np.nan)
        if options.weights:
            return np.sqrt(row_numbers(options.weights, table, WEIGHTS))
    return np.ones((1, 1))


def read_noise(options: NoiseOptions, table: "Table | None") -> Noise:
    loss = None
    if options.loss and options.loss != "linear":
        loss = RobustLoss(options.loss, options.loss_scale or 1.0)
    if options.sigma and options.weights:
        raise InputError(
            "give `sigma` for error bars or `weights` for relative weights, not both.", WEIGHTS
        )
    key, text = (SIGMA, options.sigma) if options.sigma else (WEIGHTS, options.weights)
    if text is None:
        return Noise(loss=loss)
    if table is None:
        scale = 1 / _positive(text, key) if options.sigma else _positive(text, key) ** 0.5
        return Noise(np.full((1, 1), scale), bool(options.sigma), loss)
    given = require_finite(row_numbers(text, table, key, key == SIGMA), text, table, key)
    if options.weights:
        require_weights(given[0], table, key)
    elif (is_wrong := (given <= 0).any(axis=0)).any():
        raise InputError(f"{table.place(int(is_wrong.argmax()))}: sigma must be above 0.", key)
    scales = scales_of(options, table)
    is_even = (scales == scales[:, :1]).all()
    return Noise(scales[:, :1] if is_even else scales, bool(options.sigma), loss)


def _positive(text: str, key: Key) -> float:
    try:
        if 0 < (number := float(text)) < np.inf:
            return number
    except ValueError:
        pass
    raise InputError("with no `data`, this must be a number above 0.", key)


def without_noise_sd(setting: Setting, own_names: Collection[str]) -> Setting:
    """With only the parameters that the user's model takes. `own_names` are all that it uses."""
    if NOISE_SD in own_names:
        return setting
    own = {name: one for name, one in setting.parameters.items() if name != NOISE_SD}
    return replace(setting, parameters=own)


class Residuals(LeastSquares, Pointwise, Objective):
    """A sum of squares under `optimize`, and a normal likelihood where a prior multiplies it.

    A subclass defines `misfits`, and calls `assume` before it builds its space.
    """

    is_independent = True
    _estimates_noise = False
    _has_fixed_noise = False

    def assume(self, noise: Noise, setting: Setting, is_fixed: bool = False) -> None:
        """With `is_fixed`, even `sample` takes the sum of squares for minus a log-likelihood."""
        self.noise = noise
        has_prior = not setting.is_maximum
        self.is_likelihood = has_prior and not is_fixed and (setting.is_sampled or noise.is_known)
        self._estimates_noise = self.is_likelihood and not noise.is_known
        self._has_fixed_noise = has_prior and not self.is_likelihood
        if noise.loss and has_prior:
            raise InputError(
                "a robust loss is no likelihood, so no prior can multiply it. For a posterior that "
                "resists outliers, use a problem of kind model: y ~ student_t(4, FORMULA, scale).",
                ("problem", "loss"),
            )
        self.goal = "maximize" if self.is_likelihood else "minimize"
        self.label = "log-likelihood" if self.is_likelihood else self._sum_label

    @property
    def _sum_label(self) -> str:
        if self.noise.loss:
            return f"{self.noise.loss.name} loss"
        if self.noise.is_known:
            return "chi-square"
        return "weighted " * bool((self.noise.scales != 1).any()) + "residual sum of squares"

    def noise_parameter(
        self, setting: Setting, own_names: Collection[str]
    ) -> dict[str, ParameterOptions]:
        """The entry that the noise adds to `parameters`, if it is estimated."""
        if not self._estimates_noise:
            return {}
        if NOISE_SD in own_names:
            raise InputError(
                f"`sample` estimates the noise as '{NOISE_SD}', so the model needs another name "
                "for its own.",
                ("problem",),
            )
        given, key = setting.parameters.get(NOISE_SD, ParameterOptions()), ("parameters", NOISE_SD)
        if given.size or given.by or np.min(given.bounds or 0) < 0:
            raise InputError("the noise has one sd, which cannot be negative.", key)
        if given.choices or given.bounds:
            return {NOISE_SD: given}
        if given.prior or given.fixed is not None:
            return {NOISE_SD: given.model_copy(update={"bounds": [0.0, np.inf]})}
        low, high = _ANY_RANGE
        seen = np.zeros(1) if self.observed is None else self.noise.scaled(self.observed.ravel())
        if size := np.abs(seen).max():
            low, high = (float(f"{size * end:.0e}") for end in _RELATIVE_RANGE)
        default = {
            "prior": f"log_uniform({low!r}, {high!r})",
            "bounds": [low, high],
            "scale": "log",
        }
        return {NOISE_SD: given.model_copy(update=default)}

    @property
    def least_squares(self) -> LeastSquares | None:
        return None if self.is_likelihood else self

    @property
    def pointwise(self) -> Pointwise | None:
        return self if self.is_likelihood and self.rows else None

    def residuals(self, values: Values, rng: Generator) -> Floats:
        return self.noise.residuals(self.misfits(values, rng))

    def noise_sds(self, values: Values) -> Floats:
        """Of the scaled residuals of a likelihood, as a column."""
        return (
            values[NOISE_SD][:, None] if self._estimates_noise else np.ones((count_of(values), 1))
        )

    def log_densities(self, values: Values, rng: Generator) -> Floats:
        densities = self.noise.log_densities(self.misfits(values, rng), self.noise_sds(values))
        return densities.reshape(len(densities), self.parts, -1).sum(axis=1)

    @property
    def term_of_row(self) -> Array:
        return np.arange(self.rows)

    @property
    def notices(self) -> list[Notice]:
        return super().notices + [_FIXED_NOISE] * self._has_fixed_noise

    def findings(self, point: Floats) -> Findings:
        values = self.space.values(point[None, :])
        misfits = self.misfits(values, np.random.default_rng(0))[0]
        findings = Findings(tables={"residuals": self._residual_table(misfits)})
        findings.add(goodness(self, misfits, self.space.dimension - self._estimates_noise))
        return findings

    def _residual_table(self, misfits: Floats) -> Columns:
        is_by_row = self.table is not None and len(misfits) == self.parts * self.rows
        table: Columns = {"line": self.table.lines} if self.table and is_by_row else {}
        scaled = self.noise.scaled(misfits).reshape(self.parts, -1)
        for at, left in enumerate(misfits.reshape(self.parts, -1)):
            prefix = ("", "imag_")[at]
            table |= {prefix + name: one for name, one in self._beside_residual(at, left).items()}
            table[f"{prefix}residual"] = left
            if self.noise.is_known or self.noise.is_by_row:
                table[f"{prefix}standardized"] = scaled[at]
        return table

    def _beside_residual(self, part: int, misfits: Floats) -> Columns:
        return {}
