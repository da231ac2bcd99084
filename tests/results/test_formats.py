"""Every release must open the stored folders, whose model and data files exist nowhere."""

import json
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import smcrun
from benchmarks import every_method
from tests.fixtures.regenerate import KINDS

FIXTURES = Path(__file__).parents[1] / "fixtures"
FOLDERS = sorted(FIXTURES.glob("format*/*"))
each_folder = pytest.mark.parametrize(
    "folder", FOLDERS, ids=lambda one: f"{one.parent.name}/{one.name}"
)


@pytest.fixture(autouse=True)
def no_unpickling(monkeypatch):
    def refuse(*arguments, **options):
        raise AssertionError("something was unpickled")

    monkeypatch.setattr(pickle, "load", refuse)


@each_folder
def test_it_opens(cli, folder):
    run = smcrun.load(folder)
    assert run.summary == json.loads((folder / "summary.json").read_text())
    if (folder / "evt.json").exists():
        stored = json.loads((folder / "evt.json").read_text())
        again = cli("evt", folder, "--json").json
        # The fit is made afresh, and processors round `exp` and `log` differently.
        if fit := stored.get("weibull"):
            fit |= {name: pytest.approx(one, rel=1e-12, abs=0) for name, one in fit.items()}
        assert again == stored
    if (folder / "particles.npz").exists():
        assert run.particles["weight"].sum() == pytest.approx(1)
        assert cli("export", folder, "--to", "draws.csv", "--weighted").code == 0
        assert len(Path("draws.csv").read_text().splitlines()) == 1 + len(run.particles)


@each_folder
def test_the_docs_name_each_file_and_key_and_no_path_is_real(root, folder):
    page = (root / "docs" / "reference" / "results.md").read_text("utf-8")
    documented = set(re.findall(r"`([^`\n]+)`", page))
    keys = [
        key
        for name in ("summary", "run")
        for key in json.loads((folder / f"{name}.json").read_text())
    ]
    assert {*keys, *(one.name for one in folder.iterdir())} <= documented
    for path in folder.iterdir():
        if path.suffix == ".npz":
            with np.load(path) as arrays:
                text = " ".join(str(one) for one in arrays.values() if one.dtype.kind == "U")
        else:
            text = path.read_text()
        assert set(re.findall(r"(?:^|[\s\"])(/\w+)/", text)) <= {"/example"}


def test_stored_runs_can_be_reported_compared_refined_and_updated(cli, root):
    old = FIXTURES / "format1"
    assert cli("report", old / "python", "--out", "page").code == 0
    assert cli("compare", old / "posterior", old / "expanding").code == 0
    shutil.copytree(old / "curve", "curve")
    before = smcrun.load("curve").summary["optimum"]["value"]
    assert cli("refine", "curve", "--clone", 2, "--json").json["optimum"]["value"] < before
    again = (
        "--data",
        root / "configs/data/visits.csv",
        "--allow-repeats",
        "--json",
        "--workers",
        1,
    )
    assert cli("update", old / "expanding", *again).json["rows_added"] == 200


def test_a_run_that_an_earlier_release_left_unfinished_is_resumed(cli):
    shutil.copytree(FIXTURES / "format1" / "limit", "limit")
    summary = cli("resume", "limit", "--set", "method.max_evaluations=null", "--json").json
    assert summary["status"] == "converged"
    assert "other_version" in [warning["code"] for warning in summary["warnings"]]


@pytest.mark.parametrize(
    ("kind", "figures"),
    [
        ("batches", {"paths", "time"}),
        ("volatility", {"volatility"}),
        ("pmmh", {"autocorrelations"}),
    ],
)
@pytest.mark.slow
def test_stored_runs_hold_what_their_figures_need(cli, kind, figures):
    reply = cli("report", FIXTURES / "format1" / kind, "--out", "page")
    assert (reply.code, reply.err) == (0, "")
    assert figures <= {one.stem for one in Path("page/figures").iterdir()}


def fields(folder):
    """Every file, key, column and array, less the keys that name a path or depend on chance."""

    def keys(content, within):
        for key, one in content.items() if isinstance(content, dict) else ():
            yield f"{within}.{key}"
            yield from keys(one, f"{within}.{key}") if "files" not in key else ()

    found = set()
    for path in folder.glob("[!.]*"):
        found.add(path.name)
        if path.name in ("summary.json", "run.json"):
            found |= set(keys(json.loads(path.read_text()), path.name))
        elif path.suffix == ".csv":
            found |= {f"{path.name}:{one}" for one in path.read_text().split("\n")[0].split(",")}
        elif path.suffix == ".npz" and not path.name.startswith(("state.", "checkpoint")):
            with np.load(path) as arrays:
                found |= {f"{path.name}:{one}" for one in arrays}
    return {one for one in found if not one.startswith(("timings.", "summary.json.optimum.active"))}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_fresh_run_has_every_field_of_the_stored_one(tmp_path, kind):
    arguments = KINDS[kind].arguments(tmp_path)
    every_method.run([*arguments, "--out", tmp_path / "run", "--workers", 1])
    assert fields(FIXTURES / "format1" / kind) - fields(tmp_path / "run") == set()
