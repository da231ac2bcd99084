"""Expanding data for `optimize`.

The first rows alone may have no maximum, so the target is the initial sampler times the
likelihood so far. That factor is tempered away after the last batch.
"""

from dataclasses import replace

import numpy as np
from pydantic import Field

from smcrun.execution.job import Job
from smcrun.methods.auto_optimize.search import Searcher
from smcrun.methods.common import concave
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.optimum import fixed_outcome, optimum_outcome
from smcrun.methods.common.options import Limits, check_size
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.published import duplicated, run_published
from smcrun.methods.common.updating import Parent
from smcrun.methods.expanding.expansion import Expansion, path_table
from smcrun.methods.expanding.options import ExpandingOptions, check_rows
from smcrun.methods.expanding.proposals import from_cloud
from smcrun.parameters.initial import InitialSampler
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.smc.resampling import Resampling
from smcrun.smc.samplers import NormalSampler
from smcrun.smc.targets.objective import ObjectiveTarget
from smcrun.smc.tempering import Tempering
from smcrun.support.errors import Notice
from smcrun.support.options import Number

# A trace of the initial sampler stays, which keeps the target proper under separation.
_TRACE = 1e-4
# Six rounds of cloning narrow the cloud 64-fold, which is near enough for the polish.
_CLONES = 4**6


class MethodOptions(ExpandingOptions):
    """Expanding-data SMC, then cloning and a local polish."""

    acceptance: Number = Field(
        default=0.7,
        gt=0,
        le=1000,
        description="Each stage moves until its acceptance rates add up to this.",
    )


def optimize(problem: Objective, options: ExpandingOptions, job: Job) -> Outcome:
    check_rows(problem)
    if not problem.space.dimension:
        return fixed_outcome(problem, job)
    check_size(options.particles, problem.space.dimension, options.duplicate)
    sampler, batch = InitialSampler(problem.space), options.batch_for(problem.rows)
    first = ObjectiveTarget(problem.rows_evaluator(job, slice(batch)), sampler)
    tempering = Tempering({"initial": 1.0, "value": 1.0}, options.ess)
    stage = run_published(job, "first batch", tempering, first, options)
    whole = ObjectiveTarget(problem.evaluator(job), sampler)
    bridge = Expansion(problem, job, whole, batch, options)
    return _expanded(bridge, bridge.begun(stage, batch))


def update(problem: Objective, limits: Limits, job: Job, parent: Parent) -> Outcome | None:
    earlier, stage = parent.problem, parent.state.get("seen")
    assert isinstance(earlier, Objective)
    if stage is None or earlier.space.labels != problem.space.labels:
        return None
    options = MethodOptions.shared_with(limits)
    rng, cloud = job.seed.child("anchor").rng(), stage.cloud
    # The rows that it has seen now say more of where to look than the first sampler did.
    centre = cloud.weights @ cloud.points
    reach = np.maximum(InitialRegion.of(problem.space, rng).width, np.ptp(cloud.points, axis=0))
    sampler = NormalSampler(centre, 10 * np.maximum(reach, np.abs(centre)))
    stage = Stage(cloud, stage.powers | {"initial": 1.0}, tuning=stage.tuning_for("path"))
    stage = stage.with_terms(initial=sampler.log_density(cloud.points))
    whole = ObjectiveTarget(problem.evaluator(job), sampler)
    batch = options.batch_for(problem.rows - earlier.rows)
    bridge = Expansion(problem, job, whole, batch, options, earlier)
    stage = bridge.begun(stage, earlier.rows)
    if cloud.ess < options.ess or len(cloud) < options.particles // 4:
        stage = _refreshed(stage, bridge, options)
    outcome = _expanded(bridge, stage)
    if not problem.peak:
        message = (
            "An update follows the peak that the earlier run found. If the new rows could favour "
            "a distant one, run `optimize` on all the data."
        )
        outcome.notices.append(Notice("local_update", message))
    return outcome


def _refreshed(stage: Stage, bridge: Expansion, options: ExpandingOptions) -> Stage:
    """A stored cloud with uneven weights, as equally weighted and distinct particles."""

    def task(part: Job) -> Stage:
        rng, own = part.seed.rng(), replace(bridge, job=part)
        copies = np.arange(max(len(stage.cloud), options.particles)) % len(stage.cloud)
        even = Resampling().apply(replace(stage, cloud=stage.cloud[copies]), rng)
        for _ in range(3):
            even = options.algorithm(own, own.target, own.proposal).move.apply(even, rng)
        return even

    return bridge.job.once("refreshing", task)


def _expanded(bridge: Expansion, start: Stage) -> Outcome:
    problem, job, options, target = bridge.problem, bridge.job, bridge.options, bridge.whole
    stage = bridge.run(start)
    power = stage.powers["value"]
    away = Tempering({"initial": _TRACE, "value": power}, options.ess)
    seen = job.run("dropping the start", options.algorithm(away, target, from_cloud), stage)
    if problem.peak:
        outcome = concave.finish(problem, options, job, seen.history)
    else:
        cloning = Tempering({"value": _CLONES * power}, options.ess)
        stage = run_published(job, "cloning", cloning, target, options, seen)
        stage = duplicated(stage, target, options.duplicate, options, job)
        region = InitialRegion.of(problem.space, job.seed.child("frame").rng())
        Searcher(problem, region, "on").polished("polish", job, stage)
        outcome = optimum_outcome(problem, job, stage, is_polished=True)
    outcome.state["seen"] = replace(seen, history=())
    outcome.tables["path"] = path_table(problem.space.labels, [seen])
    return outcome
