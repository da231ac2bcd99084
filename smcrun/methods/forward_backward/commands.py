"""The sampler on the way to a posterior, and annealed toward an optimum."""

import math
from dataclasses import replace

from smcrun.execution.job import Job
from smcrun.methods.auto_sample.prior_mass import prior_mass
from smcrun.methods.common.convergence import mark_unsettled, withdraw_bound
from smcrun.methods.common.optimum import fixed_outcome
from smcrun.methods.common.options import check_size
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.posterior import posterior_outcome
from smcrun.methods.common.posterior_checks import checked_prior
from smcrun.methods.common.published import cloud_outcome, duplicated, objective_target
from smcrun.methods.forward_backward.assembly import (
    BUILT_IN,
    assembled,
    backward_of,
    check_kernels,
    formula_of,
)
from smcrun.methods.forward_backward.options import MethodOptions
from smcrun.methods.forward_backward.propagation import PropagationTuning
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.smc.loop import Bridge
from smcrun.smc.resampling import Resampling
from smcrun.smc.schedules import (
    TO_OBJECTIVE,
    TO_POSTERIOR,
    FixedSchedule,
    PathTempering,
    RangeRule,
)
from smcrun.smc.targets.objective import ObjectiveTarget
from smcrun.smc.targets.posterior import PosteriorTarget
from smcrun.support.errors import InputError, Notice

# With fewer effective particles, the mean weight says little of the evidence.
_FEWEST_EFFECTIVE = 10


def sample(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    check_kernels(options)
    prior = checked_prior(problem, options.groups * options.particles, options.duplicate)
    bridge: Bridge = PathTempering(TO_POSTERIOR, options.ess, reports_growth=False)
    if (formula := formula_of(options)) is not None:
        if not math.isclose(formula[-1], 1):
            raise InputError(
                f"the posterior is at power 1, but this ends at {formula[-1]:g}.",
                ("method", "power"),
            )
        bridge = FixedSchedule((formula / formula[-1]).tolist(), TO_POSTERIOR.at)

    def group(part: Job, index: int) -> Stage:
        target = PosteriorTarget(problem.evaluator(part), prior.sampler, prior)
        return _enlarged(_run(bridge, target, options, part), target, options, part)

    groups = job.each("group", group, options.groups)
    outcome = posterior_outcome(prior, job, groups, prior_mass(prior, job))
    outcome.notices += _weight_notices(groups, options)
    return outcome


def optimize(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    check_kernels(options)
    if not problem.space.dimension:
        return fixed_outcome(problem, job)
    check_size(options.particles, problem.space.dimension, options.duplicate)
    target, rule = objective_target(problem, job), RangeRule(options.tolerance, options.ess)
    bridge: Bridge = PathTempering(TO_OBJECTIVE, options.ess, rule, reports_growth=False)
    if (formula := formula_of(options)) is not None:
        bridge = FixedSchedule(formula.tolist(), TO_OBJECTIVE.at)
    stage = _run(bridge, target, options, job)
    outcome = cloud_outcome(problem, job, _enlarged(stage, target, options, job))
    if options.forward != "metropolis" or options.selection == "none":
        withdraw_bound(
            outcome,
            "Weighted steps leave too few distinct particles near the top.",
            "With these kernels the sampler gives no bound on how far its best point is from the "
            "optimum. Compare runs with `smcrun replicate`, or use method auto.",
        )
    if formula is None and not rule.is_met(stage):
        mark_unsettled(outcome)
    return outcome


def _run(bridge: Bridge, target: ObjectiveTarget, options: MethodOptions, job: Job) -> Stage:
    algorithm = assembled(bridge, target, options)
    return job.run("iterations", algorithm, lambda rng: target.first_stage(options.particles, rng))


def _enlarged(stage: Stage, target: ObjectiveTarget, options: MethodOptions, job: Job) -> Stage:
    """Without the particles of no weight, whose values may be undefined; and duplicated."""
    if stage.cloud.log_weights.any():
        stage = replace(stage, cloud=stage.cloud[stage.cloud.log_weights > -math.inf])
        if options.duplicate:
            stage = Resampling(options.resampling).apply(stage, job.seed.child("select").rng())
    return duplicated(stage, target, options.duplicate, options, job)


def _weight_notices(groups: list[Stage], options: MethodOptions) -> list[Notice]:
    notices = []
    fewest = min(line.get("ess", 1) for one in groups for line in one.history) * options.particles
    if fewest < _FEWEST_EFFECTIVE:
        message = (
            f"In one iteration the weights left {fewest:.1f} effective particles, so the evidence "
            "and the errors may be far off. Raise the power more slowly, or take shorter steps."
        )
        notices.append(Notice("weights_collapsed", message))
    if options.forward != "metropolis" and backward_of(options) == "same":
        message = (
            "With the forward kernel as the backward one, errors pile up from step to step, and "
            "the evidence and sds tend to come out too low. `backward: optimal` is safer."
        )
        notices.append(Notice("same_kernel", message))
    has_left = any(one.tuning_as(PropagationTuning).get("left") for one in groups)
    if backward_of(options) not in BUILT_IN and has_left:
        message = (
            "The forward kernel stepped to where the target is zero. The answer is right only if "
            "your backward kernel never does; `optimal` and `same` allow for it."
        )
        notices.append(Notice("kernel_leaves_support", message))
    return notices
