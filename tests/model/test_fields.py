"""Jobs from several fields, run from the command line, against SciPy's fit of the same data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import optimize, special, stats

pytestmark = pytest.mark.slow


@pytest.fixture
def rng():
    return np.random.default_rng(8)


def by_scipy(log_densities, start):
    """The maximum, where it lies, and the standard errors from second differences."""

    def cost(point):
        return -np.sum(log_densities(*point))

    tight = {"xatol": 1e-9, "fatol": 1e-11, "maxfev": 20_000, "maxiter": 20_000}
    best = optimize.minimize(cost, start, method="Nelder-Mead", options=tight).x
    steps = np.diag(2e-4 * np.maximum(abs(best), 0.1))
    bends = [
        [
            cost(best + a + b) - cost(best + a - b) - cost(best - a + b) + cost(best - a - b)
            for a in steps
        ]
        for b in steps
    ]
    information = bends / (4 * np.outer(steps.diagonal(), steps.diagonal()))
    return -cost(best), best, np.sqrt(np.linalg.inv(information).diagonal())


def fitted(cli, problem, columns, **sections):
    pd.DataFrame(columns).to_csv("data.csv", index=False)
    config = {"problem": {"kind": "model", **problem}, "data": "data.csv", "seed": 1, **sections}
    Path("job.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    reply = cli("optimize", "job.yaml", "--workers", 1, "--out", "run", "--json")
    assert reply.code == 0, reply.err
    return reply.json


def assert_agrees(summary, value, start, estimates, errors):
    assert summary["optimum"]["value"] == pytest.approx(value, rel=1e-7)
    for name, estimate, error in zip(start, estimates, errors, strict=True):
        assert summary["optimum"]["parameters"][name] == pytest.approx(estimate, abs=0.01 * error)
        assert summary["standard_errors"][name] == pytest.approx(error, rel=0.02)


def assert_likelihood_agrees(summary, log_densities, start):
    value, estimates, errors = by_scipy(log_densities, list(start.values()))
    assert_agrees(summary, value, start, estimates, errors)


def assert_curve_agrees(summary, curve, x, y, start):
    estimates, covariance = optimize.curve_fit(curve, x, y, list(start.values()))
    squares = ((y - curve(x, *estimates)) ** 2).sum()
    assert_agrees(summary, squares, start, estimates, np.sqrt(covariance.diagonal()))


def test_floods_with_a_trend(cli, rng):
    year = np.arange(1950, 2020)
    peak = stats.genextreme.rvs(-0.15, 300 + (year - 1985), 60, random_state=rng)
    model = "Peak flow ~ gev(a + b*(year - 1985), scale, shape)"
    summary = fitted(cli, {"model": model}, {"year": year, "Peak flow": peak})
    assert_likelihood_agrees(
        summary,
        lambda a, b, scale, shape: stats.genextreme.logpdf(
            peak, -shape, a + b * (year - 1985), scale
        ),
        {"a": 300, "b": 1, "scale": 60, "shape": 0.1},
    )


def test_pollutants_below_a_detection_limit(cli, rng):
    km = rng.uniform(0, 5, 80)
    truth = rng.lognormal(1 - 0.5 * km, 0.7)
    lead, flag = np.maximum(truth, 0.5), np.where(truth < 0.5, "ND", "ok")
    model = "lead ~ censored(lognormal(a + b*km, s), left=(flag == 'ND'))"

    def log_densities(a, b, s):
        law = stats.lognorm(s, scale=np.exp(a + b * km))
        return np.where(flag == "ND", law.logcdf(lead), law.logpdf(lead))

    summary = fitted(cli, {"model": model}, {"km": km, "lead": lead, "flag": flag})
    assert_likelihood_agrees(summary, log_densities, {"a": 1, "b": -0.5, "s": 0.7})


def test_litters_in_a_toxicity_study(cli, rng):
    dose, pups = np.repeat([0.0, 1, 2, 3], 15), rng.integers(6, 15, 60)
    p = special.expit(-2 + 0.8 * dose)
    affected = rng.binomial(pups, rng.beta(5 * p, 5 * (1 - p)))
    model = "p = logistic(a + b*dose)\naffected ~ beta_binomial(pups, k*p, k*(1 - p))"

    def log_densities(a, b, k):
        p = special.expit(a + b * dose)
        return stats.betabinom.logpmf(affected, pups, k * p, k * (1 - p))

    summary = fitted(cli, {"model": model}, {"dose": dose, "pups": pups, "affected": affected})
    assert_likelihood_agrees(summary, log_densities, {"a": -2, "b": 0.8, "k": 5})


def test_football_teams_at_home_and_away(cli, rng):
    home, away = np.tile(np.nonzero(1 - np.eye(3)), 8)
    power, teams = np.array([0.5, 0.1, -0.3]), np.array(["Ash", "Elm", "Oak"])
    scored, conceded = rng.poisson(np.exp([0.3 + power[home], power[away]]))
    model = "scored ~ poisson(exp(edge + power[home]))\nconceded ~ poisson(exp(power[away]))"
    columns = {"home": teams[home], "away": teams[away], "scored": scored, "conceded": conceded}

    def log_densities(edge, *power):
        means = np.exp([edge + np.take(power, home), np.take(power, away)])
        return stats.poisson.logpmf([scored, conceded], means)

    start = {"edge": 0.3} | {f"power[{team}]": 0.1 for team in teams}
    assert_likelihood_agrees(fitted(cli, {"model": model}, columns), log_densities, start)


def test_learning_from_rewards(cli, rng):
    reward = rng.binomial(1, np.repeat([0.8, 0.2, 0.8, 0.2, 0.8, 0.2], 20)).reshape(3, 40)

    def beliefs(rate):
        found = np.full(reward.shape, 0.5)
        for t in range(1, 40):
            found[:, t] = found[:, t - 1] + rate * (reward[:, t - 1] - found[:, t - 1])
        return found

    bet = rng.binomial(1, special.expit(5 * (beliefs(0.3) - 0.5)))
    model = (
        "q[0] = 0.5\nq[t] = q[t-1] + rate*(reward[t-1] - q[t-1])\n"
        "bet ~ bernoulli(logistic(beta*(q - 0.5)))"
    )
    summary = fitted(
        cli,
        {"model": model, "series": "subject"},
        {"subject": np.tile([7, 8, 9], 40), "reward": reward.T.ravel(), "bet": bet.T.ravel()},
        parameters={"rate": [0, 1], "beta": [0, 20]},
    )
    assert_likelihood_agrees(
        summary,
        lambda rate, beta: stats.bernoulli.logpmf(bet, special.expit(beta * (beliefs(rate) - 0.5))),
        {"rate": 0.3, "beta": 5},
    )


def test_few_failures_among_many_units(cli):
    months, units = np.array([2, 3, 5, 7, 9, 4, 8, 12]), np.array([1, 1, 1, 1, 1, 60, 90, 40])
    failed = np.arange(8) < 5
    model = "months ~ censored(weibull(shape, scale), right=(failed == 0))"

    def log_densities(shape, scale):
        law = stats.weibull_min(shape, scale=scale)
        return units * np.where(failed, law.logpdf(months), law.logsf(months))

    columns = {"months": months, "units": units, "failed": failed * 1}
    summary = fitted(cli, {"model": model, "weights": "units"}, columns)
    assert_likelihood_agrees(summary, log_densities, {"shape": 1.5, "scale": 80})


def test_growth_over_dates(cli, rng):
    days = np.arange(0, 300, 10)
    visits = 100 * np.exp(0.006 * days) - 40 + rng.normal(0, 4, len(days))
    problem = {"kind": "curve", "response": "visits", "model": "a*exp(b*(date - '2021-03-01')) + c"}
    columns = {"date": np.datetime64("2021-03-01") + days, "visits": visits}
    summary = fitted(cli, problem, columns, parameters={"a": [0, 900], "b": [0, 0.1], "c": {}})
    start = {"a": 100, "b": 0.006, "c": -40}
    assert_curve_agrees(summary, lambda x, a, b, c: a * np.exp(b * x) + c, days, visits, start)


def test_a_voigt_line(cli, rng):
    def line(x, area, centre, sigma, gamma):
        return area * special.voigt_profile(x - centre, sigma, gamma)

    x, start = np.linspace(0, 10, 80), {"area": 9, "centre": 4, "sigma": 0.5, "gamma": 0.3}
    y = line(x, **start) + rng.normal(0, 0.05, len(x))
    problem = {"kind": "curve", "response": "y", "model": "area*voigt(x - centre, sigma, gamma)"}
    summary = fitted(
        cli, problem, {"x": x, "y": y}, parameters={name: [0.01, 10] for name in start}
    )
    assert_curve_agrees(summary, line, x, y, start)


def test_predictions_read_labels_text_and_dates_as_the_fit_did(cli, rng):
    rows = pd.DataFrame({"site": list("abc") * 8, "soil": ["clay", "sand"] * 12})
    days, x = np.arange(24) ** 2, rng.normal(size=24)
    rows = rows.assign(x=x, date=np.datetime64("2020-01-01") + days, y=rng.normal(size=24))
    model = "u[site] + columns('x', 'soil') @ b + c*(date - '2020-01-01') + d*(date < '2021')"
    fitted(cli, {"kind": "curve", "response": "y", "model": model}, rows)
    design = np.c_[pd.get_dummies(rows.site), x, rows.soil == "sand", days, days < 366].astype(
        float
    )
    wanted = design @ np.linalg.lstsq(design, rows.y)[0]

    rows.loc[[23, 5, 1], ["date", "x", "soil", "site"]].to_csv("new.csv", index=False)
    assert cli("predict", "run", "--data", "new.csv", "--to", "out.csv").code == 0
    assert pd.read_csv("out.csv").prediction.tolist() == pytest.approx(wanted[[23, 5, 1]], abs=1e-5)

    rows.assign(site="z").to_csv("new.csv", index=False)
    reply = cli("predict", "run", "--data", "new.csv")
    assert reply.code == 2 and "not among the fitted labels" in reply.err
