import numpy as np
import pytest

from smcrun.execution.journal import Entry, Tally, reopened
from smcrun.results.packing import pack, unpack
from smcrun.smc.cloud import Cloud, Stage


def test_values_come_back_with_their_types_and_layout(tmp_path):
    columns = np.asfortranarray(np.arange(24.0).reshape(6, 4))[:3]
    stage = Stage(Cloud.of(columns, {"value": np.zeros(3)}), {"value": 0.1 + 0.2})
    content = {
        "a": (np.float32(0.1), -np.inf, None),
        3: [np.int64(2), "x"],
        "e": Entry(Tally(), stage),
    }
    np.savez(tmp_path / "a.npz", **pack(content))
    back = unpack(dict(np.load(tmp_path / "a.npz", allow_pickle=False)))
    assert repr(back) == repr(content)
    assert back["e"].value.powers == stage.powers
    assert back["e"].value.cloud.points.flags.f_contiguous


def test_anything_else_is_refused():
    with pytest.raises(TypeError, match="a set is not plain data"):
        pack({"a": {1}})


def test_a_higher_limit_reopens_only_what_that_limit_touched():
    whole, cut = Entry(Tally(), "whole"), Tally(cut_by=("max_evaluations",))
    journal = {"before": whole, "cut": Entry(cut, "short", {"loop": whole}), "after": Entry(cut, 1)}
    assert reopened(journal, ["max_seconds"]) == journal
    assert reopened(journal, ["max_evaluations"]) == {
        "before": whole,
        "cut": Entry(steps={"loop": whole}),
    }
