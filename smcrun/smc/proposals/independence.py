"""The independence sampler's proposal (Tierney 1994)."""

from dataclasses import dataclass

from numpy.random import Generator

from smcrun.smc.proposals.base import Proposal
from smcrun.smc.samplers import Sampler
from smcrun.support.arrays import Floats


@dataclass(frozen=True)
class IndependenceProposal(Proposal):
    """Draws from a sampler that never changes."""

    sampler: Sampler

    def propose(self, points: Floats, rng: Generator) -> tuple[Floats, Floats]:
        drawn = self.sampler.draw(rng, len(points))
        return drawn, self.sampler.log_density(points) - self.sampler.log_density(drawn)
