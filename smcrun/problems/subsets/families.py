"""Logistic and Poisson responses, and their fits by Newton's method, many at a time."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import expit, gammaln, xlogy

from smcrun.support.arrays import Array, Floats

# Under separation a step gains only a fixed share of what is left, so it takes about thirty.
_MOST_STEPS = 80
_HALVINGS = 40
# A fit ends once a step promises to lower the deviance by less than this.
_GAIN = 1e-10
# Keeps the information invertible where separation has taken the weight from most rows.
_RIDGE = 1e-13
# The exponential of this, summed over any table, is still finite.
_LARGEST_LOG = 300.0


class ResponseFamily(Protocol):
    """A distribution with its canonical link. `linear` is the linear predictor of each row."""

    def link(self, mean: float) -> float: ...

    def mean(self, linear: Floats) -> Floats: ...

    def variance(self, mean: Floats) -> Floats: ...

    def deviances(self, response: Floats, linear: Floats) -> Floats:
        """For each row, twice the log-likelihood that it lacks of a perfect fit."""

    def saturated(self, response: Floats) -> float:
        """The log-likelihood of a perfect fit."""


class LogisticFamily(ResponseFamily):
    def link(self, mean: float) -> float:
        return float(np.log(max(mean, 1e-12) / max(1 - mean, 1e-12)))

    def mean(self, linear: Floats) -> Floats:
        return expit(linear)

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def deviances(self, response: Floats, linear: Floats) -> Floats:
        # Several times as quick as `logaddexp`, which NumPy does not vectorise.
        return 2 * (np.log1p(np.exp(-np.abs(linear))) + (np.maximum(linear, 0) - response * linear))

    def saturated(self, response: Floats) -> float:
        return 0.0


class PoissonFamily(ResponseFamily):
    def link(self, mean: float) -> float:
        return float(np.log(max(mean, 1e-12)))

    def mean(self, linear: Floats) -> Floats:
        return np.exp(np.minimum(linear, _LARGEST_LOG))

    def variance(self, mean: Floats) -> Floats:
        return mean

    def deviances(self, response: Floats, linear: Floats) -> Floats:
        linear, logs = np.minimum(linear, _LARGEST_LOG), np.log(np.maximum(response, 1))
        return 2 * (response * (logs - linear) + (np.exp(linear) - response))

    def saturated(self, response: Floats) -> float:
        return float((xlogy(response, response) - response - gammaln(response + 1)).sum())


FAMILIES: dict[str, ResponseFamily] = {"logistic": LogisticFamily(), "poisson": PoissonFamily()}


@dataclass(frozen=True)
class Maxima:
    """A row for each model. `steps` are those that Newton's method would take next, which vanish
    unless a coefficient runs to infinity."""

    coefficients: Floats
    deviances: Floats
    steps: Floats


def maxima(family: ResponseFamily, terms: Floats, response: Floats) -> Maxima:
    """`terms` has the shape (models, terms, rows), and each model's first term is all ones.

    No model's numbers depend on the others.
    """
    count, size, rows = terms.shape
    found = Maxima(np.zeros((count, size)), np.empty(count), np.zeros((count, size)))
    found.coefficients[:, 0] = start = family.link(float(response.mean()))
    linear: Floats = np.full((count, rows), start)
    pending: Array = np.arange(count)
    found.deviances[:] = family.deviances(response, linear[0]).sum()
    for _ in range(_MOST_STEPS):
        steps, gains = _newton_steps(family, terms, response, linear)
        found.steps[pending] = steps
        is_open = gains > _GAIN + 1e-14 * found.deviances[pending]
        if not is_open.any():
            break
        if not is_open.all():
            pending, terms, linear, steps = (x[is_open] for x in (pending, terms, linear, steps))
        changes = (steps[:, None, :] @ terms)[:, 0]
        shares, deviances = _shortened(family, response, linear, changes, found.deviances[pending])
        found.coefficients[pending] += shares[:, None] * steps
        found.deviances[pending] = deviances
        linear = linear + shares[:, None] * changes
    return found


def _newton_steps(
    family: ResponseFamily, terms: Floats, response: Floats, linear: Floats
) -> tuple[Floats, Floats]:
    """And the fall in the deviance that each promises."""
    mean = family.mean(linear)
    slopes = terms @ (response - mean)[:, :, None]
    information = (terms * family.variance(mean)[:, None, :]) @ terms.transpose(0, 2, 1)
    diagonal = np.einsum("mtt->mt", information)
    diagonal += _RIDGE * diagonal + 1e-30
    steps: Array = np.linalg.solve(information, slopes)
    return steps[:, :, 0], (steps * slopes).sum(axis=(1, 2))


def _shortened(
    family: ResponseFamily, response: Floats, linear: Floats, changes: Floats, before: Floats
) -> tuple[Floats, Floats]:
    """The share of each change that does not raise the deviance, and the deviance there."""
    shares, after = np.ones(len(linear)), family.deviances(response, linear + changes).sum(axis=1)
    # Near the top, the gain is smaller than the rounding of the sum.
    allowed = before + 1e-13 * (before + response.sum())
    for _ in range(_HALVINGS):
        if not (is_worse := ~(after <= allowed)).any():
            break
        shares[is_worse] /= 2
        tried = linear[is_worse] + shares[is_worse, None] * changes[is_worse]
        after[is_worse] = family.deviances(response, tried).sum(axis=1)
    stuck: Array = ~(after <= allowed)
    return np.where(stuck, 0.0, shares), np.where(stuck, before, after)
