"""One harness for every move: exact draws from a target must still be exact after moving."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.moves.metropolis import Metropolis
from smcrun.smc.proposals.normal_or_walk import NormalOrWalkProposal
from smcrun.smc.proposals.portfolio import PortfolioProposal

COUNT = 4000
# Skewed, bounded, and scaled over twenty orders of magnitude.
MARGINS = [stats.gamma(2, scale=1e-10), stats.beta(1.5, 4), stats.lognorm(0.4, scale=1e10)] * 2
WIDTH = np.array([4 * margin.std() for margin in MARGINS])


class Uncorrected(NormalOrWalkProposal):
    def propose(self, points, rng):
        return super().propose(points, rng)[0], 0.0


def target(points, stage=None, rng=None):
    logs = [margin.logpdf(column) for margin, column in zip(MARGINS, points.T, strict=True)]
    return Cloud.of(points, {"value": np.sum(logs, axis=0)})


def largest_error_after(proposal):
    """In standard errors, over the first two moments of each margin's probability transform."""
    rng = np.random.default_rng(1)
    start = np.column_stack([margin.rvs(COUNT, random_state=rng) for margin in MARGINS])
    stage = Metropolis(target, proposal, acceptance=6).apply(
        Stage(target(start), {"value": 1}), rng
    )
    assert (stage.cloud.points != start).any(axis=1).mean() > 0.95
    ranks = np.array([one.cdf(x) for one, x in zip(MARGINS, stage.cloud.points.T, strict=True)])
    means = (ranks.mean(axis=1) - 1 / 2) / np.sqrt(1 / 12 / COUNT)
    spreads = (((ranks - 1 / 2) ** 2).mean(axis=1) - 1 / 12) / np.sqrt(1 / 180 / COUNT)
    return np.abs([means, spreads]).max()


@pytest.mark.parametrize(
    "proposal", [NormalOrWalkProposal, partial(PortfolioProposal, width=WIDTH)]
)
def test_a_move_leaves_its_target_unchanged(proposal):
    assert largest_error_after(proposal) < 4


def test_the_harness_catches_a_missing_correction():
    assert largest_error_after(Uncorrected) > 8
