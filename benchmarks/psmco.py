"""PSMCO's error, in standard errors, on models whose optimum is known from another source."""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit
from scipy.special import expit

import smcrun


@dataclass
class Model:
    """`estimates` and `errors` are in the order of the parameters."""

    problem: dict
    parameters: dict
    data: dict
    estimates: np.ndarray
    errors: np.ndarray

    def fit(self, folder, seed, out=None, **method):
        path = Path(folder, "data.csv")
        pd.DataFrame(self.data).to_csv(path, index=False)
        config = {"problem": self.problem, "parameters": self.parameters, "data": {"path": path}}
        method = {"kind": "psmco", **method}
        return smcrun.optimize(config | {"method": method, "seed": seed}, out).summary

    def misses(self, summary):
        found = np.array(list(summary["optimum"]["parameters"].values()))
        return (found - self.estimates) / self.errors


def normal_mean(rows=400):
    y = np.random.default_rng(1).normal(3, 1, rows)
    problem = {"kind": "likelihood", "model": "y ~ normal(mu, 1)"}
    return Model(problem, {"mu": {"bounds": [-10, 10]}}, {"y": y}, y.mean(), rows**-0.5)


def logistic(rows=2000, predictors=4):
    """Correlated predictors, the last of them a dummy that one row in fifty has."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=(rows, predictors)) + rng.normal(size=(rows, 1))
    x[:, -1] = rng.random(rows) < 0.02
    design = np.column_stack([np.ones(rows), x])
    y = rng.random(rows) < expit(design @ rng.normal(0, 1.5 / predictors**0.5, predictors + 1))
    slopes = np.zeros(predictors + 1)
    for _ in range(20):
        chances = expit(design @ slopes)
        covariance = np.linalg.inv(design.T * chances * (1 - chances) @ design)
        slopes += covariance @ design.T @ (y - chances)
    data = {f"x{at}": column for at, column in enumerate(x.T)} | {"y": y.astype(int)}
    problem = {"kind": "logistic", "response": "y"}
    return Model(problem, {}, data, slopes, covariance.diagonal() ** 0.5)


def badly_scaled(rows=1000):
    """A line far from its origin: sizes from 1e-4 to 1e4, and a correlation of -0.9996."""
    rng = np.random.default_rng(3)
    x = rng.normal(7e7, 2e6, rows)
    y = 12_000 + 3e-4 * x + rng.normal(0, 50, rows)
    slope, intercept = np.polyfit(x, y, 1)
    sd = np.std(y - intercept - slope * x)
    slope_error = sd / x.std() / rows**0.5
    errors = [slope_error * np.mean(x**2) ** 0.5, slope_error, sd / (2 * rows) ** 0.5]
    bounds = {"a": [-1e6, 1e6], "b": [-1, 1], "s": [1e-3, 1e4]}
    return Model(
        {"kind": "likelihood", "model": "y ~ normal(a + b*x, s)"},
        {name: {"bounds": ends} for name, ends in bounds.items()},
        {"x": x, "y": y},
        np.array([intercept, slope, sd]),
        np.array(errors),
    )


def decay(rows=2000, unit=1e-6):
    """Least squares, whose scale the method must measure."""
    rng = np.random.default_rng(4)
    t = rng.uniform(0, 5000, rows)
    y = 5 * np.exp(-1e-3 * t) + rng.normal(0, 0.5, rows)
    found, covariance = curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y, [5, 1e-3])
    return Model(
        {"kind": "curve", "response": "y", "model": "a * exp(-k*t)"},
        {"a": {"bounds": [0, 1000 * unit]}, "k": {"bounds": [0, 0.1]}},
        {"t": t, "y": unit * y},
        found * [unit, 1],
        covariance.diagonal() ** 0.5 * [unit, 1],
    )


MODELS = {
    "normal_mean": normal_mean,
    "logistic": logistic,
    "badly_scaled": badly_scaled,
    "decay": decay,
    "wide_logistic": lambda: logistic(10_000, 20),
    "long_mean": lambda: normal_mean(100_000),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS)[:4])
    parser.add_argument("--algorithms", nargs="+", default=["adaptive", "published"])
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    print("| Model | Algorithm | RMSE of the worst parameter | Worst | Warned | Evaluations |")
    for name in arguments.models:
        model = MODELS[name]()
        for algorithm in arguments.algorithms:
            with tempfile.TemporaryDirectory() as folder:
                seeds = range(1, arguments.seeds + 1)
                runs = [model.fit(folder, seed, algorithm=algorithm) for seed in seeds]
            misses = np.array([model.misses(one) for one in runs])
            codes = [warning["code"] for one in runs for warning in one["warnings"]]
            print(
                f"| `{name}` | {algorithm} | {np.sqrt((misses**2).mean(axis=0)).max():.2g} | "
                f"{np.abs(misses).max():.2g} | {codes.count('samplers_disagree')} of {len(runs)} | "
                f"{np.median([one['evaluations'] for one in runs]):,.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
