"""The parts of the default sampler: transforms, clusters, the mode search and its move."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from smcrun.methods.auto_sample.mode_search import ascend, laplace_approximation
from smcrun.parameters.options import ParameterOptions
from smcrun.parameters.priors import Prior
from smcrun.parameters.space import Space
from smcrun.smc.approximations.clusters import fit_clusters
from smcrun.smc.cloud import Stage
from smcrun.smc.moves.until_mixed import UntilMixed
from smcrun.smc.transforms.transform import fit_transform
from tests.smc.moves.cases import poor_mixture
from tests.smc.moves.targets import Hierarchical

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

TARGET = Hierarchical()


def test_moves_go_on_until_the_cloud_has_forgotten():
    rng = np.random.default_rng(1)
    stage, proposal = (
        Stage(TARGET(TARGET.draw(rng, 1000)), TARGET.powers),
        poor_mixture(TARGET, rng),
    )
    loose, tight = (
        UntilMixed(TARGET, proposal, goal, 500).apply(stage, rng) for goal in (0.9, 0.3)
    )
    assert loose.report["moves"] < tight.report["moves"] < 500
    assert stats.spearmanr(stage.cloud.points[:, 0], tight.cloud.points[:, 0])[0] < 0.2


def test_a_transform_undoes_a_funnel_and_knows_its_jacobian():
    points = TARGET.draw(np.random.default_rng(1), 1000)
    transform = fit_transform(TARGET.prior, points)
    mapped, log_jacobian = transform.forward(points)
    assert stats.kurtosis(mapped[:, 1]) < 1 < stats.kurtosis(points[:, 1])
    assert stats.kurtosis(mapped[:, 4]) < stats.kurtosis(points[:, 4]) / 5
    assert np.allclose(transform.inverse(mapped), points)
    slopes = (transform.inverse(mapped[0] + 1e-7 * np.eye(6)) - points[0]) / 1e-7
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(-log_jacobian[0], abs=1e-3)


@pytest.mark.parametrize(("count", "dimension"), [(2000, 2), (500, 30), (60, 50)])
def test_a_normal_cloud_is_one_cluster(count, dimension):
    points = np.random.default_rng(1).standard_normal((count, dimension))
    assert len(fit_clusters(points, refine=True).shares) == 1


def test_a_small_clump_is_found_along_no_axis_of_its_own():
    rng = np.random.default_rng(1)
    points = rng.standard_normal((1000, 10))
    points[:30, 0] += 15
    shares = fit_clusters(points @ rng.standard_normal((10, 10)) * np.logspace(-9, 9, 10)).shares
    assert sorted(shares) == pytest.approx([0.03, 0.97])


def test_refining_follows_a_curve():
    x, noise = np.random.default_rng(1).standard_normal((2, 8000))
    points = np.c_[x, x**2 + 0.1 * noise]
    exact = -0.5 * (x**2 + noise**2) - math.log(0.2 * math.pi)
    fitted = replace(fit_clusters(points[:4000], refine=True), df=30)
    assert np.mean(exact[4000:] - fitted.log_density(points[4000:])) < 0.2


def test_ascents_reach_a_narrow_peak_and_measure_it():
    covariance = np.array([[4.0, 1.9], [1.9, 1.0]]) * 1e-3
    heights = stats.multivariate_normal([3.0, -2.0], covariance).logpdf
    starts = 10 * np.random.default_rng(1).standard_normal((5, 2))
    tops, values = ascend(heights, starts, lambda points, values: values > np.inf, 1e4)
    assert np.abs(tops - [3, -2]).max() < 0.05
    root = laplace_approximation(heights, tops[0], values[0]).root
    assert np.allclose(root @ root.T, covariance, rtol=1e-3)


def test_a_transform_maps_a_simplex_to_the_whole_space():
    prior = Prior(Space({"w": ParameterOptions(size=6, bounds=[0, 2])}, ["sum(w) == 2"]))
    points = 2 * np.random.default_rng(1).dirichlet(np.full(6, 0.5), 1000)[:, :5]
    transform = fit_transform(prior, points)
    anywhere = transform.inverse(
        np.random.default_rng(2).permuted(transform.forward(points)[0], axis=0)
    )
    assert prior.space.feasible(anywhere).all()
    mapped, log_jacobian = transform.forward(points[:1])
    slopes = (transform.inverse(mapped + 1e-6 * np.eye(5)) - points[0]) / 1e-6
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(-log_jacobian[0], abs=1e-3)
