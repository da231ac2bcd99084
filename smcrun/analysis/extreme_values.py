"""How much higher the peak may be than the best value found, from the top of a cloud's values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from smcrun.analysis.weibull import fit_weibull
from smcrun.support.arrays import Array, Floats

BLOCKS = 20
LEVEL = 0.95
ORDER = 20
# The rounding of the exponent leans upward by this, over the root of the cloud's size.
_DOUBT = 3.0
# An exponent up to this share of the dimension is that of a smooth peak, which is skewed at most.
_SMOOTH = 0.6
# The first-order correction of such an exponent keeps at least this share of it.
_LEAST_SHARE = 0.75
SCOPE = "The bound concerns the peak that was found, and says nothing of other peaks."


@dataclass(frozen=True)
class UpperTail:
    """A cloud's values, in the user's terms, and what is known of the peak beneath them.

    `sign` is -1 where small values are good. Near the top, the share of the cloud within a gap g
    of the peak grows as g to the power `exponent`. `obstacle` says why no check applies.
    """

    values: Floats
    best: float
    sign: float
    exponent: float
    obstacle: str = ""

    def arrays(self) -> dict[str, Array]:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "UpperTail":
        scalars = {name: array.item() for name, array in arrays.items() if name != "values"}
        return cls(arrays["values"], **scalars)


def tie_obstacle(points: Array, heights: Floats) -> str:
    """Why the top of these values cannot be treated as continuous; empty if it can."""
    distinct = np.unique(heights)
    top = points[heights >= distinct[-min(ORDER, len(distinct))]]
    if len(np.unique(top, axis=0)) > 1.2 * min(ORDER, len(distinct)):
        return (
            "Different points tie at the best values, so the objective is flat or stepped there "
            "and extreme-value theory does not apply."
        )
    if len(distinct) < 2 * ORDER:
        return (
            f"The cloud holds only {len(distinct)} distinct values, and {2 * ORDER} are needed. "
            "Use more particles."
        )
    return ""


def tail_exponent(heights: Floats, power: float, dimension: int, active: int) -> float:
    """Half for each smooth direction, and one for each kink or active limit.

    Within one mode, power² × the variance of the heights estimates that sum, which is rounded
    to a half. Too large a value only widens the bound, so every doubt is settled upward.
    """
    measured = float(np.var(power * (heights - heights.max())))
    if measured < 0.35 * dimension:
        # The box, not the peak, shapes this cloud, so it cannot tell a kink from a smooth top.
        return float(dimension)
    halves = np.floor(2 * measured + 0.5 + _DOUBT / np.sqrt(len(heights)))
    exponent = float(np.clip(halves / 2, (dimension + min(active, dimension)) / 2, 2 * dimension))
    if active or exponent > _SMOOTH * dimension:
        return exponent
    # The gaps are gamma, whose density falls away from a pure power even among the best values.
    depth = power * np.ptp(np.unique(heights)[-ORDER:])
    return exponent * float(max(1 - depth / (exponent + 1), _LEAST_SHARE))


def extreme_value_check(
    peak: UpperTail, seed: int, blocks: int = BLOCKS, level: float = LEVEL
) -> dict[str, Any]:
    """The content of evt.json."""
    if peak.obstacle:
        return {"applies": False, "reason": peak.obstacle}
    values, best = peak.sign * peak.values, peak.sign * peak.best
    top = np.unique(values)[-ORDER:]
    # With g the true gaps, (g[1] / g[k]) ** exponent is close to Beta(1, k - 1).
    ratio = (1 - (1 - level) ** (1 / (len(top) - 1))) ** (1 / peak.exponent)
    room = (top[-1] - top[0]) * ratio / (1 - ratio)
    # A best point above the cloud's bound shows that the cloud lies low, not that nothing remains.
    bound = (top[-1] if top[-1] + room >= best else best) + room
    return {
        "applies": True,
        "best": peak.best,
        "cloud_best": peak.sign * top[-1],
        "particles": len(values),
        "bound": {
            "value": peak.sign * bound,
            "level": level,
            "exponent": peak.exponent,
            "scope": SCOPE,
        },
        "weibull": _block_fit(values, best, peak.sign, blocks, np.random.default_rng(seed)),
    }


def _block_fit(
    values: Floats, best: float, sign: float, blocks: int, rng: np.random.Generator
) -> dict[str, Any]:
    size = len(values) // blocks
    if size < 2:
        return {"reason": f"{len(values)} particles are too few for {blocks} blocks."}
    maxima = np.sort(rng.permutation(values)[: size * blocks].reshape(blocks, size).max(axis=1))
    if len(np.unique(maxima)) < 4:
        return {"reason": "The block maxima have too few distinct values for a fit."}
    fit = fit_weibull(maxima, best)
    return {
        "predicted_optimum": sign * fit.end,
        "exceedance_probability": fit.exceedance(best),
        "shape": fit.shape,
        "scale": fit.scale,
        "blocks": blocks,
        "block_size": size,
        "block_maxima": (sign * maxima).tolist(),
    }
