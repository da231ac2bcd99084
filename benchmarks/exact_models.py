"""Models in the model language whose posterior means and log evidence are known exactly.

Each takes the path at which it may write its table, which is the same every time.
"""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

from benchmarks.exact_posteriors import HALF_LOG_TAU, Model


def config_of(statements: list[str], columns: dict, path: Path) -> dict:
    pd.DataFrame(columns).to_csv(path, index=False)
    return {
        "problem": {"kind": "model", "model": "\n".join(statements)},
        "data": {"path": str(path)},
    }


def _labelled(name: str, labels: object, values: np.ndarray) -> dict[str, float]:
    return {f"{name}[{label}]": float(one) for label, one in zip(labels, values, strict=True)}


def rates(path: Path) -> Model:
    """Two Poisson rates with gamma priors. One saw no event, so its density is infinite at zero."""
    counts, exposure = np.array([0, 2]), np.array([3.0, 400.0])
    statements = ["rate[site] ~ gamma(0.5, 1)", "count ~ poisson(rate[site]*exposure)"]
    return Model(
        config_of(statements, {"site": ["a", "b"], "count": counts, "exposure": exposure}, path),
        _labelled("rate", "ab", (counts + 0.5) / (exposure + 1)),
        stats.nbinom.logpmf(counts, 0.5, 1 / (1 + exposure)).sum(),
    )


def two_signs(path: Path) -> Model:
    """The data fix the square of `a`, and its prior gives the two signs unequal weights."""
    rng = np.random.default_rng(1)
    x = rng.normal(0.5, 1, (30, 4))
    y = 4 + x @ rng.normal(size=4) + rng.normal(size=30)
    predictors = {f"x{at}": column for at, column in enumerate(x.T)}
    a, step = np.linspace(-5, 5, 4001, retstep=True)
    residuals = y - a[:, None] ** 2
    logs = stats.multivariate_normal(cov=np.eye(30) + x @ x.T).logpdf(residuals)
    logs += stats.norm.logpdf(a, 0.75, 1.5) + math.log(step)
    b = np.linalg.solve(x.T @ x + np.eye(4), x.T @ (softmax(logs) @ residuals))
    statements = [
        "a ~ normal(0.75, 1.5)",
        "b ~ normal(0, 1)",
        'y ~ normal(a**2 + columns("x*") @ b, 1)',
    ]
    return Model(
        config_of(statements, predictors | {"y": y}, path),
        _labelled("b", predictors, b) | {"a": softmax(logs) @ a},
        logsumexp(logs),
    )


def shares(path: Path) -> Model:
    """Twelve categories, some never seen, under a Dirichlet prior."""
    counts = np.array([0, 0, 1, 1, 2, 3, 5, 8, 13, 21, 34, 55])
    prior = np.tile([1.0, 0.5, 2.0], 4)
    statements = [
        f"w ~ dirichlet({prior.tolist()})",
        f"y ~ categorical(w, levels={list(range(12))})",
    ]
    after = prior + counts
    log_betas = [gammaln(one).sum() - gammaln(one.sum()) for one in (after, prior)]
    return Model(
        config_of(statements, {"y": np.repeat(np.arange(12), counts)}, path),
        _labelled("w", range(12), after / after.sum()),
        log_betas[0] - log_betas[1],
    )


def conjugate(path: Path, size: int = 29, rows: int = 60) -> Model:
    """A regression on correlated predictors, whose coefficients' prior scales with the noise."""
    rng = np.random.default_rng(2)
    x = 2 * rng.normal(size=(rows, 1)) + rng.normal(size=(rows, size))
    y = x @ rng.normal(size=size) + 0.7 * rng.normal(size=rows)
    predictors = {f"x{at}": column for at, column in enumerate(x.T)}
    precision = x.T @ x + np.eye(size) / 4
    b = np.linalg.solve(precision, x.T @ y)
    shape, scale = 2 + rows / 2, 1 + 0.5 * (y @ y - b @ precision @ b)
    evidence = -0.5 * np.linalg.slogdet(4 * precision)[1] - rows * HALF_LOG_TAU
    statements = [
        "v ~ inverse_gamma(2, 1)",
        "b ~ normal(0, 2*sqrt(v))",
        'y ~ normal(columns("x*") @ b, sqrt(v))',
    ]
    return Model(
        config_of(statements, predictors | {"y": y}, path),
        _labelled("b", predictors, b) | {"v": scale / (shape - 1)},
        evidence + gammaln(shape) - gammaln(2) - shape * math.log(scale),
    )


def hierarchy(path: Path, groups: int, most_rows: int, spread: float) -> Model:
    """Group means in closed form given their spread and the noise, and a grid on those two."""
    rng = np.random.default_rng(groups)
    sizes = rng.integers(1, most_rows + 1, groups)
    group = np.repeat(np.arange(groups), sizes)
    y = rng.normal(1, spread, groups)[group] + rng.normal(size=len(group))
    means = np.bincount(group, y) / sizes
    within = ((y - means[group]) ** 2).sum()
    log_tau, tau_step = np.linspace(-16, 3, 951, retstep=True)
    log_sigma, sigma_step = np.linspace(-2, 2.5, 451, retstep=True)
    tau = np.exp(log_tau)
    logs, expected = [], []
    for sigma in np.exp(log_sigma):
        variances = tau[:, None] ** 2 + sigma**2 / sizes
        precision = (1 / variances).sum(axis=1) + 1 / 25
        mu = (means / variances).sum(axis=1) / precision
        squares = (means**2 / variances).sum(axis=1) - precision * mu**2 + within / sigma**2
        log = -0.5 * (squares + np.log(variances * sizes).sum(axis=1) + np.log(25 * precision))
        log += stats.halfnorm.logpdf(tau, scale=2) + stats.halfnorm.logpdf(sigma, scale=2)
        log += log_tau + (1 + groups - len(y)) * math.log(sigma)
        levels = mu[:, None] + tau[:, None] ** 2 / variances * (means - mu[:, None])
        logs.append(logsumexp(log))
        expected.append(softmax(log) @ np.c_[mu, tau, np.full_like(tau, sigma), levels])
    labels = np.array([f"g{at}" for at in range(groups)])
    names = ["mu", "tau", "sigma", *(f"level[{label}]" for label in labels)]
    statements = [
        "mu ~ normal(0, 5)",
        "tau ~ half_normal(2)",
        "sigma ~ half_normal(2)",
        "level[group] ~ normal(mu, tau)",
        "y ~ normal(level[group], sigma)",
    ]
    return Model(
        config_of(statements, {"group": labels[group], "y": y}, path),
        dict(zip(names, (softmax(logs) @ np.array(expected)).tolist(), strict=True)),
        logsumexp(logs) + math.log(tau_step * sigma_step) - len(y) * HALF_LOG_TAU,
    )


MODELS: dict[str, Callable[[Path], Model]] = {
    "rates": rates,
    "two_signs": two_signs,
    "shares": shares,
    "conjugate": conjugate,
    "weak_groups": partial(hierarchy, groups=12, most_rows=4, spread=0.3),
    "strong_groups": partial(hierarchy, groups=47, most_rows=40, spread=1.0),
    "many_groups": partial(hierarchy, groups=197, most_rows=8, spread=0.4),
}
