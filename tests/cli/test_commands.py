import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smcrun
from smcrun.problems.registry import PROBLEMS

TEMPERED = ("--set", "method.kind=tempered")


@pytest.fixture
def bimodal(root):
    return root / "configs" / "bimodal.yaml"


@pytest.mark.parametrize("method", ["auto", "cloning"])
@pytest.mark.parametrize(
    ("name", "top", "value"),
    [("bimodal", [-0.9972, -1.9990], 0.274807), ("constrained", [0, -1.8451], 0.243090)],
)
def test_the_papers_optima_and_their_check(cli, root, name, top, value, method):
    config = root / "configs" / f"{name}.yaml"
    reply = cli("optimize", config, "--seed", 1, "--set", f"method.kind={method}", "--json")
    optimum = reply.json["optimum"]
    assert (reply.code, reply.json["status"], reply.json["warnings"]) == (0, "converged", [])
    assert list(optimum["parameters"].values()) == pytest.approx(top, abs=1e-4)
    assert optimum["value"] == pytest.approx(value, abs=1e-6)
    assert optimum["value"] <= reply.json["bound"]["value"] < value + 1e-6
    assert smcrun.load("results/run1").summary == reply.json
    assert cli("evt", "results/run1", "--json").json == json.loads(
        Path("results/run1/evt.json").read_text()
    )
    assert "other peaks" in cli("evt", "results/run1").out


def test_a_higher_level_widens_the_bound(cli, bimodal):
    cli("optimize", bimodal, *TEMPERED, "--seed", 1)
    low, high = (cli("evt", "results/run1", "--level", one, "--json").json for one in (0.9, 0.999))
    assert high["bound"]["value"] > low["bound"]["value"]
    assert cli("evt", "results/run1", "--blocks", 10, "--json").json["weibull"]["block_size"] == 100


def test_the_saved_config_repeats_a_run_that_had_no_seed(cli, bimodal):
    first = cli("optimize", bimodal, *TEMPERED, "--set", "method.particles=2e2", "--json").json
    again = cli("optimize", "results/run1/config.yaml", "--json").json
    assert again["run"] == str(Path("results/run2"))
    assert (again["seed"], again["optimum"]) == (first["seed"], first["optimum"])
    assert len(smcrun.load(again["run"]).particles) == 200


def test_a_run_never_overwrites(cli, bimodal):
    assert cli("optimize", bimodal, *TEMPERED, "--out", "here").code == 0
    before = Path("here/summary.json").read_text()
    assert cli("optimize", bimodal, *TEMPERED, "--out", "here").code == 2
    assert Path("here/summary.json").read_text() == before


def test_a_limit_exits_3_with_the_result_so_far(cli, bimodal):
    reply = cli("optimize", bimodal, *TEMPERED, "--set", "method.max_evaluations=2500", "--json")
    assert (reply.code, reply.json["status"]) == (3, "limit")
    # The few that are kept back for examining the answer need not all be used.
    assert 2450 < reply.json["evaluations"] <= 2500
    assert reply.json["optimum"]["value"] > 0.2
    assert "bound" not in reply.json


@pytest.mark.parametrize("method", ["tempered", "auto"])
def test_refine_goes_on_as_a_new_run(cli, bimodal, method):
    parent = cli("optimize", bimodal, "--set", f"method.kind={method}", "--seed", 1, "--json").json
    child = cli("refine", "results/run1", "--clone", 2, "--duplicate", 3, "--json").json
    assert child["optimum"]["value"] >= parent["optimum"]["value"]
    before, after = (smcrun.load(one["run"]).particles for one in (parent, child))
    assert len(after) == 3 * len(before)
    assert after["value"].std() < before["value"].std() / 4
    assert "run1" in Path("results/run2/config.yaml").read_text().split("parent:")[1]


def test_each_replicate_can_be_repeated_alone(cli, bimodal):
    summary = cli("replicate", bimodal, *TEMPERED, "--runs", 4, "--json").json
    runs = pd.read_csv("results/run1/runs.csv")
    assert runs["x1"].nunique() == 4
    assert summary["replicates"]["parameters"]["x1"]["sd"] == pytest.approx(runs["x1"].std())
    alone = cli("optimize", bimodal, *TEMPERED, "--seed", runs["seed"][2], "--json").json
    assert alone["optimum"]["value"] == pytest.approx(runs["value"][2], rel=1e-14)


def test_replicate_without_a_config_is_table_2(cli):
    rows = pd.DataFrame(cli("replicate", "--runs", 4, "--seed", 1, "--json").json["table_2"])
    assert len(rows) == 16
    assert (
        abs(rows["mean"] - rows["published_mean"]) < 4 * rows["published_sd"] / np.sqrt(4)
    ).all()


@pytest.mark.parametrize("kind", PROBLEMS)
def test_init_writes_a_config_that_passes_check(cli, kind):
    assert cli("init", kind).out == Path(f"{kind}.yaml").read_text()
    reply = cli("check", f"{kind}.yaml")
    assert reply.code == 0, reply.err
    assert not Path("results").exists()


def test_init_keeps_a_users_file(cli):
    Path("model.py").write_text("mine")
    assert cli("init", "python").code == 2
    assert Path("model.py").read_text() == "mine"


def test_problems_and_schema_list_every_kind(cli):
    kinds = cli("schema").json["properties"]["problem"]["anyOf"]
    assert [one["properties"]["kind"]["const"] for one in kinds] == list(PROBLEMS)
    assert all(kind in cli("problems").out for kind in PROBLEMS)
