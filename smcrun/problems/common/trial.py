"""A few evaluations of an objective, to find mistakes before a long run does."""

import time
from dataclasses import replace

import numpy as np

from smcrun.execution.job import Job
from smcrun.parameters.initial import InitialSampler
from smcrun.parameters.space import spelled
from smcrun.parameters.sparsity import sparsity_of
from smcrun.problems.common.base import Objective
from smcrun.smc.targets.feasibility import feasible_draws
from smcrun.support.errors import RunError

# A few at a time, since the trial ends at the first finite value and a call may be slow.
_POINTS = 3
_PRIOR_POINTS = 200
_MOST_POINTS, _SPARSE_POINTS = 3000, 60
_PATIENCE_SECONDS = 5.0
NOISY_ADVICE = "Set problem.noisy to true to optimise its mean, or seed its random numbers."


def trial(problem: Objective, job: Job) -> list[str]:
    space, rng, evaluator = problem.space, job.seed.rng(), problem.evaluator(job)
    sampler = InitialSampler(space)
    lines = [
        f"It has {len(space.labels)} parameter value(s), {space.dimension} of them free, and would "
        f"{problem.goal} the {problem.label}."
    ]
    if sparsity := sparsity_of(space, problem.differentiable):
        # Only a search can meet such constraints, so the objective is tried without them.
        points = sparsity.confined(sampler.draw(rng, _SPARSE_POINTS), rng)
        evaluator = replace(evaluator, space=space.unconstrained())
        lines.append(f"It is a choice among {sparsity.candidates:,} element(s).")
    else:
        points, log_share = feasible_draws(space, sampler, _MOST_POINTS, rng)
        if space.inequalities:
            lines.append(f"About {100 * np.exp(log_share):.3g}% of starting points are feasible.")
    started = time.perf_counter()
    for start in range(0, len(points), _POINTS):
        evaluator(points[start : start + _POINTS], rng)
        if job.tally.best_point is not None or time.perf_counter() > started + _PATIENCE_SECONDS:
            break
    tally = job.tally
    if tally.best_point is None:
        raise RunError(
            f"The {problem.label} was NaN or infinite at all {tally.evaluations:,} points tried, "
            f"such as {spelled(space.describe(points[0]))}."
        )
    seconds = (time.perf_counter() - started) / tally.evaluations
    lines.append(
        f"{tally.evaluations} trial evaluations took {1000 * seconds:.2g} ms each; the best gave "
        f"{problem.value_of(tally.best_height):.6g}."
    )
    if problem.is_users_code and not problem.is_noisy:
        point = tally.best_point[None]
        if differ([evaluator(point, rng)[0] for _ in range(2)]):
            lines.append(f"The {problem.label} gave two values at one point. {NOISY_ADVICE}")
    return lines + [notice.message for notice in sampler.notices]


def differ(heights: list[float]) -> bool:
    """By more than sums in another order would."""
    return bool(heights) and max(heights) - min(heights) > 1e-9 * max(map(abs, heights))


def prior_trial(problem: Objective, job: Job) -> list[str]:
    """A few evaluations of the prior, which `sample` needs beside the objective."""
    prior = problem.prior()
    points, _ = feasible_draws(problem.space, prior.sampler, _PRIOR_POINTS, job.seed.rng())
    if np.isinf(prior.log_density(points)).all():
        raise RunError(f"The prior is zero or NaN at all {_PRIOR_POINTS} starting points tried.")
    return [one.message for one in prior.notices] or ["A run would estimate the log evidence too."]
