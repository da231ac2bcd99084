"""The volatility variants on the Straits Times Index, against filters on a grid, which use no SMC.

python -m benchmarks.variants [student-t] [skewed] [ar2]
"""

import sys

import numpy as np
from scipy import optimize, stats

import smcrun
from benchmarks.volatility import INDEX

GRID, CELL = np.linspace(-13.5, -5, 72, retstep=True)
DRAWS = {"student-t": 2000, "skewed": 2000, "ar2": 400}


def truncated(mean, variance, low, high):
    sd = variance**0.5
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


def log_prior(alpha, phi, sigma_v, nu=None, skew=None, phi2=None):
    total = stats.norm.logpdf(alpha) + truncated(0.5, 0.5, 0, np.inf).logpdf(sigma_v)
    if phi2 is not None:
        lags = stats.norm([0.9, 0], 0.1**0.5)
        first, second = lags.rvs((400_000, 2), random_state=1).T
        kept = np.mean((second + abs(first) < 1) & (second > -1))
        is_stationary = phi2 + abs(phi) < 1 and phi2 > -1
        return total + lags.logpdf([phi, phi2]).sum() - np.log(kept) if is_stationary else -np.inf
    total += truncated(0.9, 0.1, -1, 1).logpdf(phi)
    if nu is None:
        return total + stats.norm.logpdf(skew, 0, 0.01)
    tails = stats.gamma(2, scale=10)
    return (
        total + tails.logpdf(nu) - np.log(np.ptp(tails.cdf([2, 200]))) if 2 < nu < 200 else -np.inf
    )


def log_likelihood(returns, alpha, phi, sigma_v, nu=None, skew=0.0, phi2=None):
    if sigma_v <= 0 or abs(phi) + (phi2 or 0) >= 1:
        return -np.inf
    noise = stats.norm if nu is None else stats.t(nu)
    volatility = np.exp(GRID / 2)
    densities = noise.pdf((returns[:, None] - skew * GRID) / volatility) / volatility
    lag = phi2 or 0.0
    mean, correlation = alpha / (1 - phi - lag), phi / (1 - lag)
    step = sigma_v / np.sqrt(1 - lag**2)
    mass = stats.norm.pdf(GRID, mean, step / np.sqrt(1 - correlation**2)) * CELL
    if phi2 is None:
        moves = stats.norm.pdf(GRID, alpha + phi * GRID[:, None], sigma_v) * CELL
    else:
        # The mass is by the log variance before and now; a move is by now, before and next.
        mass = mass[:, None] * stats.norm.pdf(
            GRID, mean + correlation * (GRID[:, None] - mean), step
        )
        mass *= CELL
        means = alpha + phi * GRID[:, None, None] + phi2 * GRID[:, None]
        moves = stats.norm.pdf(GRID, means, sigma_v) * CELL
    # A step much narrower than a cell can overshoot, and must create no mass.
    moves /= np.maximum(moves.sum(axis=-1, keepdims=True), 1)
    mass /= max(mass.sum(), 1)
    total = 0.0
    for density in densities:
        mass = mass * density
        total += np.log(share := mass.sum())
        mass /= share
        mass = mass @ moves if phi2 is None else (mass.T[:, None, :] @ moves)[:, 0]
    return total


def compare(variant, returns):
    problem = {"kind": "stochastic-volatility", "prices": "close", "variant": variant}
    config = {"problem": problem, "data": {"path": INDEX}, "seed": 1}
    sampled = smcrun.sample(config)
    posterior, cloud = sampled.summary["posterior"], sampled.particles
    names, weights = list(posterior), cloud["weight"]

    def exact(point):
        return log_likelihood(returns, **dict(zip(names, point, strict=True)))

    covariance = np.cov(cloud[names].T, aweights=weights)
    units = np.sqrt(np.diag(covariance))
    centre = (weights @ cloud[names]).to_numpy()
    proposal = stats.multivariate_t(centre / units, covariance / np.outer(units, units), df=6)
    points = proposal.rvs(DRAWS[variant], random_state=1) * units
    logs = np.array([log_prior(**dict(zip(names, one, strict=True))) for one in points])
    logs += [exact(one) if log > -np.inf else 0 for one, log in zip(points, logs, strict=True)]
    logs -= proposal.logpdf(points / units) - np.log(units).sum()
    ratios = np.exp(logs - logs.max())
    means = ratios @ points / ratios.sum()
    errors = np.sqrt(ratios**2 @ (points - means) ** 2) / ratios.sum()
    errors = np.hypot(errors, [one["mc_error"] for one in posterior.values()])
    evidence = sampled.summary["log_evidence"]
    print(
        f"{variant}: means off by {np.abs((centre - means) / units).max():.2f} posterior sd or "
        f"{np.abs((centre - means) / errors).max():.1f} errors; log evidence "
        f"{evidence['value']:.2f} ± {evidence['mc_error']:.2f}, by the grid "
        f"{logs.max() + np.log(ratios.mean()):.2f} ± {stats.sem(ratios) / ratios.mean():.2f}"
    )

    found = smcrun.optimize(config).summary
    estimate, axes = (
        np.array(list(found["optimum"]["parameters"].values())),
        np.linalg.cholesky(covariance),
    )
    top = optimize.minimize(
        lambda z: min(-exact(estimate + axes @ z), 0), np.zeros(len(names)), options={"gtol": 0.01}
    )
    print(
        f"  optimize reports {found['optimum']['value']:.2f} ± {found['optimum']['mc_error']:.2f}, "
        f"exactly {exact(estimate):.2f}; the maximum is {-top.fun:.2f} at "
        f"{(estimate + axes @ top.x).round(4)}; flags {found.get('flags', {})}",
        flush=True,
    )


if __name__ == "__main__":
    if not INDEX.is_file():
        print("Skipped: the reference data is absent; SMCRUN_DATA names its folder.")
        sys.exit()
    closes = np.loadtxt(INDEX, delimiter=",", skiprows=1, usecols=1)
    for name in sys.argv[1:] or DRAWS:
        compare(name, np.diff(np.log(closes)))
