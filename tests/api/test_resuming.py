import errno
import json
import os
import shlex
import signal
from pathlib import Path

import numpy as np
import pytest

from benchmarks.every_method import differences
from smcrun.results import checkpoint
from smcrun.results.folder import locked
from tests.processes import is_running, lines, start, wait_until

MODEL = """
import os, time
from pathlib import Path

def scaled(factor):
    return lambda value: factor * value

double = scaled(2)

def cost(x, y, data):
    from neighbour import SHIFT
    if os.environ.get("NAP"):
        with open(os.environ["TRACE"], "a") as trace:
            print(os.getpid(), file=trace)
        time.sleep(float(os.environ["NAP"]))
    if Path("broken").exists() and abs(x - 1) < 0.2:
        raise ValueError("out of order")
    return double((x - SHIFT) ** 2 + (y - len(data)) ** 2)
"""
CONFIG = """
problem: {kind: python, file: model.py, minimize: cost}
parameters: {x: {bounds: [-9, 9]}, y: {bounds: [-9, 9]}}
data: {path: rows.csv}
method: {kind: cloning, particles: 20, rounds: 2, acceptance: 1}
seed: 3
"""


@pytest.fixture
def project(cli):
    Path("model.py").write_text(MODEL)
    Path("neighbour.py").write_text("SHIFT = 1.0\n")
    Path("rows.csv").write_text("a\n1\n2\n")
    Path("c.yaml").write_text(CONFIG)
    assert cli("optimize", "c.yaml", "--out", "whole", "--workers", 1).code == 0
    return Path.cwd()


@pytest.fixture
def stopped(cli, project, monkeypatch):
    monkeypatch.setattr(checkpoint, "LEAST_SECONDS", 0.0)
    monkeypatch.setattr(checkpoint, "WAIT_PER_COST", 0)
    reply = cli("optimize", "c.yaml", "--out", "my run", "--set", "method.max_evaluations=150")
    assert reply.code == 3
    return reply


def snapshot(folder):
    return {one.name: (one.read_bytes(), one.stat().st_mtime_ns) for one in folder.glob("[!.]*")}


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_a_higher_limit_goes_on_to_the_numbers_of_a_run_without_one(cli, project, stopped):
    assert summary("my run")["stopped_by"] == {"max_evaluations": 150}
    # Two are kept back, to call a user's function again at its best point.
    assert summary("my run")["evaluations"] == 150 - 2
    command = shlex.split(stopped.err.partition("To go on: ")[2])
    assert command == ["smcrun", "resume", "my run", "--set", "method.max_evaluations=300"]
    Path("my run/notes.txt").write_text("mine")
    assert cli(*command[1:]).code == 3
    assert summary("my run")["evaluations"] == 300 - 2
    assert cli("resume", "my run", "--set", "method.max_evaluations=null").code == 0
    assert differences(project / "whole", project / "my run") == []
    assert Path("my run/notes.txt").read_text() == "mine"
    assert not list(Path("my run").glob("checkpoint*"))


@pytest.mark.parametrize("command", ["optimize", "sample", "replicate"])
def test_parts_that_a_limit_cut_short_are_taken_further(cli, command):
    Path("c.yaml").write_text(
        "problem: {kind: expression, maximize: '-sum(x**2) - sum(x**4)'}\n"
        "parameters: {x: {size: 6, bounds: [-9, 9]}}\nseed: 1\n"
        f"method: {{{'' if command == 'optimize' else 'kind: tempered, particles: 80'}}}\n"
    )
    flags = ["--workers", 1, *(["--runs", 3] if command == "replicate" else [])]
    limit = "method.max_evaluations"
    low = 30 if command == "optimize" else 2000
    assert cli(command, "c.yaml", "--out", "a", "--set", f"{limit}={low}", *flags).code == 3
    assert cli("resume", "a", "--set", f"{limit}=8000", "--workers", 1).code in (0, 3)
    assert cli(command, "c.yaml", "--out", "b", "--set", f"{limit}=8000", *flags).code in (0, 3)
    assert differences(Path("a"), Path("b")) == []


def test_the_time_limit_covers_all_resumptions(cli, project, monkeypatch):
    monkeypatch.setenv("TRACE", "trace")
    monkeypatch.setenv("NAP", "0.02")
    assert cli("optimize", "c.yaml", "--out", "r", "--set", "method.max_seconds=0.3").code == 3
    first = summary("r")
    assert cli("resume", "r", "--set", "method.max_seconds=0.30001").code == 3
    assert summary("r")["evaluations"] < max(first["evaluations"], 1)
    assert summary("r")["seconds"] >= 0.3
    monkeypatch.delenv("NAP")
    assert cli("resume", "r", "--set", "method.max_seconds=600").code == 0
    assert differences(project / "whole", project / "r") == []


@pytest.mark.parametrize(
    ("file", "flags", "message"),
    [
        ("model.py", ["method.max_evaluations=999"], "model.py has changed"),
        ("neighbour.py", ["method.max_evaluations=999"], "neighbour.py has changed"),
        ("rows.csv", ["method.max_evaluations=999"], "rows.csv has changed"),
        ("my run/config.yaml", [], "config.yaml has changed"),
        (None, [], "--set method.max_evaluations=300"),
        (None, ["method.max_evaluations=100"], "can only be raised"),
        (None, ["method.particles=50"], "can change method.max_evaluations"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(cli, stopped, file, flags, message):
    if file:
        text = Path(file).read_text()
        Path(file).write_text(text.replace("seed: 3", "seed: 4") + "\n")
    before = snapshot(Path("my run"))
    reply = cli("resume", "my run", *(word for flag in flags for word in ("--set", flag)))
    assert (reply.code, message in reply.err) == (2, True), reply.err
    assert snapshot(Path("my run")) == before


def test_a_folder_takes_one_process_at_a_time(cli, stopped):
    with locked(Path("my run")):
        reply = cli("resume", "my run", "--set", "method.max_evaluations=999")
    assert (reply.code, "still going" in reply.err) == (2, True)


def test_a_finished_run_is_only_shown(cli, project):
    before = snapshot(project / "whole")
    reply = cli("resume", "whole", "--json")
    assert (reply.code, reply.json) == (0, summary("whole"))
    assert snapshot(project / "whole") == before


def damage(path):
    content = bytearray(Path(path).read_bytes())
    content[len(content) // 10] ^= 0xFF
    Path(path).write_bytes(content)


def test_a_damaged_checkpoint_gives_way_to_the_one_before(cli, project, stopped):
    damage("my run/checkpoint.npz")
    reply = cli("resume", "my run", "--set", "method.max_evaluations=null", "--json")
    assert "damaged_checkpoint" in [one["code"] for one in reply.json["warnings"]]
    assert differences(project / "whole", project / "my run") == ["summary.json"]


def test_two_damaged_checkpoints_are_left_for_the_user(cli, stopped):
    damage("my run/checkpoint.npz")
    Path("my run/checkpoint.previous.npz").write_bytes(b"")
    reply = cli("resume", "my run", "--set", "method.max_evaluations=null")
    assert (reply.code, "checkpoint.npz is damaged" in reply.err) == (2, True)


def test_an_older_version_does_not_take_up_a_checkpoint(cli, stopped, monkeypatch):
    monkeypatch.setattr(checkpoint, "REVISION", 0)
    reply = cli("resume", "my run", "--set", "method.max_evaluations=null")
    assert (reply.code, "with that version" in reply.err) == (2, True)


def test_a_full_disk_leaves_the_last_good_checkpoint(cli, project, stopped, monkeypatch):
    def fill(file, **arrays):
        file.write(b"half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    good = Path("my run/checkpoint.npz").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", fill)
        reply = cli("resume", "my run", "--set", "method.max_evaluations=null")
    assert reply.code == 1
    assert "No space left" in reply.err
    assert "smcrun resume 'my run'" in reply.err
    assert Path("my run/checkpoint.npz").read_bytes() == good
    assert cli("resume", "my run").code == 0
    assert differences(project / "whole", project / "my run") == []


def test_a_failed_run_goes_on_once_the_cause_is_gone(cli, project):
    Path("broken").touch()
    assert cli("optimize", "c.yaml", "--out", "r").code == 1
    Path("broken").unlink()
    assert cli("resume", "r").code == 0
    assert differences(project / "whole", project / "r") == []


@pytest.mark.parametrize(
    ("number", "workers"), [(signal.SIGINT, 2), (signal.SIGTERM, 1), (signal.SIGKILL, 2)]
)
@pytest.mark.slow
def test_a_signal_costs_no_finished_call_and_leaves_no_worker(
    cli, project, monkeypatch, number, workers
):
    slow = {"TRACE": "trace", "NAP": "0.06"}
    arguments = ("optimize", "c.yaml", "--out", "r", "--workers", workers)
    process = start(*arguments, cwd=project, environment=slow)
    wait_until(lambda: len(lines(project / "r/calls.jsonl")) >= 25)
    # A terminal sends Ctrl-C to the workers too.
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
    _, errors = process.communicate(timeout=60)
    wait_until(lambda: not any(map(is_running, set(lines(project / "trace")))))
    if number != signal.SIGKILL:
        assert (process.returncode, summary("r")["status"]) == (130, "interrupted")
        assert errors.splitlines()[-1] == f"To go on: smcrun resume r --workers {workers}"
        assert "Traceback" not in errors
        logged = [json.loads(line)["value"] for line in lines(project / "r/calls.jsonl")]
        assert summary("r")["optimum"]["value"] <= min(logged[:20])
    paid = len(lines(project / "r/calls.jsonl"))
    monkeypatch.setenv("TRACE", "again")
    monkeypatch.setenv("NAP", "0")
    monkeypatch.setattr("smcrun.api.invocation.contour", lambda *_: None)
    assert cli("resume", "r", "--workers", 1).code == 0
    assert differences(project / "whole", project / "r") == []
    assert len(lines(project / "again")) == summary("r")["evaluations"] - paid


def test_an_interrupted_replicate_reports_its_finished_runs(cli, project, monkeypatch):
    from smcrun.api import replicating

    answers, original = [], replicating._answer

    def answer(outcome, job):
        if len(answers) == 3:
            raise KeyboardInterrupt
        answers.append(original(outcome, job))
        return answers[-1]

    monkeypatch.setattr(replicating, "_answer", answer)
    reply = cli("replicate", "c.yaml", "--runs", 9, "--workers", 1, "--out", "r", "--json")
    assert (reply.code, reply.json["runs"], len(lines(Path("r/runs.csv")))) == (130, 3, 4)


def test_a_posterior_that_was_cut_short_says_how_far_it_got(cli, root):
    flags = ("--set", "method={kind: tempered, max_evaluations: 20000}", "--workers", 1, "--json")
    reply = cli("sample", root / "configs/likelihood.yaml", *flags)
    assert (reply.code, "posterior" in reply.json) == (3, False)
    assert reply.json["progress"]["power"] < 1
    assert sum("group" in line for line in lines(Path(reply.json["run"], "progress.csv"))) == 8
