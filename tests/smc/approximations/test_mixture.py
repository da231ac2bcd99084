import numpy as np
import pytest
from scipy import stats

from smcrun.smc.approximations.mixture import fit_mixture
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.moves.metropolis import Metropolis
from smcrun.smc.proposals.normal_mixture import NormalMixtureProposal


@pytest.mark.parametrize("df", [np.inf, 5])
def test_the_density_is_normalised_and_belongs_to_the_draws(df):
    rng = np.random.default_rng(0)
    scale = np.array([1e-9, 1e6])
    mixture = fit_mixture(rng.gamma(2, size=(800, 2)) * scale, df=df)
    assert len(mixture.shares) > 1
    draws = mixture.draw(rng, 40_000)
    inner = stats.norm(2 * scale, 0.5 * scale).logpdf(draws).sum(axis=1)
    ratios = np.exp(inner - mixture.log_density(draws))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios)) < 0.05


def test_separate_modes_get_their_weights():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((1000, 5))
    points[:500, 3] += 40
    mixture = fit_mixture(points, np.log(np.repeat([0.2, 0.8], 500)))
    far = np.array([one.mean[3] > 20 for one in mixture.components])
    assert mixture.shares[far].sum() == pytest.approx(0.2, abs=0.01)


def test_a_few_copied_points_give_one_proper_component():
    points = np.repeat(np.random.default_rng(0).standard_normal((3, 6)), 50, axis=0)
    mixture = fit_mixture(points)
    assert len(mixture.shares) == 1
    assert np.isfinite(mixture.log_density(points + 1)).all()


def test_the_proposal_leaves_a_skewed_target_unchanged():
    law, rng = stats.gamma(2), np.random.default_rng(0)

    def target(points, stage, rng):
        return Cloud.of(points, {"value": law.logpdf(points).sum(axis=1)})

    start = Stage(target(law.rvs((4000, 2), rng), None, rng), {"value": 1.0})
    moved = Metropolis(target, NormalMixtureProposal, acceptance=5).apply(start, rng)
    assert moved.report["acceptance"] > 0.5
    assert stats.kstest(moved.cloud.points.ravel(), law.cdf).pvalue > 1e-4
