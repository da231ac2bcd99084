import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import smcrun
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.support.errors import InputError

RNG = np.random.default_rng(1)
X = RNG.normal(size=40)
FRAME = pd.DataFrame(
    {
        "x": X,
        "y": 1 + 2 * X + RNG.normal(size=40),
        "count": RNG.binomial(6, 0.4, 40),
        "n": 6,
        "said": np.where(RNG.random(40) < expit(X), "yes", "no"),
        "group": np.arange(40) % 2,
    }
)
WIDE, POSITIVE = {"bounds": [-20, 20]}, {"bounds": [0.01, 20], "scale": "log"}


@pytest.fixture
def config(tmp_path):
    def config(model, parameters, frame=FRAME, **sections):
        frame.to_csv(tmp_path / "data.csv", index=False)
        problem = {"kind": "likelihood", "model": model}
        data = {"path": tmp_path / "data.csv"}
        return {"problem": problem, "parameters": parameters, "data": data, "seed": 1, **sections}

    return config


@pytest.mark.parametrize(
    ("model", "densities", "is_row_wise"),
    [
        ("count ~ poisson(exp(a*x))", stats.poisson.logpmf(FRAME["count"], np.exp(0.7 * X)), True),
        ("count ~ poisson(a)", stats.poisson.logpmf(FRAME["count"], 0.7), True),
        (
            "count ~ binomial(n, logistic(a*x))",
            stats.binom.logpmf(FRAME["count"], 6, expit(0.7 * X)),
            True,
        ),
        (
            "said ~ bernoulli(logistic(a*x))",
            stats.bernoulli.logpmf(FRAME.said == "yes", expit(0.7 * X)),
            True,
        ),
        ("y ~ normal(x - mean(x), a)", stats.norm.logpdf(FRAME.y, X - X.mean(), 0.7), False),
        ("x[1:] ~ normal(a*x[:-1], 1)", stats.norm.logpdf(X[1:], 0.7 * X[:-1]), False),
    ],
)
def test_densities_of_all_rows_and_of_some(config, model, densities, is_row_wise):
    problem = Spec.of(Source.of(config(model, {"a": WIDE})), "optimize").build()
    values = {"a": np.array([0.7])}
    assert problem.heights(values, RNG) == pytest.approx([densities.sum()])
    assert problem.heights_on(values, slice(5, 9), RNG) == pytest.approx([densities[5:9].sum()])
    assert problem.is_row_wise == is_row_wise


def test_regression_with_tests(config):
    parameters = {"a": WIDE, "b": WIDE, "sigma": POSITIVE}
    asked = ["a == 1 and b == 2", "a/b == 0.5"]
    summary = smcrun.optimize(
        config("y ~ normal(a + b*x, sigma)", parameters, hypotheses=asked)
    ).summary
    design = np.column_stack([np.ones(40), X])
    (a, b), (squares,), *_ = np.linalg.lstsq(design, FRAME.y)
    covariance = squares / 40 * np.linalg.inv(design.T @ design)
    errors = [*np.sqrt(np.diag(covariance)), np.sqrt(squares / 40 / 80)]
    assert list(summary["standard_errors"].values()) == pytest.approx(errors, rel=1e-3)
    assert summary["z_tests"]["a"]["p_value"] == pytest.approx(
        2 * stats.norm.sf(a / errors[0]), 0.05
    )
    gaps, slopes = np.array([a - 1, b - 2]), np.array([1 / b, -a / b**2])
    joint, ratio = summary["wald_tests"]
    assert joint["statistic"] == pytest.approx(gaps @ np.linalg.solve(covariance, gaps), rel=2e-3)
    assert joint["p_value"] == pytest.approx(stats.chi2.sf(joint["statistic"], 2))
    assert ratio["statistic"] == pytest.approx(
        (a / b - 0.5) ** 2 / (slopes @ covariance @ slopes), 2e-3
    )


def test_group_without_counts(config):
    frame = FRAME.assign(count=FRAME["count"] * (1 - FRAME.group))
    start = {"init": "normal(0, 2)"}
    model = config("count ~ poisson(exp(a + b*group))", {"a": start, "b": start}, frame)
    summary = smcrun.optimize(model).summary
    assert summary["flags"] == {"b": "at_infinity"}
    assert summary["standard_errors"] == pytest.approx({"a": frame["count"].sum() ** -0.5}, 1e-3)


def test_product_of_parameters(config):
    parameters = {"a": {"bounds": [0.1, 20]}, "b": WIDE, "c": WIDE}
    summary = smcrun.optimize(
        config("y ~ normal(c + a*b*x, 1)", parameters, hypotheses=["a == 1"])
    ).summary
    assert summary["flags"] == {"a": "not_identified", "b": "not_identified"}
    error = np.sqrt((X**2).mean() / (40 * X.var()))
    assert summary["standard_errors"] == pytest.approx({"c": error}, rel=2e-3)
    assert "wald_tests" not in summary


def test_standard_errors_fit_within_a_budget(config):
    model = config("y ~ normal(a, 1)", {"a": WIDE}, method={"max_evaluations": 3000})
    summary = smcrun.optimize(model).summary
    assert summary["evaluations"] <= 3000
    assert summary["standard_errors"] == pytest.approx({"a": 40**-0.5}, rel=1e-3)


def test_curve_has_the_errors_of_a_regression_table(config):
    model = config("", {"a": WIDE, "b": WIDE})
    model["problem"] = {"kind": "curve", "response": "y", "model": "a + b*x"}
    summary, line = smcrun.optimize(model).summary, stats.linregress(X, FRAME.y)
    errors = {"a": line.intercept_stderr, "b": line.stderr}
    assert summary["standard_errors"] == pytest.approx(errors, rel=1e-5)
    assert summary["z_tests"]["b"]["p_value"] == pytest.approx(line.pvalue, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("model", "sections", "message"),
    [
        ("normal(a, 1)", {}, "write the model as"),
        ("x ~ poisson(a)", {}, "line 2: x is .* a count"),
        ("count ~ binomial(2, a)", {}, "number of trials"),
        ("x ~ lognormal(a, 1)", {}, "above 0"),
        ("said ~ normal(a, 1)", {}, "line 2.*not a number"),
        ("y ~ normal(a, 1)", {"hypotheses": ["a > 0"]}, "as equations"),
        ("y ~ normal(a, 1)", {"hypotheses": ["aa == 0"]}, "Did you mean 'a'"),
    ],
)
def test_mistakes(config, model, sections, message):
    with pytest.raises(InputError, match=message):
        smcrun.optimize(config(model, {"a": WIDE}, **sections))
