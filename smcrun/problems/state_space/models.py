"""The variants of stochastic volatility, in the model language."""

from pathlib import Path

import numpy as np

from smcrun.data.options import DataOptions
from smcrun.data.table import Table
from smcrun.model.check import Request, SourceText, checked
from smcrun.model.states.system import StateSystem
from smcrun.support.arrays import Floats

_STATIONARY = "log_variance[0] ~ normal(alpha/(1 - phi), sigma_v/sqrt(1 - phi**2))"
_AUTOREGRESSION = "log_variance[t] ~ normal(alpha + phi*log_variance[t-1], sigma_v)"
_NORMAL_RETURN = "y ~ normal(0, volatility)"

# Duan, Li and Xu (2022), equations 17-18. After a missing return the shock is unknown, and all of
# the noise is drawn.
_LEVERAGE = """
log_variance[t] ~ normal(
    alpha + phi*log_variance[t-1] + sigma_v*rho*y_before/exp(log_variance[t-1]/2),
    sigma_v*sqrt(1 - rho**2*is_known_before))
"""
_SECOND_ORDER = """
_mean = alpha/(1 - phi - phi2)
_correlation = phi/(1 - phi2)
_step = sigma_v/sqrt(1 - phi2**2)
log_variance[0] ~ normal(_mean + _correlation*(_before - _mean), _step)
log_variance[t] ~ normal(alpha + phi*log_variance[t-1] + phi2*_before[t-1], sigma_v)
_before[0] ~ normal(_mean, _step/sqrt(1 - _correlation**2))
_before[t] = log_variance[t-1]
"""
# All but the first follow Williams (2021), section 1.2.
_STATEMENTS = {
    "leverage": [_STATIONARY, _LEVERAGE, _NORMAL_RETURN],
    "basic": [_STATIONARY, _AUTOREGRESSION, _NORMAL_RETURN],
    "student-t": [_STATIONARY, _AUTOREGRESSION, "y ~ student_t(nu, 0, volatility)"],
    "skewed": [_STATIONARY, _AUTOREGRESSION, "y ~ normal(skew*log_variance, volatility)"],
    "ar2": [_SECOND_ORDER, _NORMAL_RETURN],
}


def volatility_system(variant: str, returns: Floats) -> StateSystem:
    """A missing return is NaN."""
    before = np.r_[np.nan, returns[:-1]]
    columns = {"y": returns, "y_before": np.nan_to_num(before)}
    columns["is_known_before"] = np.isfinite(before).astype(float)
    table = Table(
        columns, np.arange(len(returns)), DataOptions(path=Path("returns")), "", is_read=True
    )
    text = "\n".join([*_STATEMENTS[variant], "volatility = exp(log_variance/2)"])
    system = checked(Request(SourceText(text, ("problem", "variant")), {}, True), table).system
    assert system
    return system
