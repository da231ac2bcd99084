"""Each difference against a quadratic, for which it is exact."""

import numpy as np
import pytest

from smcrun.support import finite_differences as differences

HESSIAN = np.array([[4.0, 1.0, -2.0], [1.0, 3.0, 0.5], [-2.0, 0.5, 5.0]])
CENTRE = np.array([1.0, -2.0, 0.5])
STEPS = np.array([[0.1, 0.2, 0.0], [0.0, -0.3, 0.1], [0.2, 0.0, 0.4]])
SLOPES = STEPS @ HESSIAN @ CENTRE
CURVATURES = STEPS @ HESSIAN @ STEPS.T


def quadratic(points):
    return np.einsum("pi,ij,pj->p", points, HESSIAN, points) / 2


def test_first_differences():
    value, changes = differences.forward(quadratic, CENTRE, STEPS)
    assert changes == pytest.approx(SLOPES + np.diag(CURVATURES) / 2)
    assert differences.central(quadratic, CENTRE, STEPS) == pytest.approx(2 * SLOPES)
    ahead, behind = differences.both_sides(quadratic, CENTRE, STEPS)
    assert (ahead, behind) == (pytest.approx(value + changes), pytest.approx(ahead - 2 * SLOPES))
    # The function is even, so the steps from the opposite centre mirror those behind this one.
    found = differences.around(quadratic, np.array([CENTRE, -CENTRE]), STEPS)
    assert found == pytest.approx(np.array([ahead, behind]))


def test_second_differences_along_oblique_steps():
    gradient, hessian = differences.gradient_and_hessian(quadratic, CENTRE, STEPS)
    assert gradient == pytest.approx(SLOPES)
    assert hessian == pytest.approx(CURVATURES)


def test_a_jacobian_on_a_bound_stays_within_it():
    def bounded(points):
        return np.where((points <= CENTRE).all(axis=1)[:, None], points @ STEPS.T, np.nan)

    found = differences.jacobian(bounded, CENTRE, np.full(3, 0.01), CENTRE - 1, CENTRE)
    assert found == pytest.approx(STEPS)
