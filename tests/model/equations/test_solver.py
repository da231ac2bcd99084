"""Solutions and their slopes, against SciPy and closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm

from smcrun.model import graph
from smcrun.model.differentiate import gradient
from smcrun.model.native.machine import Machine
from smcrun.model.program import Program
from smcrun.model.simplify import for_native
from smcrun.model.solutions import EXPLODED, SOLVED, STALLED
from tests.model.equations.solving import Solved, by_scipy, differences, inputs_of

VAN_DER_POL = "x(0) = x0\ny(0) = 0\nx' = y\ny' = mu*(1 - x**2)*y - x\nx"
HIRES = """
y1(0) = 1
y8(0) = 0.0057
y1' = -k1*y1 + 0.43*y2 + 8.32*y3 + 0.0007
y2' = k1*y1 - 8.75*y2
y3' = -10.03*y3 + 0.43*y4 + 0.035*y5
y4' = 8.32*y2 + 1.71*y3 - 1.12*y4
y5' = -1.745*y5 + 0.43*y6 + 0.43*y7
y6' = -k2*y6*y8 + 0.69*y4 + 1.71*y5 - 0.43*y6 + 0.69*y7
y7' = k2*y6*y8 - 1.81*y7
y8' = -k2*y6*y8 + 1.81*y7
""" + "".join(f"y{at}(0) = 0\n" for at in range(2, 8))


def van_der_pol(mu, x0, times):
    def rates(_, z):
        return [z[1], mu * (1 - z[0] ** 2) * z[1] - z[0]]

    return by_scipy(rates, [x0, 0], times, "LSODA" if mu > 10 else "DOP853", 1e-14)


@pytest.mark.parametrize(("mu", "end"), [(1, 20), (1000, 2000)])
def test_van_der_pol(mu, end):
    times = np.linspace(0, end, 9)
    solved = Solved(VAN_DER_POL, {"t": times})
    assert solved.states(mu=mu, x0=2)[0] == pytest.approx(van_der_pol(mu, 2, times), rel=1e-7)
    weights = np.cos(times)
    expected = differences(lambda p: van_der_pol(*p, times)[0] @ weights, [mu, 2])
    assert solved.slopes(weights, mu=mu, x0=2) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_the_error_follows_the_tolerance_in_both_methods():
    for mu, end in (1, 20), (1000, 2000):
        times = np.linspace(0, end, 9)
        exact = van_der_pol(mu, 2, times)[0]
        for tolerance in 1e-4, 1e-6, 1e-8:
            found = Solved(VAN_DER_POL, {"t": times}, tolerance).states(mu=mu, x0=2)[0, 0]
            assert tolerance / 1000 < abs(found - exact).max() < 20 * tolerance


def test_the_stiff_method_takes_over():
    # An explicit method would need over a million steps.
    solved = Solved(VAN_DER_POL, {"t": [1000, 2000]}, 1e-6, max_steps=900)
    assert solved.status(mu=1000, x0=2) == SOLVED


def hires(k1, k2, times):
    linear = np.zeros((8, 8))
    linear[0, :3], linear[1, :2] = (-k1, 0.43, 8.32), (k1, -8.75)
    linear[2, 2:5], linear[3, 1:4] = (-10.03, 0.43, 0.035), (8.32, 1.71, -1.12)
    linear[4, 4:7], linear[5, 3:7] = (-1.745, 0.43, 0.43), (0.69, 1.71, -0.43, 0.69)
    linear[6:, 6] = -1.81, 1.81
    bound, source = np.array([0, 0, 0, 0, 0, -k2, k2, -k2]), np.eye(8)[0] * 0.0007
    start = [1, 0, 0, 0, 0, 0, 0, 0.0057]
    return by_scipy(lambda _, y: linear @ y + bound * y[5] * y[7] + source, start, times, "LSODA")


@pytest.mark.slow
def test_hires():
    times = np.array([0.5, 5, 50, 321.8122])
    solved = Solved(HIRES + "y6", {"t": times})
    found = dict(zip(solved.equations.states, solved.states(k1=1.71, k2=280)[0], strict=True))
    assert np.array([found[x] for x in sorted(found)]) == pytest.approx(
        hires(1.71, 280, times), rel=1e-8
    )
    # The reference value in the test set of Mazzia and Magherini (2008).
    assert found["y1"][-1] == pytest.approx(0.7371312573325668e-3, rel=1e-9)
    expected = differences(lambda p: hires(*p, times)[5].sum(), [1.71, 280])
    assert solved.slopes(np.ones(4), k1=1.71, k2=280) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_robertson_over_eleven_decades():
    text = "a(0) = 1\nb(0) = 0\nc(0) = 0\na' = -k*a + 1e4*b*c\n"
    text += "b' = k*a - 1e4*b*c - 3e7*b**2\nc' = 3e7*b**2\na"
    found = Solved(text, {"t": [40, 1e11]}).states(k=0.04)[0, :, -1]
    # From the same test set.
    assert found == pytest.approx(
        [0.2083340149701255e-7, 0.8333360770334713e-13, 1], rel=1e-6, abs=0
    )


@pytest.mark.slow
def test_a_stiff_equation_in_the_running_time():
    times = np.linspace(0, 6, 7)
    solved = Solved(
        "x(0) = 0\nx' = -k*(x - sin(w*t)) + w*cos(w*t)\nx", {"t": times}, max_steps=3000
    )
    assert solved.states(k=1e7, w=1.3)[0, 0] == pytest.approx(np.sin(1.3 * times), abs=1e-8)
    slopes = solved.slopes(np.ones(7), k=1e7, w=1.3)
    assert slopes == pytest.approx([0, times @ np.cos(1.3 * times)], abs=1e-6)


@pytest.mark.slow
def test_second_slopes():
    times = np.array([0.5, 1, 4])
    solved = Solved("x(0) = a\nx' = -k*x**2\nx", {"t": times})
    a, k = solved.leaves["a"], solved.leaves["k"]

    def hessian(result):
        rows = [x for one in gradient(result, [a, k]) for x in gradient(one, [a, k])]
        return np.hstack(Program(rows)(inputs_of({"a": [2, 2], "k": [0.7, 1e5]})))

    exact = a / (1 + a * k * graph.data(times))
    assert hessian(solved.result) == pytest.approx(hessian(exact), rel=1e-5, abs=1e-17)


def test_slopes_stay_right_where_the_states_are_at_rest():
    times = np.arange(1.0, 12) * 50
    solved = Solved("x(0) = 1\nx' = k*(level - x)\nx", {"t": times}, 1e-6)
    assert solved.slopes(np.ones(11), k=3, level=1) == pytest.approx([0, 11], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-18, 1e15])
def test_the_units_of_a_state_do_not_matter(unit):
    times, count = np.array([0.3, 2, 9]), 7
    lines = [f"x{k}(0) = 0\nx{k}' = x{k - 1} - x{k}" for k in range(1, count)]
    solved = Solved("\n".join(["x0(0) = a\nx0' = -x0", *lines, "x0"]), {"t": times}, 1e-8)
    matrix = np.eye(count, k=-1) - np.eye(count)
    exact = np.array([expm(matrix * one)[:, 0] for one in times]).T
    assert solved.states(a=unit)[0] == pytest.approx(unit * exact, rel=1e-7, abs=0)


@pytest.mark.slow
def test_a_root_of_a_state_that_reaches_zero():
    times = np.array([1.0, 3, 5, 9])
    solved = Solved("h(0) = 4\nh' = -k*sqrt(h)\nh", {"t": times}, 1e-8)
    root = np.maximum(2 - times / 2, 0)
    assert solved.states(k=1)[0, 0] == pytest.approx(root**2, abs=1e-7)
    assert solved.slopes(np.ones(4), k=1) == pytest.approx([-times @ root], abs=1e-4)


def test_a_state_that_is_jolted_from_zero():
    solved = Solved("x(0) = 1\ny(0) = 0\nx' = -k*x\ny' = where(x < 0.5, 1, 0)\ny", {"t": [1, 2]})
    assert solved.states(k=1)[0, 1] == pytest.approx(np.array([1, 2]) - np.log(2), rel=1e-8)
    assert not solved.equations.has_slopes


def test_a_failure_is_one_particles_alone():
    text = "x(0) = 1\ny(0) = 0\nx' = a*x**2 + w*y\ny' = -w*x\nx"
    solved = Solved(text, {"t": [0.5, 2, 3]}, 1e-6)
    cloud = {"a": [-1, 1, 0, np.nan, -1e9], "w": [0, 0, 1e9, 0, 0]}
    assert solved.status(**cloud).tolist() == [SOLVED, EXPLODED, STALLED, EXPLODED, SOLVED]
    found = solved.states(**cloud)[:, 0]
    assert found[0] == pytest.approx([1 / 1.5, 1 / 3, 1 / 4], rel=1e-5)
    assert found[1] == pytest.approx([2, np.nan, np.nan], rel=1e-5, nan_ok=True)


@pytest.mark.slow
def test_no_particle_depends_on_its_neighbours_or_on_the_slopes_asked_for():
    solved = Solved(VAN_DER_POL, {"t": [1, 7, 30]}, 1e-6)
    mu = np.array([0.1, 300, 2, 1e4, np.inf, 30, 8, 1, 1e6, 15, 4])
    cloud = inputs_of({"mu": mu, "x0": np.full(len(mu), 2)})
    together = Program([solved.result])(cloud)[0]
    alone = Machine(for_native([solved.result]), 1)(cloud, len(mu))[0]
    with_slopes = Program([solved.result, *gradient(solved.result, [solved.leaves["mu"]])])
    by_numpy = Program([1 * solved.result], is_native=False)
    for other in alone, with_slopes(cloud)[0], by_numpy(cloud)[0]:
        np.testing.assert_array_equal(other, together)
