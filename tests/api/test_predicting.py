"""`predict`, against statsmodels and exact predictive distributions."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit

RNG = np.random.default_rng(11)
X = RNG.uniform(0, 4, 24)
LINE = pd.DataFrame({"x": X, "y": 1 + 0.5 * X + RNG.normal(size=24), "w": RNG.uniform(1, 9, 24)})
NEW = pd.DataFrame({"x": [-1.0, 2.0, 7.0], "w": [1.0, 4.0, 2.0]})
FIGURES = ["prediction", "low", "high", "new_low", "new_high"]
FROM_STATSMODELS = ["mean", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"]
STRAIGHT = {"kind": "curve", "response": "y", "model": "a + b*x"}
QUICK = {"kind": "tempered", "particles": 500}


@pytest.fixture
def fit(cli):
    def fit(problem, frame=LINE, command="optimize", **sections):
        frame.to_csv("data.csv", index=False)
        problem = {"kind": "model", "model": problem} if isinstance(problem, str) else problem
        config = {"problem": problem, "data": "data.csv", "seed": 1} | sections
        Path("config.yaml").write_text(json.dumps(config))
        reply = cli(command, "config.yaml", "--out", "run", "--json", "--workers", 1)
        assert reply.code == 0, reply.err
        return reply.json

    return fit


@pytest.fixture
def predict(cli):
    def predict(frame):
        frame.to_csv("new.csv", index=False)
        reply = cli("predict", "run", "--data", "new.csv", "--json")
        assert reply.code == 0, reply.err
        found = pd.DataFrame(reply.json["predictions"])
        found.attrs["codes"] = [one["code"] for one in reply.json["warnings"]]
        return found

    return predict


def least_squares(frame=LINE, new=NEW):
    found = smf.ols("y ~ x", frame).fit().get_prediction(new).summary_frame()
    return found[FROM_STATSMODELS].to_numpy()


@pytest.mark.parametrize(
    "problem", [STRAIGHT, "y ~ normal(a + b*x, s)", "m = mean(x)\ny ~ normal(a + b*(x - m), s)"]
)
def test_a_straight_line_has_the_textbook_intervals(fit, predict, problem):
    fit(problem)
    found = predict(NEW)
    assert list(found) == ["line", *FIGURES, "x", "w"]
    assert found[FIGURES].to_numpy() == pytest.approx(least_squares(), abs=1e-4)


def test_a_summary_of_the_rows_keeps_its_fitted_value(fit, predict):
    fit(STRAIGHT | {"model": "a + b*(x - x[0])/max(x) + 0*mean(y)"})
    assert predict(NEW)[FIGURES].to_numpy() == pytest.approx(least_squares(), abs=1e-4)


def test_weights_and_their_absence(fit, predict):
    fit(STRAIGHT | {"weights": "w"})
    exact = smf.wls("y ~ x", LINE, weights=LINE.w).fit().get_prediction(NEW, weights=NEW.w)
    exact = exact.summary_frame()[FROM_STATSMODELS].to_numpy()
    assert predict(NEW)[FIGURES].to_numpy() == pytest.approx(exact, abs=1e-4)
    found = predict(NEW[["x"]])
    assert found[FIGURES[:3]].to_numpy() == pytest.approx(exact[:, :3], abs=1e-4)
    assert found.new_low.isna().all()
    assert found.attrs["codes"] == ["no_intervals"]


@pytest.mark.slow
def test_error_bars_are_not_rescaled(fit, predict):
    fit(STRAIGHT | {"sigma": "w"})
    found = predict(NEW)
    reach = np.hypot(found.high - found.prediction, stats.norm.ppf(0.975) * NEW.w)
    assert (found.new_high - found.prediction).tolist() == pytest.approx(reach.tolist())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "family"),
    [
        ("y ~ poisson(exp(a + b*x))", sm.families.Poisson()),
        ("y ~ bernoulli(logistic(a + b*x))", sm.families.Binomial()),
        ({"kind": "logistic", "response": "y", "predictors": ["x"]}, sm.families.Binomial()),
    ],
)
def test_the_mean_of_a_generalised_linear_model(fit, predict, problem, family):
    rng = np.random.default_rng(1)
    y = rng.poisson(np.exp(0.3 * X))
    frame = LINE.assign(y=y if "poisson" in problem else 1 * (y > 1))
    fit(problem, frame)
    exact = smf.glm("y ~ x", frame, family=family).fit().get_prediction(NEW).summary_frame()
    assert predict(NEW).iloc[:, 1:4].to_numpy() == pytest.approx(exact[FROM_STATSMODELS[:3]], 1e-4)


@pytest.mark.slow
def test_a_posterior_with_the_reference_prior_gives_the_textbook_intervals(fit, predict):
    fit(STRAIGHT, command="sample")
    exact = least_squares()
    # An end of the interval for a mean, from 2,048 draws, has an error of 0.07 sds.
    sds = (exact[:, 2:3] - exact[:, :1]) / 2
    assert (np.abs(predict(NEW)[FIGURES].to_numpy() - exact) < 4 * 0.07 * sds).all()


def test_a_new_count_has_the_negative_binomial_law(fit, predict):
    frame = pd.DataFrame({"hours": [1.0, 2.0], "y": [4, 9]})
    fit("rate ~ gamma(2, 1)\ny ~ poisson(rate*hours)", frame, "sample", method=QUICK)
    hours = np.array([0.0, 0.3, 5.0])
    assert predict(pd.DataFrame({"id": ["a"], "hours": [None]}))[FIGURES].isna().all(axis=None)
    found, exact = predict(pd.DataFrame({"hours": hours})), stats.nbinom(15, 4 / (4 + hours))
    assert found.prediction.tolist() == pytest.approx(exact.mean(), rel=0.03)
    assert found.new_low.tolist() == pytest.approx(exact.ppf(0.025), rel=0.13)
    assert found.new_high.tolist() == pytest.approx(exact.ppf(0.975), rel=0.04)


EFFECTS = RNG.normal(0, 2, 8)
GROUPS = pd.DataFrame(
    {"site": np.repeat(np.arange(301, 309), 6), "y": np.repeat(EFFECTS, 6) + RNG.normal(size=48)}
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        "u[site] ~ normal(mu, 2)\ny ~ normal(u[site], 1)",
        "z[site] ~ normal(0, 1)\nu[site] = mu + 2*z[site]\ny ~ normal(u[site], 1)",
        "z[site] ~ normal(0, 1)\nu = mu + 2*z\ny ~ normal(u[site], 1)",
    ],
)
def test_seen_and_unseen_groups_under_a_posterior(fit, predict, model):
    fit(f"mu ~ flat\n{model}", GROUPS, "sample")
    found = predict(pd.DataFrame({"site": ["303", "elsewhere"]}))
    grand, kept = GROUPS.y.mean(), 4 / (4 + 1 / 6)
    of_mu = (4 + 1 / 6) / 8
    means = np.array([grand + kept * (GROUPS.y[12:18].mean() - grand), grand])
    sds = np.sqrt([kept / 6 + (1 - kept) ** 2 * of_mu, 4 + of_mu])
    for low, spread in (("low", sds), ("new_low", np.hypot(sds, 1))):
        assert (np.abs(found[low] - (means - 1.96 * spread)) < 4 * 0.06 * sds).all()
    assert (np.abs(found.prediction - means) < 4 * 0.03 * sds).all()
    assert found.attrs["codes"] == ["unseen_level"]


def test_seen_and_unseen_groups_at_a_maximum(fit, predict):
    fit("u[site] ~ normal(mu, tau)\ny ~ normal(u[site], s)", GROUPS)
    found = predict(pd.DataFrame({"site": [303, 999]}))
    mixed = smf.mixedlm("y ~ 1", GROUPS, groups="site").fit(reml=False)
    centres = mixed.fe_params.iloc[0] + np.array([mixed.random_effects[303].iloc[0], 0])
    assert found.prediction.tolist() == pytest.approx(centres, abs=1e-3)
    seen = 1.96 * np.sqrt(mixed.random_effects_cov[303].iloc[0, 0])
    assert found.high[0] - centres[0] == pytest.approx(seen, rel=0.05)
    # The groups' means are a sample of eight, from which a ninth is predicted.
    new = stats.t.ppf(0.975, 7) * GROUPS.groupby("site").y.mean().std() * np.sqrt(1 + 1 / 8)
    assert found.high[1] - centres[1] == pytest.approx(new, rel=0.05)
    assert (found.new_high > found.high).all()


@pytest.mark.slow
def test_a_new_group_within_a_seen_one_takes_its_level(fit, predict):
    frame = GROUPS.assign(region=np.where(GROUPS.site < 305, "east", "west"))
    frame["y"] += 50 * (frame.region == "west")
    model = "r[region] ~ normal(0, 99)\nu[site] ~ normal(r[region], 2)\ny ~ normal(u[site], 1)"
    fit(model, frame, "sample")
    new = pd.DataFrame({"site": [1, 2, 301], "region": ["west", "north", "east"]})
    found = predict(new)
    assert found.prediction[0] == pytest.approx(frame.y[24:].mean(), abs=0.2)
    assert found.high[1] == pytest.approx(1.96 * 99, rel=0.03)
    assert predict(new[["site"]][2:]).prediction[0] == pytest.approx(found.prediction[2])


def test_a_free_value_for_each_group_says_nothing_of_a_new_one(fit, cli):
    fit("y ~ normal(u[site], 1)", GROUPS, parameters={"u": {"by": "site"}})
    Path("new.csv").write_text("site\n301\n310\n")
    reply = cli("predict", "run", "--data", "new.csv")
    assert (reply.code, "line 3: 'site' is '310'" in reply.err) == (2, True)


SERIES = pd.DataFrame({"y": sm.tsa.ArmaProcess([1, -0.7]).generate_sample(60, distrvs=RNG.normal)})


@pytest.mark.parametrize(
    "model", ["y[1:] ~ normal(a*y[:-1], 1)", "m[0] = 0\nm[t] = a*y[t-1]\ny ~ normal(m, 1)"]
)
def test_a_series_goes_on_from_the_fitted_rows(fit, predict, model):
    fit(model, SERIES, parameters={"a": {"fixed": 0.7}})
    found = predict(pd.DataFrame({"day": [1, 2, 3, 4], "y": [5.0, None, None, None]}))
    assert found.prediction.tolist() == pytest.approx([0.7 * SERIES.y[59], 3.5, 2.45, 1.715])
    reach = 1.96 * np.sqrt([1, 1, 1.49, 1.49 + 0.49**2])
    assert (found.new_high - found.prediction).tolist() == pytest.approx(reach, rel=0.01)
    again = predict(SERIES)
    assert again.prediction[1:].tolist() == pytest.approx(0.7 * SERIES.y[:-1])
    assert "rows_follow" in found.attrs["codes"]
    assert "rows_follow" not in again.attrs["codes"]


def test_a_hidden_chain_is_carried_forward(fit, predict):
    model = "y ~ hidden_markov([[p, 1 - p], [0.3, 0.7]], [normal(0, 1), normal(50, 1)])"
    fit(model, pd.DataFrame({"y": [0.0, 50.0, 0.0]}), parameters={"p": {"fixed": 0.9}})
    found = predict(pd.DataFrame({"day": [1, 2]}))
    assert found.prediction.tolist() == pytest.approx([5, 50 * (0.9 * 0.1 + 0.1 * 0.7)])
    assert found.new_high[0] == pytest.approx(50 + stats.norm.ppf(0.75), abs=0.01)


@pytest.mark.slow
def test_an_equation_is_solved_at_the_new_times(fit, predict):
    frame = LINE.assign(y=5 * np.exp(-0.5 * X) + 0.1 * LINE.y)
    fit(STRAIGHT | {"model": "a*exp(-k*x)"}, frame)
    closed = predict(NEW[:0:-1])[FIGURES].to_numpy()
    Path("run").rename("closed")
    model = "c(0) = a\nc' = -k*c\ny ~ normal(c, s)"
    fit({"kind": "model", "model": model, "time": "x"}, frame, parameters=BOXES)
    assert predict(NEW[:0:-1])[FIGURES].to_numpy() == pytest.approx(closed, abs=0.01)


BOXES = {"a": [1, 9], "k": [0, 2], "s": [0.01, 1]}


@pytest.mark.slow
def test_what_is_predicted_is_not_censored(fit, predict):
    frame = LINE.assign(y=X.clip(max=3), cut=1 * (X > 3))
    fit("y ~ censored(exponential(1/m), right=cut)", frame)
    found, mean = predict(NEW), frame.y.sum() / (X <= 3).sum()
    assert found.prediction.tolist() == pytest.approx([mean] * 3, rel=1e-5)
    assert found.high[0] == pytest.approx(mean * np.exp(1.96 / np.sqrt((X <= 3).sum())), rel=1e-3)
    assert found.new_high[0] > -mean * np.log(0.025)


@pytest.mark.slow
def test_categories_have_a_probability_each(fit, predict):
    frame = LINE.assign(y=pd.cut(LINE.y, [-9, 1.5, 2.5, 9], labels=["poor", "fair", "good"]))
    summary = fit("y ~ ordered_logistic(b*x, [c, d], levels=['poor', 'fair', 'good'])", frame)
    found, best = predict(NEW), summary["optimum"]["parameters"]
    assert found.poor_probability.tolist() == pytest.approx(expit(best["c"] - best["b"] * NEW.x))
    assert found.good_probability.tolist() == pytest.approx(expit(best["b"] * NEW.x - best["d"]))
    assert found.prediction[[0, 2]].tolist() == ["poor", "good"]
    assert (found.new_low[1], found.new_high[1]) == ("poor", "good")
    assert ((found.fair_low < found.fair_probability) & (found.fair_high < 1)).all()


@pytest.mark.slow
def test_each_of_several_responses_has_its_columns(fit, predict):
    fit("y ~ normal(a + b*x, s)\nw ~ lognormal(m, r)")
    found = predict(NEW[["x"]])
    assert found[[f"y_{x}" for x in FIGURES]].to_numpy() == pytest.approx(least_squares(), abs=1e-4)
    logs = np.log(LINE.w)
    end = logs.mean() + stats.t.ppf(0.975, 23) * logs.std() * np.sqrt(1 + 1 / 24)
    assert found.w_new_high.tolist() == pytest.approx([np.exp(end)] * 3, rel=1e-4)


def test_the_inputs_columns_are_passed_on_as_written(fit, cli):
    fit(STRAIGHT)
    Path("new.csv").write_text("id,low,X,note\n007,-1.5,2,=1+1\n008,3,,plain\n")
    reply = cli("predict", "run", "--data", "new.csv")
    first, second = (line.split(",") for line in reply.out.splitlines()[1:])
    assert reply.out.startswith("line,prediction,low,high,new_low,new_high,id,low_,X,note\n")
    assert first[6:] == ["007", "-1.5", "2", "'=1+1"]
    assert second == ["3", "", "", "", "", "", "008", "3", "", "plain"]
    assert "no prediction: line 3" in reply.err


@pytest.mark.slow
def test_a_label_that_no_fitted_row_had_is_named(fit, predict):
    frame = LINE.assign(sex=np.where(X > 2, "male", "female"))
    fit("y ~ normal(a + b*(sex == 'female'), s)", frame)
    assert predict(pd.DataFrame({"sex": ["male"]})).attrs["codes"] == []
    assert predict(pd.DataFrame({"sex": ["femal"]})).attrs["codes"] == ["unseen_level"]


@pytest.mark.parametrize(
    ("model", "cause"),
    [("y ~ normal(a*w, 1)", "lacks columns"), ("log_likelihood += -(y - a)**2", "no response")],
)
def test_refusals(fit, cli, model, cause):
    fit(model)
    Path("new.csv").write_text("x\n1\n")
    reply = cli("predict", "run", "--data", "new.csv")
    assert (reply.code, cause in reply.err) == (2, True)
