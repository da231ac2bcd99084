"""The separate modes of a posterior: clumps of draws with next to nothing between them."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from smcrun.engine.charts import fit_chart
from smcrun.engine.cloud import Cloud
from smcrun.engine.clusters import clustered, memberships
from smcrun.engine.resampling import systematic
from smcrun.inputs.arrays import Array, Floats
from smcrun.inputs.priors import Prior

_FITTED = 4000
_MOST_DIMENSIONS = 200
_LEAST_PROBABILITY = 0.005
# Components are one mode if they share this much of the smaller; two normals 6 sds apart do.
_OVERLAP = 0.004


def mode_labels(prior: Prior, clouds: Sequence[Cloud], rng: Generator) -> list[Array]:
    """The mode of each draw of each group, numbered from zero by falling probability."""
    points = np.concatenate([cloud.points for cloud in clouds])
    weights = np.concatenate([cloud.weights for cloud in clouds]) / len(clouds)
    labels, is_real = np.zeros(len(points), dtype=int), ~prior.space.is_discrete
    if 0 < is_real.sum() <= _MOST_DIMENSIONS:
        chosen = systematic(weights, min(_FITTED, len(points)), rng)
        mapped = fit_chart(prior, points[chosen]).forward(points)[0][:, is_real]
        belongs = np.nan_to_num(memberships(clustered(mapped[chosen]).log_parts(mapped)))
        labels = _joined(belongs, weights)[belongs.argmax(axis=0)]
    probabilities = np.bincount(labels, weights)
    ranks = np.argsort(np.argsort(-probabilities))
    ranks[probabilities < _LEAST_PROBABILITY] = -1
    return np.split(ranks[labels], np.cumsum([len(cloud) for cloud in clouds])[:-1])


def _joined(belongs: Floats, weights: Floats) -> Array:
    """For each component, the first of those that a chain of overlaps links it to."""
    shared, masses = (belongs * weights) @ belongs.T, belongs @ weights
    linked = (shared >= _OVERLAP / 2 * np.minimum.outer(masses, masses)) & (shared > 0)
    linked |= np.eye(len(masses), dtype=bool)
    for _ in range(len(masses).bit_length()):
        linked = linked @ linked
    return linked.argmax(axis=1)
