import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import smcrun


@dataclass
class Exact:
    """A model with a skewed, bounded posterior that is known in closed form."""

    config: dict
    name: str
    mean: float
    sd: float
    log_evidence: float

    def sample(self, seed=1, **method):
        return smcrun.sample(self.config | {"method": method, "seed": seed})

    def errors(self, summary):
        """How far each figure is from the truth, in its own standard errors."""
        entry = summary["posterior"][self.name]
        found = {
            "mean": (entry["mean"] - self.mean) / entry["mc_error"],
            "sd": (entry["sd"] - self.sd) / entry["sd_mc_error"],
        }
        if evidence := summary.get("log_evidence"):
            found["log_evidence"] = (evidence["value"] - self.log_evidence) / evidence["mc_error"]
        return found

    def check(self, summary):
        assert max(map(abs, self.errors(summary).values())) < 4.5, self.errors(summary)
        # Errors large enough to cover anything would pass the line above.
        assert summary["posterior"][self.name]["mc_error"] < 0.05 * self.sd


@pytest.fixture
def counts(tmp_path):
    """Few events, so the rate's posterior leans against its bound at zero."""
    y = np.zeros(30, dtype=int)
    y[[4, 20]] = 1
    pd.DataFrame({"y": y}).to_csv(tmp_path / "counts.csv", index=False)
    config = {
        "problem": {"kind": "likelihood", "model": "y ~ poisson(rate)"},
        "parameters": {"rate": {"prior": "gamma(1, 0.5)"}},
        "data": {"path": tmp_path / "counts.csv"},
    }
    shape, rate = 1 + y.sum(), 0.5 + len(y)
    evidence = math.log(0.5) + math.lgamma(shape) - shape * math.log(rate)
    return Exact(config, "rate", shape / rate, shape**0.5 / rate, evidence)


@pytest.fixture
def edge():
    """exp(-3x) on a uniform prior: most of the mass lies against a bound."""
    config = {
        "problem": {"kind": "expression", "maximize": "-3 * x"},
        "parameters": {"x": {"prior": "uniform(0, 1)"}},
    }
    mean = 1 / 3 - 1 / math.expm1(3)
    sd = math.sqrt(1 / 9 - math.exp(3) / math.expm1(3) ** 2)
    return Exact(config, "x", mean, sd, math.log(-math.expm1(-3) / 3))


@pytest.fixture
def line(tmp_path):
    """A straight line through 600 rows, with its least-squares estimates and standard errors."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    y = 1 + 2 * x + rng.normal(size=600)
    pd.DataFrame({"x": x, "y": y}).to_csv(tmp_path / "line.csv", index=False)
    return {
        "problem": {"kind": "curve", "response": "y", "model": "a + b*x"},
        "parameters": {"a": {"bounds": [-10, 10]}, "b": {"bounds": [-10, 10]}},
        "data": {"path": tmp_path / "line.csv"},
        "seed": 1,
    }


@pytest.fixture
def minimized():
    def run(formula, parameters, constraints=(), **method):
        config = {
            "problem": {"kind": "expression", "minimize": formula},
            "parameters": parameters,
            "constraints": list(constraints),
            "method": method,
            "seed": 1,
        }
        return smcrun.optimize(config).summary

    return run


@pytest.fixture
def codes():
    return lambda summary: [warning["code"] for warning in summary["warnings"]]
