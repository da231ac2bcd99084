"""Published evidences and posteriordb's posteriors, as configs beside their reference values.

Each function takes the folder of reference data, and one in which it may write a table.
"""

import json
import math
from pathlib import Path

import numpy as np

POSITIVE = [0, math.inf]


def pima(data: Path, with_age: bool) -> tuple[dict, float]:
    problem = {"kind": "logistic", "response": "diabetes", "standardize": True}
    problem["predictors"] = ["npreg", "glu", "bmi", "ped", *(["age"] if with_age else [])]
    config = {
        "problem": problem | {"prior": "normal(0, 10)"},
        "data": {"path": str(data / "pima532.csv")},
    }
    return config, -259.858 if with_age else -257.231


def radiata(data: Path, column: str) -> tuple[dict, float]:
    model = f"strength ~ normal(a + b*({column} - mean({column})), 1/sqrt(tau))"
    config = {
        "problem": {"kind": "likelihood", "model": model},
        "parameters": {
            "a": {"prior": "normal(3000, 1/sqrt(0.06*tau))"},
            "b": {"prior": "normal(185, 1/sqrt(6*tau))"},
            "tau": {"prior": "gamma(3, 180000)"},
        },
        "data": {"path": str(data / "radiata_pine.csv")},
    }
    return config, {"density": -310.128286, "adj_density": -301.704602}[column]


EVIDENCES = {
    "pima": lambda data: pima(data, False),
    "pima with age": lambda data: pima(data, True),
    "radiata, density": lambda data: radiata(data, "density"),
    "radiata, adjusted": lambda data: radiata(data, "adj_density"),
}


def _entry(data: Path, name: str, scratch: Path, *columns: str) -> tuple[dict, dict]:
    """The `data` section for its table, and its reference with elements counted from zero."""
    entry = json.loads((data / "posteriordb" / f"{name}.json").read_text())
    table = np.column_stack([entry["data"][column] for column in columns])
    np.savetxt(scratch / "table.csv", table, delimiter=",", header=",".join(columns), comments="")
    reference = {}
    for label, figures in entry["reference"].items():
        stem, _, index = label.rstrip("]").partition("[")
        reference[f"{stem}[{int(index) - 1}]" if index else stem] = figures
    return {"data": {"path": str(scratch / "table.csv")}}, reference


def eight_schools(data: Path, scratch: Path) -> tuple[dict, dict]:
    name = "eight_schools-eight_schools_noncentered"
    config, reference = _entry(data, name, scratch, "y", "sigma")
    config["problem"] = {"kind": "likelihood", "model": "y ~ normal(theta, sigma)"}
    config["parameters"] = {
        "theta": {"size": 8, "prior": "normal(mu, tau)"},
        "mu": {"prior": "normal(0, 5)"},
        "tau": {"prior": "cauchy(0, 5)", "bounds": POSITIVE},
    }
    return config, reference


def garch_log_likelihood(mu, alpha0, alpha1, beta1, data):
    variance, total = np.full(len(mu), 0.25), 0.0
    for value in data["y"].to_numpy():
        square = (value - mu) ** 2
        total -= 0.5 * (square / variance + np.log(variance))
        variance = alpha0 + alpha1 * square + beta1 * variance
    return total


def garch(data: Path, scratch: Path) -> tuple[dict, dict]:
    config, reference = _entry(data, "garch-garch11", scratch, "y")
    problem = {"kind": "python", "file": __file__, "log_likelihood": "garch_log_likelihood"}
    config["problem"] = problem | {"vectorized": True}
    config["parameters"] = {"mu": {"prior": "flat"}} | {
        name: {"prior": "flat", "bounds": POSITIVE} for name in ("alpha0", "alpha1", "beta1")
    }
    return config | {"constraints": ["alpha1 + beta1 < 1"]}, reference


def mixture(data: Path, scratch: Path) -> tuple[dict, dict]:
    config, reference = _entry(data, "low_dim_gauss_mix-low_dim_gauss_mix", scratch, "y")
    first, second = (
        f"log({weight}/sigma[{k}]) - 0.5*((y - mu[{k}])/sigma[{k}])**2"
        for k, weight in enumerate(("theta", "(1 - theta)"))
    )
    config["problem"] = {"kind": "expression", "maximize": f"sum(logaddexp({first}, {second}))"}
    config["parameters"] = {
        "mu": {"size": 2, "prior": "normal(0, 2)"},
        "sigma": {"size": 2, "prior": "normal(0, 2)", "bounds": POSITIVE},
        "theta": {"prior": "beta(5, 5)"},
    }
    return config | {"constraints": ["mu[0] < mu[1]"]}, reference


POSTERIORS = {one.__name__: one for one in (eight_schools, garch, mixture)}
