"""The separate modes of a posterior: clusters of draws with next to nothing between them."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from smcrun.parameters.priors import Prior
from smcrun.smc.approximations.clusters import fit_clusters, is_within
from smcrun.smc.approximations.mixture import memberships
from smcrun.smc.approximations.normal import NormalFit
from smcrun.smc.cloud import Cloud
from smcrun.smc.resampling import systematic
from smcrun.smc.transforms.transform import fit_transform
from smcrun.support.arrays import Array, Floats

# These bound the work. A mode of the least probability still has twenty of the points fitted.
_FITTED = 4000
_MOST_DIMENSIONS = 200
LEAST_PROBABILITY = 0.005
# Components are one mode if they share this much of the smaller; two normals 6 sds apart do.
_OVERLAP = 0.004
# A component with less than this share of a neighbour's mass is that neighbour's strays.
_MINOR = 0.1


def mode_labels(prior: Prior, clouds: Sequence[Cloud], rng: Generator) -> list[Array]:
    """The mode of each draw of each group, from zero by falling probability; -1 for none."""
    points = np.concatenate([cloud.points for cloud in clouds])
    weights = np.concatenate([cloud.weights for cloud in clouds]) / len(clouds)
    labels, is_real = np.zeros(len(points), dtype=int), ~prior.space.is_discrete
    if 0 < is_real.sum() <= _MOST_DIMENSIONS:
        chosen = systematic(weights, min(_FITTED, len(points)), rng)
        mapped = fit_transform(prior, points[chosen]).forward(points)[0][:, is_real]
        mixture = fit_clusters(mapped[chosen])
        belongs = np.nan_to_num(memberships(mixture.log_parts(mapped)))
        labels = _joined(mixture.components, belongs, weights)[belongs.argmax(axis=0)]
    probabilities = np.bincount(labels, weights)
    groups = np.split(labels, np.cumsum([len(cloud) for cloud in clouds])[:-1])
    finders = sum(np.bincount(group, minlength=len(probabilities)) > 0 for group in groups)
    # A small cluster in one group alone is more likely the offspring of one stray particle.
    probabilities[(finders < 2) & (probabilities < 0.5 / len(clouds))] = 0
    ranks = np.argsort(np.argsort(-probabilities))
    ranks[probabilities < LEAST_PROBABILITY] = -1
    return [ranks[group] for group in groups]


def _joined(components: Sequence[NormalFit], belongs: Floats, weights: Floats) -> Array:
    """For each component, the first of those that a chain of overlaps links it to."""
    shared, masses = (belongs * weights) @ belongs.T, belongs @ weights
    linked = (shared >= _OVERLAP / 2 * np.minimum.outer(masses, masses)) & (shared > 0)
    linked |= np.array([[is_within(one, other) for one in components] for other in components])
    linked |= linked.T
    # A few strays between two modes join one of them, and do not make the two one.
    could_host = linked & (masses[:, None] < _MINOR * masses)
    strays = np.flatnonzero(could_host.any(axis=1))
    linked[strays], linked[:, strays] = False, False
    hosts = np.where(could_host, shared, -1.0).argmax(axis=1)[strays]
    linked[strays, strays] = linked[strays, hosts] = linked[hosts, strays] = True
    for _ in range(len(masses).bit_length()):
        linked = linked @ linked
    return linked.argmax(axis=1)
