"""`init --data` writes a config that runs on the user's own columns."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smcrun
from smcrun.config.starting import _WRITERS


@pytest.fixture
def frame(cli):
    rng = np.random.default_rng(1)
    dose = rng.uniform(0, 10, 60)
    frame = pd.DataFrame(
        {
            "Patient ID": range(60),
            "name": [f"P{at}" for at in range(60)],
            "seen": pd.date_range("2024-01-13", periods=60),
            'dose: "mg" #1': dose,
            "a": rng.normal(size=60),
            "class": rng.choice(["no", "off", "1e3"], 60),
            "broken": [*range(59), "<5"],
            "cured": rng.choice(["yes", "no"], 60),
            "Größe (cm)": 100 + 3 * dose + rng.normal(size=60),
        }
    )
    frame.loc[7, "a"] = np.nan
    frame.to_csv("my trial.csv", index=False)
    return frame


@pytest.mark.parametrize("kind", [kind for kind in _WRITERS if kind != "step-function"])
def test_every_kind_is_valid_for_awkward_columns(cli, frame, kind):
    assert cli("init", kind, "--data", "my trial.csv", "--out", "work").code == 0
    reply = cli("check", f"work/{kind}.yaml")
    assert reply.code == 0, reply.err


def test_the_curve_is_the_least_squares_line(cli, frame):
    cli("init", "curve", "--data", "my trial.csv")
    found = smcrun.optimize("curve.yaml").summary["optimum"]["parameters"]
    slope, intercept = np.polyfit(frame.iloc[:, 3], frame.iloc[:, -1], 1)
    assert found == pytest.approx({"a2": intercept, "b": slope}, rel=1e-6)


def test_the_priors_of_the_model_leave_the_data_to_decide(cli, frame):
    cli("init", "model", "--data", "my trial.csv")
    slope = smcrun.sample("model.yaml").summary["posterior"]["b_dose_mg_1"]
    assert abs(slope["mean"] - 3) < 4 * slope["sd"] < 0.3


def test_a_response_can_be_named_and_must_suit(cli, frame):
    assert (
        "cured ~ bernoulli"
        in cli("init", "model", "--data", "my trial.csv", "--response", "cured").out
    )
    reply = cli("init", "logistic", "--data", "my trial.csv", "--response", "a")
    assert reply.code == 2 and "'a' is not a column with exactly two values" in reply.err
    assert "--data is for the kinds" in cli("init", "bimodal", "--data", "my trial.csv").err


@pytest.mark.parametrize(
    "problem",
    ["{response: y, model: a + b*x}", '{model: "y ~ normal(a + b*x, s)"}'],
    ids=["curve", "model"],
)
def test_a_problem_and_a_data_line_are_enough(cli, problem):
    Path("d.csv").write_text("x,y\n0,1.1\n1,2.9\n2,5.2\n3,6.8\n")
    Path("c.yaml").write_text(f"problem: {problem}\ndata: d.csv\n")
    found = smcrun.optimize("c.yaml").summary["optimum"]["parameters"]
    assert (found["a"], found["b"]) == pytest.approx((1.09, 1.94), rel=1e-6)


def test_the_columns_of_a_panel_are_told_by_what_they_hold(cli):
    rows = ["A,0.01,2020-01-31,0", "A,0.2,2021-01-31,1", "B,0.02,2020-01-31,0"]
    Path("p.csv").write_text("\n".join(["issuer,pd,month end,failed", *rows]))
    written = cli("init", "step-function", "--data", "p.csv").out
    assert 'default: failed\n  probability: pd\n  date: "month end"\n  firm: issuer' in written
