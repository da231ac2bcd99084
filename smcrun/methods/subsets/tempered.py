"""Zero-norm selection as published (Duan, Li and Xu 2022, section 2.6 and footnote 5).

Particles are ordered draws of terms. The power on a subset's value is the paper's λ times the
response's sum of squares.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.analysis.extreme_values import ORDER, UpperTail, extreme_value_check, tail_exponent
from smcrun.execution.job import Job
from smcrun.methods.common.optimum import peak_findings
from smcrun.methods.common.options import DuplicateOptions, ParticleOptions, check_size
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.published import duplicated_by
from smcrun.methods.subsets.gibbs import (
    SubsetTempering,
    drawn_subsets,
    starting_shares,
    without_singular,
)
from smcrun.methods.subsets.selection import select
from smcrun.methods.subsets.stepwise import SubsetEvaluator, polished
from smcrun.methods.subsets.summary import selection_outcome
from smcrun.problems.subsets.problem import ZeroNorm
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.loop import Algorithm
from smcrun.smc.moves.metropolis import Metropolis
from smcrun.smc.resampling import Resampling
from smcrun.smc.tempering import Tempering
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import Notice

# Ends a stage at which almost no proposal is accepted.
_MOST_STEPS = 100
# The weights of occurrence counts, the starting shares and equal shares in a proposal.
_BLEND = (0.5, 0.3, 0.2)


class MethodOptions(ParticleOptions):
    """Density-tempered SMC on subsets as published, with λ raised while the cloud stays varied."""

    duplicate: DuplicateOptions | None = Field(
        default=DuplicateOptions(), description="Refine the cloud by k-fold duplication."
    )


def log_chance(shares: Floats, drawn: Array, taken: Floats | float = 0.0) -> Floats:
    """Of drawing these terms in order without replacement, once a share `taken` is gone."""
    own = shares[drawn]
    gone = np.cumsum(own, axis=1) - own + np.reshape(taken, (-1, 1))
    return np.log(own / np.maximum(1 - gone, own)).sum(axis=1)


class FrequencyProposal:
    """Redraws a few slots, from how often each term occurs in the cloud."""

    def __init__(self, start: Floats, stage: Stage) -> None:
        points = stage.cloud.points
        counts = np.bincount(points.ravel(), minlength=len(start)) / points.size
        self._shares = _BLEND[0] * counts + _BLEND[1] * start + _BLEND[2] / len(start)
        self._edges = np.cumsum(self._shares)[:-1]

    def propose(self, points: Array, rng: Generator) -> tuple[Array, Floats]:
        size = points.shape[1]
        slots = rng.permutation(size)[: rng.geometric(0.7)]
        offered = points.copy()
        offered[:, slots] = -1
        for slot in slots:
            waiting = np.arange(len(points))
            while len(waiting):
                drawn = np.searchsorted(self._edges, rng.random(len(waiting)))
                is_new = (offered[waiting] != drawn[:, None]).all(axis=1)
                offered[waiting[is_new], slot] = drawn[is_new]
                waiting = waiting[~is_new]
        kept = self._shares[np.delete(points, slots, axis=1)].sum(axis=1)
        back, forth = (log_chance(self._shares, one[:, slots], kept) for one in (points, offered))
        return offered, back - forth

    def learn(self, accepted: Array) -> None:
        """The counts are taken afresh at each stage."""


@dataclass(frozen=True)
class SubsetTarget:
    """The terms `initial`, the chance of the ordered draw at the start, and `value`."""

    evaluator: SubsetEvaluator
    start: Floats

    def __call__(self, points: Array, stage: Stage | None, rng: Generator) -> Cloud:
        values = self.evaluator.values(points)
        return Cloud.of(points, {"initial": log_chance(self.start, points), "value": values})

    def first_stage(self, count: int, spare: Array, rng: Generator) -> Stage:
        cloud = self(drawn_subsets(self.start, count, len(spare), rng), None, rng)
        if not np.isfinite(cloud.terms["value"]).all():
            cloud = self(without_singular(cloud.points, cloud.terms["value"], spare), None, rng)
        return Stage(cloud, {"initial": 1.0, "value": 0.0})


@dataclass(frozen=True)
class _WhileVaried(SubsetTempering):
    """Stops while the cloud still has enough different values for duplication to work on."""

    def finished(self, stage: Stage) -> bool:
        distinct = len(np.unique(stage.cloud.terms["value"]))
        return super().finished(stage) or distinct < len(stage.cloud) / 2


def _tempered(evaluator: SubsetEvaluator, spare: Array, options: MethodOptions) -> Stage:
    job, start = evaluator.job, starting_shares(evaluator.terms.fit)
    check_size(options.particles, len(spare), options.duplicate)
    target = SubsetTarget(evaluator, start)
    move = Metropolis(target, partial(FrequencyProposal, start), options.acceptance, _MOST_STEPS)

    algorithm_for = partial(Algorithm, resampling=Resampling(options.resampling), move=move)
    stage = target.first_stage(options.particles, spare, job.seed.child("start").rng())
    # The first λ is one at which the starting subsets begin to differ.
    power = 1 / max(float(stage.cloud.terms["value"].std()), 1e-9)
    bridge = Tempering({"initial": 0.0, "value": power}, options.ess)
    stage = job.run("tempering", algorithm_for(bridge), stage)
    stage = job.run("adapting", algorithm_for(_WhileVaried(options.ess)), stage)
    return duplicated_by(algorithm_for, stage, options.duplicate, job)


def optimize(problem: ZeroNorm, options: MethodOptions, job: Job) -> Outcome:
    return select(problem, job, partial(_in_fold, options), partial(_searched, problem, options))


def _in_fold(options: MethodOptions, evaluator: SubsetEvaluator, path: Array, size: int) -> Array:
    cloud = _tempered(evaluator, path[:size], options).cloud
    return polished(evaluator, cloud.points[cloud.terms["value"].argmax()])


def _searched(
    problem: ZeroNorm, options: MethodOptions, evaluator: SubsetEvaluator, path: Array
) -> Outcome:
    job = evaluator.job
    # The forward path only proves the size possible; this method's answer is its own.
    job.tally.best_height = -np.inf
    stage = _tempered(evaluator, path[: evaluator.size], options)
    own_best = job.tally.best_height
    found = {"best": job.tally.best_point, "met": stage.cloud.points, "stage": stage, "warm": stage}
    outcome = selection_outcome(problem, evaluator, [found])
    outcome.summary["optimum"]["found_by"] = 1
    outcome.summary["selection"]["r_squared_before_swaps"] = own_best
    outcome.add(peak_findings(_peak(problem, stage, outcome.summary["optimum"]["value"]), job))
    message = "This was one search, so nothing confirms its subset. Method auto makes several."
    outcome.notices.append(Notice("found_once", message))
    return outcome


def _peak(problem: ZeroNorm, stage: Stage, best: float) -> UpperTail:
    values, size = stage.cloud.terms["value"], stage.cloud.points.shape[1]
    obstacle = ""
    if (distinct := len(np.unique(values.round(12)))) < 2 * ORDER:
        obstacle = (
            f"The cloud holds only {distinct} distinct values, too few to treat as continuous, "
            f"which takes {2 * ORDER}."
        )
    exponent = tail_exponent(values, stage.powers["value"], size, 0)
    peak = UpperTail(
        problem.value_of(problem.terms.r_squared(values)), best, 1.0, exponent, obstacle
    )
    if not obstacle and extreme_value_check(peak, 0)["bound"]["value"] >= problem.value_of(1):
        return replace(peak, obstacle="The best values lie too far apart to bound R² below 1.")
    return peak
