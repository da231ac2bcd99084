"""When a search has gone far enough."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from smcrun.methods.auto_optimize.target import typical_gap
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.smc.cloud import Stage
from smcrun.support.arrays import Floats
from smcrun.support.finite_differences import ROUNDING

# A cloud this many of its typical gaps below the record has no chance to catch up.
_MOST_GAPS_BEHIND = 40


class SearchTuning(TypedDict, total=False):
    """The first cloud's best height and `typical_gap`; the highest upper quartile so far, `level`,
    and the stage that `lifted` it; and a refitting search's running `average` of its centres."""

    first_top: float
    first_gap: float
    level: float
    lifted: int
    average: Floats


@dataclass(frozen=True)
class StoppingRule:
    """A cloud has settled once its values or its points have drawn this close together, as a
    share of the first cloud's; once `patience` stages have not lifted it; or once it lies too far
    below the `record` to have a chance."""

    region: InitialRegion
    closeness: float
    patience: int
    most_stages: int
    record: float

    def reached(self, stage: Stage) -> bool:
        tuning, cloud = stage.tuning_as(SearchTuning), stage.cloud
        if stage.index >= self.most_stages or stage.index - tuning.get("lifted", 0) > self.patience:
            return True
        if not stage.index:
            return False
        heights = cloud.terms["value"]
        floor = max(self.closeness**2 * tuning["first_gap"], 8 * ROUNDING * abs(heights.max()))
        widths = cloud.points.max(axis=0) - cloud.points.min(axis=0)
        return (
            0
            < typical_gap(heights)
            <= max(floor, (self.record - heights.max()) / _MOST_GAPS_BEHIND)
            or bool((widths <= 10 * self.closeness * self.region.width).all())
            or self.region.has_escaped(cloud.points)
        )


def progress(stage: Stage) -> dict[str, float]:
    """Entries for `tuning` that record when the cloud's upper quartile last rose."""
    heights = stage.cloud.terms["value"]
    level = float(np.sort(heights)[3 * len(heights) // 4])
    if level > stage.tuning_as(SearchTuning).get("level", -np.inf):
        return {"level": level, "lifted": stage.index}
    return {}
