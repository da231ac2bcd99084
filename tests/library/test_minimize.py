import numpy as np
import pytest
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    differential_evolution,
    rosen,
    rosen_der,
)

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
    assert result.nfev == len(seen) <= budget
    assert result.nfev > budget - 100 or result.found_by >= 3
    assert result.fun == min(seen) == rastrigin(result.x)
    assert result.success == (budget > 100)


def test_a_large_budget_is_not_spent_on_a_plain_bowl():
    result = smcrun.minimize(lambda x: x @ x, [(-1, 2)] * 2, seed=1, max_evaluations=10**8)
    assert result.nfev < 10**5


@pytest.mark.parametrize("size", [1, 2, 3])
def test_points_as_scipys_columns_give_what_rows_give(size):
    weights, keys = np.arange(1.0, size + 1), {"seed": 1, "vectorized": True}
    bounds = [(-5, 5)] * size
    rows = smcrun.minimize(lambda x: abs(x - weights).max(axis=1), bounds, **keys)
    columns = smcrun.minimize(lambda x: abs(x - weights[:, None]).max(axis=0), bounds, **keys)
    assert (rows.fun, rows.nfev) == (columns.fun, columns.nfev)
    assert columns.x == pytest.approx(weights, abs=1e-5)


def test_a_function_that_is_not_vectorised_is_noticed():
    with pytest.raises(smcrun.RunError, match="one number for each"):
        smcrun.minimize(lambda x: (x**2).sum(), [(0, 1)] * 2, vectorized=True)


def gap(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2


CONSTRAINED = {
    "linear": (LinearConstraint([[1, 1]], -np.inf, 1), [1, 0]),
    "equation": (LinearConstraint([[1, -1], [1, 0]], [0, -1], [0, 9]), [1.5, 1.5]),
    "disc": (NonlinearConstraint(lambda x: x @ x, 0, 1.25), [1, 0.5]),
    "circle": ({"type": "eq", "fun": lambda x, r: x @ x - r, "args": (20,)}, [4, 2]),
    "several": ([{"type": "ineq", "fun": lambda x: x[1] - 3}, Bounds([-9, -9], [0, 9])], [0, 3]),
}


@pytest.mark.parametrize("name", CONSTRAINED)
def test_scipys_constraints(name):
    constraints, exact = CONSTRAINED[name]
    result = smcrun.minimize(gap, [(-5, 5)] * 2, constraints=constraints, rng=1)
    assert result.x == pytest.approx(exact, abs=1e-4)
    assert result.success and result.maxcv < 1e-7


def test_whole_numbers_beside_real_ones():
    keys = {"integrality": [True, False], "constraints": LinearConstraint([[1, 1]], ub=1.7)}
    result = smcrun.minimize(
        gap, [(-3.5, 3.5)] * 2, x0=[0.2, 0], rng=np.random.default_rng(1), **keys
    )
    assert result.x == pytest.approx([1, 0.7], abs=1e-6)
    assert result.fun <= differential_evolution(gap, [(-3.5, 3.5)] * 2, seed=1, **keys).fun + 1e-8


def test_the_start_is_evaluated_and_must_fit_the_bounds():
    def needle(x):
        return -float((x == 0.123).all())

    assert smcrun.minimize(needle, [(0, 1)] * 2, x0=[0.123] * 2, max_evaluations=200).fun == -1
    with pytest.raises(smcrun.InputError, match="outside the bounds"):
        smcrun.minimize(needle, [(0, 1)], x0=[2])


@pytest.mark.parametrize("is_joint", [False, True])
def test_a_gradient(is_joint):
    fun, jac = (lambda x: (rosen(x), rosen_der(x)), True) if is_joint else (rosen, rosen_der)
    result = smcrun.minimize(fun, [(-2, 2)] * 2, jac=jac, seed=1)
    assert result.fun < 1e-12 and abs(result.jac).max() < 1e-4


def test_each_form_of_callback_sees_the_best_point_and_can_stop_the_run():
    seen = []

    def note(x):
        seen.append(rosen(x))
        return len(seen) == 2

    def by_exception(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        if note(intermediate_result.x):
            raise StopIteration

    forms = [by_exception, note, lambda xk, convergence: note(xk), lambda x, f, context: note(x)]
    for callback in forms:
        seen.clear()
        result = smcrun.minimize(rosen, [(-5, 5)] * 4, callback=callback, seed=1)
        assert (result.success, result.message) == (False, "The callback asked to stop.")
        assert len(seen) == 2 and result.fun == seen[1] <= seen[0]


def test_a_map_evaluates_every_point():
    counts = []

    def mapping(function, points):
        counts.append(len(points))
        return map(function, points)

    result = smcrun.minimize(gap, [(-5, 5)] * 2, workers=mapping, seed=1)
    assert sum(counts) == result.nfev and max(counts) > 1 and result.fun < 1e-12


@pytest.mark.slow
def test_workers_change_no_number():
    one, two = (smcrun.minimize(lambda x: gap(x), [(-5, 5)] * 2, workers=n, seed=1) for n in (1, 2))
    assert (one.fun, one.nfev) == (two.fun, two.nfev)


def test_a_keyword_that_tunes_scipy_gets_advice_and_any_other_is_refused():
    with pytest.warns(UserWarning, match="maxiter= has no effect.*max_evaluations"):
        result = smcrun.minimize(func=gap, bounds=[(-5, 5)] * 2, maxiter=3, maxfun=500, seed=1)
    assert 100 < result.nfev <= 500
    with pytest.raises(TypeError, match="Did you mean 'constraints'"):
        smcrun.minimize(gap, [(-5, 5)] * 2, constraint=[])


@pytest.mark.parametrize("bounds", [[], [0, 1], [(3, 1)], [(0, "a")]])
def test_bad_bounds(bounds):
    with pytest.raises(smcrun.InputError, match="bounds"):
        smcrun.minimize(rosen, bounds)


def test_a_seed_may_be_written_as_a_float():
    assert smcrun.minimize(gap, [(-3, 3)] * 2, seed=1e3, max_evaluations=50).seed == 1000
