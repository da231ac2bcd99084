"""A nonlinear model whose observations are 250 times as precise as its steps."""

import numpy as np
import pytest
from scipy import stats

import smcrun

MODEL = """
rate ~ normal(1, 1)
capacity ~ lognormal(6, 1)
step ~ half_normal(1)
x[0] ~ normal(6, 2)
x[t] ~ normal(x[t-1] + rate*(1 - exp(x[t-1])/capacity), step)
count ~ normal(exp(x), 0.5)
"""


@pytest.mark.slow
def test_the_fit_and_its_errors_are_those_of_the_regression_that_it_nearly_is(tmp_path):
    rng, x = np.random.default_rng(5), [np.log(300)]
    for _ in range(59):
        x.append(x[-1] + 1.4 * (1 - np.exp(x[-1]) / 500) + 0.25 * rng.normal())
    counts = np.exp(x) + 0.5 * rng.normal(size=60)
    np.savetxt(tmp_path / "counts.csv", counts, header="count", comments="")
    config = {"problem": {"kind": "model", "model": MODEL}, "seed": 1}
    summary = smcrun.optimize(config | {"data": {"path": tmp_path / "counts.csv"}}).summary

    design, growth = np.column_stack([np.ones(59), -counts[:-1]]), np.diff(np.log(counts))
    (rate, slope), (squares,), *_ = np.linalg.lstsq(design, growth, rcond=None)
    step, units = np.sqrt(squares / 59), np.array([[1, 0], [1 / slope, -rate / slope**2]])
    covariance = step**2 * units @ np.linalg.inv(design.T @ design) @ units.T
    errors = np.r_[np.sqrt(np.diag(covariance)), step / np.sqrt(2 * 59)]
    top = stats.norm.logpdf(growth, design @ [rate, slope], step).sum() - np.log(counts).sum()
    top += stats.norm.logpdf(np.log(counts[0]), 6, 2)

    optimum, names = summary["optimum"], ("rate", "capacity", "step")
    gaps = np.array([optimum["parameters"][name] for name in names]) - [rate, rate / slope, step]
    assert np.abs(gaps / errors).max() < 0.2
    np.testing.assert_allclose([summary["standard_errors"][x] for x in names], errors, rtol=0.15)
    assert optimum["value"] == pytest.approx(top, abs=0.1 + 4 * optimum["mc_error"])
    assert summary["filter"]["state_particles"] < 100 and summary["warnings"] == []
