"""Expanding data, `update`, `compare` and `predict`, from the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

RNG = np.random.default_rng(4)
X, Z = RNG.normal(size=(2, 90))

FRAME = pd.DataFrame(
    {"x": X, "z": Z, "y": 1 + 0.5 * X + RNG.normal(size=90), "hit": 1 * (RNG.random(90) < expit(X))}
)
FRAME.loc[:9, "hit"] = 1 * (FRAME.x[:10] > 0)  # so that the first rows alone are separable
LOGISTIC = {"kind": "logistic", "response": "hit", "predictors": ["x", "z"]}
PRIOR, WIDE = {"prior": "normal(0, 3)"}, {"bounds": [-9, 9]}
SMALL = {"kind": "expanding", "particles": 300, "batch": 10}


def normal(mean):
    return {"kind": "likelihood", "model": f"y ~ normal({mean}, 1)"}


@pytest.fixture
def run(cli):
    def run(out, problem, parameters=None, frame=FRAME, command="optimize", **sections):
        frame.to_csv(f"{out}.csv", index=False)
        config = {"problem": problem, "parameters": parameters, "data": {"path": f"{out}.csv"}}
        Path("config.yaml").write_text(json.dumps(config | {"seed": 1} | sections))
        reply = cli(command, "config.yaml", "--out", out, "--json", "--workers", 1)
        assert reply.code == 0, reply.err
        return reply.json

    return run


@pytest.fixture
def update(cli):
    def update(parent, frame, *flags, **style):
        frame.to_csv("new.csv", index=False, **style)
        return cli("update", parent, "--data", "new.csv", "--json", "--workers", 1, *flags)

    return update


def conjugate(columns, rows=90):
    """Posterior means, sds and log evidence of a regression with unit noise and PRIOR."""
    design, y = np.column_stack([np.ones(90), *columns])[:rows], FRAME.y[:rows]
    covariance = np.linalg.inv(design.T @ design + np.eye(design.shape[1]) / 9)
    evidence = stats.multivariate_normal.logpdf(y, cov=np.eye(rows) + 9 * design @ design.T)
    return covariance @ design.T @ y, np.sqrt(np.diag(covariance)), evidence


def assert_conjugate(summary, columns):
    means, sds, evidence = conjugate(columns)
    found = summary["log_evidence"]
    assert found["value"] == pytest.approx(evidence, abs=5 * found["mc_error"])
    assert found["mc_error"] < 0.15
    for one, mean, sd in zip(summary["posterior"].values(), means, sds, strict=True):
        assert one["mean"] == pytest.approx(mean, abs=0.15 * sd)
        assert one["sd"] == pytest.approx(sd, rel=0.1)


def assert_same_fit(one, other):
    assert one["optimum"]["value"] == pytest.approx(other["optimum"]["value"], abs=1e-6)
    assert one["standard_errors"] == pytest.approx(other["standard_errors"], rel=2e-3)


def codes(summary):
    return [one["code"] for one in summary["warnings"]]


@pytest.mark.parametrize("move", ["when_needed", "every_batch"])
def test_expanding_ends_at_the_maximum(run, move):
    summary = run("a", LOGISTIC, method=SMALL | {"batch": 2, "move": move})
    assert_same_fit(summary, run("b", LOGISTIC))
    last = pd.read_csv("a/path.csv").query("batch == 45").set_index("parameter")
    for name, error in summary["standard_errors"].items():
        assert last["mean"][name] == pytest.approx(
            summary["optimum"]["parameters"][name], abs=0.6 * error
        )
        assert last["sd"][name] == pytest.approx(error, rel=0.3)
    moved = pd.read_csv("a/history.csv").dropna(subset="rows").moves.notna()
    assert moved.all() == (move == "every_batch")


def test_expanding_posterior_and_its_path(run):
    summary = run("a", normal("a + b*x"), {"a": PRIOR, "b": PRIOR}, command="sample", method=SMALL)
    assert_conjugate(summary, [X])
    for rows, batch in pd.read_csv("a/path.csv").groupby("rows"):
        means, sds, _ = conjugate([X], rows)
        assert (abs(batch["mean"] - means) < 0.15 * sds).all()
        assert batch.sd.tolist() == pytest.approx(sds, rel=0.1)


def test_expanding_logistic_posterior_against_quadrature(run):
    """A skewed posterior, moved by its normal approximation."""
    frame, problem = FRAME[:30], LOGISTIC | PRIOR | {"predictors": ["x"]}
    summary = run("a", problem, frame=frame, command="sample", method=SMALL | {"batch": 3})
    a, b = np.meshgrid(*[np.arange(-12, 12, 0.05)] * 2)
    density = stats.norm.pdf(a, 0, 3) * stats.norm.pdf(b, 0, 3)
    for x, hit in zip(frame.x, frame.hit, strict=True):
        density *= expit((a + b * x) * (2 * hit - 1))
    slope, evidence = summary["posterior"]["x"], summary["log_evidence"]
    assert slope["mean"] == pytest.approx(np.average(b, weights=density), abs=0.1 * slope["sd"])
    exact = np.log(density.sum() * 0.05**2)
    assert evidence["value"] == pytest.approx(exact, abs=5 * evidence["mc_error"])


def test_expanding_under_a_flat_prior(run):
    flat = {"prior": "flat", "init": "normal(3, 1)"}
    summary = run("a", normal("a"), {"a": flat}, command="sample", method=SMALL)
    assert summary["posterior"]["a"]["mean"] == pytest.approx(FRAME.y.mean(), abs=0.1 / 90**0.5)
    assert "log_evidence" not in summary


@pytest.mark.parametrize(
    ("problem", "parameters", "method"),
    [
        (LOGISTIC, None, {}),
        (LOGISTIC | {"standardize": True}, None, SMALL),
        (normal("a + b*(x - mean(x))"), {"a": WIDE, "b": WIDE}, {}),
        ({"kind": "curve", "response": "y", "model": "a + b*x"}, {"a": WIDE, "b": WIDE}, {}),
        (
            {"kind": "python", "file": "ar.py", "log_likelihood": "fit", "vectorized": True},
            {"a": WIDE},
            SMALL,
        ),
    ],
)
def test_update_agrees_with_all_the_rows(run, update, problem, parameters, method):
    Path("ar.py").write_text(
        "def fit(a, data):\n    y = data['y'].to_numpy()\n"
        "    return -0.5 * ((y[1:] - a[:, None] * y[:-1]) ** 2).sum(axis=1)\n"
    )
    run("first", problem, parameters, FRAME[:60], method=method)
    Path("first.csv").unlink()
    summary = update(
        "first", FRAME[60:], "--set", "method.kind=expanding", "--set", "method.batch=15"
    ).json
    assert_same_fit(summary, run("whole", problem, parameters))
    assert (summary["rows_added"], summary["data"]["rows"]) == (30, 90)
    assert "refitted" not in codes(summary)
    assert pd.read_csv(f"{summary['run']}/path.csv").rows.unique()[-3:].tolist() == [60, 75, 90]


@pytest.mark.parametrize("method", [{"kind": "tempered", "particles": 400}, {"kind": "auto"}])
def test_update_of_a_posterior_whose_centring_changes(run, update, method):
    model, priors = normal("a + b*(x - mean(x))"), {"a": PRIOR, "b": PRIOR}
    run("first", model, priors, FRAME[:40], "sample", method=method)
    assert_conjugate(update("first", FRAME[40:]).json, [X - X.mean()])


def test_update_notices_rows_that_it_has(run, update):
    run("first", LOGISTIC, frame=FRAME[:40])
    assert update("first", FRAME[40:60], "--out", "second").code == 0
    for again in (
        FRAME[:40],
        FRAME[40:60],
        FRAME[10:30],
        FRAME[:60].sample(frac=1, random_state=1),
    ):
        reply = update("second", again, sep=";", decimal=",")
        assert (reply.code, "already taken in" in reply.err) == (2, True)
    assert update("second", FRAME[40:60], "--allow-repeats").json["rows_added"] == 20
    for longer in (FRAME, FRAME[50:]):
        summary = update("second", longer).json
        assert (summary["rows_added"], codes(summary)) == (30, ["repeated_rows"])
    assert "repeated_rows" in codes(update("second", FRAME[::2][::-1]).json)


def test_rows_that_agree_by_chance_are_new(run, update):
    coarse = FRAME.assign(x=1 * (X > 0), z=1 * (Z > 0))
    run("first", LOGISTIC, frame=coarse[:85])
    summary = update("first", coarse[85:]).json
    assert (summary["rows_added"], codes(summary)) == (5, [])


def test_new_level_is_fitted_afresh(run, update):
    frame = FRAME.assign(z=["p", "q"] * 35 + ["a"] * 20)
    run("first", LOGISTIC, frame=frame[:60])
    summary = update("first", frame[60:]).json
    assert "refitted" in codes(summary)
    assert_same_fit(summary, run("whole", LOGISTIC, frame=frame))


def test_update_refuses(run, update, cli):
    run("first", LOGISTIC, frame=FRAME[:60])
    assert (
        "lacks columns that the run used: 'z'" in update("first", FRAME[60:].drop(columns="z")).err
    )
    Path("plain.yaml").write_text("problem: {kind: bimodal}\nmethod: {kind: tempered}")
    cli("optimize", "plain.yaml", "--out", "plain")
    reply = update("plain", FRAME)
    assert (reply.code, "no rows to add to" in reply.err) == (2, True)


def test_likelihood_ratio_of_nested_models(run, cli):
    large, small = run("large", LOGISTIC), run("small", LOGISTIC | {"predictors": ["x"]})
    found = cli("compare", "small", "large", "--json").json
    statistic = 2 * (large["optimum"]["value"] - small["optimum"]["value"])
    assert found["likelihood_ratio"]["held"] == {"z": 0}
    assert found["likelihood_ratio"]["p_value"] == pytest.approx(stats.chi2.sf(statistic, 1))
    assert found["aic"]["difference"] == pytest.approx(statistic - 2)
    assert "test of z = 0" in cli("compare", "large", "small").out


@pytest.mark.parametrize(
    ("large", "settings", "obstacle"),
    [
        ("a + b*x + c*z", {"c": WIDE}, None),
        ("a + b*z + c*z**2", {"c": WIDE}, "--df"),
        ("a + b*x + c*z", {"c": {"bounds": [0, 9]}}, "on a bound"),
        ("a + b*x + c*tanh(d*z)", {"c": WIDE, "d": {"bounds": [-2, 2]}}, "no effect"),
    ],
)
def test_p_value_only_where_it_is_valid(run, cli, large, settings, obstacle):
    shared = {"a": WIDE, "b": WIDE}
    run("small", normal("a + b*x"), shared)
    run("large", normal(large), shared | settings)
    found = cli("compare", "large", "small", "--json").json
    assert ("likelihood_ratio" in found) == (obstacle is None)
    assert obstacle is None or obstacle in found["warnings"][0]["message"]


def test_nesting_that_the_user_states(run, cli):
    run("small", normal("m"), {"m": WIDE})
    run("large", normal("a + b*x"), {"a": WIDE, "b": WIDE})
    assert "likelihood_ratio" not in cli("compare", "large", "small", "--json").json
    assert cli("compare", "large", "small", "--df", 1, "--json").json["likelihood_ratio"]["df"] == 1


@pytest.mark.parametrize(
    ("problem", "frame"),
    [
        (LOGISTIC, FRAME[1:]),
        (LOGISTIC, FRAME.assign(x=-X)),
        (LOGISTIC | {"response": "y > 1"}, FRAME),
    ],
)
def test_compare_refuses_different_data(run, cli, problem, frame):
    run("a", LOGISTIC)
    run("b", problem, frame=frame)
    reply = cli("compare", "a", "b")
    assert (reply.code, "different data" in reply.err) == (2, True)


def test_bayes_factor(run, cli):
    method = {"kind": "tempered", "particles": 400}
    run("a", normal("a + b*x"), {"a": PRIOR, "b": PRIOR}, command="sample", method=method)
    run("b", normal("a"), {"a": PRIOR}, command="sample", method=method)
    found = cli("compare", "a", "b", "--json").json["log_bayes_factor"]
    exact = conjugate([X])[2] - conjugate([])[2]
    assert found["value"] == pytest.approx(exact, abs=5 * found["mc_error"])
    assert "Bayes factor" in cli("compare", "a", "b").out


def test_curve_predictions_have_the_textbook_band(run, cli):
    run("a", {"kind": "curve", "response": "y", "model": "a + b*x"}, {"a": WIDE, "b": WIDE})
    Path("new.csv").write_text("X,note\n2,p\n,q\n")
    found = cli("predict", "a", "--data", "new.csv", "--json").json
    line, row = stats.linregress(X, FRAME.y), found["predictions"]
    reach = stats.t.ppf(0.975, 88) * line.stderr * np.sqrt(X.var() + (2 - X.mean()) ** 2)
    assert row["prediction"] == [pytest.approx(line.intercept + 2 * line.slope), None]
    assert row["high"][0] - row["prediction"][0] == pytest.approx(reach, rel=1e-4)
    assert codes(found) == ["no_prediction"]


def test_logistic_predictions(run, cli):
    frame = FRAME.assign(z=np.where(Z > 0, "up", "down"))
    beta = run("raw", LOGISTIC, frame=frame)["optimum"]["parameters"]
    run("standard", LOGISTIC | {"standardize": True}, frame=frame)
    run("drawn", LOGISTIC | PRIOR, frame=frame, command="sample", method=SMALL)
    Path("new.csv").write_text("z,x\nUp,0.5\ndown,-1\n")
    expected = expit(beta["intercept"] + beta["x"] * np.array([0.5, -1]) + [beta["z=up"], 0])
    for name, tolerance in [("raw", 1e-9), ("standard", 1e-6), ("drawn", 0.03)]:
        assert cli("predict", name, "--data", "new.csv", "--to", f"{name}.out").code == 0
        found = pd.read_csv(f"{name}.out")
        assert found.probability.tolist() == pytest.approx(expected, abs=tolerance)
        assert found.low.tolist() == pytest.approx(pd.read_csv("raw.out").low, abs=tolerance)
    Path("new.csv").write_text("z,x\nsideways,0\n")
    assert "line 2: 'z' is 'sideways'" in cli("predict", "raw", "--data", "new.csv").err
