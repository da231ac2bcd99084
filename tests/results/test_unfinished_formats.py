"""Version 0.2 wrote these folders, and was interrupted. Their inputs lie beside them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import smcrun
from benchmarks.every_method import differences
from smcrun.config.source import Source
from smcrun.results.folder import config_hash
from smcrun.results.stored import StoredRun

FIXTURES = Path(__file__).parents[1] / "fixtures" / "unfinished"


@pytest.fixture
def unpacked(cli):
    """Copies a folder to `run`. It names its inputs by full paths, which are part of its hash."""

    def unpack(name):
        shutil.copytree(FIXTURES / name, "run")
        shutil.copytree(FIXTURES / "inputs", ".", dirs_exist_ok=True)
        config, manifest = Path("run/config.yaml"), Path("run/run.json")
        for path in (config, manifest):
            path.write_text(path.read_text().replace("/example", str(Path.cwd())))
        changed = {"config_sha256": config_hash(Source.of(config).content)}
        manifest.write_text(json.dumps(json.loads(manifest.read_text()) | changed))

    return unpack


def resumed(cli, *flags):
    reply = cli("resume", "run", "--workers", 1, "--json", *flags)
    (said,) = (one["message"] for one in reply.json["warnings"] if one["code"] == "other_version")
    return reply.json, said


@pytest.mark.parametrize(
    ("name", "searches", "budget", "least"),
    [("auto", 5, 2000, 0), ("auto-python", 2, 1000, 42.2097)],
)
def test_the_default_optimiser_keeps_its_finished_searches_and_its_budget(
    cli, unpacked, name, searches, budget, least
):
    unpacked(name)
    before = [one.value for one in StoredRun("run").unpacked("checkpoint")["journal"].values()]
    costs = [one["evaluations"] for one in before if isinstance(one, dict) and "style" in one]
    summary, said = resumed(cli)
    assert f"kept only its {searches} finished" in said
    assert StoredRun("run").table("searches")["evaluations"][:searches].tolist() == costs
    assert summary["evaluations"] <= budget
    assert summary["optimum"]["value"] == pytest.approx(least, abs=1e-4)


def test_a_run_of_other_particle_filters_starts_again(cli, unpacked):
    unpacked("states")
    summary, said = resumed(cli)
    assert "started again" in said
    assert summary["filter"]["state_particles"] > 0
    assert cli("sample", "run/config.yaml", "--out", "fresh", "--workers", 1).code == 0
    assert differences(Path("run"), Path("fresh")) == ["summary.json"]


def test_a_curves_posterior_goes_on_without_a_noise_parameter(cli, unpacked):
    unpacked("curve-posterior")
    summary, said = resumed(cli, "--set", "method.max_seconds=null")
    assert "went on with it" in said
    assert "noise_sd" not in summary["posterior"]
    run = StoredRun("run")
    assert config_hash(Source.of("run/config.yaml").content) == run.manifest["config_sha256"]


def test_a_run_whose_data_is_now_read_differently_starts_again(cli, unpacked):
    unpacked("curve-posterior")
    arrays = StoredRun("run").arrays("data")
    np.savez("run/data.npz", **arrays | {"column0": arrays["column0"] + 1})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("smcrun.api.invocation.act", _interrupt)
        summary, said = resumed(cli)
    assert "reads its data file differently, so the run started again" in said
    assert summary["evaluations"] == 0
    assert np.array_equal(StoredRun("run").data().values(arrays["names"][0]), arrays["column0"])


def _interrupt(*_):
    raise KeyboardInterrupt


def test_a_finished_run_of_other_particle_filters_is_updated(cli):
    heading, *years = (FIXTURES / "inputs" / "nile.csv").read_text().splitlines(keepends=True)
    Path("late.csv").write_text("".join([heading, *years[25:27]]))
    old = FIXTURES.parent / "format1" / "update"
    assert cli("update", old, "--data", "late.csv", "--out", "new", "--workers", 1).code == 0
    summary = smcrun.load("new").summary
    assert (summary["rows_added"], summary["data"]["rows"]) == (2, 27)
    assert "an earlier version" in " ".join(one["message"] for one in summary["warnings"])
