"""The least-squares Weibull fit to block maxima (Duan, Li and Xu 2022, equation 15)."""

from dataclasses import dataclass

import numpy as np

from smcrun.support.arrays import Floats

_REFINEMENTS = 3
_NEWTON_STEPS = 8


@dataclass(frozen=True)
class Weibull:
    end: float
    shape: float
    scale: float

    def exceedance(self, value: float) -> float:
        return float(-np.expm1(-((max(self.end - value, 0.0) / self.scale) ** self.shape)))


def fit_weibull(maxima: Floats, best: float) -> Weibull:
    """The distribution function closest to that of the sorted maxima, ending at or above `best`.

    The end is found on a grid that is narrowed a few times: the loss is too flat in it for a
    gradient method.
    """
    width = maxima[-1] - maxima[0]
    gaps = (best - maxima) / width
    empirical = np.arange(1, len(maxima) + 1) / (len(maxima) + 1)
    offsets = np.concatenate([[0.0], np.geomspace(1e-5, 1e2, 36)])
    for _ in range(_REFINEMENTS):
        tried = offsets
        shapes, intercepts, losses = _fit_given_ends(gaps + tried[:, None], empirical)
        at = int(losses.argmin())
        offsets = np.linspace(tried[max(at - 1, 0)], tried[min(at + 1, len(tried) - 1)], 15)
    scale = width * np.exp(-intercepts[at] / shapes[at])
    return Weibull(float(best + width * tried[at]), float(shapes[at]), float(scale))


def _fit_given_ends(gaps: Floats, empirical: Floats) -> tuple[Floats, Floats, Floats]:
    """log(-log F) is a line in the log gap: start from that regression, then fit F itself."""
    logs = np.log(np.maximum(gaps, 1e-300))
    working = np.broadcast_to(np.log(-np.log(empirical)), logs.shape)
    weights = (gaps > 0) * 1.0
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            weights = weights / weights.sum(axis=1, keepdims=True)
            centre = (weights * logs).sum(axis=1, keepdims=True)
            across = weights * (logs - centre)
            shapes = (across * working).sum(axis=1) / (across * (logs - centre)).sum(axis=1)
            intercepts = (weights * working).sum(axis=1) - shapes * centre[:, 0]
            line = np.clip(intercepts[:, None] + shapes[:, None] * logs, -30, 3)
            fitted = np.exp(-np.exp(line))
            slope = -fitted * np.exp(line)
            working, weights = line + (empirical - fitted) / slope, slope**2
        losses = ((fitted - empirical) ** 2).sum(axis=1)
    return shapes, intercepts, np.where((shapes > 0) & np.isfinite(losses), losses, np.inf)
