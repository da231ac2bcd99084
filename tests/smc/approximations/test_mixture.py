import numpy as np
import pytest
from scipy import stats

from smcrun.smc.approximations.mixture import fit_mixture, merge_copies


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


def test_copies_are_merged_with_their_weights_and_infinite_points_dropped():
    points = np.array([[2.0, 1], [1, 5], [np.inf, 0], [2, 1], [2, 3]])
    distinct, weights = merge_copies(points, np.array([0.1, 0.2, 0.0, 0.3, 0.4]))
    assert distinct.tolist() == [[1, 5], [2, 1], [2, 3]]
    assert weights == pytest.approx([0.2, 0.4, 0.4])
    assert merge_copies(points)[1] == pytest.approx([0.25, 0.5, 0.25])
