"""Charts, clusters, peaks and the guided kernel: the parts of the default sampler."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from smcrun.methods.auto_sample.mode_search import climb, shape_at
from smcrun.parameters.parameters import ParameterOptions
from smcrun.parameters.priors import Prior
from smcrun.parameters.space import Space
from smcrun.smc.approximations.clusters import clustered
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.moves.metropolis import metropolis_step
from smcrun.smc.moves.until_mixed import UntilMixed
from smcrun.smc.proposals.student_mixture import Guided
from smcrun.smc.transforms.transform import fit_chart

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


def poor_kernel(rng):
    """Fitted to too few points, and wrongly weighted, so that every correction matters."""
    few = PRIOR.sampler.draw(rng, 150)
    chart = fit_chart(PRIOR, few)
    mapped = chart.forward(few)[0]
    low, high = (clustered(one).components[0] for one in np.split(mapped[few[:, 0].argsort()], 2))
    mixture = replace(clustered(mapped), shares=np.array([0.8, 0.2]), components=(low, high), df=6)
    return lambda points, tuning: Guided(points, tuning, chart, mixture)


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
def test_the_guided_kernel_keeps_its_target_only_with_its_correction(is_corrected):
    rng = np.random.default_rng(1)
    stage = exact_stage(rng, 8000)
    kernel = poor_kernel(rng)(stage.cloud.points, {})
    if not is_corrected:
        propose = kernel.propose
        kernel.propose = lambda points, rng: (propose(points, rng)[0], 0.0)
    before = stage.cloud.points
    for _ in range(15):
        stage, _ = metropolis_step(stage, target, kernel, rng)
    assert (stage.cloud.points != before).any(axis=1).mean() > 0.9
    assert (smallest_p_value(stage.cloud.points) > 1e-4) == is_corrected


def test_moves_go_on_until_the_cloud_has_forgotten():
    rng = np.random.default_rng(1)
    stage, kernel = exact_stage(rng, 1000), poor_kernel(rng)
    loose, tight = (UntilMixed(target, kernel, goal, 500).apply(stage, rng) for goal in (0.9, 0.3))
    assert loose.report["moves"] < tight.report["moves"] < 500
    assert stats.spearmanr(stage.cloud.points[:, 0], tight.cloud.points[:, 0])[0] < 0.2


def test_a_chart_opens_a_funnel_and_knows_its_jacobian():
    points = PRIOR.sampler.draw(np.random.default_rng(1), 1000)
    chart = fit_chart(PRIOR, points)
    mapped, log_slope = chart.forward(points)
    assert stats.kurtosis(mapped[:, 1]) < 1 < stats.kurtosis(points[:, 1])
    assert stats.kurtosis(mapped[:, 4]) < stats.kurtosis(points[:, 4]) / 5
    assert np.allclose(chart.inverse(mapped), points)
    slopes = (chart.inverse(mapped[0] + 1e-7 * np.eye(6)) - points[0]) / 1e-7
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(-log_slope[0], abs=1e-3)


@pytest.mark.parametrize(("count", "dimension"), [(2000, 2), (500, 30), (60, 50)])
def test_a_normal_cloud_is_one_cluster(count, dimension):
    points = np.random.default_rng(1).standard_normal((count, dimension))
    assert len(clustered(points, refine=True).shares) == 1


def test_a_small_clump_is_found_along_no_axis_of_its_own():
    rng = np.random.default_rng(1)
    points = rng.standard_normal((1000, 10))
    points[:30, 0] += 15
    shares = clustered(points @ rng.standard_normal((10, 10)) * np.logspace(-9, 9, 10)).shares
    assert sorted(shares) == pytest.approx([0.03, 0.97])


def test_refining_follows_a_curve():
    x, noise = np.random.default_rng(1).standard_normal((2, 8000))
    points = np.c_[x, x**2 + 0.1 * noise]
    exact = -0.5 * (x**2 + noise**2) - math.log(0.2 * math.pi)
    fitted = replace(clustered(points[:4000], refine=True), df=30)
    assert np.mean(exact[4000:] - fitted.log_density(points[4000:])) < 0.2


def test_climbs_reach_a_narrow_peak_and_measure_it():
    covariance = np.array([[4.0, 1.9], [1.9, 1.0]]) * 1e-3
    heights = stats.multivariate_normal([3.0, -2.0], covariance).logpdf
    starts = 10 * np.random.default_rng(1).standard_normal((5, 2))
    tops, values = climb(heights, starts, lambda points, values: values > np.inf, 1e4)
    assert np.abs(tops - [3, -2]).max() < 0.05
    root = shape_at(heights, tops[0], values[0]).root
    assert np.allclose(root @ root.T, covariance, rtol=1e-3)


def test_a_chart_opens_a_simplex():
    prior = Prior(Space({"w": ParameterOptions(size=6, bounds=[0, 2])}, ["sum(w) == 2"]))
    points = 2 * np.random.default_rng(1).dirichlet(np.full(6, 0.5), 1000)[:, :5]
    chart = fit_chart(prior, points)
    anywhere = chart.inverse(np.random.default_rng(2).permuted(chart.forward(points)[0], axis=0))
    assert prior.space.feasible(anywhere).all()
    mapped, log_slope = chart.forward(points[:1])
    slopes = (chart.inverse(mapped + 1e-6 * np.eye(5)) - points[0]) / 1e-6
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(-log_slope[0], abs=1e-3)
