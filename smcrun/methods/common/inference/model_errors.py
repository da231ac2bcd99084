"""The standard errors that a model gives if it is right, and the scale of its likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator

from smcrun.analysis.cloned import Clone
from smcrun.analysis.profile_likelihood import LogLikelihood
from smcrun.analysis.standard_errors import Uncertainty, uncertainty
from smcrun.execution.evaluator import failures_as_impossible
from smcrun.execution.job import Job
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.outcome import ClonedOutcome, Outcome
from smcrun.parameters.space import Values
from smcrun.problems.common.base import Objective
from smcrun.problems.common.capabilities import LeastSquares
from smcrun.problems.common.goodness import Scatter
from smcrun.problems.common.peak import Flag
from smcrun.support.arrays import Floats

# A perfect fit is looked at as if its residuals had this share of the spread of the model's.
_LEAST_RESIDUAL = 1e-6


@dataclass(frozen=True)
class ModelErrors:
    """`power` turns heights into log-likelihoods, and `df` are those of an estimated variance.

    The coordinates in `held` were never moved, and `misfits` are those of a sum of squares.
    """

    found: Uncertainty
    held: dict[int, Flag]
    rng: Generator
    power: float = 1.0
    df: float = math.inf
    misfits: Floats | None = None


def model_errors(problem: Objective, job: Job, outcome: Outcome) -> ModelErrors | None:
    """At the job's best point. None for a sum of squares with no scatter left to estimate."""
    space, point, fit = problem.space, np.asarray(job.tally.best_point), problem.least_squares
    rng = job.seed.child("inference").rng()
    # Noise around a point does not say what lies beyond it, which the walks can find out.
    held: dict[int, Flag] = {at: flag for at, flag in outcome.held.items() if flag != "not_smooth"}

    def uncertainty_of(function: LogLikelihood, power: float, is_height: bool) -> Uncertainty:
        """With `is_height`, the function has the curvature of the heights times the power."""
        rounds = outcome.clones if isinstance(outcome, ClonedOutcome) and is_height else []
        exact = partial(_exact_curvature, problem, job, point, power)
        return uncertainty(
            function,
            space,
            point,
            InitialRegion.of(space, rng).width,
            rng,
            problem.peak,
            [Clone(one.points, one.power / power) for one in rounds],
            lambda: job.remaining,
            held,
            exact if problem.exact and is_height else None,
        )

    if fit is None:
        function = _forgiving(problem, job, problem.heights, rng)
        return ModelErrors(uncertainty_of(function, 1.0, True), held, rng)
    misfits = problem.evaluator(job).vectors(point[None, :], fit.misfits, rng)[0]
    if not (scatter := Scatter.of(fit.noise, misfits, space.dimension)):
        return None
    function, looked_at = _linearised_fit(problem, fit, job, point, scatter.variance, rng)
    found = uncertainty_of(function, 0.5 / looked_at, fit.noise.loss is None)
    # A redundant parameter uses up no degree of freedom.
    scatter = Scatter.of(fit.noise, misfits, space.dimension - found.redundant) or scatter
    found = found.times(scatter.variance / looked_at)
    return ModelErrors(found, held, rng, scatter.power, scatter.df, misfits)


def _exact_curvature(
    problem: Objective, job: Job, point: Floats, power: float, steps: Floats
) -> tuple[Floats, Floats]:
    assert problem.exact
    problem.evaluator(job).spend(len(steps) + 1)
    values, directions = problem.space.values(point[None, :]), steps @ problem.space.tangents(point)
    slopes = directions @ problem.exact.slopes(values)[1][0]
    return power * problem.exact.information(values, directions), power * slopes


def _forgiving(
    problem: Objective, job: Job, heights: Callable[[Values, Generator], Floats], rng: Generator
) -> LogLikelihood:
    return partial(failures_as_impossible, partial(problem.evaluator(job, heights), rng=rng))


def _linearised_fit(
    problem: Objective, fit: LeastSquares, job: Job, point: Floats, variance: float, rng: Generator
) -> tuple[LogLikelihood, float]:
    """The likelihood had the data been the fitted values, and the variance that it assumes.

    Its curvature is the expected information, from which regression tables take their errors.
    """

    def scaled(values: Values, rng: Generator) -> Floats:
        return fit.noise.scaled(fit.misfits(values, rng))

    view = problem.evaluator(job).vectors
    fitted, nearby = view(np.array([point, point * (1 + _LEAST_RESIDUAL)]), scaled, rng)
    looked_at = max(variance, float(np.nan_to_num(np.mean((nearby - fitted) ** 2))), 1e-300)

    def heights(values: Values, rng: Generator) -> Floats:
        return -0.5 * ((scaled(values, rng) - fitted) ** 2).sum(axis=1) / looked_at

    return _forgiving(problem, job, heights, rng), looked_at
