"""The bank of samplers (Algorithm 2): the one with the highest marginal likelihood answers."""

import math

import numpy as np
from numpy.random import Generator

from smcrun.engine.cloud import Stage
from smcrun.engine.compound import Nothing, several_at_a_time
from smcrun.engine.feasibility import feasible_draws
from smcrun.engine.job import Job, Stopped
from smcrun.engine.loop import Method
from smcrun.engine.resampling import Resampling
from smcrun.errors import RunError
from smcrun.inputs.arrays import Floats
from smcrun.inputs.initial import InitialSampler
from smcrun.problems.base import Findings, Objective
from smcrun.runners.optimum import best_so_far, fixed_outcome
from smcrun.runners.options import ParticleOptions, check_size
from smcrun.runners.outcome import Outcome, particle_arrays, rows_as_columns, with_parameters
from smcrun.runners.psmco.options import MethodOptions
from smcrun.runners.psmco.sampler import MiniBatches, density_mode
from smcrun.runners.rows import summed_rows
from smcrun.runners.tempered import duplicated, objective_target
from smcrun.runners.unsettled import withdraw_bound

_BATCHES = 1000
_STAGES = 50


def optimize(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    if not problem.space.dimension:
        return fixed_outcome(problem, job)
    check_size(options.samplers * options.particles, problem.space.dimension, options.duplicate)
    rows = summed_rows(problem, job, "psmco", ("method", "kind"))
    batch = min(options.batch or max(1, rows // _BATCHES), rows)
    # One evaluation is kept back for the report.
    batches = min((job.remaining - 1) / (options.samplers * options.particles), rows)
    read = min(rows, int(batches) * batch)
    limit = "max_evaluations" if read < rows else None
    if read < 1:
        raise job.stopped("max_evaluations")
    # A run that is resumed with a higher limit must not take these samplers for finished.
    name = f"first {read} rows, sampler" if limit else "sampler"
    try:
        stages = job.each(
            name, lambda part, _: _sampler(problem, options, part, batch, read), options.samplers
        )
    except Stopped as stopped:
        stages, limit = list(job.finished(name, options.samplers).values()), str(stopped)
        latest = job.session.latest
        if not stages:
            if not (latest and latest.tuning.get("rows")):
                raise
            stages = [latest]
    outcome = _report(problem, options, job, stages, limit is None)
    outcome.summary["psmco"] |= {"batch": batch}
    if limit:
        outcome.stop_short(limit)
    return outcome


def _sampler(problem: Objective, options: MethodOptions, job: Job, batch: int, read: int) -> Stage:
    space = problem.space
    order = job.seed.child("order").rng().permutation(problem.rows)[:read]
    bridge = MiniBatches(lambda rows: problem.rows_gate(job, rows), space, order, batch, options)
    method = Method(bridge, Resampling(options.resampling), Nothing())

    def start(rng: Generator) -> Stage:
        return bridge.start(feasible_draws(space, InitialSampler(space), options.particles, rng)[0])

    return job.run("batches", several_at_a_time(method, math.ceil(read / batch / _STAGES)), start)


def _report(
    problem: Objective, options: MethodOptions, job: Job, stages: list[Stage], is_complete: bool
) -> Outcome:
    """The only place where the whole data is evaluated: at the estimate."""
    space, evidences = problem.space, np.array([one.log_evidence for one in stages])
    modes = np.array([density_mode(one.cloud.points, options.bandwidth) for one in stages])
    chosen, alive = int(evidences.argmax()), np.isfinite(evidences)
    if not alive.any():
        raise RunError(
            f"In every sampler, some mini-batch made the {problem.label} NaN or infinitely bad at "
            "all particles. Check the bounds and 'init', or use more particles."
        )
    job.deadline = job.deadline if is_complete else math.inf
    problem.gate(job)(modes[[chosen]], job.seed.child("report").rng())
    if job.tally.best_point is None:
        raise RunError(
            f"The {problem.label} of the whole data is not finite at the estimate: rows that it "
            "was not weighed by rule it out. Use another method, or narrow the bounds."
        )
    cloud = _cloud_findings(problem, options, job, stages, chosen, is_complete)
    outcome = best_so_far(problem, job.tally)
    outcome.add(cloud)
    outcome.add(_sampler_findings(problem, stages, modes, chosen))
    outcome.notices += InitialSampler(space).notices
    if is_complete:
        outcome.add(problem.findings(job.tally.best_point))
    withdraw_bound(
        outcome,
        "PSMCO's particles are never evaluated on the whole data.",
        "PSMCO reads each row once, so its estimate is near an optimum at best, and has no bound. "
        "The scatter of the samplers shows how far off it may be.",
    )
    return outcome


def _cloud_findings(
    problem: Objective,
    options: MethodOptions,
    job: Job,
    stages: list[Stage],
    chosen: int,
    is_complete: bool,
) -> Findings:
    """Every sampler's particles, without values; or the chosen one's, duplicated."""
    points: Floats = np.concatenate([one.cloud.points for one in stages])
    values = np.full(len(points), np.nan)
    groups = np.repeat(np.arange(1, len(stages) + 1), options.particles)
    if options.duplicate and is_complete:
        target = objective_target(problem, job)

        def evaluated(part: Job) -> Stage:
            on_all = objective_target(problem, part)
            cloud = on_all(stages[chosen].cloud.points, None, part.seed.rng())
            powers = {"initial": 0.0, "value": options.power}
            return Stage(cloud[np.isfinite(cloud.terms["value"])], powers)

        start = job.once("whole data", evaluated)
        cloud = duplicated(start, target, options.duplicate, ParticleOptions(), job).cloud
        points, values = cloud.points, problem.value_of(cloud.terms["value"])
        groups = np.full(len(points), chosen + 1)
    weights = np.full(len(points), 1 / len(points))
    return Findings(
        arrays={"particles": particle_arrays(problem.space, points, weights, values, groups)}
    )


def _sampler_findings(
    problem: Objective, stages: list[Stage], modes: Floats, chosen: int
) -> Findings:
    space = problem.space
    alive = np.isfinite([one.log_evidence for one in stages])
    account = {"samplers": len(stages), "chosen": chosen + 1, "rows": stages[chosen].tuning["rows"]}
    if alive.sum() > 1:
        sds = space.numbers(modes[alive]).std(axis=0, ddof=1)
        account["scatter"] = dict(zip(space.labels, sds.tolist(), strict=True))
    table, history = [], []
    for number, (stage, mode) in enumerate(zip(stages, modes, strict=True), start=1):
        row = {"sampler": number, "log_marginal_likelihood": stage.log_evidence}
        table.append(with_parameters(row, space.describe(mode)))
        history += [
            {"group": number} | {key: line.get(key) for key in ("stage", "rows", "ess")}
            for line in stage.history
        ]
    tables = {"samplers": rows_as_columns(table), "history": rows_as_columns(history)}
    return Findings({"psmco": account}, tables=tables)
