"""Good answers early, and the parts that make them possible."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import smcrun
from smcrun.methods.auto_optimize.surrogate import Surrogate

AXES = np.linalg.qr(np.random.default_rng(1).normal(size=(6, 6)))[0] * np.geomspace(1, 300, 6)


def bowl(x):
    return (((x - 1.2) @ AXES) ** 2).sum(axis=-1)


def calls_until(level, function, *arguments, **keys):
    values = []

    def noted(x):
        values.append(function(x))
        return values[-1]

    smcrun.minimize(noted, *arguments, seed=1, callback=lambda x: min(values) < level, **keys)
    return np.flatnonzero(np.less(values, level))[0]


@pytest.mark.parametrize("budget", [None, 400])
def test_a_narrow_bowl_is_solved_early_with_or_without_a_budget(budget):
    assert calls_until(1e-8, bowl, [(-5, 5)] * 6, max_evaluations=budget) < 200


def test_a_start_beside_a_narrow_well_is_used_first():
    def well(x):
        return 1 + 1e-3 * x @ x - np.exp(-1e4 * (x - 3) @ (x - 3))

    assert calls_until(0.0361, well, [(-5, 5)] * 4, x0=[3.004] * 4) < 100


def test_a_users_gradient_takes_the_place_of_differences():
    box = [(-2, 3)] * 8
    assert 2 * calls_until(1e-8, rosen, box, jac=rosen_der) < calls_until(1e-8, rosen, box)


def test_a_bowl_with_bounds_that_press():
    from scipy.optimize import lsq_linear

    high = np.array([1, 5, 0.5, 5, 5, 1])
    exact = 2 * lsq_linear(AXES.T, np.full(6, 1.2) @ AXES, (-5, high), "bvls").cost
    result = smcrun.minimize(bowl, [(-5, one) for one in high], seed=1, max_evaluations=400)
    assert result.fun == pytest.approx(exact, rel=1e-9)


def test_a_rough_bowl_is_screened():
    """Slopes are useless here, and a cloud without the surrogate needs over 1,000 evaluations."""

    def rough(x):
        return bowl(x) * (1 + 0.01 * np.sin(1e9 * x.sum()))

    assert smcrun.minimize(rough, [(-5, 5)] * 6, seed=1, max_evaluations=600).fun < 1e-2


@pytest.mark.parametrize(("noise", "expected"), [(0, 1), (100, 12)])
def test_the_surrogate_is_trusted_only_if_it_ranks_well(noise, expected):
    rng, asked = np.random.default_rng(1), []

    def heights(points):
        return noise * rng.standard_normal(len(points)) - ((points - 0.3) ** 2).sum(axis=1)

    seen, proposals = rng.standard_normal((20, 3)), rng.standard_normal((12, 3))
    surrogate = Surrogate(seen, heights(seen))
    surrogate.screened(proposals, lambda at: asked.extend(at) or heights(proposals[at]))
    assert len(set(asked)) == len(asked) == expected
    assert noise or surrogate.peak() == pytest.approx([0.3] * 3)


@pytest.mark.parametrize(("top", "active"), [(10, []), (-10, ["x >= 0"])])
def test_a_small_value_in_a_huge_box_is_not_taken_for_its_bound(top, active):
    config = {
        "problem": {"kind": "expression", "minimize": f"1 + (x - {top})**2 + (y - 3)**2"},
        "parameters": {"x": [0, 1e6], "y": [0, 1e6]},
        "method": {"max_evaluations": 300},
        "seed": 1,
    }
    assert smcrun.optimize(config).summary["optimum"].get("active", []) == active
