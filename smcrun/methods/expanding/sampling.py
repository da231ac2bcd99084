"""Expanding data for `sample`, in independent groups."""

import numpy as np

from smcrun.execution.job import Job
from smcrun.methods.auto_sample.prior_mass import prior_mass
from smcrun.methods.common.options import Limits
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.posterior import posterior_outcome
from smcrun.methods.common.posterior_checks import checked_prior
from smcrun.methods.common.published import duplicated, run_published
from smcrun.methods.common.updating import Parent
from smcrun.methods.expanding.expansion import Expansion, path_table
from smcrun.methods.expanding.options import ExpandingOptions, check_rows
from smcrun.methods.tempered import sampling
from smcrun.parameters.priors import Prior, ProductSampler
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.targets.posterior import POSTERIOR, PosteriorTarget
from smcrun.smc.tempering import Tempering

# Under a flat prior the first rows may give no posterior, so the sampler stands in until the end.
_PROVISIONAL = {"initial": 1.0, "prior": 0.0, "value": 1.0}


class MethodOptions(ExpandingOptions, sampling.GroupOptions):
    """Expanding-data SMC, in independent groups of `particles` each."""


def sample(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    check_rows(problem)
    prior = checked_prior(problem, options.particles * options.groups, options.duplicate)
    batch = options.batch_for(problem.rows)
    # After few rows the posterior is nearly the prior, however far that is from `init`.
    is_drawable = prior.is_proper and prior.function is None
    sampler = ProductSampler(problem.space, use_init=False) if is_drawable else prior.sampler

    def group(part: Job, index: int) -> Stage:
        first = PosteriorTarget(problem.rows_evaluator(part, slice(batch)), sampler, prior)
        bridge = Tempering(POSTERIOR if prior.is_proper else _PROVISIONAL, options.ess)
        stage = run_published(part, "first batch", bridge, first, options)
        target = PosteriorTarget(problem.evaluator(part), sampler, prior)
        expansion = Expansion(problem, part, target, batch, options)
        stage = expansion.run(expansion.begun(stage, batch))
        bridge = Tempering(POSTERIOR, options.ess)
        stage = run_published(part, "dropping the start", bridge, target, options, stage)
        return duplicated(stage, target, options.duplicate, options, part)

    return _outcome(problem, prior, job, job.each("group", group, options.groups), True)


def update(problem: Objective, limits: Limits, job: Job, parent: Parent) -> Outcome | None:
    earlier, stored = parent.problem, parent.state.get("groups")
    assert isinstance(earlier, Objective)
    if not stored or earlier.space.labels != problem.space.labels:
        return None
    options, prior = ExpandingOptions.shared_with(limits), problem.prior()
    batch = options.batch_for(problem.rows - earlier.rows)

    def group(part: Job, index: int) -> Stage:
        old = stored[index]
        cloud = old.cloud[np.isfinite(old.cloud.log_weights)]
        terms = {"initial": np.zeros(len(cloud)), "prior": prior.log_density(cloud.points)}
        stage = Stage(
            Cloud(cloud.points, terms | {"value": cloud.terms["value"]}, cloud.log_weights),
            dict(POSTERIOR),
            log_evidence=old.log_evidence,
            tuning=old.tuning_for("path"),
        )
        target = PosteriorTarget(problem.evaluator(part), prior.sampler, prior)
        expansion = Expansion(problem, part, target, batch, options, earlier)
        return expansion.run(expansion.begun(stage, earlier.rows))

    has_evidence = "log_evidence" in parent.summary or not prior.is_proper
    return _outcome(problem, prior, job, job.each("group", group, len(stored)), has_evidence)


def _outcome(
    problem: Objective, prior: Prior, job: Job, groups: list[Stage], has_evidence: bool
) -> Outcome:
    outcome = posterior_outcome(prior, job, groups, prior_mass(prior, job), has_evidence)
    outcome.tables["path"] = path_table(problem.space.labels, groups)
    return outcome
