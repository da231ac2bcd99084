"""The bank of samplers (Algorithm 2), under either algorithm."""

import math
from collections.abc import Callable

from numpy.random import Generator

from smcrun.execution.job import Job, Stopped
from smcrun.methods.common.optimum import fixed_outcome
from smcrun.methods.common.options import check_size
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.rows import summed_rows
from smcrun.methods.psmco import scale
from smcrun.methods.psmco.adaptive import ESS, AdaptiveBatches, RowsTarget, batches
from smcrun.methods.psmco.options import MethodOptions
from smcrun.methods.psmco.published import MiniBatches
from smcrun.methods.psmco.reporting import Bank, report
from smcrun.parameters.initial import InitialSampler
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.smc.compound import NoOp, several_at_a_time
from smcrun.smc.loop import Algorithm
from smcrun.smc.moves.metropolis import Metropolis
from smcrun.smc.proposals.normal_or_walk import NormalOrWalkProposal
from smcrun.smc.resampling import Resampling
from smcrun.smc.targets.feasibility import feasible_draws
from smcrun.support.arrays import Floats

# The published algorithm reads the rows in so many batches, unless it is given their size.
_BATCHES = 1000
# About so many lines of history, and so checkpoints, for each sampler.
_STAGES = 50


def optimize(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    if not problem.space.dimension:
        return fixed_outcome(problem, job)
    check_size(options.samplers * options.particles, problem.space.dimension, options.duplicate)
    summed_rows(problem, job, "psmco", ("method", "kind"))
    bank = (_published if options.is_published else _adaptive)(problem, options, job)
    outcome = report(problem, options, job, bank)
    if bank.limit:
        outcome.stop_short(bank.limit)
    return outcome


def _published(problem: Objective, options: MethodOptions, job: Job) -> Bank:
    rows = problem.rows
    batch = min(options.batch or max(1, rows // _BATCHES), rows)
    # One evaluation is kept back for the report.
    affordable = min((job.remaining - 1) / (options.samplers * options.particles), rows)
    read = min(rows, int(affordable) * batch)
    if read < 1:
        raise job.stopped("max_evaluations")

    def sampler(part: Job, _: int) -> Stage:
        target = _target(problem, part, read)
        bridge = MiniBatches(target.evaluator_for, target.space, target.order, batch, options)
        algorithm = Algorithm(bridge, Resampling(options.resampling), NoOp())
        return part.run(
            "batches",
            several_at_a_time(algorithm, math.ceil(read / batch / _STAGES)),
            lambda rng: bridge.start(_draws(problem, options, rng)),
        )

    # A run that is resumed with a higher limit must not take these samplers for finished.
    name = f"first {read} rows, sampler" if read < rows else "sampler"
    stages, limit = _each(job, name, sampler, options.samplers)
    limit = limit or ("max_evaluations" if read < rows else None)
    return Bank(stages, options.power or 1.0, batch, limit)


def _adaptive(problem: Objective, options: MethodOptions, job: Job) -> Bank:
    def sampler(part: Job, _: int) -> Stage:
        target = _target(problem, part, problem.rows)
        bridge = AdaptiveBatches(target, power, options.batch, Resampling(options.resampling, ESS))
        # About so many batches raise the rows read by a tenth.
        length = (
            problem.rows // options.batch // _STAGES if options.batch else target.space.dimension
        )
        algorithm = several_at_a_time(Algorithm(bridge, NoOp(), NoOp()), length)
        try:
            return part.run(
                "batches", algorithm, lambda rng: bridge.start(_draws(problem, options, rng), rng)
            )
        except Stopped as stopped:
            # Each sampler has its own share of the evaluations, and answers with what it has read.
            if str(stopped) != "max_evaluations" or "batches" not in part.journal:
                raise
            return part.journal["batches"].value

    power = options.power or 1.0
    # The report evaluates each sampler's estimate, and their mean.
    with job.keeping_back(options.samplers + 1):
        if not (options.power or problem.is_likelihood):
            try:
                power = job.once("scale", lambda part: _power(problem, options, part))
            except Stopped as stopped:
                return Bank([_latest(job, stopped)], power, 0, str(stopped))
        stages, limit = _each(job, "adaptive sampler", sampler, options.samplers)
    if any(batches(one)["rows"] < problem.rows and one.log_evidence > -math.inf for one in stages):
        limit = limit or "max_evaluations"
    return Bank(stages, power, max(batches(one).get("largest", 0) for one in stages), limit)


def _power(problem: Objective, options: MethodOptions, job: Job) -> float:
    target = _target(problem, job, scale.ROWS)
    bridge = scale.ToLikelihoodScale(target)
    algorithm = Algorithm(
        bridge, Resampling(options.resampling), Metropolis(target, NormalOrWalkProposal)
    )
    stage = job.run(
        "power", algorithm, lambda rng: bridge.start(_draws(problem, options, rng), rng)
    )
    return float(stage.tuning_as(scale.ScaleTuning)["power"])


def _each(
    job: Job, name: str, sampler: Callable[[Job, int], Stage], count: int
) -> tuple[list[Stage], str | None]:
    """The samplers' last stages, and the limit that cut them short, if one did."""
    try:
        return job.each(name, sampler, count), None
    except Stopped as stopped:
        return list(job.finished(name, count).values()) or [_latest(job, stopped)], str(stopped)


def _latest(job: Job, stopped: Stopped) -> Stage:
    """The cloud that was under way, if it has seen any row."""
    latest = job.session.latest
    if not (latest and (batches(latest).get("rows") or batches(latest).get("end"))):
        raise stopped
    return latest


def _target(problem: Objective, job: Job, rows: int) -> RowsTarget:
    """On so many rows, in a random order of the job's own."""
    order = job.seed.child("order").rng().permutation(problem.rows)[:rows]
    return RowsTarget(lambda chosen: problem.rows_evaluator(job, chosen), problem.space, order)


def _draws(problem: Objective, options: MethodOptions, rng: Generator) -> Floats:
    return feasible_draws(problem.space, InitialSampler(problem.space), options.particles, rng)[0]
