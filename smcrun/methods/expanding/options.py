"""The settings of expanding-data SMC, and the algorithm that they describe."""

import math
from collections.abc import Callable
from typing import Literal

from pydantic import Field

from smcrun.methods.common.options import ParticleOptions
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.smc.loop import Algorithm, Bridge
from smcrun.smc.moves.metropolis import Metropolis, Target
from smcrun.smc.proposals.base import Proposal
from smcrun.smc.resampling import Resampling
from smcrun.support.errors import InputError
from smcrun.support.options import Count

_BATCHES = 100


class ExpandingOptions(ParticleOptions):
    batch: Count | None = Field(
        default=None, ge=1, description="Rows in each batch. Default: a hundredth of the rows."
    )
    move: Literal["when_needed", "every_batch"] = Field(
        default="when_needed",
        description="Resample and move when the ESS falls to `ess`, or at every batch (the paper).",
    )

    def batch_for(self, rows: int) -> int:
        return min(self.batch or math.ceil(rows / _BATCHES), rows)

    def algorithm(
        self, bridge: Bridge, target: Target, proposal: Callable[[Stage], Proposal]
    ) -> Algorithm:
        below = 1.0 if self.move == "every_batch" else self.ess
        move = Metropolis(target, proposal, self.acceptance, max(100, int(20 * self.acceptance)))
        return Algorithm(bridge, Resampling(self.resampling, below), move)


def check_rows(problem: Objective) -> None:
    if not problem.rows:
        raise InputError(
            "expanding takes in a table row by row, and this problem has no rows.",
            ("method", "kind"),
        )
