"""Which parameter a flag lands on, and the errors of the rest, against exact answers."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares, linprog

import smcrun
from smcrun.analysis.standard_errors import Uncertainty
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.execution.job import Job
from smcrun.methods.common.inference import inference_findings, with_inference
from smcrun.methods.common.optimum import best_so_far
from smcrun.smc.seeds import Seed
from smcrun.support.errors import InputError

X = np.linspace(0, 10, 30)
LINE = {"x": X, "y": 1 + 2 * X + np.random.default_rng(1).normal(size=30)}
CODE = """
import numpy as np
from scipy.special import gammaln

def laplace(a, b, s, data):
    gaps = np.asarray(data["y"]) - a[:, None] - b[:, None] * np.asarray(data["x"])
    return -np.abs(gaps).sum(axis=1) / s - gaps.shape[1] * np.log(2 * s)

def laplace_sum(a, d, b, s, data):
    return laplace(a + d, b, s, data)

def arrivals(early, late, change, data):
    times = np.asarray(data["x"])
    before = (times <= change[:, None]).sum(axis=1)
    expected = early * change + late * (20 - change)
    return before * np.log(early) + (len(times) - before) * np.log(late) - expected

def negative_binomial(mu, theta, data):
    y, mu, theta = np.asarray(data["y"]), mu[:, None], theta[:, None]
    ways = gammaln(y + theta) - gammaln(theta) - gammaln(y + 1)
    return (ways + theta * np.log(theta / (theta + mu)) + y * np.log(mu / (theta + mu))).sum(axis=1)

def threshold(low, high, dose, data):
    chance = np.where(np.asarray(data["x"]) < dose[:, None], low[:, None], high[:, None])
    return np.log(np.where(np.asarray(data["y"]) == 1, chance, 1 - chance)).sum(axis=1)
"""


@pytest.fixture
def config(tmp_path):
    """`model` is a curve, a likelihood with `~`, or the name of a function in CODE."""

    def config(model, columns, parameters, **sections):
        pd.DataFrame(columns).to_csv(tmp_path / "data.csv", index=False)
        problem = {"kind": "curve", "response": "y", "model": model}
        if "~" in model:
            problem = {"kind": "likelihood", "model": model}
        elif model.isidentifier():
            (file := tmp_path / "model.py").write_text(CODE)
            problem = {"kind": "python", "file": file, "log_likelihood": model, "vectorized": True}
        parameters = {
            name: {"bounds": one} if isinstance(one, list) else one
            for name, one in parameters.items()
        }
        data = {"path": tmp_path / "data.csv"}
        return {"problem": problem, "parameters": parameters, "data": data, "seed": 1, **sections}

    return config


@pytest.fixture
def at(config):
    """Inference at a known optimum, which spares a search."""

    def at(model, columns, optimum, allowance=np.inf, hypotheses=(), **settings):
        parameters = {name: settings.get(name, {}) for name in optimum}
        problem = Spec.of(Source.of(config(model, columns, parameters)), "optimize").build()
        problem.hypotheses, job = hypotheses, Job(Seed(1), allowance=allowance)

        def search():
            point = problem.space.points(np.array([list(optimum.values())], float))
            problem.evaluator(job)(point, job.seed.rng())
            return best_so_far(problem, job.tally)

        with np.errstate(all="ignore"):
            return with_inference(problem, job, search)

    return at


def regression(design, y, spent=0):
    """Ordinary least squares, with `spent` further degrees of freedom used up."""
    estimates, (squares,), *_ = np.linalg.lstsq(design, y)
    variance = squares / (len(y) - design.shape[1] - spent)
    errors = np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design)))
    return SimpleNamespace(estimates=estimates, errors=errors)


def with_ones(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns]).astype(float)


def assert_errors(summary, flags, rel=2e-3, **errors):
    assert summary.get("flags", {}) == flags
    assert summary["standard_errors"] == pytest.approx(errors, rel=rel, abs=0)
    assert summary.get("z_tests", {}).keys() == errors.keys()


def test_case_of_one_step(shared_data, cli):
    reply = cli("optimize", shared_data.parent / "cases/one-step/config.yaml", "--out", "run")
    assert "Any edge from 6 to 7 fits equally well." in reply.out + reply.err
    assert "standard errors come from the curvature" in reply.out
    table = pd.read_csv("run/estimates.csv", index_col="parameter")
    assert table.standard_error[:2].tolist() == pytest.approx([0.0615, 0.0870], rel=2e-3)
    assert table.flag.dropna().to_dict() == {"edge": "step"}
    assert table.loc["edge", ["low", "high"]].tolist() == [6, 7]


@pytest.mark.parametrize("places", [(3.2, 7.1), (X[9], X[21] - 1e-9)])
def test_two_steps(at, places):
    y = LINE["y"] - 2 * X + 9 * (X > 3.2) - 7 * (X > 7.1)
    exact = regression(with_ones(X > 3.2, X > 7.1), y, spent=2)
    optimum = dict(zip("stabc", [*places, *exact.estimates], strict=True))
    summary = at("a + b*(x > s) + c*(x > t)", {"x": X, "y": y}, optimum).summary
    assert_errors(
        summary, {"s": "step", "t": "step"}, **dict(zip("abc", exact.errors, strict=True))
    )
    ends = [end for one in summary["intervals"].values() for end in one]
    assert ends == pytest.approx(X[[9, 10, 20, 21]], rel=1e-9)


def test_change_point_in_a_rate(at):
    times = np.r_[np.linspace(0.1, 8, 60), np.linspace(9, 19, 15)]
    optimum = {"early": 60 / 8, "late": 15 / 12, "change": 8 + 1e-11}
    summary = at("arrivals", {"x": times}, optimum, change=[0, 20]).summary
    assert_errors(summary, {"change": "step"}, early=60**0.5 / 8, late=15**0.5 / 12)
    assert summary["intervals"]["change"] == pytest.approx([8, 8])


def test_threshold_in_a_function(at):
    columns = {"x": np.arange(1, 21), "y": [0, 1, 0, 0, 0, 1, 0, 0, 0, 0, *[1] * 5, 0, *[1] * 4]}
    optimum, dose = {"low": 0.2, "high": 0.9, "dose": 10.3}, {"bounds": [1, 20], "scale": "log"}
    summary = at("threshold", columns, optimum, low=[0, 1], high=[0, 1], dose=dose).summary
    assert_errors(summary, {"dose": "step"}, low=0.016**0.5, high=0.009**0.5)
    assert summary["intervals"]["dose"] == pytest.approx([10, 11])


def test_a_steep_slope_is_not_blamed_on_its_heights(at):
    y = LINE["y"] - 2 * X + 9 * (X > 3.2)
    exact = regression(with_ones(X > 3.2), y, spent=1)
    optimum = {"a": exact.estimates[0], "b": exact.estimates[1], "s": 3.27}
    summary = at("a + b*logistic(500*(x - s))", {"x": X, "y": y}, optimum, 5000).summary
    assert_errors(summary, {"s": "not_identified"}, a=exact.errors[0], b=exact.errors[1])


FIT = regression(with_ones(X), LINE["y"])
LEVEL, SLOPE = FIT.estimates


@pytest.mark.parametrize(
    ("model", "optimum", "settings", "kept"),
    [
        ("c + a*b*x", (-3, -SLOPE / 3, LEVEL), {}, 0),
        ("c + a*b*x", (10, SLOPE / 10, LEVEL), {"a": [0, 10], "b": [0, 10]}, 0),
        ("c + a/b*x", (500, 500 / SLOPE, LEVEL), {}, 0),
        ("c + exp(a)*b*x", (2, SLOPE / np.exp(2), LEVEL), {}, 0),
        ("c + (a**2 + b**2)*x", (1, np.sqrt(SLOPE - 1), LEVEL), {}, 0),
        ("a + b + c*x", (500, LEVEL - 500, SLOPE), {}, 1),
        ("a + b + c*x", (0, LEVEL, SLOPE), {"a": [0, np.inf]}, 1),
    ],
)
def test_redundant_parameters(at, model, optimum, settings, kept):
    summary = at(model, LINE, dict(zip("abc", optimum, strict=True)), **settings).summary
    assert_errors(summary, dict.fromkeys("ab", "not_identified"), c=FIT.errors[kept])
    assert summary["residual_df"] == 28


def test_a_bound_is_not_blamed_on_a_close_correlate(at):
    years = {"x": X + 2000, "y": LINE["y"]}
    optimum = {"a": np.mean(LINE["y"] - 1.9 * years["x"]), "b": 1.9}
    summary = at("a + b*x", years, optimum, b=[0, 1.9]).summary
    assert summary["flags"] == {"b": "on_bound"}


def growth(x, y):
    """The least-squares fit of a*exp(b*x), made about the middle of x where it is easy."""
    middle = np.mean(x)
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "cs"}
    fit = least_squares(lambda p: np.exp(p[0] + p[1] * (x - middle)) - y, [3, 0], **tight)
    covariance = np.linalg.inv(fit.jac.T @ fit.jac) * 2 * fit.cost / (len(x) - 2)
    back = np.array([[1, -middle], [0, 1]])
    return back @ fit.x, np.sqrt(np.diag(back @ covariance @ back.T))


@pytest.mark.parametrize("rate", [0.3, -0.3, 0.0])
@pytest.mark.parametrize("setting", [{}, {"bounds": [1e-300, 1e300], "scale": "log"}])
def test_valley_across_hundreds_of_orders(at, rate, setting):
    years = np.arange(1990.0, 1998)
    y = 20 * np.exp(rate * (years - 1994)) + [1, -1, -1, 1, 1, -1, -1, 1]
    (log_a, b), errors = growth(years, y)
    a = np.exp(log_a)
    tested = ("a == 0", "b == 0")
    summary = at(
        "a*exp(b*x)", {"x": years, "y": y}, {"a": a, "b": b}, 5000, tested, a=setting
    ).summary
    assert_errors(summary, {}, a=a * errors[0], b=errors[1])
    statistics = [one["statistic"] for one in summary["wald_tests"]]
    assert statistics == pytest.approx([errors[0] ** -2, (b / errors[1]) ** 2], rel=5e-3)


def test_valley_of_a_likelihood(at):
    # With two years the fit is exact, and the logarithm of a total has a variance of one over it.
    counts = {"x": [2000] * 2 + [2004] * 2, "y": [40, 60, 150, 170]}
    b = np.log(3.2) / 4
    a, error = 50 * np.exp(-2000 * b), np.sqrt(1 / 100 + 1 / 320) / 4
    summary = at("y ~ poisson(a*exp(b*x))", counts, {"a": a, "b": b}, a=[0, 1]).summary
    assert_errors(summary, {}, a=a * np.sqrt(501**2 / 100 + 500**2 / 320), b=error)
    optimum = {"a": a * np.exp(200), "b": b, "c": -200}
    summary = at("y ~ poisson(a*exp(b*x + c))", counts, optimum).summary
    assert_errors(summary, dict.fromkeys("ac", "not_identified"), b=error)


@pytest.mark.parametrize("c", [None, -199.3, -439.0, -739.0])
def test_case_of_calendar_years(shared_data, at, c):
    table = pd.read_csv(shared_data.parent / "cases/calendar-years/data.csv")
    columns = {"x": table.year.to_numpy(), "y": table.assets.to_numpy()}
    (log_a, b), errors = growth(*columns.values())
    if c is None:
        summary = at("a*exp(b*x)", columns, {"a": np.exp(log_a), "b": b}, a=[0, 1000]).summary
        assert_errors(summary, {}, a=1.869e-191 * errors[0], b=0.01525)
    else:
        summary = at("a*exp(b*x + c)", columns, {"a": np.exp(log_a - c), "b": b, "c": c}).summary
        assert_errors(summary, dict.fromkeys("ac", "not_identified"), b=0.01525)


def test_case_on_a_log_scale_and_its_predictions(shared_data, cli):
    folder = shared_data.parent / "cases/calendar-years"
    summary = cli("optimize", folder / "log_scale.yaml", "--out", "run", "--json").json
    assert_errors(summary, {}, a=5.738e-190, b=0.01525)
    cli("predict", "run", "--data", folder / "data.csv", "--to", "new.csv")
    new = pd.read_csv("new.csv")
    # The leverages of a fit add up to its number of parameters.
    variances = ((new.high - new.prediction) / 3.182446) ** 2
    assert variances.sum() == pytest.approx(2 * 1238.3328 / 3, rel=0.01)


@pytest.mark.parametrize("theta", [1e4, 1e6, 1e8, 1e10])
def test_rounding_far_out_is_not_taken_for_a_peak(at, theta):
    # These counts are less dispersed than a Poisson's, which is the limit as theta grows.
    counts = {"y": np.tile([2, 3, 3, 4, 1, 5], 30)}
    scale = {"bounds": [0.01, np.inf], "scale": "log"}
    summary = at("negative_binomial", counts, {"mu": 3, "theta": theta}, theta=scale).summary
    assert_errors(summary, {"theta": "at_infinity"}, rel=0.01, mu=60**-0.5)


def test_every_missing_error_has_its_flag(at, config):
    optimum = {"a": 1, "b": 2, "k": 1, "f": 0}
    exact = {"x": X.round(), "y": 1 + 2 * X.round()}
    outcome = at(
        "a + b*x**k + f", exact, optimum, k={"type": "integer", "bounds": [0, 3]}, f={"fixed": 0}
    )
    assert outcome.tables["estimates"]["flag"] == ["exact_fit", "exact_fit", "discrete", "fixed"]
    assert list(outcome.summary["flags"]) == ["a", "b", "k"]
    problem = Spec.of(Source.of(config("a + b*x", LINE, {"a": {}, "b": {}})), "optimize").build()
    found = inference_findings(
        problem, {"a": 1, "b": 2}, Uncertainty(["a", "b"], np.diag([1, np.nan]), {})
    )
    assert found.summary["flags"] == {"b": "no_curvature"}
    assert [notice.code for notice in found.notices] == ["no_curvature"]


def laplace_regression(rows, shift=0):
    rng = np.random.default_rng(rows)
    x = rng.normal(size=rows)
    y, design = 1 + 2 * x + rng.laplace(size=rows), with_ones(x + shift)
    a, b = -linprog(-y, A_eq=design.T, b_eq=[0, 0], bounds=(-1, 1)).eqlin.marginals
    s = np.abs(y - design @ [a, b]).mean()
    errors = s * np.sqrt([*np.diag(np.linalg.inv(design.T @ design)), 1 / rows])
    return {"x": x + shift, "y": y}, {"a": a, "b": b, "s": s}, dict(zip("abs", errors, strict=True))


@pytest.mark.parametrize(("rows", "shift"), [(400, 0), (401, 2000), (2000, 0)])
def test_kinks_get_their_errors_from_particles(at, rows, shift):
    columns, optimum, errors = laplace_regression(rows, shift)
    summary = at("laplace", columns, optimum, s=[0, 10]).summary
    # The spread of the sample's own kinks differs from its expectation by about rows**-0.25 / 2.
    assert_errors(summary, {}, rel=rows**-0.25, **errors)
    assert summary["standard_errors_from"] == "particles"


def test_kinks_do_not_hide_a_redundant_parameter(at):
    columns, optimum, errors = laplace_regression(400)
    optimum |= {"a": optimum["a"] - 1, "d": 1}
    summary = at("laplace_sum", columns, optimum, a=[-9, 9], d=[-9, 9], s=[0, 10]).summary
    flags = dict.fromkeys("ad", "not_identified")
    assert_errors(summary, flags, rel=400**-0.25, b=errors["b"], s=errors["s"])


def test_without_a_budget_for_particles_only_the_kinks_lack_errors(at):
    columns, optimum, errors = laplace_regression(101)
    summary = at("laplace", columns, optimum, 2500, s=[0, 10]).summary
    assert_errors(summary, dict.fromkeys("ab", "not_smooth"), s=errors["s"])


def test_cloning_takes_errors_from_its_own_particles(config):
    wide = {"a": [-20, 20], "b": [-20, 20]}
    summary = smcrun.optimize(config("a + b*x", LINE, wide, method={"kind": "cloning"})).summary
    assert summary["standard_errors_from"] == "particles"
    # Ten or more rounds of a thousand particles leave a Monte Carlo error under 1%.
    assert_errors(summary, {}, rel=0.03, a=FIT.errors[0], b=FIT.errors[1])
    assert summary["standard_errors"]["a"] != pytest.approx(FIT.errors[0], rel=1e-5)


def test_cloning_of_kinks_is_not_taken_to_its_limit(config):
    columns, _, errors = laplace_regression(200)
    method = {"kind": "cloning", "particles": 200}
    parameters = {"a": [-9, 9], "b": [-9, 9], "s": [0.1, 9]}
    summary = smcrun.optimize(config("laplace", columns, parameters, method=method)).summary
    assert summary["standard_errors_from"] == "particles"
    assert_errors(summary, {}, rel=200**-0.25, **errors)


def test_a_response_of_the_wrong_length(config):
    short = config("a*x", LINE, {"a": {}})
    short["problem"]["response"] = "y[1:]"
    with pytest.raises(InputError, match="gives 29 values for 30 rows"):
        smcrun.optimize(short)
