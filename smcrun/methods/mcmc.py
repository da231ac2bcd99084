"""Random-walk Metropolis, and the SMC-modified MCMC of Duan, Li and Xu (2022, section 5)."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.analysis.autocorrelation import autocorrelations
from smcrun.execution.job import Job
from smcrun.methods.auto_sample.prior_mass import prior_mass
from smcrun.methods.common.convergence import withdraw_bound
from smcrun.methods.common.optimum import fixed_outcome, optimum_outcome
from smcrun.methods.common.options import Duplicating, check_size
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.posterior import posterior_outcome
from smcrun.methods.common.posterior_checks import checked_prior
from smcrun.methods.common.published import duplicated_by, objective_target
from smcrun.problems.common.base import Findings, Objective
from smcrun.smc.cloud import Cloud, Powers, Stage
from smcrun.smc.compound import NoOp
from smcrun.smc.loop import Algorithm
from smcrun.smc.moves.chains import Chains
from smcrun.smc.moves.metropolis import Metropolis
from smcrun.smc.proposals.independence import IndependenceProposal
from smcrun.smc.proposals.random_walk import Update
from smcrun.smc.samplers import NormalSampler
from smcrun.smc.schedules import TO_OBJECTIVE
from smcrun.smc.targets.objective import ObjectiveTarget
from smcrun.smc.targets.posterior import POSTERIOR, PosteriorTarget
from smcrun.support.errors import InputError, Notice, first_few
from smcrun.support.options import Count, Number

# The longest lag in autocorrelations.csv.
_LAGS = 50
# Enough draws from the initial sampler to give the first steps a scale.
_TRIAL_DRAWS = 100
# A chain with fewer effective draws cannot show that it has reached the target.
_FEWEST_EFFECTIVE = 20


class MethodOptions(Duplicating):
    """Independent random-walk Metropolis chains. With `duplicate`, SMC-modified MCMC."""

    chains: Count = Field(default=8, ge=1, le=100_000, description="Independent chains.")
    warmup: Count = Field(default=5000, ge=0, description="Iterations to throw away (burn-in).")
    draws: Count = Field(default=5000, ge=4, description="Iterations to keep, in each chain.")
    step: Number | None = Field(
        default=None,
        gt=0,
        description="The sd of a step. Default: each chain tunes its proposal during the warm-up.",
    )
    update: Update = Field(
        default="together",
        description="Whether an iteration moves all coordinates at once, or each in turn.",
    )
    moves: Count = Field(
        default=5,
        ge=1,
        description="After each duplication, the steps with proposals from normals that have the "
        "chain's means and variances.",
    )


def sample(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    if options.chains < 2:
        raise InputError("`sample` takes its errors from 2 or more chains.", ("method", "chains"))
    prior = checked_prior(problem, options.chains * options.draws, options.duplicate)

    def target_for(part: Job) -> ObjectiveTarget:
        return PosteriorTarget(problem.evaluator(part), prior.sampler, prior)

    chains, findings = _draws(problem, target_for, POSTERIOR, options, job)
    outcome = posterior_outcome(prior, job, chains, prior_mass(prior, job), has_evidence=False)
    outcome.add(findings)
    outcome.state.clear()
    return outcome


def optimize(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    if not problem.space.dimension:
        return fixed_outcome(problem, job)
    chains, findings = _draws(
        problem, lambda part: objective_target(problem, part), TO_OBJECTIVE.goal, options, job
    )
    pooled = replace(chains[0], cloud=Cloud.joined([one.cloud for one in chains]))
    outcome = optimum_outcome(problem, job, pooled)
    outcome.arrays["particles"]["groups"] = np.repeat(
        np.arange(1, len(chains) + 1), len(chains[0].cloud)
    )
    outcome.add(findings)
    withdraw_bound(
        outcome,
        "The draws of a Markov chain depend on each other.",
        "MCMC samples exp(objective), so its best draw is only near an optimum, and has no bound. "
        "`smcrun refine --clone` sharpens it.",
    )
    return outcome


def _draws(
    problem: Objective,
    target_for: Callable[[Job], ObjectiveTarget],
    powers: Powers,
    options: MethodOptions,
    job: Job,
) -> tuple[list[Stage], Findings]:
    """Each chain's kept draws as a stage, modified if that is asked for."""
    check_size(options.chains * options.draws, problem.space.dimension, options.duplicate)
    target = target_for(job)
    walks = Chains(target, options.warmup, options.draws, sd=options.step, update=options.update)

    def start(rng: Generator) -> Stage:
        cloud = target.first_stage(options.chains, rng).cloud
        sd = np.nanstd(target.sampler.draw(rng, _TRIAL_DRAWS), axis=0)
        return walks.start(Stage(cloud, dict(powers)), np.diag(0.1 * sd))

    last = job.run("chains", walks.algorithm, start)
    plain = [Stage(cloud, dict(powers)) for cloud in Chains.kept(last)]
    modified = None
    if options.duplicate:

        def modify(part: Job, index: int) -> Stage:
            points = plain[index].cloud.points
            mean = points.mean(axis=0)
            kernel = IndependenceProposal(
                NormalSampler(mean, np.maximum(points.std(axis=0), np.spacing(abs(mean))))
            )
            move = Metropolis(target_for(part), lambda stage: kernel, math.inf, options.moves)
            algorithm_for = partial(Algorithm, resampling=NoOp(), move=move)
            return duplicated_by(algorithm_for, plain[index], options.duplicate, part)

        modified = job.each("chain", modify, options.chains)
    findings = dependence(problem, plain, modified)
    findings.summary["mcmc"]["acceptance"] = kept_acceptance(last, options.warmup)
    return [replace(one, history=last.history) for one in modified or plain], findings


def kept_acceptance(last: Stage, warmup: int) -> float:
    """Over the kept iterations."""
    moves = np.array([line["moves"] for line in last.history])
    rates = np.array([line["acceptance"] for line in last.history])
    return float(np.average(rates, weights=moves * (moves.cumsum() > warmup)))


def dependence(problem: Objective, plain: list[Stage], modified: list[Stage] | None) -> Findings:
    names, length = problem.space.names, len(plain[0].cloud)
    lags = min(_LAGS, length // 2)
    found = {
        heading: autocorrelations(np.array([one.cloud.points for one in chains]), lags)
        for heading, chains in (("chain", plain), ("modified", modified))
        if chains
    }
    table = {
        "parameter": np.repeat(names, lags + 1).tolist(),
        "lag": [*range(lags + 1)] * len(names),
    }
    shown = {
        name: {
            heading: {f"lag_{lag}": float(one[lag, column]) for lag in (1, 20) if lag <= lags}
            for heading, one in found.items()
        }
        for column, name in enumerate(names)
    }
    findings = Findings(
        {"mcmc": {"chains": len(plain), "autocorrelations": shown}},
        tables={"autocorrelations": table | {key: one.T.ravel() for key, one in found.items()}},
    )
    # As if the correlations went on falling geometrically from the last lag.
    decay = np.clip(found["chain"][lags], 0, 1) ** (1 / lags)
    is_slow = (found["chain"][lags] > 0.2) & (length * (1 - decay) / 2 < _FEWEST_EFFECTIVE)
    if is_slow.any():
        message = (
            f"The chains mix slowly in {first_few(np.array(names)[is_slow])}, and may not "
            "have reached the target. Raise method.warmup and method.draws, or use method auto."
        )
        findings.notices.append(Notice("slow_mixing", message))
    return findings
