"""On seeded random models, native code equals NumPy, and derivatives equal differences."""

import pickle
import random
import subprocess
import sys

import numpy as np
import pytest

from smcrun.model import graph
from smcrun.model.native.machine import Machine
from smcrun.model.program import Program, using_threads
from smcrun.model.simplify import LOOSE, for_native
from tests.model.building import problem_of

PARAMETERS = {"a": {}, "b": {}, "v": {"size": 3}, "u": {"by": "g"}, "w": {}}
LEAVES = ["a", "b", "v[0]", "v[2]", "x1", "x2", "u[g]", "v[k]", "r", "0.7", "sum(v)/3"]
FORMS = [
    *("({} + {})", "({} - {})", "({} * {})", "({} / (2 + {}**2))", "logaddexp({}, {})"),
    *("tanh({})", "sin({})", "logistic({})", "erf({})", "log(1 + exp({}))", "arctan({})"),
    *("sqrt(1 + {}**2)", "(1 + logistic({}))**tanh({})", "lgamma(1 + logistic({}))"),
    *("where(x1 > 0, {}, {})", "where(x1 > 0, sqrt(x1*exp(tanh({}))), {})", "mean({} + x2)"),
    *("cumsum(x1*tanh({}))/9", "max(x2 + {})", "prod(1 + tanh(v*a)/3)*{}", "hypot(1, {})"),
    *("columns('x*') @ w * {}", "interp({}, [-9, -0.37, 0.41, 9], [a, b, 0, 1])"),
]
LAWS = [
    "y ~ normal({0}, exp(tanh({1})))",
    "y ~ normal(a*x1 + u[g] + columns('x*') @ w + 0*{0}, exp(b))",
    "y ~ student_t(2 + exp(a), {0}, 1)",
    "k ~ poisson(exp(tanh({0})))",
    "k ~ zero_inflated(logistic({0}), negative_binomial(exp(tanh({1})), exp(a)))",
    "k ~ ordered_logistic({0}, [a - 2, b + 2])",
    "(k > 0) ~ bernoulli(logistic({0}))",
    "exp(y) ~ censored(weibull(exp(a), exp(tanh({0}))), right=(k == 0), left=(k == 1))",
    "y ~ mixture([logistic(a), 1], [normal({0}, 1), lognormal(tanh({1}), 1)])",
    "y ~ truncated(normal(tanh({0}), 2), low=x1 - 9, high=9 + a)",
    "y ~ hidden_markov([[1, exp(a)], [exp(b), 1]], [normal({0}, 1), laplace(0, 2)])",
]


def formula(rng, depth, leaves=LEAVES):
    if depth == 0:
        return rng.choice(leaves)
    form = rng.choice(FORMS)
    return form.format(*(formula(rng, rng.randrange(depth), leaves) for _ in range(2)))


def random_problem(seed):
    rng, numbers = random.Random(seed), np.random.default_rng(seed)
    rows = rng.choice([7, 40, 600])
    columns = {f"x{j}": numbers.normal(size=rows) for j in range(1, rng.choice([3, 12]))}
    columns |= {"y": numbers.normal(size=rows), "k": np.arange(rows) % 3}
    columns["g"] = numbers.choice(list("pqrs"), rows)
    start = formula(rng, 1, LEAVES[:8])
    lines = [
        f"r[0:2] = tanh({start})\nr[t] = tanh(a*r[t-1] + b*r[t-2] + y[t-1]*{start})"
        if seed % 3 == 0
        else f"r = {start}",
        LAWS[seed % len(LAWS)].format(formula(rng, 3), formula(rng, 2)),
        "log_likelihood += -(a*b + sum(v) + sum(u) + mean(r + columns('x*') @ w))**2/9",
    ]
    problem = problem_of("\n".join(lines), columns, PARAMETERS)
    points = numbers.uniform(-0.5, 0.5, (19, problem.space.dimension))
    return problem, points


@pytest.mark.parametrize("seed", range(22))
@pytest.mark.slow
def test_native_code_equals_numpy_and_derivatives_equal_differences(seed):
    check_random_model(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(22, 150))
def test_many_more_random_models(seed):
    check_random_model(seed)


def check_random_model(seed):
    problem, points = random_problem(seed)
    space, outputs = problem.space, problem._gradient.outputs
    native, by_numpy = Program(outputs, is_native=True), Program(outputs, is_native=False)
    assert native.is_native and not by_numpy.is_native
    found = np.hstack(problem.run(native, space.values(points)))
    wanted = np.hstack(problem.run(by_numpy, space.values(points[:2])))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found[:2], wanted, rtol=1e-9, atol=1e-9)

    direction = np.random.default_rng(seed).normal(size=space.dimension)
    above, below = (
        np.hstack(problem.run(native, space.values(points + step * direction)))
        for step in (1e-6, -1e-6)
    )
    changes = (above - below) / 2e-6
    # A kink may lie between the two sides at a point or two.
    misses = ~np.isclose(found[:, 1:] @ direction, changes[:, 0], rtol=1e-5, atol=1e-5)
    assert misses.sum() <= 2
    at = int(misses.argmin())
    bends = problem.bends(space.values(points[[at]]), direction[None])[0]
    np.testing.assert_allclose(bends, changes[at, 1:], rtol=1e-3, atol=1e-3 * abs(bends).max())

    rows = np.random.default_rng(seed).permutation(problem.rows)
    parts = [problem.heights_on(space.values(points), x, None) for x in (rows[:3], rows[3:])]
    np.testing.assert_allclose(sum(parts), found[:, 0], rtol=1e-10)


@pytest.mark.parametrize("seed", [3, 8, 10])
def test_a_particle_depends_on_neither_its_neighbours_nor_the_threads(seed):
    problem, points = random_problem(seed)
    program = Program(problem._gradient.outputs, is_native=True)
    program.work *= 1000  # So that this small cloud is worth the threads.

    def at(cloud):
        return np.hstack(problem.run(program, problem.space.values(cloud)))

    alone = at(points[:1])[0]
    crowd = np.vstack([points * 1e3, np.full_like(points, np.nan), points[:1], points * -np.inf])
    np.testing.assert_array_equal(at(crowd)[38], alone)
    with using_threads(3):
        threaded = at(crowd)
    np.testing.assert_array_equal(threaded, at(crowd))


def check_widths(seed, widths):
    problem, points = random_problem(seed)
    inputs = problem.space.inputs(problem.space.values(np.vstack([points, 300 * points])))
    lowered = for_native(problem._gradient.outputs)
    first, *others = (np.hstack(Machine(lowered, x)(inputs, 2 * len(points))) for x in widths)
    for other in others:
        np.testing.assert_array_equal(other, first)


@pytest.mark.parametrize("seed", [0, 5, 8])
def test_code_of_any_width_gives_the_same_bits(seed):
    check_widths(seed, [8, 1])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(22, 55))
def test_more_widths_on_more_models(seed):
    check_widths(seed, [8, 1, 16])


def test_a_point_keeps_its_value_when_it_gets_code_of_its_own():
    rows = np.linspace(0, 1, 100_000)
    problem = problem_of("y ~ cauchy(a*exp(b*x), s)", {"x": rows, "y": rows})
    cloud = np.random.default_rng(1).uniform(0.5, 1, (40, 3))
    together = problem.heights(problem.space.values(cloud), None)
    alone = [problem.heights(problem.space.values(x[None]), None)[0] for x in [*cloud, *cloud]]
    assert len(problem._height._machines) == 2
    np.testing.assert_array_equal(alone, [*together, *together])


def test_a_sum_of_logs_survives_factors_of_any_size():
    factors = np.tile([1e300, 1e300, 5e-324, 0.999, 1e-300, 3e-310, 1e200], 100)
    total = graph.reduced("sum", graph.log(graph.given("x", len(factors))), LOOSE)
    cloud = np.tile(factors, (6, 1))
    cloud[1:, 600] = 0.0, np.inf, -1.0, np.nan, 1.7e308
    with np.errstate(all="ignore"):
        wanted = np.log(cloud).sum(axis=1)
    np.testing.assert_allclose(Program([total], True)({"x": cloud})[0][:, 0], wanted, rtol=1e-13)


def test_native_code_reads_inputs_of_any_layout():
    x, y = graph.given("x", 3), graph.given("y", 3)
    program, cells = Program([x * y], is_native=True), np.arange(66.0).reshape(11, 6)
    for one in (cells[::-1, ::2], np.asfortranarray(cells[:, :3]), cells[:, 3:].astype(int)):
        for other in (cells[:1, :3], cells[:, :1]):
            np.testing.assert_array_equal(program({"x": one, "y": other})[0], one * other)
    with pytest.raises(ValueError, match="y has shape"):
        program({"x": cells[:, :3], "y": cells[:5, :3]})


@pytest.mark.parametrize("width", [2, 8])
def test_code_for_a_processor_with_no_extensions_gives_the_same(width):
    problem, points = random_problem(4)
    outputs, inputs = problem._gradient.outputs, problem.space.inputs(problem.space.values(points))
    plain = Machine(for_native(outputs), width, ("generic", ""))(inputs, len(points))
    usual = Program(outputs, is_native=True)(inputs)
    np.testing.assert_allclose(np.hstack(plain), np.hstack(usual), rtol=1e-10, atol=1e-10)


def test_a_worker_gets_the_model_and_needs_no_numba(tmp_path):
    problem, points = random_problem(3)
    values = problem.space.values(points)
    heights = problem.heights(values, None)
    assert problem._height.is_native
    (tmp_path / "sent").write_bytes(pickle.dumps((problem, values, heights)))
    code = (
        "import pickle, sys; problem, values, heights = pickle.load(open(sys.argv[1], 'rb'));"
        "assert (problem.heights(values, None) == heights).all();"
        "assert 'llvmlite' in sys.modules and 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "sent"], check=True)


def test_memory_does_not_grow_as_rows_times_particles():
    rows = np.linspace(0, 1, 50_000)
    problem = problem_of("y ~ cauchy(a*exp(b*x), s)", {"x": rows, "y": rows})
    problem.slopes(problem.space.values(np.ones((1, 3))))
    assert problem._gradient._machine()._work_size < 5000


@pytest.mark.slow
def test_mangled_models_give_a_problem_or_a_located_error():
    from tools.fuzz_models import fuzz

    assert fuzz(seed=0, count=250).keys() == {"accepted", "refused"}
