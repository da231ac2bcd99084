"""Proposals for expanding data, where each move costs a pass over all the rows so far."""

import numpy as np

from smcrun.smc.approximations.normal import NormalFit
from smcrun.smc.cloud import Stage
from smcrun.smc.proposals.base import Proposal
from smcrun.smc.proposals.independence import IndependenceProposal
from smcrun.smc.proposals.normal_or_walk import NormalOrWalkProposal
from smcrun.support.arrays import Floats

# With log weights more uneven than this, a normal approximation is accepted under half the time.
_MOST_SD = 1.0


def from_cloud(stage: Stage) -> Proposal:
    """Many rows make a target nearly normal, so nine proposals in ten are independent draws."""
    return NormalOrWalkProposal(stage, independent=0.9)


def from_curvature(stage: Stage, centre: Floats, slope: Floats, information: Floats) -> Proposal:
    """The normal approximation, given the likelihood's derivatives at `centre`, if it fits.

    It has none of the noise of a fit to the cloud, so one move does the work of several.
    """
    cloud, sd = stage.cloud, stage.cloud.points.std(axis=0)
    if len(cloud) < 10 * len(centre) or not sd.all():
        return from_cloud(stage)
    others = cloud.log_density(stage.powers | {"value": 0.0, "batch": 0.0})
    # The prior's or the sampler's share is read off its values, as a parabola in each coordinate.
    units = (cloud.points - centre) / sd
    features = np.column_stack([units, -0.5 * units**2, np.ones(len(cloud))])
    try:
        fitted = np.linalg.solve(features.T @ features, others @ features)
        linear, quadratic = np.split(fitted[:-1], 2)
        precision = information * sd * sd[:, None] + np.diag(quadratic)
        mean = centre + sd * np.linalg.solve(precision, slope * sd + linear)
        inverse = np.linalg.cholesky(precision).T / sd
        root = np.linalg.inv(inverse)
    except np.linalg.LinAlgError:
        return from_cloud(stage)
    normal = NormalFit(mean, np.hypot.reduce(root, axis=1), root, inverse)
    misfit = np.std(cloud.log_density(stage.powers) - normal.log_density(cloud.points))
    return IndependenceProposal(normal) if misfit < _MOST_SD else from_cloud(stage)
