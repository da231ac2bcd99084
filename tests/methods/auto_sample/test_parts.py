"""The parts of the default sampler: transforms, clusters, the mode search and its proposal."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from smcrun.methods.auto_sample.mode_search import ascend, laplace_approximation
from smcrun.parameters.parameters import ParameterOptions
from smcrun.parameters.priors import Prior
from smcrun.parameters.space import Space
from smcrun.smc.approximations.clusters import fit_clusters
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.moves.metropolis import metropolis_step
from smcrun.smc.moves.until_mixed import UntilMixed
from smcrun.smc.proposals.student_mixture import StudentMixtureProposal
from smcrun.smc.transforms.transform import fit_transform

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

PARAMETERS = {
    "tau": {"prior": "lognormal(0, 1.5)"},
    "x": {"prior": "normal(0, tau)", "size": 2},
    "p": {"prior": "beta(0.5, 3)"},
    "heavy": {"prior": "cauchy(0, 1)"},
    "k": {"prior": "binomial(4, 0.2)", "type": "integer"},
}
PRIOR = Prior(Space({name: ParameterOptions(**one) for name, one in PARAMETERS.items()}))


def target(points, stage=None, rng=None):
    return Cloud.of(points, {"value": PRIOR.log_density(points)})


def exact_stage(rng, count):
    return Stage(target(PRIOR.sampler.draw(rng, count)), {"value": 1.0})


def poor_proposal(rng):
    """Fitted to too few points, and wrongly weighted, so that every correction matters."""
    few = PRIOR.sampler.draw(rng, 150)
    transform = fit_transform(PRIOR, few)
    mapped = transform.forward(few)[0]
    low, high = (
        fit_clusters(one).components[0] for one in np.split(mapped[few[:, 0].argsort()], 2)
    )
    mixture = replace(
        fit_clusters(mapped), shares=np.array([0.8, 0.2]), components=(low, high), df=6
    )
    return lambda points, tuning: StudentMixtureProposal(points, tuning, transform, mixture)


def smallest_p_value(points):
    tau, x, _, p, heavy, k = points.T
    tests = [
        stats.kstest(np.log(tau) / 1.5, "norm"),
        stats.kstest(x / tau, "norm"),
        stats.kstest(p, stats.beta(0.5, 3).cdf),
        stats.kstest(heavy, "cauchy"),
        stats.binomtest(int((k < 0.5).sum()), len(k), 0.8**4),
    ]
    return min(one.pvalue for one in tests)


@pytest.mark.parametrize("is_corrected", [True, False])
def test_the_mixture_proposal_keeps_its_target_only_with_its_correction(is_corrected):
    rng = np.random.default_rng(1)
    stage = exact_stage(rng, 8000)
    proposal = poor_proposal(rng)(stage.cloud.points, {})
    if not is_corrected:
        propose = proposal.propose
        proposal.propose = lambda points, rng: (propose(points, rng)[0], 0.0)
    before = stage.cloud.points
    for _ in range(15):
        stage, _ = metropolis_step(stage, target, proposal, rng)
    assert (stage.cloud.points != before).any(axis=1).mean() > 0.9
    assert (smallest_p_value(stage.cloud.points) > 1e-4) == is_corrected


def test_moves_go_on_until_the_cloud_has_forgotten():
    rng = np.random.default_rng(1)
    stage, proposal = exact_stage(rng, 1000), poor_proposal(rng)
    loose, tight = (
        UntilMixed(target, proposal, goal, 500).apply(stage, rng) for goal in (0.9, 0.3)
    )
    assert loose.report["moves"] < tight.report["moves"] < 500
    assert stats.spearmanr(stage.cloud.points[:, 0], tight.cloud.points[:, 0])[0] < 0.2


def test_a_transform_undoes_a_funnel_and_knows_its_jacobian():
    points = PRIOR.sampler.draw(np.random.default_rng(1), 1000)
    transform = fit_transform(PRIOR, points)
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
