"""Whole runs of users' models whose answers are known."""

import numpy as np
import pytest
from scipy import stats

import smcrun

MODEL = """
import math

class Shifted:
    def initial(rng):
        return rng.normal()

    def transition(rng):
        return rng.normal()

    def log_density(y, x, a, b, sd):
        return -0.5 * ((y - x - a - b) / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi))
"""
Y = np.random.default_rng(0).normal(2, 2, 40)


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setattr("smcrun.filters.smoothing._MOST_FILTERS", 128)
    (tmp_path / "model.py").write_text(MODEL)
    np.savetxt(tmp_path / "y.csv", Y, header="y", comments="")
    return {
        "problem": {
            "kind": "state-space",
            "file": str(tmp_path / "model.py"),
            "model": "Shifted",
            "filter": "particle",
        },
        "data": {"path": str(tmp_path / "y.csv")},
        "parameters": {name: {"bounds": [-9, 9]} for name in "ab"} | {"sd": {"bounds": [0.5, 5]}},
        "seed": 1,
    }


def test_a_ridge_is_not_identified_and_the_rest_stays_right(config):
    summary = smcrun.optimize(config).summary
    top = stats.norm.logpdf(Y, Y.mean(), Y.std()).sum()
    assert summary["optimum"]["value"] == pytest.approx(top, abs=0.1)
    assert summary["flags"] == {"a": "not_identified", "b": "not_identified"}
    error = Y.var() / np.sqrt(2 * len(Y) * (Y.var() - 1))
    assert summary["standard_errors"] == {"sd": pytest.approx(error, rel=0.2)}


def test_a_constraint_holds_the_maximum_back(config):
    config["parameters"]["b"] = {"fixed": 0}
    summary = smcrun.optimize(config | {"constraints": ["a + sd <= 2"]}).summary
    sd = np.linspace(0.5, 5, 2000)[:, None]
    top = stats.norm.logpdf(Y, 2 - sd, np.hypot(1, sd)).sum(axis=1).max()
    assert sum(summary["optimum"]["parameters"].values()) <= 2
    assert summary["optimum"]["value"] == pytest.approx(top, abs=0.1)
