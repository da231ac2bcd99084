"""The Kalman filter and smoother of models in statements, against statsmodels and exact sums."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from smcrun.filters import kalman_smoother
from tests.filters.references import kalman
from tests.model.building import height, problem_of

RNG = np.random.default_rng(3)
ROWS = 37
X, Z = RNG.normal(size=(2, ROWS))
Y = np.cumsum(RNG.normal(size=ROWS)) + 0.3 * X
DAYS = np.cumsum(RNG.integers(0, 5, ROWS))
Y[[0, 7, 8, 9, 20, ROWS - 1]] = np.nan
Z[[3, 8, 30]] = np.nan
DATA = {"y": Y, "z": Z, "x": X, "day": DAYS}
AT = {"a": 0.7, "b": 0.3, "c": 0.6}
A, B, C = AT.values()


def reference(y, first, **matrices):
    """A matrix that varies has the rows last, and a step's is that of the row that it leaves."""
    y, size = np.ascontiguousarray(np.reshape(y, (len(y), -1))), len(first[0])
    smoother = KalmanSmoother(y.shape[1], size, selection=np.eye(size), tolerance=0)
    smoother.bind(y)
    for name, matrix in matrices.items():
        smoother[name] = np.array(matrix, dtype=float)
    smoother.initialize_known(np.array(first[0], dtype=float), np.diag(first[1]).astype(float))
    return smoother.smooth()


def trend():
    return reference(
        Y,
        ([1, 0], [100, 1]),
        transition=[[1, 1], [0, 1]],
        state_cov=np.diag([A**2, B**2]),
        design=[[1, 0]],
        obs_intercept=B * X[None],
        obs_cov=[[C**2]],
    )


def irregular():
    decay = np.exp(-B * np.diff(DAYS, append=0).clip(0))
    return reference(
        Y,
        ([0], [A**2]),
        transition=decay[None, None],
        state_cov=A**2 * (1 - decay**2)[None, None],
        design=[[1]],
        obs_cov=[[C**2]],
    )


def two_responses():
    return reference(
        np.column_stack([Y, Z]),
        ([0, 0], [4, 1]),
        transition=[[1, 0], [B, 0.5]],
        state_intercept=[np.roll(X, -1), B * np.roll(X, -1)],
        state_cov=[[A**2, B * A**2], [B * A**2, B**2 * A**2 + 1]],
        design=[[1, 0], [C, 1]],
        obs_cov=np.diag([C**2, 1]),
    )


def moving_coefficient():
    return reference(
        Y, ([0], [9]), transition=[[A]], state_cov=[[B**2]], design=X[None, None], obs_cov=[[C**2]]
    )


MODELS = {
    trend: """
        h[0] ~ normal(1, 10)
        h[t] ~ normal(h[t-1] + slope[t-1], a)
        slope[0] ~ normal(0, 1)
        slope[t] ~ normal(slope[t-1], b)
        y ~ normal(h + b*x, c)""",
    irregular: """
        h[0] ~ normal(0, a)
        h[t] ~ normal(exp(-b*(day[t] - day[t-1]))*h[t-1], a*sqrt(1 - exp(-2*b*(day - day[t-1]))))
        y ~ normal(h, c)""",
    two_responses: """
        h[0] ~ normal(0, 2)
        h[t] ~ normal(h[t-1] + x, a)
        g[0] ~ normal(0, 1)
        g[t] ~ normal(0.5*g[t-1] + b*h[t], 1)
        y ~ normal(h, c)
        z ~ normal(c*h + g, 1)""",
    moving_coefficient: """
        h[0] ~ normal(0, 3)
        h[t] ~ normal(a*h[t-1], b)
        y[t] ~ normal(h[t]*x[t], c)""",
}


def states(problem, *points):
    values = np.array([[one[name] for name in problem.space.names] for one in points], float)
    points = problem.space.points(values)
    table = problem.state_findings(points, np.random.default_rng(0)).tables["states"]
    return {name: np.array(column) for name, column in table.items()}


@pytest.fixture(params=[0, 10**9], ids=["scan", "matrices"])
def either_forward_pass(request, monkeypatch):
    monkeypatch.setattr(kalman_smoother, "_ROWS_FOR_COMPILING", request.param)


@pytest.mark.usefixtures("either_forward_pass")
@pytest.mark.parametrize("exact", MODELS, ids=lambda one: one.__name__)
def test_likelihood_and_states_are_those_of_statsmodels(exact):
    problem, right = problem_of(MODELS[exact], DATA, forecast=0), exact()
    assert height(problem, **AT) == pytest.approx(right.llf_obs.sum(), rel=1e-11)
    found = states(problem, AT)
    for kind in ("filtered", "smoothed"):
        mean, sd = (
            getattr(right, f"{kind}_state")[0],
            getattr(right, f"{kind}_state_cov")[0, 0] ** 0.5,
        )
        assert found[f"h_{kind}"] == pytest.approx(mean, abs=1e-8)
        assert found[f"h_{kind}_sd"] == pytest.approx(sd, rel=1e-8)
        assert found[f"h_{kind}_upper"] == pytest.approx(mean + 1.959964 * sd, abs=1e-5)


@pytest.mark.parametrize("exact", MODELS, ids=lambda one: one.__name__)
def test_slopes_are_those_of_differences(exact):
    problem = problem_of(MODELS[exact], DATA)
    slopes = problem.slopes({name: np.array([one]) for name, one in AT.items()})[1][0]
    for name, slope in zip(problem.space.labels, slopes, strict=True):
        above, below = (height(problem, **AT | {name: AT[name] + h}) for h in (1e-6, -1e-6))
        assert slope == pytest.approx((above - below) / 2e-6, rel=1e-5)


def joint(loadings, y, noise):
    """The log-likelihood, and the states' means, where they are `loadings` times white noise."""
    seen, covariance = ~np.isnan(y), loadings @ loadings.T
    total = covariance[seen][:, seen] + noise**2 * np.eye(seen.sum())
    means = covariance[:, seen] @ np.linalg.solve(total, y[seen])
    return stats.multivariate_normal(cov=total).logpdf(y[seen]), means


@pytest.mark.usefixtures("either_forward_pass")
def test_longer_lags_and_a_recursion_on_a_state_in_several_series():
    text = """
        e[0:2] ~ normal(0, [2, 3])
        e[t] ~ normal(a*e[t-1] - 0.2*e[t-2], b)
        m[0] = e
        m[1] = e - m[0]
        m[t] = e + c*_twice[t-1] + 0.1*m[t-2]
        _twice = 2*e
        y ~ normal(m, 0.5)"""
    site = np.array(["n", "s", "w"])[np.r_[np.arange(ROWS - 1) % 2, 2]]
    problem = problem_of(text, {"y": Y, "site": site}, series="site", forecast=2)
    found, total = states(problem, AT), 0
    for label in "nsw":
        y = np.r_[Y[site == label], np.nan, np.nan]
        e = np.diag(np.r_[2, 3, np.full(len(y) - 2, B)])
        m = np.array([e[0], e[1] - e[0], *e[2:]])
        for t in range(2, len(y)):
            e[t] += A * e[t - 1] - 0.2 * e[t - 2]
            m[t] = e[t] + 2 * C * e[t - 1] + 0.1 * m[t - 2]
        own = found["series"] == label
        if label == "w":
            assert found["m_smoothed_sd"][own] == pytest.approx(np.sqrt((m**2).sum(axis=1)))
            continue
        log_likelihood, means = joint(m, y, 0.5)
        total += log_likelihood
        assert found["m_smoothed"][own] == pytest.approx(means, abs=1e-7)
        assert found["ahead"][own][-3:].tolist() == [0, 1, 2]
    assert height(problem, **AT) == pytest.approx(total, rel=1e-11)


WALK = "h[0] ~ normal(0, 1e5)\nh[t] ~ normal(h[t-1], a)\ny ~ normal(h, c)"


@pytest.mark.usefixtures("either_forward_pass")
def test_each_series_starts_afresh():
    data = {"y": Y, "site": np.arange(ROWS) // 19}
    problem = problem_of(WALK.replace("1e5", "2"), data, series="site", forecast=0)
    parts = [kalman(y, C, A, 0, 2) for y in (Y[:19], Y[19:])]
    assert height(problem, a=A, c=C) == pytest.approx(sum(x.log_likelihood for x in parts), 1e-12)
    smoothed = np.concatenate([one.smoothed for one in parts])
    assert states(problem, AT)["h_smoothed"] == pytest.approx(smoothed, abs=1e-8)


@pytest.mark.usefixtures("either_forward_pass")
@pytest.mark.parametrize("noise", [1e-4, 1e-9])
def test_precise_observations_after_a_vague_start_lose_no_digits(noise):
    problem, at = problem_of(WALK, DATA, forecast=0), {"a": 1.0, "c": noise}
    assert height(problem, **at) == pytest.approx(kalman(Y, noise, 1, 0, 1e5).log_likelihood, 1e-12)
    sd = states(problem, at)["h_smoothed_sd"]
    assert sd[~np.isnan(Y)] == pytest.approx(noise, rel=1e-4)
    assert sd[[0, 20]] == pytest.approx([1, 0.5**0.5], rel=1e-4)


@pytest.mark.parametrize(("sd", "codes"), [(1e4, []), (1e7, ["vague_start"])])
def test_a_start_so_vague_that_digits_are_lost_is_reported(sd, codes):
    text = MODELS[trend].replace("(1, 10)", f"(1, {sd})").replace("(0, 1)", f"(0, {sd})")
    for model, expected in ((text, codes), (WALK.replace("1e5", "1e9"), [])):
        problem = problem_of(model, DATA)
        found = problem.state_findings(np.full((1, problem.space.dimension), 0.1), RNG)
        assert [one.code for one in found.notices] == expected


def test_bands_pool_the_parameters_and_cover_a_curved_definition():
    problem = problem_of(WALK + "\nrate = exp(h/10)", DATA, forecast=0)
    pairs = [(0.2, 2.0), (2.0, 0.3)]
    found = states(problem, *({"c": noise, "a": drift} for noise, drift in pairs))
    right = kalman(Y, *np.transpose(pairs), 0, 1e5)
    means, sds = right.smoothed, np.sqrt(right.smoothed_variance)
    below = stats.norm.cdf(found["h_smoothed_lower"][:, None], means, sds).mean(axis=1)
    assert below == pytest.approx(0.025, abs=0.001)
    rate = np.exp(means / 10 + sds**2 / 200).mean(axis=1)
    assert (np.abs(found["rate_smoothed"] - rate) < 4 * found["rate_smoothed_sd"] / 4000**0.5).all()


def test_terms_that_no_state_affects_count_too():
    more = "\nz ~ student_t(4, 0, a)\nlog_likelihood += -a**2\nlog_likelihood += -0.5*(x - h)**2"
    right = reference(
        np.column_stack([Y, X]),
        ([0], [100]),
        transition=[[1]],
        state_cov=[[A**2]],
        design=[[1], [1]],
        obs_cov=np.diag([C**2, 1]),
    ).llf_obs.sum()
    right += np.nansum(stats.t.logpdf(Z, 4, 0, A)) - A**2 + ROWS * np.log(2 * np.pi) / 2
    problem = problem_of(WALK.replace("1e5", "10") + more, DATA)
    assert height(problem, a=A, c=C) == pytest.approx(right, rel=1e-11)


def test_a_forecast_goes_on_with_the_step_number_and_each_series_own_parameter():
    text = "h[0] ~ normal(0, 1)\nh[t] ~ normal(drift[site] + a*t, 1)\ny ~ normal(h + a*x, 1)"
    data = {"y": X[:6], "x": X[6:12], "site": list("ppppqq")}
    problem = problem_of(text, data, series="site", forecast=2)
    found = states(problem, {"drift[p]": 10, "drift[q]": 20, "a": 0.5})
    ahead = found["ahead"] > 0
    assert found["h_smoothed"][ahead] == pytest.approx([12, 12.5, 21, 21.5])
    assert np.isnan(found["fitted(y)_smoothed"]).tolist() == ahead.tolist()


@pytest.mark.parametrize("at", [{"a": -1, "c": 1}, {"a": 1, "c": -1}, {"a": 0, "c": 0}])
def test_impossible_arguments_give_minus_infinity(at):
    assert height(problem_of(WALK, DATA), **at) == -np.inf
