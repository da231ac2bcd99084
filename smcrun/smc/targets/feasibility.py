"""Draws from an initial sampler restricted to the constraints, however little room they leave.

Where rejection would take too long, the sampler is revised by tempering in the violation. That
needs no evaluation of the objective.
"""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
from numpy.random import Generator

from smcrun.parameters.space import Space, spelled
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.loop import Algorithm, run_to_end
from smcrun.smc.moves.metropolis import Metropolis
from smcrun.smc.proposals.normal_or_walk import NormalOrWalkProposal
from smcrun.smc.proposals.random_walk import AxisWalk
from smcrun.smc.resampling import Resampling
from smcrun.smc.samplers import Sampler
from smcrun.smc.seeds import Seed
from smcrun.smc.tempering import temper_adaptively, tied_share
from smcrun.support.arrays import Floats
from smcrun.support.clock import check_steps, check_time
from smcrun.support.errors import RunError

_REJECTION_ROUNDS = 20
_MOST_CELLS = 3_000_000
_ATTEMPTS = 3
ROUGH_SWEEPS, EXACT_SWEEPS = 2, 8


def feasible_draws(
    space: Space, sampler: Sampler, count: int, rng: Generator, sweeps: int = ROUGH_SWEEPS
) -> tuple[Floats, float]:
    """Feasible points, and the logarithm of the share of the sampler that is feasible.

    A tiny share is accurate only with `EXACT_SWEEPS`.
    """
    kept, tried, found = [], 0, 0
    # Rejection is exact, so it goes on for as long as it promises to end soon.
    most_tries = (
        0 if space.has_curved_equations else _MOST_CELLS * sweeps // max(space.dimension, 1)
    )
    for attempt in itertools.count():
        if attempt >= _REJECTION_ROUNDS and tried * count >= found * most_tries:
            break
        check_time()
        points = space.settled(sampler.draw(rng, max(count, 1000) if attempt else count))
        feasible = space.feasible(points)
        if not attempt and feasible.all():
            return points, 0.0
        kept.append(points[feasible])
        tried += len(points)
        if (found := found + len(kept[-1])) >= count:
            return np.asfortranarray(np.vstack(kept)[:count]), math.log(found / tried)
    steps = itertools.count()
    for attempt in range(_ATTEMPTS):
        size = max(count, 500 * 2**attempt, 10 * space.dimension)
        stage = _temper_to_feasible(space, sampler, size, sweeps, rng, steps)
        if stage.powers["feasible"]:
            chosen = rng.permutation(len(stage.cloud))[:count]
            return stage.cloud[chosen].points, stage.log_evidence
    if found:
        return np.vstack(kept)[np.arange(count) % found], math.log(found / tried)
    _give_up(space, stage.cloud)


def _shortfalls(space: Space, points: Floats) -> Floats:
    """A column for each way to fail, in that constraint's own units."""
    parts = [-margin for _, margin in space.margins(points)]
    parts += [np.abs(space.residuals(points)), space.low - points, points - space.high]
    return np.clip(np.nan_to_num(np.hstack(parts), nan=1e100), 0, 1e100)


def _temper_to_feasible(
    space: Space, sampler: Sampler, count: int, sweeps: int, rng: Generator, steps: Iterator[int]
) -> Stage:
    first = space.settled(sampler.draw(rng, count))
    first = first[np.isfinite(first).all(axis=1)]
    shortfalls = _shortfalls(space, first)
    scales = np.array([np.median(one[one > 0]) if one.any() else 1.0 for one in shortfalls.T])

    def target(points: Floats, stage: Stage | None, rng: Generator) -> Cloud:
        check_steps(next(steps))
        points = space.settled(points)
        inside = ((points >= space.low) & (points <= space.high)).all(axis=1)
        feasible = space.feasible(points)
        # A strict inequality can fail by nothing at all, and must still count.
        violation = np.maximum((_shortfalls(space, points) / scales).sum(axis=1), 1e-100)
        terms = {
            "initial": np.where(inside, sampler.log_density(points), -np.inf),
            "closeness": np.where(feasible, 0.0, -violation),
            "feasible": np.where(feasible, 0.0, -np.inf),
        }
        return Cloud.of(points, terms)

    stage = Stage(target(first, None, rng), {"initial": 1.0, "closeness": 0.0, "feasible": 0.0})
    # Projection onto curved equations is costly, and leaves no axis to step along.
    move = Metropolis(target, NormalOrWalkProposal, most_steps=30)
    if not space.has_curved_equations:
        move = Metropolis(target, AxisWalk, math.inf, sweeps * space.dimension)
    algorithm = Algorithm(_FeasibilityTempering(), Resampling(), move)
    return run_to_end(stage, algorithm, Seed(int(rng.integers(2**62))))


@dataclass(frozen=True)
class _FeasibilityTempering:
    """Raises the power on closeness until a third of the cloud is feasible, then keeps those."""

    def finished(self, stage: Stage) -> bool:
        closeness = stage.cloud.terms["closeness"]
        if closeness.max() == 0:
            return bool(stage.powers["feasible"])
        is_stuck = (
            np.ptp(closeness) < 1e-6 * -closeness.max()
            or tied_share(stage.cloud, "closeness") > 0.9
        )
        return is_stuck or stage.index > 1000

    def step(self, stage: Stage, rng: Generator) -> Stage:
        terms = stage.cloud.terms
        if (terms["closeness"] == 0).mean() < 1 / 3:
            ess = max(0.5, (1 + tied_share(stage.cloud, "closeness")) / 2)
            reached, step = temper_adaptively(stage, {"closeness": 1.0}, ess)
            if terms["closeness"].max() < 0 or (math.isfinite(step) and stage.index < 1000):
                return reached
        stage = replace(stage, powers=stage.powers | {"feasible": 1.0})
        return stage.reweighted(terms["feasible"])


def _give_up(space: Space, cloud: Cloud) -> NoReturn:
    closest = cloud.points[[cloud.terms["closeness"].argmax()]]
    # Constraints in conflict take turns to fail across the cloud, so name all that do.
    failing = [text for text, holds in space.verdicts(cloud.points) if not holds.all()]
    failing += [text for text, margin in space.margins(cloud.points) if (margin < 0).any()]
    where = spelled(space.describe(closest[0]))
    named = "; ".join(f"'{text}'" for text in dict.fromkeys(failing))
    advice = "Check them, or widen the bounds."
    if re.search(r"sum\(.*(!=|>) *0\) *<", named):
        advice = (
            "A limit on how many values are not zero must count the parameters' own elements, as "
            "`sum(w != 0) <= 4` does. Make what is counted a parameter."
        )
    raise RunError(
        f"No point within the bounds was found that meets every constraint. Near the closest "
        f"({where}), these fail: {named}. {advice}"
    )
