"""The marginal likelihood, its slopes and its stated error, against exact integrals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, gammaln, logsumexp

from smcrun.support.errors import InputError
from tests.problems.effects.mixed import RNG, built, findings, grouped, height, same, values_of

D = grouped()
X, EYE, GRID = D.x.to_numpy(), np.eye(len(D)), np.linspace(-30, 30, 12001)
AT = {"a": 0.7, "b": 0.4, "s": 1.1, "p": 0.9, "q": 0.6, "r": 0.3}
BINARY = "u[g] ~ normal(0, p); hit ~ bernoulli(logistic(a + b*x + u[g]))"
CROSSED = "u[g] ~ normal(0, p); v[h] ~ normal(0, q); "
NORMAL = {
    "slopes": (
        "u[g] ~ normal(a, p); w[g] ~ normal(b + r*(u[g] - a), q); y ~ normal(u[g] + w[g]*x, s)",
        same(D.g) * (0.81 * np.outer(1 + 0.3 * X, 1 + 0.3 * X) + 0.36 * np.outer(X, X)),
    ),
    "crossed": (
        CROSSED + "y ~ normal(a + b*x + u[g] + v[h], s)",
        0.81 * same(D.g) + 0.36 * same(D.h),
    ),
    "nested": (
        "u[g] ~ normal(v[k], p); v[k] ~ normal(a, q); y ~ normal(b*x + u[g], s)",
        0.81 * same(D.g) + 0.36 * same(D.k),
    ),
    "two columns of one effect": (
        "u[g] ~ normal(0, p); y ~ normal(a + b*x + u[g] - u[h], s)",
        0.81 * (signs := np.eye(12)[D.g] - np.eye(12)[D.h]) @ signs.T,
    ),
}


def assert_slopes(problem, at=AT):
    slopes = problem.slopes(values_of(problem, **at))[1][0]
    for name, slope in zip(problem.space.labels, slopes, strict=True):
        above, below = (height(problem, **at | {name: at[name] + x}) for x in (1e-5, -1e-5))
        assert slope == pytest.approx((above - below) / 2e-5, rel=1e-4, abs=1e-4), name


def by_grid(frame, log_density, log_prior):
    """Each group's integral over one effect. `log_density` gives a row for each point of GRID."""
    logs = [log_density(rows).sum(axis=1) + log_prior for _, rows in frame.groupby("g")]
    return logsumexp(logs, axis=1) + np.log(GRID[1] - GRID[0])


def of_hits(rows, effects=GRID):
    linear = 0.7 + 0.4 * rows.x.to_numpy() + effects[..., None]
    return -np.logaddexp(0, (1 - 2 * rows.hit.to_numpy()) * linear)


@pytest.mark.parametrize("name", NORMAL)
def test_a_linear_normal_model_is_integrated_exactly(tmp_path, name):
    model, covariance = NORMAL[name]
    problem = built(tmp_path, model, D)
    exact = stats.multivariate_normal(0.7 + 0.4 * X, covariance + 1.21 * EYE).logpdf(D.y)
    assert height(problem, **AT) == pytest.approx(exact, abs=1e-9)
    assert findings(problem, **AT).summary["integration"]["method"] == "exact"
    assert_slopes(problem)


def test_the_effects_are_the_best_linear_predictions(tmp_path):
    model, covariance = NORMAL["nested"]
    problem = built(tmp_path, model + "; twice = 2*u[0]", D)
    school = np.arange(12) // 3
    own = 0.81 * np.eye(12) + 0.36 * (school[:, None] == school)
    gain = own[:, D.g] @ np.linalg.inv(covariance + 1.21 * EYE)
    means, spread = 0.7 + gain @ (D.y - 0.7 - 0.4 * X), own - gain @ own[D.g]
    found = findings(problem, **AT).summary["effects"]
    assert [found[f"u[{g}]"]["mode"] for g in range(12)] == pytest.approx(means)
    assert [found[f"u[{g}]"]["sd"] for g in range(12)] == pytest.approx(np.diag(spread) ** 0.5)
    assert found["twice"]["mode"] == pytest.approx(2 * means[0])
    scores = np.vstack([np.zeros(16), np.eye(16)])
    drawn = problem.with_effects(values_of(problem, **AT), scores)["u"]
    assert drawn[0] == pytest.approx(means)
    assert (drawn[1:] - means).T @ (drawn[1:] - means) == pytest.approx(spread)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        ("normal(0, p)", stats.norm(0, 0.9)),
        ("normal(0, 7*p)", stats.norm(0, 6.3)),
        ("student_t(4, 0, p)", stats.t(4, 0, 0.9)),
        ("laplace(0, p)", stats.laplace(0, 0.9)),
        ("lognormal(0, p)", stats.lognorm(0.9)),
        ("beta(4*p, 3)", stats.beta(3.6, 3)),
    ],
)
def test_quadrature_is_right_for_any_law_of_the_effects(tmp_path, law, exact):
    problem = built(tmp_path, BINARY.replace("normal(0, p)", law), D)
    each = by_grid(D, of_hits, exact.logpdf(GRID))
    assert height(problem, **AT) == pytest.approx(each.sum(), abs=2e-3)
    terms = problem.pointwise.log_densities(values_of(problem, **AT), RNG)[0]
    assert terms[problem.term_of_row] == pytest.approx(each[D.g], abs=2e-3)
    assert_slopes(problem)


@pytest.mark.slow
def test_gamma_effects_on_counts_give_the_negative_binomial(tmp_path):
    problem = built(tmp_path, "u[g] ~ gamma(p, p); count ~ poisson(u[g]*exp(a + b*x))", D)
    rate, y = np.exp(0.7 + 0.4 * X), D["count"]
    totals, rates = np.bincount(D.g, y) + 0.9, np.bincount(D.g, rate) + 0.9
    exact = (y * np.log(rate) - gammaln(y + 1)).sum()
    exact += (0.9 * np.log(0.9) - gammaln(0.9) + gammaln(totals) - totals * np.log(rates)).sum()
    error = findings(problem, **AT).summary["integration"]["error"]
    assert height(problem, **AT) == pytest.approx(exact, abs=1e-3)
    assert height(problem, **AT) - error == pytest.approx(exact, abs=1e-7)
    assert height(pickle.loads(pickle.dumps(problem)), **AT) == height(problem, **AT)


@pytest.mark.slow
def test_two_effects_a_group_with_weights_and_a_second_observation(tmp_path):
    model = (
        "u[g] ~ normal(0, p); w[g] ~ normal(0, q); y ~ normal(2, s); "
        "hit ~ bernoulli(logistic(a + u[g] + (b + w[g])*x))"
    )
    problem, exact = built(tmp_path, model, D, {"weights": "times"}), []
    u, w = (one.reshape(-1, 1) for one in np.meshgrid(*[np.linspace(-7, 7, 71)] * 2))
    for _, rows in D.groupby("g"):
        chance = expit(0.7 + 0.9 * u + (0.4 + 0.6 * w) * rows.x.to_numpy())
        logs = np.log(np.where(rows.hit, chance, 1 - chance)) @ rows.times
        own = logsumexp(logs + stats.norm.logpdf(np.c_[u, w]).sum(axis=1)) + 2 * np.log(0.2)
        exact.append(own + stats.norm(2, 1.1).logpdf(rows.y) @ rows.times)
    assert height(problem, **AT) == pytest.approx(sum(exact), abs=1e-3)
    terms = problem.pointwise.log_densities(values_of(problem, **AT), RNG)[0]
    assert terms == pytest.approx(exact, abs=1e-3)
    assert_slopes(problem)


@pytest.mark.slow
def test_an_effect_may_drive_a_recursion_within_its_series(tmp_path):
    model = "u[g] ~ normal(a, p); m[0] = u[g]; m[t] = r*m[t-1] + u[g]; y ~ normal(m, s)"
    problem, loading = built(tmp_path, model, D, {"series": "g"}), (1 - 0.3 ** (D.index % 10 + 1))
    loading = loading.to_numpy() / 0.7
    covariance = 0.81 * same(D.g) * np.outer(loading, loading) + 1.21 * EYE
    exact = stats.multivariate_normal(0.7 * loading, covariance).logpdf(D.y)
    assert height(problem, **AT) == pytest.approx(exact, abs=1e-7)
    assert_slopes(problem)


@pytest.mark.slow
def test_sampling_measures_the_error_of_laplaces_method(tmp_path):
    frame, at = grouped(240, 120), AT | {"p": 2.0}
    rough, fine = (built(tmp_path, BINARY, frame, {"nodes": nodes}) for nodes in (1, 101))
    found = findings(rough, **at)
    stated, error = found.summary["integration"], height(rough, **at) - height(fine, **at)
    assert stated["method"] == "laplace" and abs(error) > 20 * stated["mc_error"]
    assert stated["error"] == pytest.approx(error, abs=4 * stated["mc_error"])
    values = values_of(rough, **at)
    covariance = np.linalg.inv(rough.information(values, np.eye(3)))
    step = covariance @ (fine.slopes(values)[1] - rough.slopes(values)[1])[0]
    shifts = list(stated["shifts"].values())
    assert shifts == pytest.approx(step / np.diag(covariance) ** 0.5, rel=0.1, abs=0.1)
    assert [one.code for one in found.notices] == ["integration_error"]
    assert not findings(fine, **at).notices


@pytest.mark.slow
def test_crossed_effects_are_checked_against_an_exact_integral(tmp_path):
    frame = grouped(60, 15, 2)
    problem = built(tmp_path, CROSSED + "hit ~ bernoulli(logistic(a + b*x + u[g] + v[h]))", frame)
    # Given the two effects of h, the groups of g are independent.
    nodes, weights = np.polynomial.hermite_e.hermegauss(25)
    logs = np.log(weights / weights.sum())
    v = 0.6 * np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 1, 2)
    total = np.add.outer(logs, logs).ravel()
    for _, rows in frame.groupby("g"):
        linear = 0.7 + 0.4 * rows.x.to_numpy() + v[..., rows.h] + 0.9 * nodes[:, None]
        each = -np.logaddexp(0, (1 - 2 * rows.hit.to_numpy()) * linear).sum(axis=2)
        total = total + logsumexp(each + logs, axis=1)
    stated, error = findings(problem, **AT).summary["integration"], -logsumexp(total)
    error += height(problem, **AT)
    assert stated["method"] == "laplace" and abs(error) > 5 * stated["mc_error"]
    assert stated["error"] == pytest.approx(error, abs=4 * stated["mc_error"])
    assert_slopes(problem)


@pytest.mark.slow
def test_an_effect_may_enter_a_differential_equation(tmp_path):
    frame, law = D.assign(hour=1 + D.index % 10)[:40], "u[g] ~ normal(a, p); "
    model = law + "m(0) = 0; m' = b*(2 + u[g] - m); y ~ normal(m, s)"
    solved = built(tmp_path, model, frame, {"series": "g", "time": "hour"})
    exact = built(tmp_path, law + "y ~ normal((2 + u[g])*(1 - exp(-b*hour)), s)", frame)
    assert height(solved, **AT) == pytest.approx(height(exact, **AT), abs=1e-3)
    assert solved.pooled.space.labels == exact.pooled.space.labels == ["a", "b", "s"]
    assert height(solved.pooled, **AT) == pytest.approx(height(exact.pooled, **AT), abs=1e-3)


def test_a_second_mode_of_an_effect_is_reported(tmp_path):
    frame = pd.DataFrame({"g": D.g, "y": 4 + 0.01 * D.y})
    problem = built(tmp_path, "u[g] ~ normal(a, p); y ~ normal(u[g]**2, s)", frame)
    found = findings(problem, a=0.1, p=2.0, s=0.02)
    assert "effects_multimodal" in [one.code for one in found.notices]


def test_an_sd_of_zero_is_the_model_without_effects(tmp_path):
    problem = built(tmp_path, BINARY, D)
    assert height(problem, **AT | {"p": 0.0}) == pytest.approx(of_hits(D, np.zeros(1)).sum())
    assert height(problem, **AT | {"p": -0.1}) == -np.inf


def test_a_distribution_without_parameters_is_only_a_start(tmp_path):
    assert not built(tmp_path, "u[g] ~ normal(0, 10); y ~ normal(u[g], s)", D).marginal


PLAIN = "u[g] ~ normal(a, p); y ~ normal(u[g], s)"
LISTED = {"a": {}, "p": {}, "s": {}}


@pytest.mark.parametrize(
    ("model", "more", "words"),
    [
        ("u[g] ~ bernoulli(p); y ~ normal(a*u[g], s)", {}, "whole numbers"),
        ("u[g] ~ normal(0, p); y ~ normal(a + u[g] - mean(u), s)", {}, "several groups"),
        ('b ~ normal(0, p); y ~ normal(columns("x", "k") @ b, s)', {}, "multiplies columns"),
        (PLAIN, {"parameters": LISTED | {"u": [0, 1]}}, "truncated"),
        ("u[g] ~ normal(a, p); y ~ laplace(u[g], s)", {}, "corner"),
        (PLAIN, {"constraints": ["u[0] > 0"]}, "no constraint"),
        (CROSSED + "count ~ poisson(exp(u[g] + v[h]))", {"problem": {"nodes": 5}}, "ties 18"),
    ],
)
def test_what_cannot_be_integrated_is_refused(tmp_path, model, more, words):
    with pytest.raises(InputError, match=words):
        built(tmp_path, model, D, **more)
