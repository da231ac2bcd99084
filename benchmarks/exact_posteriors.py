"""Models whose posterior means and log evidence are known, by algebra or by a fine grid."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, gammaln, logsumexp, ndtr

HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class Model:
    config: dict
    means: dict[str, float]
    log_evidence: float


def config_of(log_likelihood: str, parameters: dict, *constraints: str) -> dict:
    problem = {"kind": "expression", "maximize": log_likelihood}
    return {"problem": problem, "parameters": parameters, "constraints": list(constraints)}


def _elements(name: str, values: np.ndarray) -> dict[str, float]:
    return {f"{name}[{index}]": float(value) for index, value in enumerate(values)}


def skewed() -> Model:
    """A rate near 1e-7 from one event, and a probability piled against its bound."""
    parameters = {"rate": {"prior": "gamma(0.5, 1e5)"}, "p": {"prior": "beta(0.7, 0.7)"}}
    evidence = 0.5 * math.log(1e5) - gammaln(0.5) + gammaln(1.5) - 1.5 * math.log(1e5 + 1e7)
    return Model(
        config_of("log(rate) - 1e7*rate + 40*log(p)", parameters),
        {"rate": 1.5 / (1e5 + 1e7), "p": 40.7 / 41.4},
        evidence + betaln(40.7, 0.7) - betaln(0.7, 0.7),
    )


def regression() -> Model:
    """A line through eight points far from the origin, with a conjugate prior."""
    x = np.arange(101.0, 109.0)
    y = np.array([3.1, 4.9, 4.2, 6.8, 7.1, 9.4, 8.8, 11.0])
    design = np.c_[np.ones(8), x]
    precision = design.T @ design + np.eye(2) / 100**2
    mean = np.linalg.solve(precision, design.T @ y)
    shape, scale = 2 + 4, 1 + 0.5 * (y @ y - mean @ precision @ mean)
    evidence = -0.5 * np.linalg.slogdet(precision * 100**2)[1] - 8 * HALF_LOG_TAU
    formula = f"-0.5*sum(({y.tolist()} - b[0] - b[1]*{x.tolist()})**2)/v - 4*log(2*pi*v)"
    parameters = {
        "b": {"size": 2, "prior": "normal(0, 100*sqrt(v))"},
        "v": {"prior": "inverse_gamma(2, 1)"},
    }
    return Model(
        config_of(formula, parameters),
        _elements("b", mean) | {"v": scale / (shape - 1)},
        evidence + gammaln(shape) - gammaln(2) - shape * math.log(scale),
    )


def simplex() -> Model:
    """Multinomial counts, with a uniform prior on shares that add up to one."""
    counts = np.array([0, 1, 4, 12, 30])
    shares = {"w": {"size": 5, "bounds": [0, 1]}}
    return Model(
        config_of(f"sum({counts.tolist()}*log(w))", shares, "sum(w) == 1"),
        _elements("w", (counts + 1) / (counts + 1).sum()),
        gammaln(5) + gammaln(counts + 1).sum() - gammaln((counts + 1).sum()),
    )


def ordered() -> Model:
    """Two means that the prior holds in the order opposite to that of the data."""
    parameters = {name: {"prior": "normal(0, 1)"} for name in "ab"}
    # Unconstrained, a - b is normal(1, 1) and a + b is normal(0, 1).
    gap = 1 - math.exp(-0.5 - HALF_LOG_TAU) / ndtr(-1)
    return Model(
        config_of("-0.5*(a - 1)**2 - 0.5*(b + 1)**2", parameters, "a < b"),
        {"a": gap / 2, "b": -gap / 2},
        -0.5 - math.log(2) + math.log(ndtr(-1) / 0.5),
    )


def change_point() -> Model:
    """Poisson counts whose rate changes after an unknown whole number of periods."""
    counts = np.array([4, 5, 2, 6, 3, 4, 1, 2, 0, 3, 1, 0])
    before, at = np.cumsum(counts)[:-1], np.arange(1, 12)
    sides = [(before + 1, at + 0.5), (counts.sum() - before + 1, 12 - at + 0.5)]
    logs = sum(math.log(0.5) + gammaln(shape) - shape * np.log(rate) for shape, rate in sides)
    chances = np.exp(logs - logsumexp(logs))
    rate = f"where({list(range(12))} < k, early, late)"
    parameters = {name: {"prior": "exponential(0.5)"} for name in ("early", "late")}
    parameters["k"] = {"type": "integer", "bounds": [1, 11]}
    early, late = (chances @ (shape / rate) for shape, rate in sides)
    return Model(
        config_of(f"sum({counts.tolist()}*log({rate}) - {rate})", parameters),
        {"early": early, "late": late, "k": chances @ at},
        logsumexp(logs) - math.log(11),
    )


def funnel() -> Model:
    """A hierarchical model of eight noisy means, in the centred form that makes a funnel."""
    y = np.array([12.0, -4, 3, 9, -7, 1, 15, 6])
    sd = np.array([10.0, 12, 9, 14, 11, 10, 13, 16])
    log_tau, step = np.linspace(-14, 9, 4001, retstep=True)
    tau = np.exp(log_tau)
    variances = sd**2 + tau[:, None] ** 2
    precision = (1 / variances).sum(axis=1) + 1 / 25
    mu = (y / variances).sum(axis=1) / precision
    squares = (y**2 / variances).sum(axis=1) - precision * mu**2
    logs = -0.5 * (squares + np.log(variances).sum(axis=1) + np.log(25 * precision))
    logs += np.log(sd).sum() + np.log(2 / (5 * np.pi * (1 + (tau / 5) ** 2)) * tau * step)
    chances = np.exp(logs - logsumexp(logs))
    theta = (y * tau[:, None] ** 2 + mu[:, None] * sd**2) / variances
    parameters = {
        "theta": {"size": 8, "prior": "normal(mu, tau)"},
        "mu": {"prior": "normal(0, 5)"},
        "tau": {"prior": "cauchy(0, 5)", "bounds": [0, math.inf]},
    }
    return Model(
        config_of(f"-0.5*sum(((theta - {y.tolist()})/{sd.tolist()})**2)", parameters),
        _elements("theta", chances @ theta) | {"mu": chances @ mu, "tau": chances @ tau},
        logsumexp(logs),
    )


def banana() -> Model:
    """A thin parabola well inside its box."""
    parameters = {"x": {"bounds": [-10, 10]}, "y": {"bounds": [-20, 80]}}
    return Model(
        config_of("-0.5*x**2 - 0.5*((y - x**2)/0.1)**2", parameters),
        {"x": 0.0, "y": 1.0},
        2 * HALF_LOG_TAU + math.log(0.1 / 2000),
    )


def random_walk(dimension: int = 20) -> Model:
    """Strongly correlated normals: neighbours must be close, and the last is observed."""
    differences = np.diff(np.eye(dimension), axis=0)
    last = np.eye(dimension)[-1]
    precision = differences.T @ differences / 0.01 + np.diag(last) + np.eye(dimension) / 100
    mean = np.linalg.solve(precision, 3 * last)
    parameters = {"x": {"size": dimension, "prior": "normal(0, 10)"}}
    return Model(
        config_of("-50*sum(diff(x)**2) - 0.5*(x[-1] - 3)**2", parameters),
        _elements("x", mean),
        0.5 * (3 * mean[-1] - 9 - np.linalg.slogdet(100 * precision)[1]),
    )


def two_modes(major_sd: float = 0.5, minor_sd: float = 0.5, dimension: int = 10) -> Model:
    """Weights 0.9 and 0.1, at 5 and -5 in every coordinate."""

    def part(weight: float, centre: int, sd: float) -> str:
        constant = math.log(weight) - dimension * (math.log(sd) + HALF_LOG_TAU)
        return f"{constant} - 0.5*sum(((x - {centre})/{sd})**2)"

    formula = f"logaddexp({part(0.9, 5, major_sd)}, {part(0.1, -5, minor_sd)})"
    return Model(
        config_of(formula, {"x": {"size": dimension, "bounds": [-15, 15]}}),
        _elements("x", np.full(dimension, 4.0)),
        -dimension * math.log(30),
    )


MODELS = {
    one.__name__: one
    for one in (
        *(skewed, regression, simplex, ordered, change_point),
        *(funnel, banana, random_walk, two_modes),
    )
}
