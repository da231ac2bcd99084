"""The maximum of the logistic likelihood, which is concave, and the directions that have none."""

import numpy as np

from smcrun.problems.common.aliasing import aliased_columns, triangle_of
from smcrun.problems.common.peak import Peak
from smcrun.problems.logistic.likelihood import sigmoid
from smcrun.support.arrays import Floats
from smcrun.support.clock import check_time

_MAX_STEPS = 200
# Newton's method ends once its step promises less than this in log-likelihood.
_GAIN = 1e-11
# Separated rows hold all the gain that is left, so each is fitted far better than this.
_CERTAIN = 1e-8


def maximum(signed: Floats, offset: Floats | float = 0.0, weights: Floats | float = 1.0) -> Peak:
    """The peak for a signed design of full rank (see `log_likelihood`), and positive weights.

    Under separation some rows are predicted with certainty, and the coefficients that the other
    rows leave open run to infinity. The rest keep the curvature that those other rows give.
    """
    whiten = np.linalg.inv(triangle_of(signed))
    point = whiten @ _newton(signed @ whiten, offset, weights / np.min(weights))
    missed = sigmoid(-(signed @ point + offset))
    weighted = signed * np.sqrt(weights * missed * (1 - missed))[:, None]
    certain = missed < _CERTAIN
    open_ended = aliased_columns(signed[~certain]) if certain.any() else {}
    if certain.all():
        open_ended = {index: [] for index in range(len(point))}
    moving = [index for index in range(len(point)) if index not in open_ended]
    axes = np.zeros((len(point), len(moving)))
    if moving:
        axes[moving] = np.linalg.inv(triangle_of(weighted[:, moving] if open_ended else weighted))
    infinite = sorted({*open_ended, *(one for group in open_ended.values() for one in group)})
    return Peak(point, axes, dict.fromkeys(infinite, "at_infinity"))


def derivatives(signed: Floats, margins: Floats, weights: Floats | float) -> tuple[Floats, Floats]:
    """The gradient of the log-likelihood, and its negated Hessian."""
    missed = sigmoid(-margins)
    weighted = signed * np.sqrt(weights * missed * (1 - missed))[:, None]
    return (weights * missed) @ signed, weighted.T @ weighted


def _newton(design: Floats, offset: Floats | float, weights: Floats | float) -> Floats:
    def loss(point: Floats) -> float:
        return float((weights * np.logaddexp(0, -(design @ point + offset))).sum())

    point = np.zeros(design.shape[1])
    current = loss(point)
    for _ in range(_MAX_STEPS):
        check_time()
        slope, information = derivatives(design, design @ point + offset, weights)
        curvatures, directions = np.linalg.eigh(information)
        floor = max(1e-15 * curvatures[-1], 1e-300)
        step = directions @ (slope @ directions / np.maximum(curvatures, floor))
        if slope @ step < _GAIN:
            break
        # Near the top, the gain is smaller than the rounding error of the sum.
        while (tried := loss(point + step)) > current * (1 + 1e-14) and slope @ step > _GAIN:
            step /= 2
        point, current = point + step, tried
    return point
