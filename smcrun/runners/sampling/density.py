"""What is to be sampled, and the bridge that leads to it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.engine.bridges import Tempering
from smcrun.engine.cloud import Stage
from smcrun.engine.gate import Gate
from smcrun.engine.job import Job
from smcrun.engine.posterior import POSTERIOR, PosteriorTarget
from smcrun.engine.samplers import Sampler
from smcrun.errors import RunError
from smcrun.inputs.priors import Prior

_MOST_STAGES = 2000
_MOST_GROWTH = 1e12
_NEAREST_TO_ZERO = 1e-150


class NoFiniteIntegral(RunError):
    """The cloud ran off, as it does under a density that cannot be normalised."""


@dataclass(frozen=True)
class Density:
    """A prior times a likelihood, which `gate` gives for each part of a job."""

    prior: Prior
    gate: Callable[[Job], Gate]

    def target(self, job: Job, sampler: Sampler | None = None) -> PosteriorTarget:
        return PosteriorTarget(self.gate(job), sampler or self.prior.sampler, self.prior)


@dataclass(frozen=True)
class ToPosterior:
    """Tempering that gives up on a cloud that runs off along a parameter with no stated prior."""

    prior: Prior
    ess: float = 0.5

    def finished(self, stage: Stage) -> bool:
        self._check(stage)
        return Tempering(POSTERIOR).finished(stage)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        if "first_sizes" not in stage.tuning:
            stage = replace(stage, tuning=stage.tuning | {"first_sizes": self._sizes(stage)[1]})
        return Tempering(POSTERIOR, self.ess).step(stage, rng)

    def _sizes(self, stage: Stage) -> np.ndarray:
        """A low and a high quantile of each element's magnitude."""
        sizes = np.sort(np.abs(self.prior.space.numbers(stage.cloud.points[:1000])), axis=0)
        return sizes[[len(sizes) // 10, -1 - len(sizes) // 10]]

    def _check(self, stage: Stage) -> None:
        if stage.index > _MOST_STAGES:
            raise NoFiniteIntegral(
                f"The cloud has not reached the posterior in {_MOST_STAGES:,} stages. It may have "
                "no finite integral, or lie very far from 'init'. Give proper priors or finite "
                "bounds, or an 'init' nearer to it."
            )
        space = self.prior.space
        if "first_sizes" not in stage.tuning or not (self.prior.flat or self.prior.function):
            return
        small, large = self._sizes(stage)
        runs_off = (large > _MOST_GROWTH * stage.tuning["first_sizes"]) | (
            (small > 0) & (small < _NEAREST_TO_ZERO)
        )
        pairs = zip(space.parameters, space.spans, strict=True)
        if names := [one.name for one, span in pairs if not one.prior and runs_off[span].any()]:
            raise NoFiniteIntegral(
                f"The cloud runs off along {', '.join(names)}, so the posterior shows no finite "
                "integral, or lies very far from 'init'. Give a proper prior or finite bounds."
            )
