"""A logistic fit as odds ratios, and as probabilities beside the shares that were observed."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from smcrun.problems.common.base import Columns, Findings
from smcrun.support.arrays import Floats

_CALIBRATION_BINS = 10
# The centre and the 95% interval of a coefficient, in the table of an optimum or of a posterior.
_OF_OPTIMUM, _OF_POSTERIOR = ("estimate", "low", "high"), ("q50", "q2.5", "q97.5")
_HEADINGS = {"value": "odds_ratio", "low": "odds_ratio_low", "high": "odds_ratio_high"}


def odds_ratios(estimates: Columns, slopes: Collection[str]) -> Findings:
    """For the coefficients in `slopes`, as a field of the summary and as columns of the table."""
    headings = _OF_OPTIMUM if "estimate" in estimates else _OF_POSTERIOR
    labels = estimates.get("parameter", [])
    if headings[0] not in estimates or not slopes:
        return Findings()
    lacking = [None] * len(labels)
    ratios: dict[str, Any] = {}
    for at, label in enumerate(labels):
        if label in slopes:
            centre, low, high = (_exp(estimates.get(one, lacking)[at]) for one in headings)
            if estimates.get("flag", lacking)[at] in ("at_infinity", "not_identified"):
                centre = None
            ratios[label] = dict(zip(_HEADINGS, (centre, low, high), strict=True))
    columns = {
        heading: [ratios[label][key] if label in ratios else None for label in labels]
        for key, heading in _HEADINGS.items()
    }
    return Findings({"odds_ratios": ratios}, tables={"estimates": estimates | columns})


def _exp(number: float | None) -> float | None:
    return (
        None if number is None or not number < math.log(np.finfo(float).max) else math.exp(number)
    )


def calibration(fitted: Floats, observed: Floats, weights: Floats | None) -> Columns:
    """By tenths of the rows in order of their fitted probability. Equal ones stay together."""
    weights = np.ones(len(fitted)) if weights is None else weights
    # Rows that are alike may differ by the rounding of a matrix product.
    ties = np.unique(fitted.astype(np.float32), return_inverse=True)[1]
    sizes = np.bincount(ties, weights)
    middles = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
    bins = (_CALIBRATION_BINS * middles).astype(int)[ties]
    rows, expected, events = (np.bincount(bins, weights * one) for one in (1, fitted, observed))
    used = rows > 0
    return {
        "rows": rows[used].astype(int) if (rows == rows.round()).all() else rows[used],
        "fitted": expected[used] / rows[used],
        "observed": events[used] / rows[used],
    }
