"""A real scheduler and two worker processes, all on the loopback interface."""

import json
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from benchmarks.every_method import CASES, differences, run
from smcrun.execution.workers.payload import ReceivedPayload
from smcrun.support.errors import Breakdown
from tests.processes import ENVIRONMENT, lines, wait_until

distributed = pytest.importorskip("distributed")

LOCAL = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
MODEL = """
import os, signal, time
from pathlib import Path
import neighbour

OFFSET = float((Path(__file__).parent / "tables" / "offset.txt").read_text())

def cost(x, y, data):
    with open(neighbour.TRACE, "a") as trace:
        print(os.getpid(), __file__, neighbour.__file__, file=trace)
    if os.environ.get("DOOMED") and len(Path(neighbour.TRACE).read_text().splitlines()) > 60:
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.006 if "DOOMED" in os.environ else 0)
    return (x - neighbour.CENTRE) ** 2 + (y - OFFSET - len(data)) ** 2
"""
CONFIG = """
problem: {kind: python, file: model.py, minimize: cost, files: [tables]}
parameters: {x: {bounds: [-9, 9]}, y: {bounds: [-9, 9]}}
data: {path: rows.csv}
method: {kind: cloning, particles: 30, rounds: 1, acceptance: 0.5}
seed: 1
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The address, and the workers, of which the model kills the second."""
    with started_in(tmp_path_factory.mktemp("cluster"), ("", "yes")) as (address, processes):
        yield address, processes[1:]


@contextmanager
def started_in(home, dooms):
    """The address, and the processes with the scheduler first."""
    file, started = home / "scheduler.json", []

    def launch(*arguments, **environment):
        command = [sys.executable, "-m", "dask", *arguments, *LOCAL, "--scheduler-file", file]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        started.append(subprocess.Popen(command, cwd=home, env=ENVIRONMENT | environment, **quiet))

    try:
        launch("scheduler", "--port", "0")
        for doomed in dooms:
            launch(
                "worker", "--nthreads", "2", "--no-nanny", "--local-directory", ".", DOOMED=doomed
            )
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(len(dooms), timeout=90)
        yield address, started
    finally:
        for process in started:
            process.kill()
            process.wait()


def write_model(folder, centre):
    (folder / "tables").mkdir(parents=True)
    (folder / "tables" / "offset.txt").write_text("0.5")
    (folder / "model.py").write_text(MODEL)
    (folder / "neighbour.py").write_text(f"CENTRE = {centre}\nTRACE = {str(folder / 'trace')!r}\n")
    (folder / "rows.csv").write_text("a\n1\n2\n")
    (folder / "c.yaml").write_text(CONFIG)


def on_both(cli, address, folder):
    assert (
        cli("optimize", folder / "c.yaml", "--out", folder / "far", "--cluster", address).code == 0
    )
    calls = [line.split() for line in lines(folder / "trace")]
    assert cli("optimize", folder / "c.yaml", "--out", folder / "near", "--workers", 1).code == 0
    assert differences(folder / "near", folder / "far") == []
    return calls


def test_a_worker_is_killed_and_the_answer_is_the_same(cli, cluster, tmp_path):
    address, workers = cluster
    write_model(tmp_path / "first", centre=1)
    calls = on_both(cli, address, tmp_path / "first")
    assert [worker.poll() for worker in workers] == [None, -9]
    for worker in workers:
        (files,) = {tuple(files) for pid, *files in calls if int(pid) == worker.pid}
        assert not any(Path(file).is_relative_to(tmp_path) for file in files)

    # The worker that is left still has a module of the same name in memory.
    write_model(tmp_path / "second", centre=-4)
    (copy,) = {
        file
        for pid, file, _ in on_both(cli, address, tmp_path / "second")
        if int(pid) == workers[0].pid
    }
    assert not Path(copy).exists()


@pytest.mark.parametrize("name", ["sample sampler", "replicate"])
def test_parts_run_on_the_cluster(cluster, tmp_path, name):
    arguments = CASES[name].arguments(tmp_path)
    assert run([*arguments, "--out", tmp_path / "far", "--cluster", cluster[0]]) == 0
    assert run([*arguments, "--out", tmp_path / "near", "--workers", 1]) == 0
    assert differences(tmp_path / "near", tmp_path / "far") == []


def test_a_program_is_sent_to_the_workers(cli, cluster):
    Path("sim").write_text(f'#!/bin/sh\necho "$0" >> {Path("trace").resolve()}\necho "$1"\n')
    Path("sim").chmod(0o755)
    Path("c.yaml").write_text(
        'problem: {kind: command, minimize: [./sim, "{x}"]}\nparameters: {x: {bounds: [0, 1]}}\n'
        "method: {kind: tempered, particles: 8, acceptance: 0.1}\nseed: 1"
    )
    reply = cli("optimize", "c.yaml", "--cluster", cluster[0], "--json")
    assert (
        reply.json["calls"]["succeeded"] == reply.json["evaluations"] == len(lines(Path("trace")))
    )
    assert str(Path("sim").resolve()) not in lines(Path("trace"))


def test_an_unreachable_scheduler_gives_a_message_and_no_folder(cli, root, monkeypatch):
    monkeypatch.setattr("smcrun.execution.workers.dask._CONNECT_SECONDS", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        reply = cli("optimize", root / "configs/bimodal.yaml", "--cluster", address)
    assert (reply.code, f"cannot reach a cluster at {address}" in reply.err) == (2, True)
    assert not Path("results").exists()


def test_a_run_whose_scheduler_dies_is_resumed_without_it(cli, tmp_path):
    write_model(tmp_path, centre=1)
    with started_in(tmp_path, ("",)) as (address, (scheduler, _)):
        command = [sys.executable, "-m", "smcrun", "optimize", "c.yaml", "--out", "far"]
        with subprocess.Popen(
            [*command, "--cluster", address], env=ENVIRONMENT, stderr=subprocess.PIPE, text=True
        ) as process:
            try:
                wait_until(lambda: len(lines(tmp_path / "trace")) > 10)
                scheduler.kill()
                said = process.communicate(timeout=90)[1]
            finally:
                process.kill()
    assert (process.returncode, "was lost" in said, "Traceback" in said) == (1, True, False), said
    assert cli("resume", "far", "--workers", 1).code == 0
    assert cli("optimize", "c.yaml", "--out", "near", "--workers", 1).code == 0
    assert differences(tmp_path / "near", tmp_path / "far") == []


FAULTS = {
    "another version": ("__version__", "0.0.1", r"a worker has smcrun 0\.0\.1"),
    "a lacking package": (
        "ReceivedPayload",
        lambda *_: ReceivedPayload(b"cabsent_package\nmodel\n."),
        "absent_package",
    ),
    "an earlier release": ("run_serialised", lambda serialised: b"", "its own log says why"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_late_worker_that_cannot_take_the_problem_is_named(tmp_path, monkeypatch, fault):
    from smcrun.execution.workers import dask as module

    name, replacement, cause = FAULTS[fault]
    monkeypatch.setattr(module, "settings", dict)
    monkeypatch.setattr(module, "limit_loaded", int)
    with distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=str(tmp_path),
    ) as local:
        ours = module.DaskCluster(local.scheduler_address, SimpleNamespace(), [], print)
        try:
            monkeypatch.setattr(module, name, replacement)
            local.scale(1)
            with pytest.raises(Breakdown, match=rf"worker at tcp://127\.0\.0\.1:\d+ .*{cause}"):
                ours.result(ours.submit(int))
        finally:
            ours.close()
