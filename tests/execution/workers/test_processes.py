import json
import os
import time
from pathlib import Path

import numpy as np
import pytest

from benchmarks.every_method import differences
from smcrun.execution.job import Job, Paused, Session
from smcrun.execution.workers import pool
from smcrun.smc.seeds import Seed
from tests.processes import lines, start, wait_until

MODEL = """
import os, time
from pathlib import Path
from neighbour import shifted

square = lambda value: value**2

def fit(x, rng):
    print("chatter")
    with open("trace", "a") as trace:
        print(os.getpid(), file=trace)
    if Path("poison").exists() and os.getpid() != int(Path("poison").read_text()):
        if not Path("lasting").exists():
            Path("poison").unlink(missing_ok=True)
        os._exit(1)
    time.sleep(float(os.environ.get("NAP", 0)))
    return -square(shifted(x)).sum() + 0.01 * rng.normal()
"""
CONFIG = """
problem: {kind: python, file: model.py, log_likelihood: fit}
parameters: {x: {size: 2, prior: "normal(0, 1)"}}
method: {kind: tempered, particles: 20, groups: 4, acceptance: 0.5}
seed: 2
"""


@pytest.fixture
def alone(cli):
    Path("model.py").write_text(MODEL)
    Path("neighbour.py").write_text("def shifted(x):\n    return x - 1\n")
    Path("c.yaml").write_text(CONFIG)
    assert cli("sample", "c.yaml", "--out", "alone", "--workers", 1).code == 0
    Path("trace").unlink()
    return Path("alone")


def others():
    return set(lines(Path("trace"))) - {str(os.getpid())}


def test_groups_in_processes_give_the_same_numbers_and_clean_output(alone):
    process = start("sample", "c.yaml", "--out", "r", "--workers", 3, "--json", cwd=Path.cwd())
    output, errors = process.communicate(timeout=120)
    assert json.loads(output)["status"] == "converged"
    assert "\x1b" not in errors
    assert others() - {str(process.pid)}
    assert differences(alone, Path("r")) == []
    cloud = np.load("r/particles.npz")
    assert len({cloud["points"][cloud["groups"] == one].sum() for one in cloud["groups"]}) == 4


def test_costly_points_are_shared_and_a_dead_worker_is_replaced(cli, alone, monkeypatch):
    monkeypatch.setenv("NAP", "0.006")
    Path("poison").write_text(str(os.getpid()))
    assert cli("sample", "c.yaml", "--out", "r", "--workers", 2).code == 0
    assert not Path("poison").exists()
    assert len(others()) >= 2
    assert differences(alone, Path("r")) == []


def test_a_model_that_always_kills_its_worker_ends_the_run(cli, alone, monkeypatch):
    monkeypatch.setattr("smcrun.execution.workers.executors._MOST_LOSSES", 1)
    Path("poison").write_text(str(os.getpid()))
    Path("lasting").touch()
    reply = cli("sample", "c.yaml", "--workers", 2)
    assert (reply.code, "Workers died" in reply.err) == (1, True)


def test_the_budget_holds_with_workers(cli, alone, monkeypatch):
    monkeypatch.setenv("NAP", "0.006")
    limit = ("--set", "method.max_evaluations=130")
    assert cli("sample", "c.yaml", "--out", "r", "--workers", 2, *limit).code == 3
    assert len(lines(Path("trace"))) == 128
    assert cli("sample", "c.yaml", "--out", "one", "--workers", 1, *limit).code == 3
    assert differences(Path("one"), Path("r")) == []


@pytest.mark.slow
def test_hundreds_of_tiny_runs(cli):
    Path("c.yaml").write_text(
        "problem: {kind: expression, minimize: x**2}\nparameters: {x: {bounds: [-1, 1]}}\n"
        "method: {kind: tempered, particles: 10, acceptance: 0.3}\nseed: 1"
    )
    for workers in (1, 2):
        reply = cli("replicate", "c.yaml", "--runs", 200, "--workers", workers, "--out", workers)
        assert reply.code == 0
    assert differences(Path("1"), Path("2")) == []


def test_by_default_workers_start_only_when_that_pays(monkeypatch):
    monkeypatch.setattr("smcrun.execution.workers.processes.cores", lambda: 2)
    here, job = os.getpid(), Job(Seed(1), Session(workers=None))

    def where(part, index):
        time.sleep(0.01 * (os.getpid() == here))
        return os.getpid()

    monkeypatch.setattr(pool, "_WORTH_STARTING_SECONDS", 30)
    assert set(job.each("few", where, 3)) == {here}
    assert job.session.pool._executor is None
    monkeypatch.setattr(pool, "_WORTH_STARTING_SECONDS", 1)
    try:
        job.each("long", lambda part, index: time.sleep(0.6), 2)
        job.each("more", where, 2)
        wait_until(lambda: job.session.pool._executor.is_up)
        assert here not in job.each("later", where, 4)
    finally:
        job.session.pool.close()


def test_a_part_is_not_paused_where_going_on_would_pay_twice():
    def outside_then_step(part, loose):
        part.tally.evaluations += loose
        return part.once("step", lambda _: "done")

    job = Job(Seed(1), pause=lambda: True)
    assert outside_then_step(job.part("a", 10), loose=1) == "done"
    with pytest.raises(Paused):
        outside_then_step(job.part("b", 10), loose=0)


def test_linear_algebra_has_one_thread_whatever_the_environment_says(tmp_path):
    (tmp_path / "model.py").write_text(
        "import scipy.linalg, threadpoolctl\n"
        "THREADS = max(one['num_threads'] for one in threadpoolctl.threadpool_info())\n"
        "def threads(x): return THREADS\n"
    )
    (tmp_path / "c.yaml").write_text(
        "problem: {kind: python, file: model.py, minimize: threads}\nparameters: {x: {fixed: 1}}"
    )
    many = {"OPENBLAS_NUM_THREADS": "4", "OMP_NUM_THREADS": "4"}
    output, _ = start("optimize", "c.yaml", "--json", cwd=tmp_path, environment=many).communicate()
    assert json.loads(output)["optimum"]["value"] == 1
