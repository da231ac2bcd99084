"""SABL for a posterior, with numerical standard errors from its groups (sections 6 and 7)."""

import math
from dataclasses import replace
from typing import Any

from smcrun.analysis.monte_carlo_errors import Moments, log_mean
from smcrun.execution.job import Job
from smcrun.methods.auto_sample.prior_mass import prior_mass
from smcrun.methods.common.gradients import dynamics_for
from smcrun.methods.common.outcome import Outcome, rows_as_columns
from smcrun.methods.common.posterior import posterior_outcome
from smcrun.methods.common.posterior_checks import checked_prior
from smcrun.methods.common.rows import summed_rows
from smcrun.methods.sabl.correction import DataTempering
from smcrun.methods.sabl.options import MethodOptions
from smcrun.methods.sabl.passes import final_groups, passes
from smcrun.methods.sabl.selection import parted
from smcrun.parameters.priors import Prior
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.smc.hamiltonian.move import Hamiltonian
from smcrun.smc.loop import Bridge
from smcrun.smc.targets.posterior import POSTERIOR, PosteriorTarget
from smcrun.smc.tempering import Tempering
from smcrun.support.errors import InputError, Notice

# The chance that two sound passes are said to disagree, over all the comparisons.
_FALSE_ALARMS = 0.001


def sample(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    prior = checked_prior(problem, options.groups * options.particles, options.duplicate)
    target: PosteriorTarget | DataTempering
    bridge: Bridge
    if options.tempering == "data":
        bridge = target = _data_tempering(problem, prior, options, job)
    else:
        target = PosteriorTarget(problem.evaluator(job), prior.sampler, prior)
        bridge = Tempering(POSTERIOR, options.ess)
    move = _hamiltonian(problem, prior, options, job)
    stages = passes(bridge, target, target.first_stage, problem.space, options, job, move)
    groups = final_groups(stages[-1], target, options, job)
    mass = prior_mass(prior, job)
    outcome = posterior_outcome(prior, job, [_at_posterior(one) for one in groups], mass)
    outcome.tables["history"] = rows_as_columns(
        [
            {"pass": number} | {key: line[key] for key in line if key != "best"}
            for number, stage in enumerate(stages, start=1)
            for line in stage.history
        ]
    )
    _add_efficiencies(outcome, sum(len(one.cloud) for one in groups))
    outcome.summary["sabl"] = {"cycles": stages[0].index}
    if options.two_pass:
        _compare_passes(outcome, stages)
    if stages[0].report["rne"] < options.final_rne / 2:
        message = (
            f"The last cycle reached a relative numerical efficiency of only "
            f"{stages[0].report['rne']:.2g}: the walk mixes slowly, or the groups weigh separate "
            "modes differently. Raise method.particles, or set method.blocks."
        )
        outcome.notices.append(Notice("low_efficiency", message))
    return outcome


def _hamiltonian(
    problem: Objective, prior: Prior, options: MethodOptions, job: Job
) -> Hamiltonian | None:
    is_for_walk = options.tempering == "data" or options.two_pass or options.blocks != 1
    if options.move == "hamiltonian" and is_for_walk:
        message = "`tempering: data`, `two_pass` and `blocks` work with the random walk alone."
        raise InputError(message, ("method", "move"))
    dynamics = dynamics_for(problem, prior, options.move, job)
    return Hamiltonian(dynamics, problem.evaluator(job).spend) if dynamics else None


def _data_tempering(
    problem: Objective, prior: Prior, options: MethodOptions, job: Job
) -> DataTempering:
    key = ("method", "tempering")
    if not prior.is_proper:
        raise InputError("data tempering starts from the prior, which must be proper.", key)
    rows = summed_rows(problem, job, "data tempering", key)
    return DataTempering(lambda taken: problem.rows_evaluator(job, taken), prior, rows, options.ess)


def _at_posterior(group: Stage) -> Stage:
    terms = {name: group.cloud.terms[name] for name in POSTERIOR}
    return replace(
        group, cloud=replace(group.cloud, terms=terms), powers=dict(POSTERIOR), tuning={}
    )


def _add_efficiencies(outcome: Outcome, particles: int) -> None:
    """Equation 19, for the mean and the sd of each parameter."""
    cloud, posterior = outcome.arrays["particles"], outcome.summary["posterior"]
    for label, column in zip(cloud["names"], cloud["points"].T, strict=True):
        entry = posterior[label]
        if entry.get("mc_error") and entry.get("sd_mc_error"):
            entry["rne"] = (entry["sd"] / entry["mc_error"]) ** 2 / particles
            squares = ((column - column.mean()) / column.std()) ** 2
            entry["sd_rne"] = (
                squares.var() * (entry["sd"] / entry["sd_mc_error"]) ** 2 / 4 / particles
            )
    if table := outcome.tables["estimates"]:
        for key in ("rne", "sd_rne"):
            table[key] = [posterior[label].get(key) for label in table["parameter"]]


def _compare_passes(outcome: Outcome, stages: list[Stage]) -> None:
    from scipy.special import stdtrit

    passes = [parted(stage) for stage in stages]
    first, second = (
        Moments.of([one.cloud.points for one in groups], [one.cloud.weights for one in groups])
        for groups in passes
    )
    before, after = (log_mean([one.log_evidence for one in groups]) for groups in passes)
    differences = zip(
        [*(first.mean - second.mean), before.value - after.value],
        [*first.mean_error, before.error],
        [*second.mean_error, after.error],
        strict=True,
    )
    gaps = [abs(gap) / math.hypot(*errors) for gap, *errors in differences if any(errors)]
    account: dict[str, Any] = {"largest_gap": max(gaps, default=0.0)}
    if evidence := outcome.summary.get("log_evidence"):
        value = evidence["value"] + before.value - after.value
        account["log_evidence"] = {"value": value, "mc_error": before.error}
    outcome.summary["sabl"]["first_pass"] = account
    if gaps and max(gaps) > stdtrit(2 * len(passes[0]) - 2, 1 - _FALSE_ALARMS / 2 / len(gaps)):
        message = (
            f"The two passes differ by {max(gaps):.1f} standard errors, so the groups are too "
            "small for their errors to be trusted. Raise method.particles."
        )
        outcome.notices.append(Notice("passes_disagree", message))
