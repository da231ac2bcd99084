"""The constant that normalises a prior within its bounds and constraints."""

import math
from typing import Any

import numpy as np

from smcrun.engine.job import Job
from smcrun.engine.weights import effective_size, log_sum, normalised
from smcrun.inputs.priors import Prior, ProductSampler

_DRAWS = 100_000
_KEPT = 2000


def prior_mass(prior: Prior, job: Job) -> dict[str, Any]:
    """Its log as `value` (None if there is none), its `error`, and `draws` of `labels`."""
    if not prior.is_proper:
        return {"value": None, "labels": []}
    rng, sampler = job.seed.rng(), ProductSampler(prior.space, use_init=False)
    points = sampler.draw(rng, _DRAWS)
    log_weights = prior.log_density(points) - sampler.log_density(points)
    log_weights[~np.isfinite(log_weights)] = -np.inf
    chosen = rng.choice(_DRAWS, _KEPT, p=normalised(log_weights))
    return {
        "value": log_sum(log_weights) - math.log(_DRAWS),
        "error": math.sqrt(max(1 / effective_size(log_weights) - 1 / _DRAWS, 0.0)),
        "labels": np.array(prior.space.labels),
        "draws": prior.space.numbers(points[chosen]),
    }
