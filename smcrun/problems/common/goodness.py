"""How well a sum of squares fits, and what its residuals say of the size of the errors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from smcrun.problems.common.base import Findings
from smcrun.problems.common.capabilities import LeastSquares
from smcrun.problems.common.noise import Noise, RobustLoss
from smcrun.support.arrays import Floats
from smcrun.support.errors import Notice

# Right error bars give a chi-square this far out, on either side, once in so many fits.
_SURPRISING = 1e-3
# The sd of a normal over its median absolute deviation.
_SD_PER_MAD = 1.4826
# With a larger share of the residuals beyond its scale, a loss treats ordinary rows as outliers.
_MOST_BEYOND = 0.8
CODES = ("poor_fit", "wide_error_bars", "loss_scale")


@dataclass(frozen=True)
class Scatter:
    """The covariance of the estimates is `variance` over J'J, for slopes J of the scaled misfits.

    `power` turns a fall in the height into one in log-likelihood. `df` are the degrees of freedom
    of the variance, which are infinite if it is known.
    """

    variance: float
    power: float
    df: float

    @classmethod
    def of(cls, noise: Noise, misfits: Floats, parameters: int) -> "Scatter | None":
        """None if nothing is left from which to estimate it."""
        if noise.is_known and not noise.loss:
            return cls(1.0, 0.5, math.inf)
        residuals = noise.counted(misfits)
        if (df := len(residuals) - parameters) < 1:
            return None
        variance, slope = float(residuals @ residuals) / df, 1.0
        if noise.loss:
            # Huber (1981, section 7.6), whose factor corrects for the number of parameters.
            slopes, influences = noise.loss.slopes(residuals), noise.loss.influence(residuals)
            if not (slope := float(slopes.mean())) > 0:
                return None
            factor = 1 + parameters / len(residuals) * float(slopes.var()) / slope**2
            variance = (factor / slope) ** 2 * float(influences @ influences) / df
        return cls(variance, 0.5 / (slope * variance) if variance else math.inf, df)


def goodness(fit: LeastSquares, misfits: Floats, parameters: int) -> Findings:
    """The field `fit` of the summary. Every figure is of the residuals after their scales."""
    noise, residuals = fit.noise, fit.noise.counted(misfits)
    squares, df = float(residuals @ residuals), len(residuals) - parameters
    figures: dict[str, Any] = {"residuals": len(residuals), "df": df}
    if fit.observed is not None and (total := _total_squares(noise, fit.observed)):
        figures["r_squared"] = 1 - squares / total
    if df > 0:
        figures["residual_sd"] = math.sqrt(squares / df)
    if noise.loss:
        figures["robust_sd"] = _SD_PER_MAD * float(np.median(np.abs(residuals)))
        figures["beyond_scale"] = int((np.abs(residuals) > noise.loss.scale).sum())
        return Findings({"fit": figures}, _loss_notices(noise.loss, figures))
    if sd := 1.0 if noise.is_known else math.sqrt(squares / len(residuals)):
        figures["log_likelihood"] = float(noise.log_densities(misfits, np.array(sd)).sum())
    if noise.is_known:
        figures["chi_square"] = squares
    if noise.is_known and df > 0:
        from scipy.special import chdtrc

        figures["p"] = float(chdtrc(df, squares))
    return Findings({"fit": figures}, _chi_square_notices(figures) if "p" in figures else [])


def _total_squares(noise: Noise, observed: Floats) -> float:
    """Around the weighted mean of each part."""
    weights = noise.each(observed.size).reshape(observed.shape) ** 2
    shifted = observed - observed[:, :1]
    means = np.average(shifted, axis=1, weights=weights, keepdims=True)
    return float((weights * (shifted - means) ** 2).sum())


def _chi_square_notices(figures: dict[str, Any]) -> list[Notice]:
    lead = f"The residuals are {figures['residual_sd']:.3g} times as large as the error bars say"
    remedy = "To rescale them by the residuals, give `weights` of 1/sigma**2 in place of `sigma`."
    if figures["p"] < _SURPRISING:
        message = (
            f"{lead}. Either the model misses something, or the bars are too short and the "
            f"standard errors too small by that factor. {remedy}"
        )
        return [Notice("poor_fit", message)]
    if figures["p"] > 1 - _SURPRISING:
        message = f"{lead}, so the bars and the standard errors may be too wide. {remedy}"
        return [Notice("wide_error_bars", message)]
    return []


def _loss_notices(loss: RobustLoss, figures: dict[str, Any]) -> list[Notice]:
    sd, beyond = figures["robust_sd"], figures["beyond_scale"]
    if not beyond and sd:
        cause = "exceeds every residual, so the fit is close to plain least squares"
    elif beyond > _MOST_BEYOND * figures["residuals"]:
        cause = "is below nearly every residual, so the standard errors are rough"
    else:
        return []
    message = (
        f"problem.loss_scale, {loss.scale:g}, {cause}. A usual scale is one or two sds of the "
        f"ordinary residuals, and their sd is about {sd:.2g}."
    )
    return [Notice("loss_scale", message)]
