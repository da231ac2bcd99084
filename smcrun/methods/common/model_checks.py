"""The fitted model beside its data: residuals at a maximum, simulated data under a posterior."""

import math

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job, Stopped
from smcrun.methods.common.accuracy import loo_findings
from smcrun.methods.common.outcome import Outcome
from smcrun.model.predictive import Arguments, Predictive
from smcrun.parameters.space import Values
from smcrun.problems.common.base import Columns, Objective
from smcrun.problems.common.predictor import Response
from smcrun.smc.resampling import shuffled_systematic, systematic
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import Notice

# So many data sets are simulated, each of at most so many observations.
_SETS, _MOST_SIMULATED = 100, 1000


def add_model_checks(outcome: Outcome, problem: Objective, job: Job) -> None:
    if outcome.status != "converged":
        return
    space, rng = problem.space, job.seed.child("model checks").rng()
    if "posterior" in outcome.summary and (cloud := outcome.arrays.get("particles")):
        try:
            outcome.add(loo_findings(problem, cloud, job))
        except Stopped:
            message = "There is no leave-one-out accuracy: the run was stopped before that."
            outcome.notices.append(Notice("no_loo", message))
        if responses := problem.responses:
            chosen = rng.permutation(systematic(cloud["weights"], _SETS, rng))
            values = space.values(space.points(cloud["points"][chosen]))
            outcome.arrays["simulated"] = {
                f"{name}_{at}": part
                for at, response in enumerate(responses)
                for name, part in _simulated(response, values, rng).items()
            }
        return
    point, has_own = job.tally.best_point, outcome.tables.keys() & {"residuals", "calibration"}
    if point is not None and not has_own and (responses := problem.responses):
        values = space.values(np.asarray(point)[None])
        outcome.tables["residuals"] = _residual_table(problem, responses, values, rng)


def _residual_table(
    problem: Objective, responses: list[Response], values: Values, rng: Generator
) -> Columns:
    """The rows of each response in turn. A censored value has only a quantile residual."""
    assert problem.table
    parts = []
    for response in responses:
        predictor, count = response.predictor, len(response.rows)
        arguments = predictor.arguments(values, np.zeros((1, predictor.latent)), response.rows)
        law, is_exact = predictor.law, response.low == response.high
        fitted = _fitted(law, arguments)[0]
        observed = np.where(is_exact, response.low, np.nan)
        part = {
            "response": np.full(count, response.name),
            "line": problem.table.lines[response.rows],
            "observed": observed,
            "fitted": fitted,
        }
        part["residual"] = observed - fitted
        if predictor.latent:
            # Modes of random effects lie too near the data. One draw of them leaves the residuals
            # standard normal (Waagepetersen 2006).
            scores = rng.standard_normal((1, predictor.latent))
            arguments = predictor.arguments(values, scores, response.rows)
        part["quantile_residual"] = _normal_scores(law, arguments, response.low, response.high, rng)
        parts.append(part | ({} if response.counts is None else {"weight": response.counts}))
    return {heading: np.concatenate([one[heading] for one in parts]) for heading in parts[0]}


def _normal_scores(
    law: Predictive, arguments: Arguments, low: Floats, high: Floats, rng: Generator
) -> Floats:
    """The quantile residuals of Dunn and Smyth (1996), which are standard normal if the law is
    right. Where a value stands for a range, as a count or a censored one does, its place in that
    range is drawn at random."""
    from scipy.special import ndtri_exp

    starts, ends = (
        law.log_tails(np.nextafter(low, -np.inf), arguments),
        law.log_tails(high, arguments),
    )
    share = rng.random(len(low))
    below, above = (
        np.logaddexp(np.log1p(-share) + start[0], np.log(share) + end[0])
        for start, end in zip(starts, ends, strict=True)
    )
    return np.where(below < above, ndtri_exp(below), -ndtri_exp(above))


def _simulated(response: Response, values: Values, rng: Generator) -> dict[str, Array]:
    from scipy.special import ndtr

    counts = np.ones(len(response.rows)) if response.counts is None else response.counts
    total = math.ceil(counts.sum())
    chosen = np.sort(shuffled_systematic(counts, min(total, _MOST_SIMULATED), rng))
    predictor, low, high = response.predictor, response.low[chosen], response.high[chosen]
    law, observed = predictor.law, low.copy()
    arguments = predictor.arguments(values, np.zeros((_SETS, 0)), response.rows[chosen])
    arguments = [np.broadcast_to(one, (_SETS, len(chosen))) for one in arguments]
    if (censored := low < high).any():
        first = [one[:1, censored] for one in arguments]
        scores = _normal_scores(law, first, low[censored], high[censored], rng)
        drawn = law.quantiles(ndtr(scores), first)[0]
        observed[censored] = np.clip(drawn, low[censored], high[censored])
    # A median is slow to find, so one will do for all the draws.
    is_quick = law.has_mean or law.categories
    fitted = _fitted(law, arguments if is_quick else [one.mean(axis=0)[None] for one in arguments])
    return {
        "name": np.array(response.name),
        "levels": np.array(predictor.levels, dtype=str),
        "observations": np.array(total),
        "observed": observed,
        "is_censored": censored,
        "fitted": np.broadcast_to(fitted, arguments[0].shape),
        "simulated": law.draw(rng, arguments),
    }


def _fitted(law: Predictive, arguments: Arguments) -> Floats:
    """Of categories, the mean position."""
    if not law.categories:
        return law.centre(arguments)
    return np.sum([at * one.centre(arguments) for at, one in enumerate(law.categories)], axis=0)
