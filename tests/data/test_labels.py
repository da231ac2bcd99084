from pathlib import Path

import numpy as np
import pytest

import smcrun
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.data import store
from smcrun.data.encoding import Encoding
from smcrun.data.options import DataOptions
from smcrun.data.reader import read_table
from smcrun.support.errors import InputError

ROWS = "soil,y,won\nCLAY,5,1\nsand,1,0\nclay,6,0\nsand,3,1\nclay,10,1\nsand,2.5,0\nsand,1.5,0\n"
GENES = "g,y\nAA,9\nAa,5\naa,1\nAa,7\naa,2\nAA,8.5\n"
BOUNDS = {"a": {"bounds": [-20, 20]}, "b": {"bounds": [-20, 20]}}
MODEL = "def cost(a, b, data):\n    return ((data.y - a - b * (data.soil == 'clay')) ** 2).sum()\n"
KINDS = {
    "curve": {"response": "y", "model": "a + b*(soil == 'clay')"},
    "likelihood": {"model": "y ~ normal(a + b*(soil == 'Clay'), 1)"},
    "expression": {"minimize": "sum((y - a - b*(soil == 'CLAY'))**2)"},
    "python": {"file": "model.py", "minimize": "cost"},
    "logistic": {"response": "won", "predictors": ["soil"]},
    "zero-norm": {"response": "y", "predictors": ["soil", "won"], "size": 1},
}


@pytest.fixture(autouse=True)
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(MODEL)

    def read(text, **options):
        Path("rows.csv").write_text(text)
        return read_table(DataOptions(path=tmp_path / "rows.csv", **options))

    return read


def config(kind, **problem):
    parameters = {} if kind in ("logistic", "zero-norm") else {"parameters": BOUNDS}
    return {
        "problem": {"kind": kind, **problem},
        "data": {"path": "rows.csv"},
        "seed": 1,
    } | parameters


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_merges_spellings_and_says_so_once(kind):
    Path("rows.csv").write_text(ROWS)
    problem = Spec.of(Source.of(config(kind, **KINDS[kind])), "optimize").build()
    if kind not in ("logistic", "zero-norm"):
        # The two means are 2 and 7 if the first row counts as clay.
        values = {"a": np.full(3, 2.0), "b": np.array([4.9, 5.0, 5.1])}
        heights = problem.heights(values, np.random.default_rng(0))
        assert heights[1] > heights[0] == pytest.approx(heights[2])
    (message,) = [one.message for one in problem.notices if one.code == "levels_merged"]
    assert message.startswith("In 'soil', levels that differ only in case or spacing were merged")


def test_new_rows_take_the_spelling_of_the_model(cli):
    Path("rows.csv").write_text(ROWS)
    Path("new.csv").write_text("soil\nClay\nSand\n")
    smcrun.optimize(config("curve", **KINDS["curve"]), "run")
    assert cli("predict", "run", "--data", "new.csv", "--to", "out.csv").code == 0
    table = read_table(DataOptions(path=Path("out.csv")))
    assert table.numeric("prediction").tolist() == pytest.approx([7, 2], abs=1e-4)


def test_a_column_that_is_not_used_gets_no_warning(read):
    assert read(ROWS).complete(["y"]).notes == []


def test_a_formula_that_tells_spellings_apart_keeps_them(read):
    table = read(GENES)
    table.prefer({"AA", "Aa"})
    assert (table.text("g").tolist()[:3], table.notes) == (["AA", "Aa", "aa"], [])


def test_keep_case_holds_for_indicators_and_in_a_stored_run(read):
    table = store.from_arrays(store.to_arrays(read(GENES, keep_case=["g"])))
    encoding = Encoding.of(table, ["g"])
    assert encoding.names == ["g=Aa", "g=aa"]
    assert encoding.matrix(table)[:3].tolist() == [[0, 0], [1, 0], [0, 1]]
    with pytest.raises(InputError, match="no column 'gene'"):
        read(GENES, keep_case=["gene"])


def test_stored_rows_stay_as_they_were_fitted_and_new_ones_follow_them(read):
    arrays = store.to_arrays(read(ROWS, keep_case=["soil"]))
    del arrays["keep_case"]
    assert store.from_arrays(arrays).text("soil")[0] == "CLAY"
    old = read(ROWS).select(["soil"])
    assert store.like(old, read("soil,y\nSAND,1\nSAND,2\n")).text("soil").tolist() == ["sand"] * 2


@pytest.mark.slow
def test_the_reported_case(cli, shared_data):
    reply = cli("optimize", shared_data.parent / "cases/letter-case/config.yaml", "--json")
    assert reply.json["optimum"]["value"] == pytest.approx(19386.68, abs=0.01)
    assert [one["code"] for one in reply.json["warnings"]] == ["levels_merged"]
