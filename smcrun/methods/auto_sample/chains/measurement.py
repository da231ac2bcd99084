"""The plan of a run by Hamiltonian chains, and the groups that it ends with."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from smcrun.analysis.bridge_sampling import Bridged, bridge_sampling
from smcrun.analysis.modes import LEAST_PROBABILITY
from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_sample.chains.draws import Draws, drawn, is_divergent
from smcrun.methods.auto_sample.chains.modes import MOST_MODES, find_peaks, tuned_modes
from smcrun.methods.auto_sample.chains.peaks import LocalMaximum
from smcrun.methods.auto_sample.chains.warm_up import Tuned
from smcrun.methods.auto_sample.rounds import (
    DEFAULT_PRECISION,
    MOST_WIDENING,
    SamplingPlan,
    largest_error,
)
from smcrun.methods.common.posterior_density import (
    PosteriorDensity,
    PosteriorTempering,
    check_spread,
    widths,
)
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.hamiltonian.dynamics import Dynamics
from smcrun.smc.hamiltonian.move import Hamiltonian, Spend
from smcrun.smc.loop import Algorithm
from smcrun.smc.resampling import Resampling
from smcrun.smc.targets.posterior import POSTERIOR
from smcrun.smc.weights import log_sum, normalised
from smcrun.support.arrays import Array

EXPLORATION = "hamiltonian tempering"
# Up to this many dimensions, moves without gradients can stand in where trajectories do badly.
FEW_DIMENSIONS = 40
# Work is counted as a program counts it. About this much takes a second.
_BRIEF_WORK = 1e10
# Drawing a momentum and judging the end cost this much for each coordinate.
_OVERHEAD = 200
# Without a precision asked for, the draws cost at most this many times the work before them.
_DEFAULT_EFFORT = 4
# Nor is the log evidence then held to the precision of the means, but to this multiple of it.
_EVIDENCE_LEEWAY = 2.5
_MOST_ROUNDS, _MOST_GROWTH = 4, 30
_FEWEST_DRAWS, _FEWEST_IN_A_CHAIN = 3000, 8
# A small model keeps up to four times the draws, within this many numbers, since they cost little.
_CHEAP_CELLS, _MOST_CELLS = 500_000, 16_000_000
# The numbers that are kept with each draw, besides its coordinates.
_BESIDE_A_DRAW = 4
# Draws this many times further apart than half-independent ones gain nothing from more thinning.
_MOST_THINNING = 4
_STRUGGLING_STAGES = 4
# Chains that diverge get one more try, with steps this much shorter.
_SHORTER = 3


@dataclass
class ChainRun:
    """`labels` has the mode of each group's draws. `error` is the largest of a mean, in posterior
    sds, or of the log evidence. With no `draws`, a limit came first and `groups` are parts of
    the `explored` cloud."""

    explored: Stage
    groups: list[Stage]
    modes: list[Tuned] = field(default_factory=list)
    draws: list[Draws] = field(default_factory=list)
    bridges: list[Bridged] = field(default_factory=list)
    labels: list[Array] = field(default_factory=list)
    thinning: list[int] = field(default_factory=list)
    error: float = math.inf
    has_more_peaks: bool = False
    has_short_steps: bool = False
    stopped: Stopped | None = None


@dataclass(frozen=True)
class _WhileWorthwhile:
    """Tempering that gives up once trajectories cost more than moves without gradients would."""

    inner: PosteriorTempering
    most_steps: float

    def is_struggling(self, stage: Stage) -> bool:
        recent = stage.history[-_STRUGGLING_STAGES:]
        costs = [line["leapfrogs"] for line in recent]
        return len(recent) == _STRUGGLING_STAGES and min(costs) > self.most_steps

    def finished(self, stage: Stage) -> bool:
        return self.inner.finished(stage) or self.is_struggling(stage)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        return self.inner.step(stage, rng)


def measure_by_chains(
    density: PosteriorDensity, dynamics: Dynamics, plan: SamplingPlan, job: Job, may_decline: bool
) -> ChainRun | None:
    """None, if it `may_decline`, where the posterior suits moves without gradients better."""
    prior, size = density.prior, density.prior.space.dimension
    count = _chain_count(dynamics, plan, job)
    move = Hamiltonian(dynamics, density.evaluator(job).spend)
    bridge = _WhileWorthwhile(
        PosteriorTempering(prior), 100 + 10 * size if may_decline else math.inf
    )
    start = partial(density.target(job).first_stage, count)
    explored = job.run(EXPLORATION, Algorithm(bridge, Resampling(), move), start)
    if explored.powers != POSTERIOR:
        return None
    found = ChainRun(explored, _split(explored, plan.groups))

    def spender(part: Job) -> Spend:
        return density.evaluator(part).spend

    try:
        peaks = job.once(
            "ascents", lambda part: find_peaks(dynamics, explored, spender(part), part)
        )
        tune = partial(tuned_modes, dynamics, explored, [LocalMaximum(**one) for one in peaks])
        found.modes = list(
            map(Tuned.of, job.once("warm-up", lambda part: tune(spender(part), part)))
        )
        found.has_more_peaks = len(found.modes) > MOST_MODES
        steps = max(one.stepping.steps * one.autocorrelation_time for one in found.modes)
        if (found.has_more_peaks and may_decline) or steps > 2 * bridge.most_steps:
            return None
        widest = MOST_WIDENING * widths(prior, explored.cloud.points)
        for mode in found.modes[:1] if len(found.modes) == 1 else []:
            check_spread(prior, dynamics.coordinates.points(mode.positions, mode.centring), widest)
        _rounds(density, dynamics, plan, job, found, "chains")
        if any(map(is_divergent, found.draws)) and job.remaining > _SHORTER * job.tally.evaluations:
            found.modes = list(map(_with_shorter_steps, found.modes, found.draws))
            _rounds(density, dynamics, plan, job, found, "careful chains")
            found.has_short_steps = True
    except Stopped as stopped:
        found.stopped = stopped
    return found


def _with_shorter_steps(mode: Tuned, draws: Draws) -> Tuned:
    stepping = replace(mode.stepping, size=mode.stepping.size / _SHORTER)
    return replace(mode, positions=draws["last"], stepping=stepping)


def _chain_count(dynamics: Dynamics, plan: SamplingPlan, job: Job) -> int:
    """Many chains share Python's overhead; few are quicker to warm up."""
    usual = 256 if dynamics.work < 20_000 else 128 if dynamics.work < 1_000_000 else 64
    wanted = min(usual * plan.particles / SamplingPlan.particles, job.remaining / 2000)
    return plan.groups * max(math.ceil(max(wanted, 32) / plan.groups), 1)


def _split(explored: Stage, count: int) -> list[Stage]:
    """Copies of one particle are neighbours, so they stay in one group."""
    parts = np.array_split(np.arange(len(explored.cloud)), count)
    return [Stage(explored.cloud[rows], explored.powers) for rows in parts]


def _rounds(
    density: PosteriorDensity,
    dynamics: Dynamics,
    plan: SamplingPlan,
    job: Job,
    found: ChainRun,
    name: str,
) -> None:
    """Each round stands alone, and the next is longer."""
    size, chains, modes = dynamics.space.dimension, len(found.explored.cloud), found.modes
    asked = plan.groups * plan.particles * (plan.duplicate.growth if plan.duplicate else 1)
    most = max(
        min(max(asked, min(4 * asked, _CHEAP_CELLS // size)), _MOST_CELLS // size) // len(modes),
        chains,
    )
    # No thinning makes a few draws as precise as many, so a precision may keep all that fit.
    fitting = _MOST_CELLS // (size + _BESIDE_A_DRAW) // len(modes)
    largest = max(most, fitting) if plan.precision else most
    steps = np.array([one.stepping.steps for one in modes])
    times = np.array([one.autocorrelation_time for one in modes])
    # A trajectory of every mode's chains, for each draw that is half independent.
    thinning = np.maximum(1, np.round(times / 2.5))
    evaluations = float((thinning * steps + 1).sum())
    cost = evaluations * dynamics.work + thinning.sum() * _OVERHEAD * size
    ceiling = max(_DEFAULT_EFFORT * job.tally.evaluations * dynamics.work, 2 * _BRIEF_WORK)
    wanted = min(most, max(_FEWEST_DRAWS, ceiling / _DEFAULT_EFFORT / cost))
    goal, spent, starts = plan.precision or DEFAULT_PRECISION, 0.0, [x.positions for x in modes]
    for number in range(1, _MOST_ROUNDS + 1):
        wanted = min(wanted, 0.8 * job.remaining / evaluations)
        length = int(min(wanted, largest) // chains)
        if wanted < chains * (2 if number == 1 else len(found.draws[0]["values"]) + 1):
            raise job.stopped("max_evaluations")
        length = max(length, min(_FEWEST_IN_A_CHAIN, int(wanted // chains)))
        spacing = (thinning * max(1, round(wanted / (length * chains)))).astype(int).tolist()

        draw = partial(_draw, density, dynamics, modes, (length, chains))
        found.draws = [
            job.once(f"{name} {number}, mode {index + 1}", partial(draw, index, start, gap))
            for index, (start, gap) in enumerate(zip(starts, spacing, strict=True))
        ]
        found.thinning, starts = spacing, [one["last"] for one in found.draws]
        _gather(found, plan.groups)
        leeway = 1.0 if plan.precision else _EVIDENCE_LEEWAY
        found.error, spent = largest_error(density, found.groups, leeway), spent + wanted * cost
        # Aiming below the goal keeps the stop from picking a round whose errors came out small.
        growth = min((found.error / (0.7 * goal)) ** 2, _MOST_GROWTH)
        if plan.precision:
            growth = min(growth, _MOST_THINNING * largest / wanted)
        else:
            growth = min(growth, (ceiling - spent) / (wanted * cost))
        if found.error <= goal or not growth > 1.5:
            return
        wanted *= growth


def _draw(
    density: PosteriorDensity,
    dynamics: Dynamics,
    modes: list[Tuned],
    shape: tuple[int, int],
    index: int,
    start: Array,
    spacing: int,
    job: Job,
) -> Draws:
    spend = density.evaluator(job).spend
    return drawn(dynamics, modes, index, start, shape, spacing, spend, job.seed.rng())


def _gather(found: ChainRun, count: int) -> None:
    """A group is a share of every mode's chains, weighted by its own estimate of each one's
    mass."""

    def by_group(array: Array) -> Array:
        """Axes: group, then its draws."""
        split = array.reshape(len(array), count, -1, *array.shape[2:]).swapaxes(0, 1)
        return split.reshape(count, -1, *array.shape[2:])

    found.bridges = [
        bridge_sampling(by_group(one["at_target"]), by_group(one["at_proposal"]))
        for one in found.draws
    ]
    masses = np.array([x.log_constant + np.log(np.maximum(x.factors, 1e-3)) for x in found.bridges])
    length, chains, size = found.draws[0]["points"].shape
    each = length * chains // count
    totals = np.array([one.log_constant for one in found.bridges])
    ranks = np.where(normalised(totals) < LEAST_PROBABILITY, -1, np.argsort(np.argsort(-totals)))
    found.groups, found.labels = [], [np.repeat(ranks, each)] * count
    for group, own in enumerate(masses.T):
        span = slice(group * chains // count, (group + 1) * chains // count)
        points = np.hstack(
            [one["points"][:, span].transpose(2, 0, 1).reshape(size, -1) for one in found.draws]
        ).T
        values = np.concatenate([one["values"][:, span].ravel() for one in found.draws])
        cloud = Cloud(points, {"value": values}, np.repeat(own - own.max(), each))
        found.groups.append(Stage(cloud, dict(POSTERIOR), log_evidence=log_sum(own)))
