"""Error bars, weights, losses and complex responses, against SciPy, lmfit and statsmodels."""

import json
import shutil

import lmfit
import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import optimize, stats

import smcrun
from smcrun.config.spec import Spec
from smcrun.problems.common.goodness import Scatter
from smcrun.problems.common.noise import Noise, RobustLoss
from smcrun.results.stored import StoredRun
from smcrun.support.errors import InputError, RunError
from tests.fitting import built, config_of, errors, estimates, fitted, said

RNG = np.random.default_rng(5)
X = np.linspace(0.2, 6, 25)
DY = 0.03 + 0.02 * X
Y = 2 * np.exp(-0.6 * X) + DY * RNG.normal(size=25)
DATA = {"x": X, "y": Y, "dy": DY}
DECAY, START = {"kind": "curve", "response": "y", "model": "a*exp(-k*x)"}, {"a": 1.5, "k": 0.5}
LINE = {"kind": "curve", "response": "y", "model": "a + k*x"}
CODE = """
def plain(a, k, data):
    return a * np.exp(-k * data["x"]) - data["y"]

def together(a, k, data):
    return a[:, None] * np.exp(-k[:, None] * np.asarray(data["x"])) - np.asarray(data["y"])

def rotating(a, k, data):
    return a * np.exp(1j * k * np.asarray(data["x"])) - np.asarray(data["re"] + 1j * data["im"])

def one(a, k, data):
    return 1.0

def short(a, k, data):
    return plain(a, k, data)[1:]

def uneven(a, k, data):
    return plain(a, k, data)[: 10 + (a > 1.5)]

def fragile(a, k, data):
    assert k < 0.7
    return plain(a, k, data)
"""


def decay(x, a, k):
    return a * np.exp(-k * x)


@pytest.mark.parametrize("function", [None, "plain", "together"])
@pytest.mark.parametrize("keys", [{"sigma": "dy"}, {"weights": "1/dy**2"}])
def test_error_bars_and_weights_match_scipy(tmp_path, keys, function):
    python = {"residuals": function, "vectorized": function == "together", "response": "y"}
    found = fitted(tmp_path, (python if function else DECAY) | keys, DATA, START, function and CODE)
    best, covariance = optimize.curve_fit(decay, X, Y, [2, 1], DY, absolute_sigma="sigma" in keys)
    assert estimates(found) == approx(best, rel=1e-5)
    assert errors(found) == approx(np.sqrt(np.diag(covariance)), rel=1e-3)
    fit, squares = found.summary["fit"], (((Y - decay(X, *best)) / DY) ** 2).sum()
    total = ((Y - np.average(Y, weights=DY**-2)) ** 2 / DY**2).sum()
    assert fit["r_squared"] == approx(1 - squares / total)
    assert (fit["df"], fit["residual_sd"]) == (23, approx((squares / 23) ** 0.5))
    if "sigma" in keys:
        assert (fit["chi_square"], fit["p"]) == approx((squares, stats.chi2.sf(squares, 23)))
        assert fit["log_likelihood"] == approx(stats.norm.logpdf(Y, decay(X, *best), DY).sum())
    assert ("residual_df" in found.summary) == ("weights" in keys) == ("p" not in fit)


def test_rows_of_no_weight_count_for_nothing(tmp_path):
    weights = np.where(X > 5, 0, DY**-2)
    found = fitted(tmp_path, LINE | {"weights": "w"}, DATA | {"w": weights}, START)
    peer = sm.WLS(Y[X <= 5], sm.add_constant(X[X <= 5]), weights[X <= 5]).fit()
    assert errors(found) == approx(peer.bse, rel=1e-4)
    figures = [found.summary["fit"][key] for key in ("df", "r_squared", "log_likelihood")]
    assert figures == approx([peer.df_resid, peer.rsquared, peer.llf])


@pytest.mark.parametrize(("sigma", "code"), [("dy/3", "poor_fit"), ("3*dy", "wide_error_bars")])
def test_error_bars_that_the_residuals_belie_are_named(tmp_path, sigma, code):
    assert list(said(fitted(tmp_path, DECAY | {"sigma": sigma}, DATA, START))) == [code]


def test_error_bars_give_errors_with_no_row_to_spare(tmp_path):
    found = fitted(tmp_path, LINE | {"sigma": 0.1}, {"x": [0, 2], "y": [1, 2]}, START)
    assert errors(found) == approx([0.1, 0.1 / 2**0.5], rel=1e-4)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy"])
def test_losses_match_scipy(tmp_path, loss):
    y = Y + 2 * (np.arange(25) % 8 == 3)
    found = fitted(tmp_path, DECAY | {"loss": loss, "loss_scale": 0.1}, DATA | {"y": y}, START)
    peer = optimize.least_squares(
        lambda one: decay(X, *one) - y, [2, 0.6], loss=loss, f_scale=0.1, ftol=1e-14, xtol=1e-14
    )
    assert estimates(found) == approx(peer.x, rel=1e-5)
    assert found.summary["optimum"]["value"] == approx(2 * peer.cost)
    assert "log_likelihood" not in found.summary["fit"]


def test_errors_of_hubers_loss_match_statsmodels(tmp_path):
    x = np.linspace(0, 1, 200)
    y = 1 + x + np.random.default_rng(1).standard_t(2, 200)
    peer = sm.RLM(y, sm.add_constant(x)).fit(tol=1e-12)
    keys = {"loss": "huber", "loss_scale": 1.345 * peer.scale}
    found = fitted(tmp_path, LINE | keys, {"x": x, "y": y}, START)
    assert estimates(found) == approx(peer.params, rel=1e-5)
    assert errors(found) == approx(peer.bse, rel=1e-3)


@pytest.mark.parametrize("loss", ["soft_l1", "huber"])
def test_a_tiny_scale_has_the_errors_of_a_median(loss):
    draws = np.random.default_rng(2).normal(size=4001)
    scatter = Scatter.of(Noise(loss=RobustLoss(loss, 1e-8)), draws - np.median(draws), 1)
    # The density comes from 490 draws, so its square has a relative error of 9%.
    assert scatter.variance == approx(np.pi / 2, rel=0.27)


@pytest.mark.parametrize(("scale", "words"), [(None, "exceeds every"), (1e-4, "below nearly")])
def test_a_scale_far_from_the_residuals_is_named(tmp_path, scale, words):
    found = fitted(tmp_path, DECAY | {"loss": "huber", "loss_scale": scale}, DATA, START)
    assert words in said(found)["loss_scale"]


@pytest.mark.parametrize("code", [None, CODE])
def test_a_complex_response_matches_lmfit(tmp_path, code):
    noise = np.random.default_rng(3).normal(size=(2, 25))
    z = 2 * np.exp(0.55j * X) + 0.1 * (noise[0] + 1j * noise[1])
    curve = {"kind": "curve", "response": "re + 1j*im", "model": "a*exp(1j*k*x)"}
    problem = ({"residuals": "rotating"} if code else curve) | {"weights": "1/dy**2"}
    found = fitted(tmp_path, problem, DATA | {"re": z.real, "im": z.imag}, START, code)
    peer = lmfit.minimize(
        lambda p: ((p["a"] * np.exp(1j * p["k"] * X) - z) / DY).view(float),
        lmfit.create_params(**START),
    )
    assert estimates(found) == approx([one.value for one in peer.params.values()], rel=1e-5)
    assert errors(found) == approx([one.stderr for one in peer.params.values()], rel=1e-3)
    assert found.summary["fit"]["df"] == peer.nfree


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"sigma": "dy", "weights": "dy"}, "not both"),
        ({"sigma": "dy - 0.04"}, "line 2: sigma must be above 0"),
        ({"weights": "1 - x"}, "weights must be at least 0"),
        ({"sigma": "dyy"}, "no column 'dyy'"),
        ({"sigma": "a*dy"}, "cannot depend on the parameter 'a'"),
        ({"sigma": "dy + 1j*dy"}, "only a complex response"),
    ],
)
def test_wrong_noise_is_refused(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        built(config_of(tmp_path, DECAY | keys, DATA, START))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"residuals": "one"}, "must return an array of residuals"),
        ({"residuals": "short", "sigma": "dy"}, "24 residuals for 25 rows"),
        ({"residuals": "uneven"}, "must not depend on the parameters"),
        ({"minimize": "one", "loss": "huber"}, "returns `residuals`"),
    ],
)
def test_wrong_residuals_are_explained(tmp_path, keys, words):
    with pytest.raises((InputError, RunError), match=words):
        fitted(tmp_path, keys, DATA, START, CODE)


def test_residuals_that_fail_are_infeasible_on_request(tmp_path):
    keys = {"residuals": "fragile", "on_error": "infeasible"}
    problem = built(config_of(tmp_path, keys, DATA, START, CODE))
    heights = [
        problem.heights({"a": np.full(2, 2.0), "k": k}, RNG) for k in np.array([[1, 1], [1, 0.6]])
    ]
    assert np.ravel(heights) == approx(
        [np.nan] * 3 + [-((Y - decay(X, 2, 0.6)) ** 2).sum()], nan_ok=True
    )


@pytest.mark.parametrize("code", [None, CODE])
def test_a_sampled_curve_is_a_normal_likelihood_row_by_row(tmp_path, code):
    keys = ({"residuals": "plain"} if code else DECAY) | {"weights": "1/dy**2"}
    problem = built(config_of(tmp_path, keys, DATA, START, code), "sample")
    values = {"a": np.array([2.0]), "k": np.array([0.5]), "noise_sd": np.array([1.3])}
    exact = stats.norm.logpdf(Y, decay(X, 2, 0.5), 1.3 * DY)
    assert problem.pointwise.log_densities(values, RNG)[0] == approx(exact)
    assert problem.heights(values, RNG) == approx(exact.sum())
    assert problem.heights_on(values, slice(3, 9), RNG) == approx(exact[3:9].sum())


def test_a_robust_loss_has_no_posterior(tmp_path):
    with pytest.raises(InputError, match="student_t"):
        built(config_of(tmp_path, DECAY | {"loss": "huber"}, DATA, START), "sample")


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_the_posterior_of_a_line_is_the_exact_one(tmp_path, unit):
    wide = {name: {"bounds": [-20 * unit, 20 * unit]} for name in START}
    posterior = smcrun.sample(config_of(tmp_path, LINE, {"x": X, "y": unit * Y}, wide)).summary[
        "posterior"
    ]
    peer = sm.OLS(unit * Y, sm.add_constant(X)).fit()
    sd = stats.invgamma(23 / 2, scale=peer.ssr / unit**2 / 2).expect(np.sqrt) * unit
    for name, mean in zip(posterior, [*peer.params, sd], strict=True):
        assert abs(posterior[name]["mean"] - mean) < 4 * posterior[name]["mc_error"]
    slope = posterior["k"]
    assert abs(slope["sd"] - peer.bse[1] * (23 / 21) ** 0.5) < 4 * slope["sd_mc_error"]


def test_a_posterior_stored_by_version_0_2_keeps_its_fixed_noise(tmp_path, root):
    folder = shutil.copytree(root / "tests/fixtures/format1/curve", tmp_path / "run")
    manifest = json.loads((folder / "run.json").read_text()) | {"command": "sample"}
    (folder / "run.json").write_text(json.dumps(manifest))
    run = StoredRun(folder)
    (source := run.source()).content.pop("method")
    problem, optimum = Spec.of(source, "sample").build(run.data()), run.summary["optimum"]
    values = {name: np.array([one]) for name, one in optimum["parameters"].items()}
    assert problem.space.labels == list(values)
    assert problem.heights(values, RNG) == approx(-optimum["value"])
    assert "fixed_noise" in [one.code for one in problem.notices]
