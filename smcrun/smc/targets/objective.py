"""The target that leads from an initial sampler to an objective, and its first cloud."""

import math
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from numpy.random import Generator

from smcrun.parameters.space import Space
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.moves.metropolis import Metropolis
from smcrun.smc.proposals.normal_or_walk import NormalOrWalkProposal
from smcrun.smc.samplers import Sampler
from smcrun.smc.targets.feasibility import ROUGH_SWEEPS, feasible_draws
from smcrun.support.arrays import Floats
from smcrun.support.errors import RunError

_MOST_TRIES = 20_000


class Evaluates(Protocol):
    """What a target needs of `execution.evaluator.Evaluator`: a height for each point."""

    @property
    def space(self) -> Space: ...

    def __call__(self, points: Floats, rng: Generator) -> Floats: ...


@dataclass(frozen=True)
class ObjectiveTarget:
    """The terms `initial` (the sampler's log density) and `value` (the objective's height)."""

    evaluator: Evaluates
    sampler: Sampler
    sweeps: ClassVar[int] = ROUGH_SWEEPS

    def __call__(self, points: Floats, stage: Stage | None, rng: Generator) -> Cloud:
        points = self.evaluator.space.settled(points)
        needed = stage is None or stage.powers["initial"]
        initial = self.sampler.log_density(points) if needed else np.zeros(len(points))
        return Cloud.of(points, {"initial": initial, "value": self.evaluator(points, rng)})

    def first_stage(self, count: int, rng: Generator, known: Floats | None = None) -> Stage:
        """Draws from the sampler, revised to where the constraints hold and the value is finite.

        The evidence starts at the share of the sampler that this keeps. Points `known` to be
        finite stand in for a long search.
        """
        alive: list[Cloud] = []
        found = tried = 0
        log_shares = []
        most_tries = max(_MOST_TRIES if known is None else 0, 20 * count)
        while found < count / 2 and tried < (20 * count if found else most_tries):
            # A search goes on in larger batches than a small cloud's.
            batch = count if found else max(count, min(tried, 1000))
            points, log_share = feasible_draws(
                self.evaluator.space, self.sampler, batch, rng, self.sweeps
            )
            cloud = self(points, None, rng)
            finite = np.isfinite(cloud.terms["value"] + cloud.terms["initial"])
            alive.append(cloud if finite.all() else cloud[finite])
            found, tried = found + len(alive[-1]), tried + batch
            log_shares.append(log_share)
        if not found and known is not None:
            alive, found = [self(known, None, rng)], len(known)
        if not found:
            raise RunError(
                f"The objective was NaN or infinitely bad at all {tried:,} points tried. Check the "
                "formula, and that the bounds or 'init' cover a region where it is defined."
            )
        cloud = alive[0] if len(alive) == 1 else Cloud.joined(alive)
        log_evidence = math.log(found / tried) + float(np.mean(log_shares))
        powers = {"initial": 1.0, "value": 0.0}
        if found == count:
            return Stage(cloud, powers, log_evidence=log_evidence)
        stage = Stage(cloud[np.arange(count) % found], powers, log_evidence=log_evidence)
        return self._spread_out(stage, found, rng) if found < count / 2 else stage

    def _spread_out(self, stage: Stage, distinct: int, rng: Generator) -> Stage:
        """Turn copies of a few points into a sample of the region where the value is finite."""

        def where_finite(points: Floats, stage: Stage, rng: Generator) -> Cloud:
            cloud = self(points, stage, rng)
            cloud.terms["initial"][np.isinf(cloud.terms["value"])] = -np.inf
            return cloud

        if distinct <= stage.cloud.points.shape[1]:
            # So few points show no scale, and the sampler's is the only one at hand.
            scale = 1e-3 * self.sampler.draw(rng, 100).std(axis=0)
            cloud = stage.cloud
            nearby = cloud.points + scale * rng.standard_normal(cloud.points.shape)
            offered = where_finite(nearby, stage, rng)
            cloud = cloud.replaced(np.isfinite(offered.terms["initial"]), offered)
            stage = Stage(cloud, stage.powers, log_evidence=stage.log_evidence)
        for _ in range(3):
            stage = Metropolis(where_finite, NormalOrWalkProposal, 1.0, most_steps=10).apply(
                stage, rng
            )
        return stage
