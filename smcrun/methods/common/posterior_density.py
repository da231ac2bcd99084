"""What is to be sampled, and the bridge that leads to it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.execution.evaluator import Evaluator
from smcrun.execution.job import Job
from smcrun.parameters.priors import Prior
from smcrun.smc.cloud import Stage
from smcrun.smc.samplers import Sampler
from smcrun.smc.targets.posterior import POSTERIOR, PosteriorTarget
from smcrun.smc.tempering import Tempering
from smcrun.support.arrays import Floats
from smcrun.support.errors import RunError

# A proper posterior takes tens of stages, or hundreds from a distant start.
_MOST_STAGES = 2000
# Times the first cloud's width: more than any mistake in the units of 'init' would explain.
_MOST_GROWTH = 1e12
# As a share of the widest cloud allowed; not far below, its square would underflow.
_NEAREST_TO_ZERO = 1e-150


class NoFiniteIntegral(RunError):
    """The cloud ran off, as it does under a density that cannot be normalised."""


@dataclass(frozen=True)
class PosteriorDensity:
    """A prior times a likelihood, which `evaluator` gives for each part of a job."""

    prior: Prior
    evaluator: Callable[[Job], Evaluator]

    def target(self, job: Job, sampler: Sampler | None = None) -> PosteriorTarget:
        return PosteriorTarget(self.evaluator(job), sampler or self.prior.sampler, self.prior)


class _SpreadTuning(TypedDict, total=False):
    """The `widths` of the first cloud."""

    first_widths: Floats


@dataclass(frozen=True)
class PosteriorTempering:
    """Tempering that gives up on a cloud that runs off."""

    prior: Prior
    ess: float = 0.5

    def finished(self, stage: Stage) -> bool:
        if stage.index > _MOST_STAGES:
            raise NoFiniteIntegral(
                f"The cloud has not reached the posterior in {_MOST_STAGES:,} stages. It may have "
                "no finite integral, or lie very far from 'init'. Give proper priors or finite "
                "bounds, or an 'init' nearer to it."
            )
        if (first := stage.tuning_as(_SpreadTuning).get("first_widths")) is not None:
            check_spread(self.prior, stage.cloud.points, _MOST_GROWTH * first)
        return Tempering(POSTERIOR).finished(stage)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        if "first_widths" not in stage.tuning_as(_SpreadTuning):
            stage = stage.tuned(first_widths=widths(self.prior, stage.cloud.points))
        return Tempering(POSTERIOR, self.ess).step(stage, rng)


def _deciles(numbers: Floats) -> Floats:
    return np.sort(numbers, axis=0)[[len(numbers) // 10, -1 - len(numbers) // 10]]


def widths(prior: Prior, points: Floats) -> Floats:
    """Between the outer deciles of each element, and at least one for a whole number."""
    space = prior.space
    least = np.hstack([np.full(one.size, one.is_discrete) for one in space.parameters])
    return np.maximum(np.ptp(_deciles(space.numbers(points)), axis=0), least)


def check_spread(prior: Prior, points: Floats, widest: Floats) -> None:
    """Raise if a parameter with no stated prior has grown too wide, or sunk toward zero."""
    space = prior.space
    if all(one.prior for one in space.parameters):
        return
    smallest = _deciles(np.abs(space.numbers(points)))[0]
    is_open = np.hstack([np.isinf(one.high - one.low) for one in space.parameters])
    sinks = (smallest > 0) & (smallest < _NEAREST_TO_ZERO * widest)
    runs_off = sinks | (is_open & (widths(prior, points) > widest))
    pairs = zip(space.parameters, space.spans, strict=True)
    if names := [one.name for one, span in pairs if not one.prior and runs_off[span].any()]:
        raise NoFiniteIntegral(
            f"The cloud runs off along {', '.join(names)}, so the posterior shows no finite "
            "integral, or lies very far from 'init'. Give a proper prior or finite bounds."
        )
