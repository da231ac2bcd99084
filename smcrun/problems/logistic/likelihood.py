"""The logistic log-likelihood of many coefficient vectors at once."""

import numpy as np

from smcrun.support.arrays import Floats

# A block of margins and the rows behind it stay in the processor's second-level cache.
_ROWS, _PARTICLES = 1000, 32
# With fewer rows, NumPy finishes a whole run in the time that importing numba takes.
COMPILED_FROM_ROWS = 128


def log_likelihood(
    signed: Floats, coefficients: Floats, compiled: bool = True, weights: Floats | None = None
) -> Floats:
    """One value for each row of `coefficients`.

    `signed` is the design matrix with the rows of non-events negated, so that each row's
    probability is the sigmoid of its margin, `row @ coefficients`. The compiled loop multiplies
    the rows' factors, and so takes no `weights`.
    """
    if weights is not None:
        return log_sigmoid(coefficients @ signed.T) @ weights
    if not compiled:
        return log_sigmoid(coefficients @ signed.T).sum(axis=1)
    from smcrun.problems.logistic.softplus import add_log_sigmoids

    coefficients = np.ascontiguousarray(coefficients)
    totals = np.zeros(len(coefficients))
    step = _PARTICLES * _ROWS // max(min(len(signed), _ROWS), 1)
    for start in range(0, len(signed), _ROWS):
        rows = np.ascontiguousarray(signed[start : start + _ROWS].T)
        for first in range(0, len(coefficients), step):
            some = slice(first, first + step)
            add_log_sigmoids(coefficients[some] @ rows, totals[some])
    return totals


def log_sigmoid(margins: Floats) -> Floats:
    return np.minimum(margins, 0) - np.log1p(np.exp(-np.abs(margins)))


def sigmoid(margins: Floats) -> Floats:
    small = np.exp(-np.abs(margins))
    return np.where(margins >= 0, 1.0, small) / (1 + small)
