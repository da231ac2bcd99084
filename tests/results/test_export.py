import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smcrun
from smcrun.results import netcdf
from smcrun.results.draws import evened

CONFIG = {
    "problem": {
        "kind": "expression",
        "maximize": "-sum(exp(b) - 3*b) - (k - 2)**2 - (c == 'u') - draw**2",
    },
    "parameters": {
        "b": {"size": 2, "prior": "normal(0, 2)"},
        "k": {"type": "integer", "bounds": [0, 6]},
        "c": {"choices": ["u", "=1+1"]},
        "draw": {"choices": [0.5, 1.5]},
    },
    "method": {"kind": "tempered", "groups": 4, "particles": 500},
    "seed": 1,
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export") / "run"
    smcrun.sample(CONFIG, out=folder)
    return folder


@pytest.fixture(scope="module")
def posterior(run):
    return smcrun.load(run).summary["posterior"]


def test_csv_has_equal_weights_and_our_means(cli, run, posterior):
    assert cli("export", run, "--to", "draws.csv").code == 0
    draws = pd.read_csv("draws.csv")
    assert list(draws) == ["b[0]", "b[1]", "k", "c", "draw", "weight", "value", "group"]
    assert draws["weight"].nunique() == 1
    assert set(draws["c"]) == {"u", "'=1+1"}
    for name in ("b[0]", "b[1]", "k", "draw"):
        assert draws[name].mean() == pytest.approx(
            posterior[name]["mean"], abs=0.03 * posterior[name]["sd"]
        )


def test_weighted_csv_is_the_cloud_bit_for_bit(cli, run):
    cli("export", run, "--to", "cloud.csv", "--weighted")
    written = pd.read_csv(
        "cloud.csv", converters=dict.fromkeys(["b[0]", "b[1]", "weight", "value"], float)
    )
    written = written.drop(columns="c")
    pd.testing.assert_frame_equal(
        written, smcrun.load(run).particles.drop(columns="c"), check_exact=True
    )


def test_netcdf_has_groups_as_chains(cli, run, posterior):
    xarray = pytest.importorskip("xarray")
    reply = cli("export", run, "--to", "draws.nc")
    assert "'draw', so it is 'draw_'" in reply.err
    with xarray.open_datatree("draws.nc") as tree:
        draws = tree["posterior"]
        assert dict(draws["b"].sizes) == {"chain": 4, "draw": 500, "b_dim_0": 2}
        assert float(draws["b"][..., 1].mean()) == pytest.approx(
            posterior["b[1]"]["mean"], abs=0.02
        )
        assert set(draws["draw_"].values.ravel()) == {0.5, 1.5}
        assert json.loads(draws["c"].attrs["choices"]) == ["u", "=1+1"]
        assert float(tree["prior"]["b"].std()) == pytest.approx(2, rel=0.1)


def test_arviz_opens_it_and_finds_our_means(cli, run, posterior):
    arviz = pytest.importorskip("arviz", reason="current ArviZ needs Python 3.12")
    cli("export", run, "--to", "draws.nc")
    table = arviz.summary(arviz.from_netcdf("draws.nc"), round_to=12)
    for name in ("b[0]", "b[1]", "k"):
        assert table["mean"][name] == pytest.approx(
            posterior[name]["mean"], abs=0.03 * posterior[name]["sd"]
        )
    assert table["r_hat"].max() < 1.05


def test_uneven_groups_become_equal_chains_that_follow_their_weights():
    points = np.arange(700.0)[:, None]
    groups = np.repeat([1, 2], [500, 200])
    weights = np.random.default_rng(0).exponential(size=700) * (points[:, 0] % 7 > 0)
    cloud = evened({"points": points, "weights": weights, "groups": groups}, seed=1)
    sizes = np.bincount(cloud["groups"])[1:]
    assert sizes[0] == sizes[1]
    expected = sizes[0] * weights / np.bincount(groups, weights)[groups]
    copies = np.bincount(cloud["points"][:, 0].astype(int), minlength=700)
    assert np.abs(copies - expected).max() < 1


def test_a_chain_keeps_its_order():
    points = np.random.default_rng(0).normal(size=(999, 1))
    assert (
        evened({"points": points, "weights": np.full(999, 1 / 999)}, 3)["points"] == points
    ).all()


def test_names_that_netcdf_cannot_take_stay_apart():
    names = ["a/b", "a_b", "chain", "x[0]", "x[1]", "x_dim_0", "y[1]", "z", "z[0]"]
    layout = netcdf._layout(names)
    assert list(layout) == ["a_b_", "a_b", "chain_", "x", "x_dim_0_", "y[1]", "z", "z[0]"]
    assert [label for labels, _ in layout.values() for label in labels] == names


def test_an_optimum_of_one_parameter_is_exported_with_a_warning(cli):
    config = {
        "problem": {"kind": "expression", "minimize": "x**2"},
        "parameters": {"x": {"bounds": [-3, 4]}},
        "method": {"kind": "tempered", "particles": 50},
    }
    smcrun.optimize(config, out="run")
    for name in ("cloud.csv", "cloud.nc"):
        reply = cli("export", "run", "--to", name)
        assert (reply.code, "not a posterior" in reply.err) == (0, True)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--to", "draws.xlsx"], "must end in .csv"),
        (["--to", "mine.csv"], "in the way"),
        (["--to", "absent/draws.csv"], "no folder absent"),
        (["--to", "draws.nc", "--weighted"], "only for .csv"),
    ],
)
def test_mistakes_are_named_and_write_nothing(cli, run, flags, cause):
    Path("mine.csv").write_text("mine")
    reply = cli("export", run, *flags)
    assert (reply.code, cause in reply.err) == (2, True)
    assert {one.name: one.read_text() for one in Path().iterdir()} == {"mine.csv": "mine"}


def test_a_missing_extra_gives_its_command(cli, run, monkeypatch):
    monkeypatch.setattr(netcdf, "find_spec", lambda name: None)
    reply = cli("export", run, "--to", "draws.nc")
    assert (reply.code, "pip install" in reply.err, "[arviz]" in reply.err) == (2, True, True)
