import math

import numpy as np
import pytest
from scipy import stats

from smcrun.parameters.options import ParameterOptions
from smcrun.parameters.priors import Prior
from smcrun.parameters.space import Space
from smcrun.smc.targets.feasibility import EXACT_SWEEPS, feasible_draws

RUNS = 6


@pytest.mark.parametrize(
    ("size", "constraint", "first_mean"),
    [(6, "min(diff(x)) > 0", 1 / 7), (11, "sum(x) < 1", 1 / 12)],
    ids=["by rejection", "by tempering"],
)
def test_a_tiny_feasible_share_is_measured_and_evenly_filled(size, constraint, first_mean):
    space = Space({"x": ParameterOptions(size=size, bounds=[0, 1])}, [constraint])
    sampler, rng = Prior(space).sampler, np.random.default_rng(1)
    with np.errstate(all="ignore"):
        runs = [feasible_draws(space, sampler, 300, rng, EXACT_SWEEPS) for _ in range(RUNS)]
    logs, means = [log for _, log in runs], [points[:, 0].mean() for points, _ in runs]
    assert abs(np.mean(logs) + math.lgamma(size + 1)) < 5 * stats.sem(logs) < 1
    assert abs(np.mean(means) - first_mean) < 5 * stats.sem(means)
