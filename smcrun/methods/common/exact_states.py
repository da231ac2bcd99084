"""The hidden states of a linear normal model, whichever method fitted its parameters."""

import numpy as np
from numpy.random import Generator

from smcrun.analysis.standard_errors import correlated_scores
from smcrun.execution.job import Job, Stopped
from smcrun.methods.common.optimum import fixed_outcome
from smcrun.methods.common.outcome import Outcome
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Objective
from smcrun.smc.resampling import systematic
from smcrun.support.arrays import Floats

# Of the parameters; the smoother takes as many of them as are quick.
_DRAWS = 1000
# What a particle filter's answer has besides, for programs that read either.
_NO_NOISE = {"mc_error": 0.0}
# With no error, any degrees of freedom give the same interval.
_ANY_DF = 1


def fixed_posterior(problem: Objective, job: Job) -> Outcome:
    """With no free parameter, the likelihood is also the evidence."""
    outcome = fixed_outcome(problem, job)
    outcome.summary["log_evidence"] = {"value": job.tally.best_height} | _NO_NOISE
    outcome.summary |= {"aic": -2 * job.tally.best_height, "free_parameters": 0}
    return outcome


def add_exact_states(outcome: Outcome, problem: Objective, job: Job) -> None:
    """Pooled over the posterior, or over the estimate's normal approximation."""
    rng, space = job.seed.child("states").rng(), problem.space
    if not problem.exact_states or outcome.status == "interrupted":
        return
    outcome.summary.setdefault("mc_df", _ANY_DF)
    if history := outcome.tables.get("history"):
        history["state_particles"] = [0] * len(next(iter(history.values())))
    if "posterior" in outcome.summary:
        cloud = outcome.arrays["particles"]
        points = space.points(cloud["points"][systematic(cloud["weights"], _DRAWS, rng)])
    elif "optimum" in outcome.summary and job.tally.best_point is not None:
        outcome.summary["optimum"] = _NO_NOISE | outcome.summary["optimum"]
        points = _plausible(space, job.tally.best_point, outcome, rng)
    else:
        return
    job.allow_overtime()
    try:
        outcome.add(problem.exact_states.state_findings(points, rng))
    except Stopped as limit:
        outcome.stop_short(str(limit), "it had estimated the states, so there is no states.csv")


def _plausible(space: Space, point: Floats, outcome: Outcome, rng: Generator) -> Floats:
    """An element with no standard error, as on a bound, stays at its estimate."""
    if not (stored := outcome.arrays.get("covariance")):
        return point[None]
    errors = np.nan_to_num(stored["standard_errors"], posinf=0.0)
    steps = correlated_scores(stored["correlations"], _DRAWS, rng)
    points = space.points(space.numbers(point[None]) + steps * errors)
    return np.vstack([point, points[space.feasible(points)]])
