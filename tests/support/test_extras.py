import json
import shlex
from importlib import metadata
from types import SimpleNamespace

import pytest

from smcrun.support import extras


@pytest.fixture
def command(monkeypatch):
    """The words after `install`, for a smcrun whose installer left this record."""

    def given(origin):
        found = SimpleNamespace(read_text=lambda name: origin and json.dumps(origin))
        monkeypatch.setattr(metadata, "distribution", lambda name: found)
        return shlex.split(extras.install_hint("arviz").partition(" with: ")[2])

    return given


def test_a_copy_from_a_folder_names_that_folder(command, tmp_path):
    (folder := tmp_path / "my clone").mkdir()
    assert command({"url": folder.as_uri(), "dir_info": {}})[-1] == f"{folder}[arviz]"
    editable = command({"url": folder.as_uri(), "dir_info": {"editable": True}})
    assert editable[-2:] == ["--editable", f"{folder}[arviz]"]


def test_a_copy_from_git_names_its_commit(command):
    origin = {"url": "file:///clone", "vcs_info": {"vcs": "git", "commit_id": "abc"}}
    assert command(origin)[-1] == "smcrun[arviz] @ git+file:///clone@abc"


def test_a_wheel_that_is_gone_points_to_a_clone(command, tmp_path):
    assert command({"url": (tmp_path / "gone.whl").as_uri()})[-1] == ".[arviz]"


def test_a_checkout_that_was_never_installed_names_itself(command, root):
    assert command(None)[-1] == f"{root}[arviz]"
