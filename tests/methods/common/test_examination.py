"""Best points that are no regular optimum: singularities, rounding, and long curved valleys."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import smcrun

NEW_CODES = {"unbounded", "rounding_noise", "unexamined", "out_of_range", "valley_followed"}
YEARS = {"x": np.arange(1990, 1997), "y": np.array([31, 40, 47, 62, 73, 95, 114])}


def within(low, high, **more):
    return {"bounds": [low, high], **more}


def run(problem, parameters, columns=None, folder=None, **method):
    config = {"problem": problem, "parameters": parameters, "method": method, "seed": 1}
    if columns:
        pd.DataFrame(columns).to_csv(folder / "rows.csv", index=False)
        config["data"] = {"path": folder / "rows.csv"}
    return smcrun.optimize(config).summary


def maximize(formula, *rest, **method):
    return run({"kind": "expression", "maximize": formula}, *rest, **method)


def warnings_of(summary):
    return {one["code"]: one["message"] for one in summary["warnings"]}


def assert_unbounded(summary, name):
    assert f"as {name} nears" in warnings_of(summary)["unbounded"]
    assert "bound" not in summary


@pytest.mark.parametrize(
    "method",
    [{"max_evaluations": 8000}, {"kind": "tempered", "particles": 30}],
    ids=["auto", "tempered"],
)
def test_a_pole_is_named_and_the_other_parameter_is_not(method):
    box = {"x": within(0, 1), "y": within(-1, 1)}
    summary = maximize("-log(abs(x - 0.3)) - y**2", box, **method)
    assert_unbounded(summary, "x")
    assert (summary["status"], summary["flags"]) == ("limit", {"x": "unbounded"})


def test_a_weak_singularity_on_a_bound_leaves_the_regular_maximum():
    summary = maximize("3*exp(-(x - 2)**2) - 0.1*log(x)", {"x": within(0, 4)})
    top = optimize.brentq(lambda x: 6 * (2 - x) * np.exp(-((x - 2) ** 2)) - 0.1 / x, 1.5, 2.5)
    assert_unbounded(summary, "x")
    assert summary["status"] == "converged"
    assert summary["optimum"]["parameters"]["x"] == pytest.approx(top, abs=1e-6)


def test_a_lognormal_threshold_diverges_only_along_its_profile(tmp_path):
    rows = {"y": [3.352, 3.5, 3.81, 4.1, 4.4, 5.2, 6.9, 9.3]}
    box = {"m": within(-10, 10), "s": within(0.1, 30), "c": within(0, 3.352)}
    formula = "sum(-log(y - c) - log(s) - (log(y - c) - m)**2/2/s**2)"
    assert_unbounded(maximize(formula, box, rows, tmp_path, max_evaluations=25_000), "c")


def test_a_mixture_whose_sd_goes_to_zero_gives_its_regular_maximum(tmp_path):
    y = np.r_[stats.norm.ppf((np.arange(12) + 0.5) / 12), 4.6, 5.0, 5.4, 12.0]
    box = {"m": within(3, 13), "s": within(0, 5)}
    formula = "sum(log(0.8*exp(-y**2/18)/3 + 0.2*exp(-((y - m)/s)**2/2)/s))"
    summary = maximize(formula, box, {"y": y}, tmp_path, max_evaluations=10_000)
    assert_unbounded(summary, "s")

    def cost(p):
        return -np.log(0.8 * stats.norm.pdf(y, 0, 3) + 0.2 * stats.norm.pdf(y, *p)).sum()

    tops = [optimize.minimize(cost, start, method="Nelder-Mead") for start in ([5, 0.3], [8, 3])]
    regular = min((one for one in tops if one.x[1] > 0.01), key=lambda one: one.fun)
    assert list(summary["optimum"]["parameters"].values()) == pytest.approx(regular.x, abs=1e-3)


def test_minimize_reports_no_success_at_a_singularity():
    result = smcrun.minimize(
        lambda x: np.log(abs(x[:, 0] - 0.3)),
        [(0, 1)],
        seed=1,
        vectorized=True,
        max_evaluations=8000,
    )
    assert not result.success
    assert "without limit as x[0] nears 0.3" in result.message


@pytest.mark.parametrize(
    ("formula", "box", "right"),
    [
        ("(1 + 1/x)**x", within(1, 1e18, scale="log"), np.e),
        ("(1 - cos(x))/x**2", within(1e-12, 1, scale="log"), 0.5),
        # Rounding makes this zero on a whole plateau, far from the real optimum.
        ("(cos(x) - 1)/x**2", within(1e-12, 1, scale="log"), np.cos(1) - 1),
    ],
)
def test_rounding_is_set_aside(formula, box, right):
    summary = maximize(formula, {"x": box}, max_evaluations=10_000)
    assert summary["optimum"]["value"] == pytest.approx(right, abs=2e-7)
    assert "at x = " in warnings_of(summary)["rounding_noise"]
    assert (summary["status"], "bound" in summary) == ("converged", False)


def test_rounding_all_around_the_optimum_is_not_taken_for_a_gain():
    summary = maximize("-(x**4 - 4e4*x**3 + 6e8*x**2 - 4e12*x + 1e16)", {"x": within(9970, 10040)})
    assert "rounding_noise" in warnings_of(summary)
    assert summary["optimum"]["parameters"]["x"] == pytest.approx(1e4, abs=0.3)
    assert summary["optimum"]["found_by"] > 0.7 * summary["optimum"]["searches"]


@pytest.mark.parametrize(
    "formula",
    [
        "(1e7*x + 1)**2/1e7 - 1e7*x**2 - 2*x - (x - 0.4)**2 - 1",
        "log(1e6 + x) * 1e6 - log(1e6) * 1e6 - x - (x - 0.4)**2 - 0.001",
    ],
)
def test_searches_that_differ_by_rounding_agree(formula):
    summary = maximize(formula, {"x": within(0, 1)})
    assert summary["optimum"]["parameters"]["x"] == pytest.approx(0.4, abs=1e-3)
    assert summary["optimum"]["found_by"] >= 0.5 * summary["optimum"]["searches"]
    assert "found_once" not in warnings_of(summary)


@pytest.mark.parametrize(
    ("formula", "box", "right"),
    [
        ("-sqrt(abs(x))", within(-1, 2), 0),
        ("-abs(x - 0.3)**0.1", within(0, 1), 0),
        ("x*(x < 0.7)", within(0, 1), 0.7),
        ("-log(x)", within(1e-12, 1), 12 * np.log(10)),
        ("1 - 1/x", within(1, np.inf, scale="log", init="lognormal(1, 1)"), 1),
        ("1e-18/(1e-18 + (x - 0.3)**2)", within(0, 1), 1),
    ],
)
def test_a_finite_top_raises_no_alarm(formula, box, right):
    summary = maximize(formula, {"x": box}, max_evaluations=5000)
    assert not NEW_CODES & warnings_of(summary).keys()
    assert summary["optimum"]["value"] == pytest.approx(right, abs=0.05)


def centred_fit(x, y):
    """The sum of squares and the rate of an exponential in `x`, fitted where that is easy."""
    fit = optimize.least_squares(
        lambda p: y - p[0] * np.exp(p[1] * (x - x.mean()) / np.ptp(x)), [y.mean(), 0], xtol=1e-14
    )
    return 2 * fit.cost, fit.x[1] / np.ptp(x)


def assert_on_floor(summary, x, y):
    least, rate = centred_fit(x, y)
    assert summary["status"] == "converged"
    assert abs(summary["optimum"]["value"]) == pytest.approx(least, rel=1e-6)
    assert summary["optimum"]["parameters"]["b"] == pytest.approx(rate, rel=1e-4)
    assert not {"unbounded", "rounding_noise", "tied_optima"} & warnings_of(summary).keys()


def test_a_decay_in_calendar_years_is_no_growth_without_limit(tmp_path):
    rows = YEARS | {"y": YEARS["y"][::-1]}
    box = {
        "a": within(0, np.inf, init="uniform(0, 100)"),
        "b": within(-1, 0, init="uniform(-0.005, 0)"),
    }
    curve = {"kind": "curve", "response": "y", "model": "a*exp(b*x)"}
    assert_on_floor(run(curve, box, rows, tmp_path, max_evaluations=6000), *rows.values())


def test_a_power_of_huge_numbers_as_an_expression(tmp_path):
    rows = {"x": np.linspace(1e9, 1.3e9, 7), "y": YEARS["y"]}
    box = {"a": within(-100, 100), "b": within(0, 10)}
    summary = maximize("-sum((y - a*x**b)**2)", box, rows, tmp_path, max_evaluations=8000)
    assert_on_floor(summary, np.log(rows["x"]), rows["y"])


def test_a_valley_that_runs_along_a_bound(tmp_path):
    box = {"a": within(0, 1000), "b": within(0, 1), "c": within(20, 40)}
    summary = maximize("-sum((y - c - a*exp(b*x))**2)", box, YEARS, tmp_path)
    assert_on_floor(summary, YEARS["x"], YEARS["y"] - 20)


def test_a_poisson_likelihood_in_calendar_years(tmp_path):
    x, y = YEARS.values()
    box = {"a": within(0, 1000), "b": within(0, 1)}
    summary = maximize("sum(y*log(a*exp(b*x)) - a*exp(b*x))", box, YEARS, tmp_path)
    rate = optimize.brentq(
        lambda b: np.average(x, weights=np.exp(b * (x - 1990))) - np.average(x, weights=y), 0, 1
    )
    assert summary["optimum"]["parameters"]["b"] == pytest.approx(rate, rel=1e-4)


def test_a_published_method_is_carried_to_the_floor(tmp_path):
    box = {"a": within(0, 1), "b": within(0, 0.3)}
    method = {"kind": "tempered", "particles": 50, "max_evaluations": 20_000}
    summary = maximize("-sum((y - a*exp(b*x))**2)", box, YEARS, tmp_path, **method)
    assert_on_floor(summary, *YEARS.values())
    assert "valley_followed" in warnings_of(summary)


@pytest.mark.parametrize("seed", [26, 29])
def test_a_top_at_zero_is_no_valley(seed):
    config = {
        "problem": {"kind": "expression", "maximize": "sum(1 + x - exp(x)) - sum(diff(x)**2)/4"},
        "parameters": {"x": {"size": 2, "bounds": [-8, 6]}},
        "method": {"kind": "tempered"},
    }
    summary = smcrun.optimize(config | {"seed": seed}).summary
    assert "bound" in summary and not summary["warnings"]


def test_a_floor_beyond_floating_point_is_not_converged(tmp_path):
    rows = YEARS | {"y": 10 * 1.7 ** np.arange(7)}
    curve = {"kind": "curve", "response": "y", "model": "a*exp(b*x)"}
    box = {"a": within(0, 1000), "b": within(0, 1)}
    summary = run(curve, box, rows, tmp_path, max_evaluations=8000)
    assert (summary["status"], "out_of_range" in warnings_of(summary)) == ("limit", True)


def case(shared_data, name):
    return smcrun.optimize(shared_data.parent / "cases" / name).summary


@pytest.mark.slow
def test_a_weibull_threshold_with_no_maximum(shared_data):
    assert_unbounded(case(shared_data, "no-maximum/config.yaml"), "loc")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "flag"), [("config", "at_infinity"), ("bounded", "on_bound")])
def test_a_negative_binomial_at_its_poisson_limit(shared_data, name, flag):
    summary = case(shared_data, f"rounding/{name}.yaml")
    optimum = summary["optimum"]
    assert optimum["value"] == pytest.approx(-359.19258, abs=2e-5)
    assert optimum["parameters"]["p0"] == pytest.approx(0.33412, abs=1e-4)
    assert optimum["parameters"]["mu"] == pytest.approx(3.07115, abs=3e-4)
    assert optimum["found_by"] > optimum["searches"] / 2
    assert summary["standard_errors"] == pytest.approx({"p0": 0.0361, "mu": 0.1646}, rel=0.02)
    assert summary["flags"] == {"theta": flag}
    assert "rounding_noise" in warnings_of(summary)
    assert "bound" not in summary


@pytest.mark.parametrize(
    "name", ["config", "log_scale", pytest.param("redundant", marks=pytest.mark.slow)]
)
def test_growth_in_calendar_years(shared_data, name):
    summary = case(shared_data, f"calendar-years/{name}.yaml")
    assert summary["optimum"]["value"] == pytest.approx(1238.3328, abs=1e-4)
    assert summary["optimum"]["parameters"]["b"] == pytest.approx(0.221181, abs=1e-6)
    assert not NEW_CODES & warnings_of(summary).keys()
