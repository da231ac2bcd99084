import errno
import os
import stat

import numpy as np
import pytest

import smcrun
from smcrun.results.files import atomically, csv_text, json_text, write_text
from smcrun.results.packing import pack, unpack
from smcrun.smc.cloud import Cloud, Stage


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


def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    path, synced = tmp_path / "checkpoint.npz", []
    monkeypatch.setattr(
        "os.fsync", lambda one: synced.append((os.fstat(one).st_ino, path.exists()))
    )
    with atomically(path) as file:
        file.write(b"state")
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_a_folder_that_cannot_be_synced_is_a_fault_only_of_the_disk(tmp_path, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr("os.fsync", fsync)
    code = errno.EINVAL
    write_text(tmp_path / "a", "saved")
    assert (tmp_path / "a").read_text() == "saved"
    code = errno.EIO
    with pytest.raises(smcrun.RunError, match="Cannot write"):
        write_text(tmp_path / "a", "lost")
