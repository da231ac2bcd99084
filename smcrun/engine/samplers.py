"""What a first cloud, or a proposal, can be drawn from."""

from dataclasses import dataclass
from typing import Protocol

from numpy.random import Generator

from smcrun.inputs.arrays import Array, Floats


class Sampler(Protocol):
    def draw(self, rng: Generator, count: int) -> Floats: ...

    def log_density(self, points: Floats) -> Floats: ...


@dataclass(frozen=True)
class NormalSampler:
    """Independent normals, as in the re-initialisation of Duan, Li and Xu (2022), footnote 11."""

    mean: Floats
    sd: Floats

    def draw(self, rng: Generator, count: int) -> Floats:
        return self.mean + self.sd * rng.standard_normal((len(self.mean), count)).T

    def log_density(self, points: Floats) -> Floats:
        return -0.5 * (((points - self.mean) / self.sd) ** 2).sum(axis=1)


@dataclass(frozen=True)
class Independent:
    """A kernel whose proposals are draws from a sampler that never changes."""

    sampler: Sampler

    def propose(self, points: Floats, rng: Generator) -> tuple[Floats, Floats]:
        drawn = self.sampler.draw(rng, len(points))
        return drawn, self.sampler.log_density(points) - self.sampler.log_density(drawn)

    def learn(self, accepted: Array) -> None:
        """It has nothing to tune."""
