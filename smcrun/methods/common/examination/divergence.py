"""Whether an objective improves without limit toward a finite point.

Each tenfold approach to a finite top gains less than the one before, even at a cusp. At a
logarithmic singularity each gains the same, and at a pole each gains more.
"""

import numpy as np

from smcrun.methods.common.examination.lines import RESOLUTION, Line, swept
from smcrun.support.arrays import Floats

# Distances from the point, in its smallest moves. At the nearest, being one off changes 1%.
_DISTANCES = 64 * 10.0 ** np.arange(12)
_DECADES = 4
# Gains that keep this share over three decades are those of a logarithm, or of a power under 0.015.
_UNDIMINISHED = 0.9
# From this share on, moving the other parameters too may make up the difference.
_SLOWLY_DIMINISHING = 0.2
# Gains from a singularity change by a steady factor; those from noise or a jump do not.
_STEADY = 1.5
# A value under this share of its range may be on its way to zero.
_BESIDE_ZERO = 1e-10
_PROFILE_SWEEPS = 2


def limit_of(line: Line) -> float | None:
    """The value toward which the objective diverges, given a line that has been maximised."""
    value, (low, high) = line.value, line.bounds
    is_tiny = abs(value) < _BESIDE_ZERO * (1.0 if line.is_log else line.size) and low <= 0 <= high
    is_at_zero = is_tiny and not np.isfinite(line.at([value / _DISTANCES[2]])[0])
    unit = max(abs(value) * is_at_zero, line.spacing(value))
    if any(_diverges(line, value + sign * unit * _DISTANCES) for sign in (1, -1)):
        return 0.0 if is_at_zero else value
    return value if _overflows(line, unit) else None


def is_undiminished(gains: Floats) -> bool:
    """Of the gains from successive tenfold approaches, the nearest first."""
    return _is_steady(gains) and bool(gains[0] >= _UNDIMINISHED * gains[-1])


def _is_steady(gains: Floats) -> bool:
    if not (np.isfinite(gains) & (gains > 0)).all():
        return False
    factors = gains[:-1] / gains[1:]
    return bool(factors.max() <= _STEADY * factors.min())


def _diverges(line: Line, values: Floats) -> bool:
    heights = line.at(values[: _DECADES + 1])
    if (level := int((heights == line.height).sum())) and level <= _DECADES:
        # The objective sees fewer digits of the parameter than it has, as in (x + 1000) - 1001.
        values = values[level + 2 :]
        heights = line.at(values[: _DECADES + 1])
    gains = -np.diff(heights)
    if not (_is_steady(gains) and (gains > RESOLUTION * np.abs(heights[1:])).all()):
        return False
    if line.height - heights[0] < gains[0] / 2:
        return False
    if is_undiminished(gains):
        return True
    return gains[0] >= _SLOWLY_DIMINISHING * gains[-1] and _profile_diverges(line, values[:3])


def _profile_diverges(line: Line, values: Floats) -> bool:
    """A three-parameter lognormal diverges only as its other parameters follow the threshold."""
    probe = line.probe
    others = [at for at in np.flatnonzero(~probe.space.is_discrete).tolist() if at != line.axis]
    tops = [
        swept(probe, point, height, others * _PROFILE_SWEEPS)[1]
        for point, height in zip(line.points(values), line.at(values), strict=True)
    ]
    nearer, further = -np.diff(tops)
    return bool(nearer > 0 and nearer >= _UNDIMINISHED ** (1 / (_DECADES - 1)) * further)


def _overflows(line: Line, unit: float) -> bool:
    """Whether the objective is infinitely good right beside the point."""
    before = line.probe.job.tally.unbounded
    reach = max(unit, 1e-6 * abs(line.value))
    line.at([line.value - reach, line.value + reach])
    return line.probe.job.tally.unbounded > before
