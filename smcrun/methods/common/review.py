"""Hands a run's answer back to a problem that solves equations, to be checked and drawn."""

import numpy as np
from numpy.random import Generator

from smcrun.analysis.standard_errors import correlated_scores, errors_and_correlations
from smcrun.execution.job import Job
from smcrun.methods.common.outcome import Outcome
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Answer, Objective
from smcrun.smc.resampling import shuffled_systematic
from smcrun.support.arrays import Array, Floats

_DRAWS = 400
# The points around an answer lie this many times as far from its centre as its draws do.
_WIDENING = 1.5
# A parameter with no standard error is moved by this share of its size.
_NUDGE = 0.01


@np.errstate(all="ignore")
def add_review(problem: Objective, outcome: Outcome, job: Job) -> None:
    space, rng = problem.space, job.seed.child("review").rng()
    is_posterior = "posterior" in outcome.summary
    if is_posterior and (cloud := outcome.arrays.get("particles")):
        draws = space.points(cloud["points"][shuffled_systematic(cloud["weights"], _DRAWS, rng)])
        around = _around(draws)
        around = around[np.isfinite(problem.prior().at_values(space.values(around)))]
    elif "optimum" in outcome.summary and (best := job.tally.best_point) is not None:
        draws, around = _near(space, best, outcome.arrays.get("covariance"), rng)
    else:
        return
    draws, around = (_feasible(space, one, draws[:1]) for one in (draws, around))
    failures = job.tally.undefined
    answer = Answer(space.values(draws), space.values(around), is_posterior, failures)
    # Only failed solves are undefined here, and far from the answer they do no harm.
    outcome.notices = [one for one in outcome.notices if one.code != "undefined_values"]
    outcome.add(problem.review(answer))


def _around(draws: Floats) -> Floats:
    """Each draw is pushed away from its nearest in a random few, which keeps it to its own mode."""
    scales = np.where(draws.std(axis=0) > 0, draws.std(axis=0), 1.0)
    gaps = np.array([draws - np.roll(draws, shift, axis=0) for shift in (37, 101, 211)])
    nearest = np.linalg.norm(gaps / scales, axis=2).argmin(axis=0)
    return draws + (_WIDENING - 1) * gaps[nearest, np.arange(len(draws))]


def _near(
    space: Space, best: Floats, stored: dict[str, Array] | None, rng: Generator
) -> tuple[Floats, Floats]:
    """The estimate followed by draws from its normal approximation; and points around it."""
    numbers = space.numbers(best[None])[0, space.free]
    sd, correlations = errors_and_correlations(stored, space.free)
    scores = correlated_scores(correlations, _DRAWS, rng)
    # A step in a logarithm is a relative one.
    units = ~space.is_discrete / np.where(space.is_log, numbers, 1.0)
    moves = np.nan_to_num(scores * sd) * units
    nudges = _NUDGE * rng.normal(size=moves.shape) * np.abs(numbers) * units * ~(sd > 0)
    draws = np.vstack([best, best + moves]) if moves.any() else best[None]
    return draws, best + _WIDENING * moves + nudges


def _feasible(space: Space, points: Floats, otherwise: Floats) -> Floats:
    kept = points[space.feasible(points)]
    return kept if len(kept) else otherwise
