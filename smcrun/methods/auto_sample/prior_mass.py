"""The constant that normalises a prior within its bounds and constraints, and draws from it."""

import math
from dataclasses import asdict
from functools import partial

import numpy as np
from numpy.random import Generator

from smcrun.execution.evaluator import Evaluator
from smcrun.execution.job import Job
from smcrun.methods.auto_sample.rounds import SamplingPlan, evidence_of, measure
from smcrun.methods.common.posterior import PriorMass
from smcrun.methods.common.posterior_density import NoFiniteIntegral, PosteriorDensity
from smcrun.parameters.priors import Prior, ProductSampler
from smcrun.parameters.space import Values, count_of
from smcrun.smc.resampling import systematic
from smcrun.smc.weights import effective_size, log_sum, normalised
from smcrun.support.arrays import Floats
from smcrun.support.clock import check_time

# In the log of the mass: small beside the error of the evidence that it joins.
_WANTED_ERROR = 0.003
# Numbers drawn at once, which bounds the memory.
_BATCH_CELLS = 200_000
# Fewer draws cannot show the weights' variance; where more are needed, tempering is cheaper.
_FEWEST_DRAWS, _MOST_DRAWS = 10_000, 2_000_000
# Draws from the prior that are kept, to compare the posterior with.
_KEPT = 2000
# Groups that disagree by more, in logs, suggest that the prior has no finite mass.
_UNTRUSTED_ERROR = 0.2


def prior_mass(prior: Prior, job: Job, precision: float | None = None) -> PriorMass:
    """No likelihood is evaluated for this."""
    if not prior.is_proper:
        return PriorMass(reason=prior.notices[0].message)
    wanted = min(_WANTED_ERROR, (precision or 1.0) / 2)

    def found(part: Job) -> dict[str, object]:
        # Nothing is known of a function's tails, so its weights under the product prove nothing.
        weighed = None if prior.function else _by_weighting(prior, wanted, part.seed.rng())
        return asdict(weighed or _by_tempering(prior, precision, part))

    return PriorMass(**job.once("prior", found))  # type: ignore[arg-type]


def _by_weighting(prior: Prior, wanted: float, rng: Generator) -> PriorMass | None:
    """Importance sampling from the product of the parameters' own priors, if that is enough."""
    sampler = ProductSampler(prior.space, use_init=False)
    batch = min(max(_BATCH_CELLS // len(prior.space.labels), 100), _FEWEST_DRAWS)
    if sampler.stated is prior.stated and not prior.space.is_constrained:
        # The sampler is the prior itself, and loses mass only where an argument is invalid.
        points = sampler.draw(rng, min(_KEPT, 10 * batch))
        if np.isfinite(prior.log_density(points)).all():
            return PriorMass(0.0, 0.0, points)
    batches: list[Floats] = []
    kept = []
    needed: float = _FEWEST_DRAWS
    while (count := batch * len(batches)) < needed:
        check_time()
        points = sampler.draw(rng, batch)
        ratios = prior.log_density(points) - sampler.log_density(points)
        batches.append(np.where(np.isfinite(ratios), ratios, -np.inf))
        if count < 10 * _FEWEST_DRAWS:
            kept.append(points)
        if count + batch >= needed:
            log_weights = np.concatenate(batches)
            variance = max(1 / effective_size(log_weights) - 1 / len(log_weights), 0.0)
            needed = len(log_weights) * variance / wanted**2
            if np.isinf(log_weights).all() or not needed <= _MOST_DRAWS:
                return None
    points = np.concatenate(kept)
    chosen = systematic(normalised(log_weights[: len(points)]), _KEPT, rng)
    # Equal weights differ by rounding alone.
    error = math.sqrt(variance) if variance > 1e-14 else 0.0
    return PriorMass(log_sum(log_weights) - math.log(count), error, points[chosen])


def _by_tempering(prior: Prior, precision: float | None, job: Job) -> PriorMass:
    plan = SamplingPlan(precision=precision and precision / 2)
    try:
        found = measure(PosteriorDensity(prior, partial(_no_likelihood, prior)), plan, job)
    except NoFiniteIntegral:
        found = None
    if found and found.stopped:
        raise found.stopped
    if not found or (estimate := evidence_of(found.groups)).error > _UNTRUSTED_ERROR:
        return PriorMass(
            reason="The prior could not be normalised, so there is no evidence to report. If it is "
            "improper, set prior.proper to false; if not, give its parameters an 'init'."
        )
    points = np.concatenate([one.cloud.points for one in found.groups])
    return PriorMass(estimate.value, estimate.error, points[:: len(points) // _KEPT])


def _no_likelihood(prior: Prior, job: Job) -> Evaluator:
    """Its own job does the counting, so that none of this is charged to the run."""

    def zeros(values: Values, rng: Generator) -> Floats:
        check_time()
        return np.zeros(count_of(values))

    return Evaluator(Job(job.seed), prior.space, zeros, _BATCH_CELLS)
