"""SABL as an optimiser (Geweke 2015, section 8): the power rises until the values agree."""

from dataclasses import replace

import numpy as np

from smcrun.execution.job import Job
from smcrun.methods.common.convergence import mark_unsettled
from smcrun.methods.common.optimum import fixed_outcome
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.published import cloud_outcome, objective_target
from smcrun.methods.sabl.options import MethodOptions
from smcrun.methods.sabl.passes import final_groups, passes
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.schedules import PathTempering, PowerPath, RangeRule, quadratic_growth
from smcrun.smc.targets.objective import ObjectiveTarget
from smcrun.support.errors import InputError, Notice

# The initial density stays in every target, and fades only beside the rising power.
_PATH = PowerPath({"initial": 1.0, "value": 0.0}, {"initial": 1.0, "value": 1.0})
# Only the last cycles see the peak as quadratic.
_RECENT_CYCLES = 10


def optimize(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    if options.tempering == "data":
        raise InputError(
            "`optimize` raises the power; `data` is for `sample`.", ("method", "tempering")
        )
    if not problem.space.dimension:
        return fixed_outcome(problem, job)
    target = objective_target(problem, job)
    rule = RangeRule(options.tolerance, options.ess, options.groups)
    bridge = PathTempering(_PATH, options.ess, rule)
    stages = passes(bridge, target, target.first_stage, problem.space, options, job)
    groups = final_groups(stages[-1], target, options, job)
    tops = np.array([one.cloud.terms["value"].max() for one in groups])
    reach = max(rule.allowed(stages[0]), min(np.ptp(g.cloud.terms["value"]) for g in groups))
    leading = [one for one, top in zip(groups, tops, strict=True) if top >= tops.max() - reach]
    peak = _pooled(leading)
    outcome = cloud_outcome(problem, job, _pooled(groups), peak)
    outcome.state["stage"] = peak
    outcome.summary["optimum"] |= {"searches": len(groups), "found_by": len(leading)}
    outcome.arrays["particles"]["groups"] = np.repeat(
        np.arange(1, len(groups) + 1), len(groups[0].cloud)
    )
    outcome.summary["sabl"] = {"cycles": stages[0].index, "power": stages[0].powers["value"]}
    rises = [line["growth"] for line in stages[0].history if "growth" in line]
    # Whole numbers settle early, and then play no part.
    real = int((~problem.space.is_discrete).sum())
    if rises and real:
        outcome.summary["sabl"]["power_growth"] = {
            "observed": float(np.median(rises[-_RECENT_CYCLES:])),
            "quadratic": quadratic_growth(options.ess, real),
        }
    outcome.notices += _held_back(target, peak)
    if not rule.is_met(stages[0]):
        mark_unsettled(outcome)
    return outcome


def _pooled(groups: list[Stage]) -> Stage:
    return replace(groups[0], cloud=Cloud.joined([one.cloud for one in groups]))


def _held_back(target: ObjectiveTarget, peak: Stage) -> list[Notice]:
    """Whether the cloud lies against an end of the initial density that is not a bound."""
    points = peak.cloud.points
    best = points[peak.cloud.terms["value"].argmax()]
    steps = np.diag(np.ptp(points, axis=0))
    around = np.vstack([best + steps, best - steps])
    inside = around[target.evaluator.space.in_bounds(around)]
    if np.isfinite(target.sampler.log_density(inside)).all():
        return []
    message = (
        "The best point is at the edge of the range of 'init', which this method cannot leave. "
        "Widen it, or use method auto."
    )
    return [Notice("narrow_start", message)]
