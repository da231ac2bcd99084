"""Whole runs on the Straits Times Index and GBP/USD, against references computed without SMC.

python -m benchmarks.volatility [sample] [optimize] [fixed] [update] [gbp] [long] [--seed N]
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import yaml

from benchmarks.filters import THETA, simulated_returns

DATA = Path(os.environ.get("SMCRUN_DATA", Path(__file__).parents[2] / "shared" / "data"))
INDEX = DATA / "sti_2016_2021.csv"
MEANS = np.array([-0.52498, 0.94676, 0.25469, -0.36235])
SDS = np.array([0.15071, 0.01517, 0.0411, 0.08579])
MAXIMUM, AT_TABLE_3 = 5220.3932, 5220.0340

# Kim, Shephard and Chib's priors, for returns as fractions and alpha = mu * (1 - phi).
KIM_PRIOR = """
import numpy as np

def log_prior(phi, sigma_v):
    persistence = 19 * np.log1p(phi) + 0.5 * np.log1p(-phi)
    return persistence - 6 * np.log(sigma_v) - 0.025 / sigma_v**2
"""


def command(*arguments):
    started = time.perf_counter()
    reply = subprocess.run(
        [sys.executable, "-m", "smcrun", *map(str, arguments), "--json", "--quiet"],
        stdout=subprocess.PIPE,
        check=True,
    )
    summary = json.loads(reply.stdout)
    codes = [warning["code"] for warning in summary["warnings"]]
    print(f"{arguments[0]}: {time.perf_counter() - started:.1f} s, warnings {codes}")
    return summary


def run(name, seed, data=INDEX, problem=None, **sections):
    problem = {"kind": "stochastic-volatility", **(problem or {"prices": "close"})}
    config = {"problem": problem, "data": {"path": str(data)}, "seed": seed, **sections}
    Path("config.yaml").write_text(yaml.safe_dump(config))
    return command(name, "config.yaml")


def show_posterior(summary):
    means, sds, errors = (
        np.array([one[key] for one in summary["posterior"].values()])
        for key in ("mean", "sd", "mc_error")
    )
    print(f"  means {means.round(4)}, off by {((means - MEANS) / SDS).round(2)} sd (target 0.15)")
    print(f"  their errors {(errors / SDS).round(3)} sd; sds off by {(sds / SDS - 1).round(2)}")
    print(f"  log evidence {summary['log_evidence']}")


def exact_log_likelihood(alpha, phi, sigma_v, rho):
    """By quadrature over the log variance."""
    returns = np.diff(np.log(np.loadtxt(INDEX, delimiter=",", skiprows=1, usecols=1)))
    h, cell = np.linspace(-15, -3, 120, retstep=True)

    def normal(x, mean, sd):
        return np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))

    mass, total = normal(h, alpha / (1 - phi), sigma_v / np.sqrt(1 - phi**2)) * cell, 0.0
    for y in returns:
        mass = mass * normal(y, 0, np.exp(h / 2))
        total += np.log(mass.sum())
        means = alpha + phi * h + sigma_v * rho * y * np.exp(-h / 2)
        mass = mass / mass.sum() @ normal(h, means[:, None], sigma_v * np.sqrt(1 - rho**2)) * cell
    return total


def exact_standard_errors(point, covariance):
    axes = 0.1 * np.linalg.cholesky(covariance).T

    def second(a, b):
        corners = [point + i * a + j * b for i in (1, -1) for j in (1, -1)]
        return np.dot([1, -1, -1, 1], [exact_log_likelihood(*one) for one in corners]) / 4

    lower = np.array(
        [[second(a, b) if j <= i else 0 for j, b in enumerate(axes)] for i, a in enumerate(axes)]
    )
    return np.sqrt(np.diag(axes.T @ np.linalg.inv(-lower - np.tril(lower, -1).T) @ axes))


def sample(seed):
    show_posterior(run("sample", seed))


def optimize(seed):
    summary = run("optimize", seed)
    optimum = summary["optimum"]
    there = exact_log_likelihood(**optimum["parameters"])
    point = np.array(list(optimum["parameters"].values()))
    covariance = np.load(Path(summary["run"], "covariance.npz"))["covariance"]
    print(f"  reported {optimum['value']:.3f} ± {optimum['mc_error']:.3f}, exactly {there:.3f}")
    print(f"  at {point.round(4)}, short of the maximum by {MAXIMUM - there:.3f} (target 0.1)")
    print(f"  standard errors {np.sqrt(np.diag(covariance)).round(4)}, exactly", end=" ")
    print(exact_standard_errors(point, covariance).round(4))


def fixed(seed):
    parameters = {name: {"fixed": value} for name, value in THETA.items()}
    optimum = run("optimize", seed, parameters=parameters)["optimum"]
    print(f"  {optimum['value']:.3f} ± {optimum['mc_error']:.3f}, exactly {AT_TABLE_3}")


def update(seed):
    heading, *rows = INDEX.read_text().splitlines()
    for name, part in (("first.csv", rows[:1401]), ("rest.csv", rows[1401:])):
        Path(name).write_text("\n".join([heading, *part]))
    show_posterior(command("update", run("sample", seed, "first.csv")["run"], "--data", "rest.csv"))


def gbp(seed):
    Path("prior.py").write_text(KIM_PRIOR)
    summary = run(
        "sample",
        seed,
        DATA / "gbpusd_1981_1985.csv",
        {"returns": "return_pct", "units": "percent", "demean": True, "variant": "basic"},
        parameters={"alpha": {"prior": "normal((1 - phi)*log(1e-4), (1 - phi)*sqrt(10))"}},
        prior={"file": "prior.py", "log_density": "log_prior", "vectorized": True},
    )
    cloud = np.load(Path(summary["run"], "particles.npz"))
    alpha, phi, sigma = cloud["points"][cloud["weights"] > 0].T
    draws = np.array([phi, sigma, 100 * np.exp(alpha / (1 - phi) / 2)])
    means = draws @ cloud["weights"][cloud["weights"] > 0]
    gaps = (means - [0.97779, 0.15850, 0.64733]) / [0.01083, 0.03107, 0.0969]
    print(f"  phi, sigma, exp(mu/2): {means.round(4)}, off by {gaps.round(2)} sd (target 0.2)")


def long(seed):
    np.savetxt("long.csv", simulated_returns(15_000), header="y", comments="")
    summary = run("sample", seed, "long.csv", {"returns": "y"})
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    gaps = [(one["mean"] - THETA[name]) / one["sd"] for name, one in summary["posterior"].items()]
    print(f"  peak memory {peak:.0f} MB (target 1,000), {summary['filter']}")
    print(f"  means off the simulated values by {np.round(gaps, 1)} posterior sd")


if __name__ == "__main__":
    usual = [sample, optimize, fixed, update, gbp]
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=[part.__name__ for part in usual])
    parser.add_argument("--seed", type=int, default=1)
    asked, parts = parser.parse_args(), {part.__name__: part for part in (*usual, long)}
    if not INDEX.is_file():
        print("Skipped: the reference data is absent; SMCRUN_DATA names its folder.")
        sys.exit()
    INDEX, DATA = INDEX.resolve(), DATA.resolve()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in asked.parts:
            parts[name](asked.seed)
