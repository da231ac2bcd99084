"""Where `tempered` stops, on objectives whose units make power 1 mean nothing."""

import shutil

import numpy as np
import pytest

import smcrun

BOX = {"x": {"size": 3, "bounds": [-10, 10]}}
# The least loss that `auto` and SciPy's differential evolution find.
LEAST_LOSS = 0.018601


def tempered(problem, parameters=None, seed=1, **method):
    config = {"problem": problem, "parameters": parameters or {}, "seed": seed}
    return smcrun.optimize(config | {"method": {"kind": "tempered", **method}})


def minimized(formula, **method):
    return tempered({"kind": "expression", "minimize": formula}, BOX, particles=200, **method)


@pytest.mark.parametrize(
    ("seed", "particles"),
    [(1, 300), *(pytest.param(seed, 1000, marks=pytest.mark.slow) for seed in (2, 3, 4))],
)
def test_the_rating_cutoffs_come_within_a_tenth_of_the_least_loss(root, seed, particles):
    target = root / "configs" / "data" / "sp_migration_1y_1981_2016.csv"
    problem = {"kind": "step-function", "target": target}
    summary = tempered(problem, seed=seed, particles=particles).summary
    assert summary["optimum"]["value"] < 1.1 * LEAST_LOSS
    assert summary["status"] == "converged"
    assert "bound" not in summary


@pytest.mark.parametrize(
    ("formula", "reason", "error"),
    [
        ("1e-9 * sum((x - 1)**2)", "flat", 0.001),
        ("sum(floor(500 * abs(x - 1))) / 500", "stepped", 0.002),
    ],
)
def test_it_goes_on_where_power_one_is_far_from_the_optimum(formula, reason, error):
    summary = minimized(formula).summary
    assert list(summary["optimum"]["parameters"].values()) == pytest.approx([1] * 3, abs=error)
    assert summary["tempered"]["reason"] == reason


@pytest.mark.parametrize("power", [1, 50])
def test_a_given_power_is_where_it_stops(power):
    result = minimized("sum(abs(floor(100 * x) + 0.5)) / 100", power=power * 0.7)
    # Each coordinate is Laplace, so its mean absolute value has an error of 1 / sqrt(particles).
    spread = np.abs(result.particles.filter(like="x[").to_numpy()).mean()
    assert spread * power * 0.7 == pytest.approx(1, abs=4 / 200**0.5)


@pytest.mark.parametrize("seed", range(5))
def test_the_bimodal_example_still_stops_at_power_one(seed):
    default, published = (tempered({"kind": "bimodal"}, seed=seed, power=one) for one in (None, 1))
    assert default.summary["optimum"] == published.summary["optimum"]
    assert default.summary["evaluations"] == published.summary["evaluations"] + 1


def test_a_run_that_the_first_release_left_duplicating_resumes_at_power_one(root, cli):
    shutil.copytree(root / "tests" / "fixtures" / "unfinished" / "tempered", "run")
    summary = cli("resume", "run", "--set", "method.max_evaluations=1e6", "--json").json
    # What that release gives with no limit.
    assert summary["optimum"]["parameters"]["x"] == pytest.approx(0.9548410369140337, rel=1e-9)
    # Its 383 evaluations, and those that examine the answer.
    assert 383 <= summary["evaluations"] < 450
