"""The groups' evidences by bridge sampling from their final clouds.

The product of the stages' mean weights is unbiased only if nothing is tuned on the cloud. Tuning
biases every group alike, which their scatter cannot show.
"""

from dataclasses import replace

import numpy as np

from smcrun.analysis.bridge_sampling import LEAST_OVERLAP, bridge_sampling
from smcrun.execution.job import Job
from smcrun.methods.auto_sample.approximation import Approximation
from smcrun.methods.common.posterior_density import PosteriorDensity
from smcrun.smc.cloud import Stage
from smcrun.smc.resampling import systematic
from smcrun.support.errors import Notice

_MOST_DRAWS = 4000


def bridged(
    density: PosteriorDensity, groups: list[Stage], job: Job
) -> tuple[list[Stage], list[Notice]]:
    """Each half of the groups is bridged to an approximation that is fitted to the other half."""
    size = int(min(len(groups[0].cloud), _MOST_DRAWS, job.remaining / len(groups)))
    found = job.once("bridge sampling", lambda part: _estimates(density, groups, size, part))
    if min(overlap for _, overlap in found) >= LEAST_OVERLAP / len(groups):
        pairs = zip(groups, found, strict=True)
        return [replace(one, log_evidence=value) for one, (value, _) in pairs], []
    message = (
        "Bridge sampling had too few draws, or too poor a fit, to measure the evidence. The figure "
        "from the stages' weights may be biased beyond its stated error. Use method auto."
    )
    return groups, [Notice("evidence_unreliable", message)]


def _estimates(
    density: PosteriorDensity, groups: list[Stage], size: int, job: Job
) -> list[tuple[float, float]]:
    """Each group's log evidence, and the overlap behind it."""
    if not size:
        return [(0.0, 0.0)] * len(groups)
    rng, target, found = job.seed.rng(), density.target(job), []
    clouds = [one.cloud[systematic(one.cloud.weights, size, rng)] for one in groups]
    samplers = [
        Approximation.fitted(density.prior, np.vstack([one.points for one in half]))
        for half in (clouds[1::2], clouds[::2])
    ]
    for index, cloud in enumerate(clouds):
        sampler = samplers[index % 2]
        ratios = []
        for one in (cloud, target(sampler.draw(rng, size), groups[index], rng)):
            ratio = one.terms["prior"] + one.terms["value"] - sampler.log_density(one.points)
            ratios.append(np.where(np.isnan(ratio), -np.inf, ratio)[None])
        bridge = bridge_sampling(*ratios)
        found.append((bridge.log_constant, bridge.overlap))
    return found
