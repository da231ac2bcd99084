"""What a first cloud, or a proposal, can be drawn from."""

from dataclasses import dataclass
from typing import Protocol

from numpy.random import Generator

from smcrun.support.arrays import Floats


class Sampler(Protocol):
    def draw(self, rng: Generator, count: int) -> Floats:
        """Independent points in the space's coordinates, of shape (count, coordinates)."""

    def log_density(self, points: Floats) -> Floats:
        """Of those draws, for each row. Only an evidence needs it to be normalised."""


@dataclass(frozen=True)
class NormalSampler:
    """Independent normals, as in the re-initialisation of Duan, Li and Xu (2022), footnote 11."""

    mean: Floats
    sd: Floats

    def draw(self, rng: Generator, count: int) -> Floats:
        return self.mean + self.sd * rng.standard_normal((len(self.mean), count)).T

    def log_density(self, points: Floats) -> Floats:
        return -0.5 * (((points - self.mean) / self.sd) ** 2).sum(axis=1)
