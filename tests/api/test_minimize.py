import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult, rosen

import smcrun


def rastrigin(x, shift=0.0):
    return ((x - shift) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - shift))).sum(axis=-1)


def test_the_result_is_scipys_and_repeats_with_its_seed():
    first, again = (smcrun.minimize(rosen, Bounds([-5] * 3, 5), seed=1) for _ in range(2))
    assert isinstance(first, OptimizeResult)
    assert first.success
    assert first.x == pytest.approx([1, 1, 1], abs=1e-7)
    assert (first.fun, first.nfev) == (again.fun, again.nfev)


def test_many_modes_with_one_point_to_a_row():
    result = smcrun.minimize(rastrigin, [(-5, 5)] * 5, args=(1.3,), seed=1, vectorized=True)
    assert result.fun < 1e-10
    assert result.found_by > 1


@pytest.mark.parametrize("budget", [1, 7, 40, 333, 5000])
def test_the_budget_is_never_exceeded_and_the_best_point_is_returned(budget):
    seen = []

    def counted(x):
        seen.append(rastrigin(x))
        return seen[-1]

    result = smcrun.minimize(counted, [(-5, 4)] * 4, seed=1, max_evaluations=budget)
    assert budget - 100 < result.nfev == len(seen) <= budget
    assert result.fun == min(seen) == rastrigin(result.x)
    assert result.success == (budget > 100)


def test_a_large_budget_is_not_spent_on_a_plain_bowl():
    result = smcrun.minimize(lambda x: x @ x, [(-1, 2)] * 2, seed=1, max_evaluations=10**8)
    assert result.nfev < 10**5


def test_points_as_columns_are_noticed():
    with pytest.raises(smcrun.RunError, match="one number for each"):
        smcrun.minimize(lambda x: (x**2).sum(axis=0), [(0, 1)] * 2, vectorized=True)


@pytest.mark.parametrize("bounds", [[], [0, 1], [(3, 1)], [(0, "a")]])
def test_bad_bounds(bounds):
    with pytest.raises(smcrun.InputError, match="bounds"):
        smcrun.minimize(rosen, bounds)
