"""The built-in models, written against the same interface as a user's."""

import math
from typing import Any

import numpy as np

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class BasicVolatility:
    """Normal returns whose log variance is a stationary AR(1)."""

    states: tuple[str, ...] = ("log_variance",)

    def initial(self, rng: Any, alpha: Any, phi: Any, sigma_v: Any) -> Any:
        return rng.normal(alpha / (1 - phi), sigma_v / np.sqrt(1 - phi**2))

    def transition(self, rng: Any, log_variance: Any, alpha: Any, phi: Any, sigma_v: Any) -> Any:
        return rng.normal(alpha + phi * log_variance, sigma_v)

    def log_density(self, y: Any, log_variance: Any) -> Any:
        return _normal_return(y, log_variance)

    def derived(self, log_variance: Any) -> dict[str, Any]:
        return {"volatility": np.exp(log_variance / 2)}


def _normal_return(y: Any, log_variance: Any) -> Any:
    return -0.5 * y**2 * np.exp(-log_variance) - 0.5 * log_variance - _LOG_ROOT_TWO_PI


class LeverageVolatility:
    """Duan, Li and Xu (2022), equations 17-18: a return's shock moves the next log variance.

    The state of a step is the log variance of that step's return. The reciprocal of the
    volatility is carried along because the next step needs it again.
    """

    states = ("log_variance", "_precision")
    derived = BasicVolatility.derived

    def initial(self, rng: Any, alpha: Any, phi: Any, sigma_v: Any) -> Any:
        log_variance = BasicVolatility().initial(rng, alpha, phi, sigma_v)
        return log_variance, np.exp(-0.5 * log_variance)

    def transition(
        self,
        rng: Any,
        y_previous: Any,
        log_variance: Any,
        _precision: Any,
        alpha: Any,
        phi: Any,
        sigma_v: Any,
        rho: Any,
    ) -> Any:
        # After a missing return the shock is unknown, and all of the noise is drawn.
        unknown = np.isnan(y_previous)
        pull = np.where(unknown, 0.0, sigma_v * rho * y_previous)
        spread = np.where(unknown, sigma_v, sigma_v * np.sqrt(1 - rho**2))
        moved = rng.normal(alpha + phi * log_variance + pull * _precision, spread)
        return moved, np.exp(-0.5 * moved)

    def log_density(self, y: Any, log_variance: Any, _precision: Any) -> Any:
        return -0.5 * y**2 * _precision**2 + (-0.5 * log_variance - _LOG_ROOT_TWO_PI)


class StudentVolatility:
    """Returns are exp(log_variance / 2) times Student's t with `nu` degrees of freedom."""

    states = BasicVolatility.states
    initial = BasicVolatility.initial
    transition = BasicVolatility.transition
    derived = BasicVolatility.derived

    def log_density(self, y: Any, log_variance: Any, nu: Any) -> Any:
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * np.log(np.pi * nu)
        tail = np.log1p(y**2 / nu * np.exp(-log_variance))
        return constant - 0.5 * log_variance - (nu + 1) / 2 * tail


class SkewedVolatility:
    """Williams (2021), section 1.2: the mean return is `skew` times the log variance."""

    states = BasicVolatility.states
    initial = BasicVolatility.initial
    transition = BasicVolatility.transition
    derived = BasicVolatility.derived

    def log_density(self, y: Any, log_variance: Any, skew: Any) -> Any:
        return _normal_return(y - skew * log_variance, log_variance)


class SecondOrderVolatility:
    """Williams (2021), section 1.2: the log variance is a stationary AR(2)."""

    states = ("log_variance", "_before")
    log_density = BasicVolatility.log_density
    derived = BasicVolatility.derived

    def initial(self, rng: Any, alpha: Any, phi: Any, phi2: Any, sigma_v: Any) -> Any:
        mean, correlation = alpha / (1 - phi - phi2), phi / (1 - phi2)
        innovation = sigma_v / np.sqrt(1 - phi2**2)
        before = rng.normal(mean, innovation / np.sqrt(1 - correlation**2))
        return rng.normal(mean + correlation * (before - mean), innovation), before

    def transition(
        self,
        rng: Any,
        log_variance: Any,
        _before: Any,
        alpha: Any,
        phi: Any,
        phi2: Any,
        sigma_v: Any,
    ) -> Any:
        return rng.normal(alpha + phi * log_variance + phi2 * _before, sigma_v), log_variance
