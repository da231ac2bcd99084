"""PSMCO's default algorithm against exact optima, and what keeps the published one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smcrun
from benchmarks import psmco as models
from smcrun.config.source import Source
from smcrun.methods.psmco import MethodOptions
from smcrun.methods.psmco.adaptive import jittered
from smcrun.problems.common.base import Objective
from smcrun.results.folder import config_hash
from smcrun.smc.cloud import Cloud

ORDINARY = ["normal_mean", "logistic", "badly_scaled", "decay"]


def test_the_mean_that_was_fifty_standard_errors_off(shared_data, cli, codes):
    config = shared_data.parent / "cases" / "psmco-mean" / "config.yaml"
    summary = cli("optimize", config, "--seed", 13, "--json").json
    assert summary["optimum"]["parameters"]["mu"] == pytest.approx(2.9634, abs=0.01)
    assert codes(summary) == ["no_bound"]


@pytest.mark.parametrize("name", ORDINARY)
def test_even_two_samplers_come_within_half_a_standard_error(name, tmp_path, codes):
    model = models.MODELS[name]()
    summary = model.fit(tmp_path, 13, samplers=2)
    assert np.abs(model.misses(summary)).max() < 0.5
    assert "samplers_disagree" not in codes(summary)


@pytest.mark.slow
@pytest.mark.parametrize("name", ORDINARY[:3])
def test_the_root_mean_squared_error_over_twenty_seeds(name, tmp_path):
    model = models.MODELS[name]()
    misses = [model.misses(model.fit(tmp_path, seed)) for seed in range(20)]
    assert np.sqrt(np.mean(np.square(misses), axis=0)).max() < 0.5


def test_a_long_table_is_read_about_once_and_the_cloud_keeps_its_width(tmp_path, monkeypatch):
    model, read, evaluator = models.normal_mean(50_000), [], Objective.rows_evaluator
    monkeypatch.setattr(
        Objective, "rows_evaluator", lambda *given: read.append(len(given[2])) or evaluator(*given)
    )
    summary = model.fit(tmp_path, 1, tmp_path / "run", samplers=1, particles=20)
    assert abs(model.misses(summary)) < 0.3
    assert 50_000 <= sum(read) < 60_000
    with np.load(tmp_path / "run" / "particles.npz") as particles:
        assert particles["points"].std() == pytest.approx(model.errors, rel=0.3)


def test_the_jitter_gives_new_points_with_the_same_weighted_moments():
    rng = np.random.default_rng(0)
    points = rng.gamma(2, size=(51, 2)) @ [[1e-8, 1e8], [0, 1e8]]
    cloud = Cloud(points, {}, rng.normal(size=51))
    fresh = jittered(cloud, rng)
    assert not np.isin(fresh, points).any()
    np.testing.assert_allclose(fresh.mean(axis=0), cloud.weights @ points)
    np.testing.assert_allclose(
        np.cov(fresh.T, ddof=0), np.cov(points.T, aweights=cloud.weights, ddof=0)
    )


def test_the_power_of_least_squares_is_measured(tmp_path):
    summary = models.decay(unit=1e5).fit(tmp_path, 1, samplers=1)
    # From 16 blocks in two dimensions, the estimate has a relative error of a quarter.
    assert 0.4 < summary["psmco"]["power"] * 2 * 0.5e5**2 < 2.5


def test_an_optimum_on_a_constraint(line):
    line |= {"constraints": ["a + b <= 2.8"], "method": {"kind": "psmco", "samplers": 2}}
    found = smcrun.optimize(line).summary["optimum"]["parameters"]
    x, y = pd.read_csv(line["data"]["path"]).to_numpy().T
    slope = (x - 1) @ (y - 2.8) / ((x - 1) @ (x - 1))
    assert found == pytest.approx({"a": 2.8 - slope, "b": slope}, abs=0.5 / 600**0.5)
    assert found["a"] + found["b"] <= 2.8


def test_a_late_outlier_does_not_leave_the_cloud_behind(tmp_path):
    y = np.append(np.random.default_rng(0).normal(size=999), 100)
    errors = y.std() / np.sqrt([1000, 2000])
    parameters = {"mu": {"bounds": [-9, 9]}, "s": {"bounds": [0.1, 20]}}
    problem = {"kind": "likelihood", "model": "y ~ normal(mu, s)"}
    model = models.Model(problem, parameters, {"y": y}, [y.mean(), y.std()], errors)
    assert np.abs(model.misses(model.fit(tmp_path, 1, samplers=2, particles=100))).max() < 1


def test_two_particles_end_with_a_warning(tmp_path, codes):
    summary = models.logistic(200, 2).fit(tmp_path, 1, particles=2, samplers=3)
    assert summary["psmco"]["rows"] == 200
    assert {"samplers_disagree", "few_particles"} <= set(codes(summary))


def test_duplication_follows_the_adaptive_algorithm_too(line):
    method = {"kind": "psmco", "samplers": 1, "particles": 50, "duplicate": {"fold": 4}}
    result = smcrun.optimize(line | {"method": method})
    assert len(result.particles) == 200
    assert result.particles["b"].std() == pytest.approx(600**-0.5, rel=0.6)


@pytest.mark.parametrize("name", ["normal_mean", "decay"])
def test_a_large_scatter_is_warned_of(name, tmp_path, codes):
    model = models.MODELS[name]()
    summary = model.fit(tmp_path, 1, algorithm="published", samplers=4, particles=20, batch=4)
    assert (np.array(list(summary["psmco"]["scatter"].values())) > model.errors).any()
    assert "samplers_disagree" in codes(summary)


@pytest.mark.parametrize("key", ["jitter", "jitter_share", "bandwidth", "power"])
def test_a_published_key_selects_the_published_algorithm(key):
    assert MethodOptions(**{key: 0.5}).is_published
    assert not MethodOptions(batch=5, samplers=2).is_published


def test_a_published_key_is_refused_where_it_would_do_nothing(line):
    method = {"kind": "psmco", "algorithm": "adaptive", "jitter": 0.1}
    with pytest.raises(smcrun.InputError, match="only algorithm: published uses jitter"):
        smcrun.optimize(line | {"method": method})


def test_a_run_that_the_first_release_left_unfinished_resumes(root, cli):
    fixtures = root / "tests" / "fixtures" / "unfinished"
    shutil.copytree(fixtures / "psmco", "run")
    shutil.copy(fixtures / "psmco.csv", "y.csv")
    # The folder names its data by an absolute path, which is part of the config's hash.
    config, manifest = Path("run/config.yaml"), Path("run/run.json")
    for path in (config, manifest):
        path.write_text(path.read_text().replace("/example", str(Path.cwd())))
    changed = {"config_sha256": config_hash(Source.of(config).content)}
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | changed))
    summary = cli("resume", "run", "--json").json
    assert summary["status"] == "converged"
    # What that release gives when it is not interrupted, and the check of two more samplers.
    assert summary["optimum"]["parameters"]["mu"] == pytest.approx(3.137829459356472, rel=1e-9)
    assert summary["evaluations"] == 3 * 20 * 60 + 1 + 2
