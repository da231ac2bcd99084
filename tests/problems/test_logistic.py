import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, log_expit

import smcrun
from smcrun.problems.logistic import likelihood
from smcrun.support.errors import InputError


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=(2, 120))
    group = rng.choice(["a", "b", "c"], 120)
    y = rng.random(120) < expit(x - 0.5 * z + (group == "c"))
    return pd.DataFrame({"x": x, "z": z, "group": group, "y": y.astype(int)})


@pytest.fixture
def fit(tmp_path):
    def fit(frame, sections=None, **problem):
        frame.to_csv(tmp_path / "data.csv", index=False)
        config = {
            "problem": {"kind": "logistic", "response": "y", **problem},
            "data": {"path": tmp_path / "data.csv"},
            "seed": 1,
        }
        return smcrun.optimize(config | (sections or {})).summary

    return fit


def reference(design, y, offset=0.0):
    """Estimates, standard errors and log-likelihood by SciPy."""
    design, sign = np.column_stack(design).astype(float), 2 * np.asarray(y) - 1
    found = minimize(
        lambda beta: -log_expit(sign * (design @ beta + offset)).sum(),
        np.zeros(design.shape[1]),
        tol=1e-10,
    )
    p = expit(design @ found.x + offset)
    return found.x, np.sqrt(np.diag(np.linalg.inv(design.T * (p * (1 - p)) @ design))), -found.fun


def warned(summary, code):
    return " ".join(one["message"] for one in summary["warnings"] if one["code"] == code)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_the_likelihood_matches_scipy(compiled, scale):
    rng = np.random.default_rng(2)
    signed, coefficients = rng.normal(size=(1100, 4)), scale * rng.normal(size=(130, 4))
    found = likelihood.log_likelihood(signed, coefficients, compiled)
    np.testing.assert_allclose(found, log_expit(coefficients @ signed.T).sum(axis=1), rtol=1e-13)


def test_text_becomes_indicators(fit, frame):
    summary = fit(frame)
    columns = [np.ones(120), frame.x, frame.z, frame.group == "b", frame.group == "c"]
    beta, errors, height = reference(columns, frame.y)
    assert list(summary["standard_errors"]) == ["intercept", "x", "z", "group=b", "group=c"]
    assert list(summary["optimum"]["parameters"].values()) == pytest.approx(beta, abs=1e-5)
    assert list(summary["standard_errors"].values()) == pytest.approx(errors, rel=1e-4)
    assert summary["aic"] == pytest.approx(10 - 2 * height)
    assert [one["df"] for one in summary["wald_tests"]] == [2, 4]


def test_any_scale_of_predictor(fit, frame):
    plain, scaled = fit(frame), fit(frame.assign(x=frame.x * 1e12, z=(frame.z + 1e5) * 1e-9))
    assert scaled["optimum"]["value"] == pytest.approx(plain["optimum"]["value"], abs=1e-7)
    for name in ("x", "z", "group=c"):
        assert scaled["z_tests"][name] == pytest.approx(plain["z_tests"][name], rel=1e-3)


def test_standardized_estimates(fit, frame):
    plain, standard = (fit(frame, standardize=flag)["optimum"] for flag in (False, True))
    assert standard["parameters"]["x"] == pytest.approx(plain["parameters"]["x"] * frame.x.std())


@pytest.mark.parametrize(
    ("extra", "partners"),
    [("7 + 0*x", "intercept"), ("0*x", "all zero"), ("x", "of x,"), ("2*x - z", "x, z")],
)
def test_aliased_column_is_left_out(fit, frame, extra, partners):
    summary, without = fit(frame.assign(later=frame.eval(extra))), fit(frame)
    assert summary["standard_errors"] == pytest.approx(without["standard_errors"])
    assert warned(summary, "not_identified").startswith("later")
    assert partners in warned(summary, "not_identified")


@pytest.mark.parametrize(
    ("levels", "event", "sign"),
    [
        (("no", "yes"), None, 1),
        (("FALSE", "TRUE"), None, 1),
        ((1, 2), None, 1),
        (("well", "ill"), "Ill", 1),
        (("no", "yes"), "no", -1),
    ],
)
def test_codings_of_the_response(fit, frame, levels, event, sign):
    summary = fit(frame.assign(y=np.take(levels, frame.y)), event=event)
    assert summary["z_tests"]["x"]["z"] == pytest.approx(sign * fit(frame)["z_tests"]["x"]["z"])
    assert f"y = '{levels[sign > 0]}'" in warned(summary, "event_level")


def test_response_as_a_comparison(fit, frame):
    summary = fit(frame.assign(y=3.5 * frame.y), response="y > 1")
    assert summary["standard_errors"] == pytest.approx(fit(frame)["standard_errors"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [0, 1] * 59 + [2, 0]}, "two values.*line 120"),
        ({"y": 1}, "same in every row"),
        ({"name": [f"n{index}" for index in range(120)]}, "looks like a label"),
    ],
)
def test_unusable_columns(fit, frame, change, message):
    with pytest.raises(InputError, match=message):
        fit(frame.assign(**change))


def test_empty_cells_are_reported(fit, frame):
    summary = fit(frame.assign(z=frame.z.mask(frame.index < 3)))
    assert summary["standard_errors"] == pytest.approx(fit(frame[3:])["standard_errors"])
    assert "3 of 120 rows" in warned(summary, "rows_dropped")


def test_separated_reference_level(fit, frame):
    """The intercept and both indicators run off together; the slopes stay right."""
    summary = fit(frame.assign(y=frame.y.where(frame.group != "a", 0)))
    rest = frame[frame.group != "a"]
    beta, errors, height = reference([rest.x, rest.z, rest.group == "b", rest.group == "c"], rest.y)
    assert summary["flags"] == dict.fromkeys(["intercept", "group=b", "group=c"], "at_infinity")
    assert summary["standard_errors"] == pytest.approx({"x": errors[0], "z": errors[1]}, rel=1e-3)
    assert summary["optimum"]["parameters"]["x"] == pytest.approx(beta[0], abs=1e-5)
    assert summary["optimum"]["value"] == pytest.approx(height, abs=1e-7)


def test_complete_separation(fit, frame):
    summary = fit(frame.assign(y=frame.x > 0), predictors=["x"])
    assert summary["standard_errors"] == {}
    assert summary["flags"]["x"] == "at_infinity"
    assert "bound" not in summary


@pytest.mark.parametrize(
    ("setting", "flags"),
    [({"fixed": 0.25}, None), ({"bounds": [-np.inf, 0.25]}, {"x": "on_bound"})],
)
def test_held_coefficient(fit, frame, setting, flags):
    summary = fit(frame, {"parameters": {"x": setting}}, predictors=["x", "z"])
    _, errors, height = reference([np.ones(120), frame.z], frame.y, 0.25 * frame.x.to_numpy())
    assert summary.get("flags") == flags
    assert list(summary["standard_errors"].values()) == pytest.approx(errors, rel=1e-3)
    assert summary["optimum"]["value"] == pytest.approx(height, abs=1e-7)


def test_odd_names_stay_text(cli, frame, tmp_path):
    names = ["=1+1", "[red]", "<b>", "lambda", "my col", "intercept"]
    odd = pd.DataFrame(np.random.default_rng(3).normal(size=(120, 6)), columns=names)
    odd.assign(y=frame.y).to_csv("data.csv", index=False)
    config = "problem: {kind: logistic, response: y}\ndata: {path: data.csv}\n"
    (tmp_path / "c.yaml").write_text(config + """hypotheses: ['col("my col") == lambda']""")
    reply = cli("optimize", "c.yaml", "--out", "run")
    assert all(name in reply.out for name in [*names, 'col("my col") == lambda'])
    assert "\n'=1+1," in (tmp_path / "run" / "estimates.csv").read_text()


@pytest.mark.parametrize(
    ("file", "response", "keys", "flagged"),
    [
        ("credit_default", "default", ["credit_default"], None),
        ("endometrial", "HG", ["endometrial", "limit"], ("at_infinity", "NV")),
        ("texas_poverty", "POV", ["texas_poverty_without_FED"], ("not_identified", "FED")),
    ],
)
def test_reference_data(shared_data, file, response, keys, flagged):
    expected = json.loads((shared_data / "reference.json").read_text())
    for key in keys:
        expected = expected[key]
    problem = {"kind": "logistic", "response": response}
    summary = smcrun.optimize(
        {"problem": problem, "data": {"path": shared_data / f"{file}.csv"}}
    ).summary
    errors = {name.replace("const", "intercept"): se for name, se in expected["se"].items()}
    assert summary["optimum"]["value"] == pytest.approx(expected["loglik"], abs=1e-6)
    assert summary["standard_errors"] == pytest.approx(errors, rel=1e-3, abs=0)
    for (name, error), estimate in zip(errors.items(), expected["coef"].values(), strict=True):
        assert summary["optimum"]["parameters"][name] == pytest.approx(estimate, abs=1e-3 * error)
    assert (
        warned(summary, flagged[0]).startswith(flagged[1]) if flagged else not summary["warnings"]
    )
