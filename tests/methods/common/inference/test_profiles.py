"""Profile intervals and derived quantities, against lmfit and exact answers."""

import json
from itertools import pairwise
from pathlib import Path

import lmfit
import numpy as np
import pandas as pd
import pytest
import yaml
from pytest import approx
from scipy import optimize, stats

from smcrun.analysis.profile_interval import Refit, follow_profile
from smcrun.support.errors import InputError
from tests.fitting import built, config_of, estimates, fitted, said

LEVEL = stats.chi2.ppf(0.95, 1) / 2
X = np.array([0.3, 0.6, 1, 1.5, 2, 3, 4, 6])
NOISE = np.random.default_rng(4).normal(size=8)
RATES = {"x": X, "y": 3 * X / (4 + X) + 0.12 * NOISE}
SATURATION = {"kind": "curve", "response": "y", "model": "top*x/(half + x)"}
START = {"top": 3, "half": 4}
WAITS = {"t": [0.5, 2.5, 1.0, 4.0]}
EXPONENTIAL = {"kind": "model", "model": "t ~ exponential(rate)"}


def profiled(*arguments, **sections):
    return fitted(*arguments, intervals="profile", **sections)


def roots(drop, *ends):
    """Where the drop reaches the level, between each two of the ends."""
    pairs = pairwise(ends)
    return np.array([optimize.brentq(lambda at: drop(at) - LEVEL, *pair) for pair in pairs])


RATE = roots(lambda rate: 8 * rate - 4 - 4 * np.log(2 * rate), 1e-3, 0.5, 9)


def test_a_curve_matches_lmfit(tmp_path):
    found = profiled(tmp_path, SATURATION, RATES, START)
    fitter = lmfit.Minimizer(
        lambda p: p["top"] * X / (p["half"] + X) - RATES["y"], lmfit.create_params(**START)
    )
    for name, (low, _, high) in lmfit.conf_interval(
        fitter, fitter.minimize(), sigmas=[0.95]
    ).items():
        assert found.summary["intervals"][name] == approx([low[1], high[1]], rel=1e-3)
    assert "half (-" in said(found)["lopsided"]
    assert found.tables["estimates"]["high"][1] == found.summary["intervals"]["half"][1]


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_an_interval_does_not_depend_on_how_the_quantity_is_written(tmp_path, scale):
    rate = {"rate": {"init": 1, "bounds": [1e-9, 1e3], "scale": scale}}
    derived = {"mean": "1/rate", "survival": "exp(-10/mean)"}
    summary = profiled(tmp_path, EXPONENTIAL, WAITS, rate, derived=derived).summary
    exact = {"rate": RATE, "mean": 1 / RATE[::-1], "survival": np.exp(-10 * RATE[::-1])}
    for name, ends in exact.items():
        assert summary["intervals"][name] == approx(ends, rel=2e-3)
    assert summary["derived"]["mean"]["standard_error"] == approx(1, rel=1e-3)


def test_a_ratio_has_fiellers_interval(tmp_path):
    problem = {"kind": "curve", "response": "y", "model": "a*(x > 0) + b*(x == 0)", "sigma": 1}
    columns = {"x": [1, 0], "y": [5, 3]}
    found = profiled(tmp_path, problem, columns, {"a": 1, "b": 1}, derived={"ratio": "a/b"})
    exact = roots(lambda ratio: (5 - 3 * ratio) ** 2 / (1 + ratio**2) / 2, 0, 5 / 3, 99)
    assert found.summary["intervals"]["ratio"] == approx(exact, rel=1e-3)
    assert found.summary["intervals"]["a"] == approx([5 - 1.96, 5 + 1.96], rel=1e-4)
    assert "misleads for ratio" in said(found)["lopsided"]


def test_shares_that_sum_to_one_each_get_their_interval(tmp_path):
    counts = np.array([2, 7, 11])
    problem = {"kind": "model", "model": "kind ~ categorical(p)"}
    shares = {"p": {"size": 3, "bounds": [0, 1], "init": [0.2, 0.3, 0.5]}}
    columns = {"kind": np.repeat([0, 1, 2], counts)}
    found = profiled(tmp_path, problem, columns, shares, constraints=["sum(p) == 1"])
    for count, ends in zip(counts, found.summary["intervals"].values(), strict=True):
        top = stats.binom.logpmf(count, 20, count / 20)
        exact = roots(lambda p: top - stats.binom.logpmf(count, 20, p), 1e-9, count / 20, 0.999)  # noqa: B023
        assert ends == approx(exact, rel=2e-3)


@pytest.mark.parametrize("bound", [np.inf, 500.0])
def test_a_profile_that_never_falls_is_one_sided(tmp_path, bound):
    y = 0.3 * X - 0.004 * X**2 + 0.08 * NOISE
    start = {"top": 10, "half": {"init": 30, "bounds": [0, bound]}}
    found = profiled(tmp_path, SATURATION | {"sigma": 0.08}, {"x": X, "y": y}, start)

    def drop(half):
        squares = np.linalg.lstsq((X / (half + X))[:, None], y)[1][0] / 0.08**2
        return (squares - found.summary["optimum"]["value"]) / 2

    low, high = found.summary["intervals"]["half"]
    assert low == approx(roots(drop, 0.1, estimates(found)[1])[0], rel=1e-3)
    assert high == (None if np.isinf(bound) else bound)
    assert "half going up" in said(found)["one_sided"]


def test_a_separated_coefficient_has_a_lower_limit(tmp_path):
    columns = {"x": [0] * 10 + [1] * 5, "y": [0, 1] * 5 + [1] * 5}
    found = profiled(tmp_path, {"kind": "logistic", "response": "y"}, columns)

    def drop(slope):
        def loss(a):
            return 5 * np.logaddexp(0, [a, -a, -a - slope]).sum()

        return optimize.minimize_scalar(loss).fun - 10 * np.log(2)

    assert found.summary["intervals"]["x"] == [approx(roots(drop, -3, 9)[0], abs=1e-3), None]
    odds = found.summary["odds_ratios"]["x"]
    assert odds == {"value": None, "low": approx(np.exp(roots(drop, -3, 9)[0]), 1e-3), "high": None}


def test_a_profile_slides_along_a_constraint(tmp_path):
    problem = {"kind": "curve", "response": "y", "model": "a*(x > 0) + b*(x == 0)", "sigma": 1}
    columns, start = {"x": [1, 0], "y": [0, 0]}, {"a": 0.1, "b": 0.1}
    found = profiled(tmp_path, problem, columns, start, constraints=["a + b <= 0.5"])
    exact = roots(lambda a: (a**2 + min(0.5 - a, 0) ** 2) / 2, -9, 0, 9)
    assert found.summary["intervals"]["a"] == approx(exact, rel=1e-3)


def test_the_run_goes_on_from_a_better_optimum(tmp_path):
    problem = {"kind": "model", "model": "y ~ cauchy(centre, 1)"}
    y = np.array([-2.0, 2.0, 2.5, -2.3, 2.2])
    found = profiled(tmp_path, problem, {"y": y[[0, 1, 3, 4]] + [0, 0, -1, 0]}, {"centre": -2.3})
    grid = np.linspace(-5, 5, 20001)
    heights = stats.cauchy.logpdf(np.array([[-2, 2, -3.3, 2.2]]).T, grid).sum(axis=0)
    inside = grid[heights > heights.max() - LEVEL]
    assert "the profile of centre led to a better optimum" in said(found)["better_optimum"]
    assert estimates(found) == approx([grid[heights.argmax()]], abs=1e-3)
    assert found.summary["aic"] == approx(2 - 2 * heights.max())
    assert found.summary["intervals"]["centre"] == approx(inside[[0, -1]], abs=2e-3)


def test_a_limit_costs_the_profiles_and_not_the_errors(tmp_path):
    found = profiled(tmp_path, SATURATION, RATES, START, allowance=420)
    assert "before the profile of" in said(found)["no_profile"]
    assert list(found.summary["standard_errors"]) == ["top", "half"]


def test_profiles_are_doubted_where_robust_errors_are_larger(tmp_path):
    problem = {"kind": "model", "model": "n ~ poisson(mean)", "errors": "robust"}
    found = profiled(tmp_path, problem, {"n": [0, 20] * 20}, {"mean": 8})
    assert "3.2 times" in said(found)["profile_not_robust"]


@pytest.mark.parametrize(
    ("derived", "words"),
    [
        ({"top": "2*half"}, "has this name already"),
        ({"d": "2*hlaf"}, "half"),
        ({"d": "2*x"}, "'x'"),
    ],
)
def test_a_wrong_derived_quantity_is_refused(tmp_path, derived, words):
    with pytest.raises(InputError, match=words):
        built(config_of(tmp_path, SATURATION, RATES, START, derived=derived))


@pytest.mark.slow
def test_the_terminal_and_the_report_show_it_all(tmp_path, cli):
    problem = SATURATION | {"weights": "1/x", "errors": "robust"}
    box = {name: {"bounds": [0, 100]} for name in START}
    config = config_of(".", problem, RATES, box, intervals="profile", derived={"slope": "top/half"})
    Path("c.yaml").write_text(yaml.safe_dump(config | {"data": "data.csv"}))
    shown = cli("optimize", "c.yaml", "--out", "run").out
    assert cli("report", "run").code == 0
    page, summary = (
        Path("run/report.html").read_text(),
        json.loads(Path("run/summary.json").read_text()),
    )
    ends = [f"{end:.5g}" for name in ("half", "slope") for end in summary["intervals"][name]]
    for words in (*ends, "sandwich errors", "profile likelihood", "R² is"):
        assert words in shown and words in page
    assert Path("run/figures/profiles.png").exists()
    assert set(pd.read_csv("run/profiles.csv").quantity) == {"top", "half", "slope"}


def test_an_end_that_another_bound_decides_is_named(tmp_path):
    start = {"top": {"init": 3, "bounds": [0, 3.6]}, "half": 4}
    warnings = said(profiled(tmp_path, SATURATION, RATES, start))
    assert "upper end for half rests on the bound of top" in warnings["interval_on_bound"]
    assert "interval_on_bound" not in said(profiled(tmp_path, SATURATION, RATES, START))


@pytest.mark.slow
def test_an_interval_may_span_many_orders_of_magnitude(tmp_path):
    sign, years = -1, 2000.0 + np.arange(8)
    columns = {"x": years, "y": sign * (np.exp(0.2 * (years - 2000)) + 0.2 * NOISE)}
    problem = {"kind": "curve", "response": "y", "model": "a*exp(b*x)"}
    by_log = problem | {"model": f"{sign}*exp(c + b*x)"}
    exact = profiled(tmp_path, by_log, columns, {"c": -400, "b": 0.2}, derived={"a": "exp(c)"})
    c, b = estimates(exact)
    found = profiled(tmp_path, problem, columns, {"a": sign * np.exp(c), "b": b})
    ends, right = found.summary["intervals"], exact.summary["intervals"]
    assert np.sort(np.log(sign * np.array(ends["a"]))) == approx(right["c"], rel=1e-3)
    assert np.log(right["a"]) == approx(right["c"], rel=1e-3)
    assert ends["b"] == approx(right["b"], rel=1e-3)
    assert set(said(found)) == {"lopsided"}


def test_an_end_is_exact_where_the_profile_is_nearly_level():
    def refit(position, near):
        return Refit(position, (1.97 * position / (2 + position)) ** 2 / 2, np.zeros(1))

    side = follow_profile(refit, refit(0.0, []), 1.0, np.inf, 1e4, 1.96)
    assert (side.end, side.position) == ("falls", approx(392, rel=1e-3))
