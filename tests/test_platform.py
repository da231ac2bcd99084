"""What smcrun assumes of its libraries and of the system."""

import ast
import re
import subprocess
import sys
import threading
import tomllib
from importlib.metadata import packages_distributions
from types import SimpleNamespace

import psutil
import pytest

from smcrun.execution.workers import processes
from tests.processes import is_running


def plain(name):
    return name.lower().replace("_", "-")


@pytest.fixture(scope="module")
def bounds(root):
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    extras = [one for extra in project["optional-dependencies"].values() for one in extra]
    found = (re.match(r"([\w-]+)>=([\d.]+)", one) for one in project["dependencies"] + extras)
    return {plain(one[1]): one[2] for one in found}


def test_every_library_that_is_imported_is_declared(root, bounds):
    imported = set()
    for file in (root / "smcrun").rglob("*.py"):
        if "templates" not in file.parts:
            for node in ast.walk(ast.parse(file.read_text("utf-8"))):
                if isinstance(node, ast.Import):
                    imported |= {alias.name.partition(".")[0] for alias in node.names}
                elif isinstance(node, ast.ImportFrom):
                    imported.add(node.module.partition(".")[0])
    homes = packages_distributions()
    # These two are imported only once they are known to be running or installed.
    libraries = imported - sys.stdlib_module_names - {"smcrun", "IPython", "arviz"}
    assert "llvmlite" in libraries
    assert {plain(homes.get(name, [name])[0]) for name in libraries} - bounds.keys() == set()


def test_the_lock_of_the_lowest_versions_holds_the_declared_bounds(root, bounds):
    locked = dict(re.findall(r"([\w-]+)==([\d.]+)", (root / "requirements/lowest.txt").read_text()))

    def release(version):
        return re.sub(r"(\.0)+$", "", version)

    assert {name: release(locked[name]) for name in bounds} == {
        name: release(version) for name, version in bounds.items()
    }


def test_workers_end_on_a_system_without_pgrep(monkeypatch, tmp_path, bounds, recwarn):
    assert "psutil" in bounds
    monkeypatch.setenv("PATH", str(tmp_path))
    workers = processes.Processes(2, SimpleNamespace())
    try:
        pid = workers.result(workers.submit(lambda: psutil.Process().pid))
    finally:
        workers.close()
    assert not is_running(pid)
    assert not [one for one in recwarn if "psutil" in str(one.message)]


def test_a_command_is_refused_where_there_are_no_process_groups(cli, monkeypatch, tmp_path):
    (tmp_path / "c.yaml").write_text(
        'problem: {kind: command, minimize: [echo, "{x}"]}\nparameters: {x: {bounds: [0, 1]}}'
    )
    monkeypatch.delattr("os.killpg")
    reply = cli("optimize", "c.yaml")
    assert (reply.code, "use WSL" in reply.err) == (2, True)


def test_a_worker_ends_with_a_run_that_is_not_its_parent(monkeypatch):
    """On Windows a launcher stands between the two, and an orphan keeps its parent's id."""
    ended = []
    with subprocess.Popen([sys.executable, "-S", "-c", "input()"], stdin=subprocess.PIPE) as run:
        monkeypatch.setattr(processes, "os", SimpleNamespace(_exit=ended.append))
        watch = threading.Thread(target=processes._end_with, args=(run.pid,), daemon=True)
        watch.start()
        watch.join(0.3)
        assert ended == []
        run.kill()
        watch.join(60)
    assert ended == [1]
