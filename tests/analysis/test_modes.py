import numpy as np
import pytest

from smcrun.analysis.modes import mode_labels
from smcrun.parameters.options import ParameterOptions
from smcrun.parameters.priors import Prior
from smcrun.parameters.space import Space
from smcrun.smc.cloud import Cloud

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def probabilities(points):
    prior = Prior(Space({"x": ParameterOptions(size=points.shape[1])}))
    clouds = [Cloud.of(group, {}) for group in np.split(points, 4)]
    labels = np.concatenate(mode_labels(prior, clouds, np.random.default_rng(1)))
    return np.bincount(labels + 1)[1:] / len(labels)


def test_a_few_strays_do_not_join_two_modes():
    rng = np.random.default_rng(1)
    points = rng.standard_normal((4000, 3))
    points[:1200] += 20
    points[-16:] = 10 + 5 * rng.standard_normal((16, 3))
    assert probabilities(rng.permutation(points))[:2] == pytest.approx([0.7, 0.3], abs=0.01)


def test_a_curved_ridge_is_one_mode():
    x, noise = np.random.default_rng(1).standard_normal((2, 4000))
    assert len(probabilities(np.c_[x, x**2 + 0.05 * noise])) == 1
