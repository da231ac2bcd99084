"""A search by tempering: ever higher powers, with Metropolis-Hastings moves between them."""

import math
from dataclasses import dataclass
from functools import partial

from numpy.random import Generator

from smcrun.methods.auto_optimize.stopping import StoppingRule, progress
from smcrun.methods.auto_optimize.target import PenalisedTarget
from smcrun.smc.cloud import Stage
from smcrun.smc.loop import Algorithm
from smcrun.smc.moves.metropolis import Metropolis
from smcrun.smc.proposals.portfolio import PortfolioProposal
from smcrun.smc.resampling import Resampling
from smcrun.smc.tempering import Duplication, temper_adaptively, tied_share

# Above the usual half, since a search moves only briefly at each stage.
_ESS = 0.6
# A cloud that is still tied after doubling so often is on a plateau.
_DUPLICATIONS = 2


@dataclass(frozen=True)
class SearchTempering:
    """Raises the power as far as the ESS allows. Where ties at the best value keep the ESS above
    its target, it duplicates the cloud instead (Duan, Li and Xu 2022, section 3.2)."""

    stopping: StoppingRule
    particles: int

    def finished(self, stage: Stage) -> bool:
        is_full = stage.index > 0 and len(stage.cloud) >= self.particles * 2**_DUPLICATIONS
        return (is_full and tied_share(stage.cloud) >= _ESS) or self.stopping.reached(stage)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        stage = stage.tuned(**progress(stage))
        if tied_share(stage.cloud) >= _ESS:
            return Duplication(2, 2 * len(stage.cloud)).step(stage, rng)
        raised, step = temper_adaptively(stage, {"value": 1.0}, _ESS)
        return raised if math.isfinite(step) else stage


def portfolio_move(target: PenalisedTarget, acceptance: float, most_steps: int) -> Metropolis:
    return Metropolis(
        target, partial(PortfolioProposal, width=target.region.width), acceptance, most_steps
    )


def tempering_algorithm(
    target: PenalisedTarget, stopping: StoppingRule, particles: int
) -> Algorithm:
    move = portfolio_move(target, 1.0, 8)
    return Algorithm(SearchTempering(stopping, particles), Resampling(), move)
