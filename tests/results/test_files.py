import numpy as np
import pytest

import smcrun
from smcrun.engine.cloud import Cloud, Stage
from smcrun.results.files import atomically, csv_text, json_text
from smcrun.results.packing import pack, unpack


def test_a_write_that_fails_leaves_the_old_file(tmp_path):
    path = tmp_path / "summary.json"
    path.write_text("old")
    with pytest.raises(smcrun.RunError, match="No space"), atomically(path) as file:
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert [one.read_text() for one in tmp_path.iterdir()] == ["old"]


def test_text_cannot_become_a_formula_and_numbers_stay_numbers():
    text = csv_text({"=1+1": ["-x", "a,b"], "value": np.array([-0.1, np.nan])})
    assert text == "'=1+1,value\n'-x,-0.1\n\"a,b\",\n"


def test_json_is_strict():
    assert json_text([np.float64("nan"), np.int64(2)]).split() == ["[", "null,", "2", "]"]


def test_state_comes_back_exactly():
    cloud = Cloud.of(np.array([[0.1], [np.pi]]), {"value": np.array([-np.inf, 1 / 3])})
    stage = Stage(cloud, {"value": 1e-300}, tuning={"level": -np.inf}, history=({"ess": 0.1},))
    (back,) = unpack(pack([stage]))
    assert repr(back) == repr(stage)
    assert back.cloud.points.tobytes() == cloud.points.tobytes()


def test_a_parameter_may_be_called_value(tmp_path):
    config = {
        "problem": {"kind": "expression", "minimize": "value**2 + (c == 'a')"},
        "parameters": {"value": {"bounds": [-1, 1]}, "c": {"choices": ["a", "b"]}},
        "method": {"kind": "tempered", "particles": 50},
    }
    particles = smcrun.optimize(config, tmp_path / "run").particles
    assert particles.equals(smcrun.load(tmp_path / "run").particles)
    assert particles["value_"].equals(particles["value"] ** 2 + (particles["c"] == "a"))
