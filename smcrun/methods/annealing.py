"""Simulated annealing (Kirkpatrick, Gelatt and Vecchi 1983), in independent Metropolis chains."""

import math
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.execution.job import Job
from smcrun.methods.common.convergence import withdraw_bound
from smcrun.methods.common.optimum import fixed_outcome, optimum_outcome
from smcrun.methods.common.options import Limits, check_size
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.published import objective_target
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.compound import NoOp, several_at_a_time
from smcrun.smc.loop import Algorithm
from smcrun.smc.moves.metropolis import Target, metropolis_step
from smcrun.smc.proposals.random_walk import RandomWalk, Update, blocks_of
from smcrun.smc.schedules import TO_OBJECTIVE, powers_by_formula
from smcrun.support.arrays import Array, Floats
from smcrun.support.options import Count, Number

# Enough starting points to show the scales of the coordinates and of the values.
_TRIAL_DRAWS = 100
# Lines of history, and so checkpoints, in a run of any length.
_STAGES = 50
# The default rise in power, which leaves the values about ten digits from the optimum's.
_GROWTH = 1e10
# How fast a chain's log scale follows its acceptances; it never decays, as the target narrows.
_GAIN = 0.3


class MethodOptions(Limits):
    """Simulated annealing with a normal random walk."""

    chains: Count = Field(default=8, ge=1, le=100_000, description="Independent chains.")
    iterations: Count = Field(
        default=3000, ge=1, le=10_000_000, description="Sweeps over the coordinates."
    )
    power: str | None = Field(
        default=None,
        description="One over the temperature at iteration `n`, as a formula such as `n / 1200`. "
        "Default: it grows 1e10-fold from where the starting points' values hardly matter.",
    )
    step: Number | None = Field(
        default=None,
        gt=0,
        description="The sd of a step. Default: each chain tunes its own as it cools.",
    )
    update: Update = Field(
        default="in_turn", description="Whether a step moves one coordinate or all of them."
    )


class _CoolingTuning(TypedDict):
    """The iteration; each coordinate's sd; a scale for each block and chain; each chain's best."""

    n: int
    sd: Floats
    scales: Floats
    best: Cloud


@dataclass(frozen=True)
class _Cooling:
    """The bridge and the move. Nothing is weighted, since chains only follow their target."""

    target: Target
    powers: Floats
    blocks: list[Array]
    adapts: bool

    def finished(self, stage: Stage) -> bool:
        return stage.tuning_as(_CoolingTuning)["n"] == len(self.powers) - 1

    def step(self, stage: Stage, rng: Generator) -> Stage:
        n = stage.tuning_as(_CoolingTuning)["n"] + 1
        # At a power of zero an undefined point would be accepted.
        powers = TO_OBJECTIVE.at(max(float(self.powers[n]), 1e-300))
        return replace(stage, powers=powers).tuned(n=n)

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        tuning = stage.tuning_as(_CoolingTuning)
        scales, best, taken = tuning["scales"].copy(), tuning["best"], 0
        for scale, columns in zip(scales, self.blocks, strict=True):
            walk = RandomWalk(columns, np.diag(tuning["sd"][columns]), scale)
            stage, accepted = metropolis_step(stage, self.target, walk, rng)
            taken += int(np.count_nonzero(accepted))
            if (is_better := stage.cloud.terms["value"] > best.terms["value"]).any():
                best = best.replaced(is_better, stage.cloud)
            if self.adapts:
                # About the best rates (Gelman, Roberts and Gilks 1996).
                goal = 0.44 if len(columns) == 1 else 0.25
                np.minimum(scale * np.exp(_GAIN * (accepted - goal)), 3.0, out=scale)
        return stage.tuned(scales=scales, best=best).reporting(acceptance=taken / scales.size)


def optimize(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    dimension = problem.space.dimension
    if not dimension:
        return fixed_outcome(problem, job)
    check_size(options.chains, dimension)
    target, blocks = objective_target(problem, job), blocks_of(options.update, dimension)
    # Defaults take their scales from more points than there may be chains.
    count = options.chains if options.power and options.step else max(options.chains, _TRIAL_DRAWS)
    trial = job.once(
        "start", lambda part: objective_target(problem, part).first_stage(count, part.seed.rng())
    ).cloud
    powers = _powers(trial.terms["value"], options)
    cloud = trial[: options.chains]
    tuning = {
        "n": 0,
        "sd": np.full(dimension, options.step) if options.step else trial.points.std(axis=0),
        "scales": np.ones((len(blocks), options.chains)),
        "best": cloud,
    }
    cooling = _Cooling(target, powers, blocks, adapts=options.step is None)
    length = math.ceil(options.iterations / _STAGES)
    algorithm = several_at_a_time(Algorithm(cooling, NoOp(), cooling), length)
    stage = job.run("cooling", algorithm, Stage(cloud, TO_OBJECTIVE.at(0.0), tuning=tuning))
    best = stage.tuning_as(_CoolingTuning)["best"]
    return _outcome(problem, job, replace(stage, cloud=best, tuning={}))


def _powers(values: Floats, options: MethodOptions) -> Floats:
    if options.power:
        return powers_by_formula(options.power, options.iterations, ("method", "power"))
    gaps = values.max() - values
    typical = float(np.quantile(gaps[gaps > 0], 0.25)) if gaps.any() else 1.0
    # Starting points that are absurdly bad must not leave the last iterations hot.
    return np.geomspace(1 / typical, _GROWTH / min(typical, 1e4), options.iterations + 1)


def _outcome(problem: Objective, job: Job, stage: Stage) -> Outcome:
    """The cloud holds each chain's best point."""
    outcome = optimum_outcome(problem, job, stage)
    del outcome.state["stage"]
    tops = stage.cloud.terms["value"]
    # A chain in the same basin stays within about this much of the top.
    reach = (5 + problem.space.dimension) / stage.powers["value"]
    found = int((tops >= tops.max() - reach).sum())
    outcome.summary["optimum"] |= {"searches": len(tops), "found_by": found}
    outcome.arrays["particles"]["groups"] = np.arange(1, len(tops) + 1)
    withdraw_bound(
        outcome,
        "Annealing leaves one point for each chain, not a sample of the peak.",
        "Annealing gives no bound on how far its best point is from the optimum; it can freeze "
        "short of it, above all in a narrow valley. Method auto gives one.",
    )
    return outcome
