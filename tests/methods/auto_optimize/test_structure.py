"""What the optimiser makes of linear parameters, groups, terms, blocks and unknown scales."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import smcrun
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.execution.job import Job
from smcrun.methods.auto_optimize.blocks import additive_blocks
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.smc.seeds import Seed


@pytest.fixture
def fit(tmp_path):
    def run(problem, parameters, columns, seed=1):
        pd.DataFrame(columns).to_csv(tmp_path / "rows.csv", index=False)
        if isinstance(problem, str):
            problem = {"kind": "curve", "response": "y", "model": problem}
        config = {"problem": problem, "data": {"path": tmp_path / "rows.csv"}, "seed": seed}
        return smcrun.optimize(config | {"parameters": parameters}).summary

    return run


def codes(summary):
    return {one["code"] for one in summary["warnings"]}


def test_uneven_groups_each_with_a_frequency_of_its_own(fit):
    """Each frequency has about ten local optima, so the whole has 10**12."""
    rng = np.random.default_rng(1)
    group = rng.permutation(np.repeat(np.arange(12), rng.integers(20, 40, 12)))
    t = rng.uniform(0, 10, len(group))
    truth = np.r_[0.1, rng.uniform(1, 3, 12), rng.uniform(1, 6, 12)]

    def fitted(p):
        return p[1 + group] * np.exp(-p[0] * t) * np.sin(p[13 + group] * t)

    y = fitted(truth) + 0.05 * rng.standard_normal(len(t))
    boxes = {"k": [0, 1], "A": {"by": "g", "bounds": [0, 9]}, "w": {"by": "g", "bounds": [0.5, 7]}}
    rows = {"g": [f"g{one:02}" for one in group], "t": t, "y": y}
    summary = fit("A[g]*exp(-k*t)*sin(w[g]*t)", boxes, rows)
    least = 2 * optimize.least_squares(lambda p: fitted(p) - y, truth).cost
    assert summary["optimum"]["value"] == pytest.approx(least, rel=1e-6)
    assert summary["optimum"]["found_by"] >= 3


@pytest.mark.parametrize("seed", [1, 2])
def test_peaks_that_can_swap_are_found_and_sorted(fit, seed):
    x, centres = np.linspace(0, 50, 120), [8, 20, 22.5, 41]
    y = (np.array([2, 5, 3, 1]) / (1 + (x[:, None] - centres) ** 2)).sum(axis=1)
    y += 0.01 * np.random.default_rng(1).standard_normal(len(x))
    boxes = {"h": [0, 9], "c": [0, 50], "s": [0.2, 4]}
    parameters = {name: {"size": 4, "bounds": box} for name, box in boxes.items()}
    model = "sum(h[k]/(1 + ((x - c[k])/s[k])**2) for k in range(4))"
    summary = fit(model, parameters, {"x": x, "y": y}, seed)
    found = summary["optimum"]["parameters"]
    assert [found[f"c[{k}]"] for k in range(4)] == pytest.approx(centres, abs=0.05)
    assert codes(summary) == {"swappable_terms"}


def test_terms_that_only_look_alike_keep_their_order(fit):
    x = np.linspace(0, 4, 30)
    y = 2 * np.exp(-3 * x) + x * np.exp(-0.5 * x) + 1e-3 * np.cos(40 * x)
    parameters = {"a": {"size": 2, "bounds": [0, 5]}, "k": {"size": 2, "bounds": [0, 5]}}
    summary = fit("a[0]*exp(-k[0]*x) + a[1]*x*exp(-k[1]*x)", parameters, {"x": x, "y": y})
    assert list(summary["optimum"]["parameters"].values()) == pytest.approx([2, 1, 3, 0.5], 0.01)
    assert "swappable_terms" not in codes(summary)


@pytest.mark.parametrize(("unit", "size"), [(1e-9, 1e14), (1e6, 1e-7)])
def test_a_peak_with_no_bounds_and_no_start_in_any_units(fit, unit, size):
    x = np.linspace(400, 500, 40)
    y = 0.2 + np.exp(-(((x - 461) / 7) ** 2)) + 1e-3 * np.cos(40 * x)
    rows = {"x": unit * x, "y": size * y}
    found = fit("b + a*exp(-((x - c)/s)**2)", {}, rows)["optimum"]["parameters"]
    scaled = found["a"] / size, found["c"] / unit, abs(found["s"]) / unit
    assert scaled == pytest.approx((1, 461, 7), rel=0.01)


def test_a_likelihood_with_no_bounds_and_no_start_in_odd_units(fit):
    x = np.linspace(0, 3e7, 30)
    y = 4e-5 * (np.exp(-x / 1e7) + 0.01 * np.cos(np.arange(30) ** 2))
    model = {"kind": "model", "model": "y ~ normal(a*exp(-x/life), s)"}
    found = fit(model, {}, {"x": x, "y": y})["optimum"]["parameters"]
    assert (found["a"], found["life"]) == pytest.approx((4e-5, 1e7), rel=0.03)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("sin(x[0]*x[3]) + abs(x[1]) + (x[2] - x[4])**2 + x[4]*x[5]", [[1], [0, 3], [2, 4, 5]]),
        ("sum(cos(x))", [[0], [1], [2], [3], [4], [5]]),
        ("sum(cos(x)) + 1e-7*sum(x)**2", []),
        ("1 + 0*sum(x)", []),
    ],
)
def test_additive_blocks(formula, expected):
    config = {
        "problem": {"kind": "expression", "minimize": formula},
        "parameters": {"x": {"size": 6, "bounds": [-3, 3]}},
    }
    problem, job = Spec.of(Source.of(config)).build(), Job(Seed(1))
    region = InitialRegion.of(problem.space, job.seed.rng())
    blocks = additive_blocks(problem, region, np.linspace(-1, 2, 6), np.inf, job)
    assert [one.tolist() for one in blocks] == expected


def test_rugged_pairs_are_searched_one_at_a_time():
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])

    def cost(x):
        z = (x - 1.3).reshape(len(x), 2, -1).transpose(0, 2, 1) @ turn
        return (z**2 + 3 - 3 * np.cos(2 * np.pi * z)).sum(axis=(1, 2))

    result = smcrun.minimize(cost, [(-3, 3)] * 8, seed=1, vectorized=True, max_evaluations=20_000)
    assert result.fun < 1e-9 and result.found_by > 1
