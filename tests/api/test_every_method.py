"""No method's numbers depend on being stopped, killed or spread over workers."""

import json
import random
import time
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path

import pytest

from benchmarks.every_method import CASES, differences, run, run_and_kill
from smcrun.execution import parts
from smcrun.execution.job import Job
from smcrun.execution.workers import payload, pool, processes
from smcrun.methods.registry import METHODS
from smcrun.problems.registry import PROBLEMS

# As for a costly objective. The other cases send out their parts, in slices.
WITH_POINTS_SENT_OUT = {
    "auto, in Python with a budget",
    "tempered",
    "tempered, in Python",
    "cloning",
    "sabl",
    "sampler",
    "mcmc",
    "annealing",
    "expanding",
    "refine",
    "update optimum",
    "sample sabl",
    "sample mcmc",
    "sample expanding",
}
# Other cases have these methods, and other cases these kinds of model.
SLOW = {"sample effects", "sample equations", "sample kalman", "sample statements, filtered"}


@dataclass
class Unbroken:
    name: str
    arguments: list
    folder: Path
    seconds: float
    checks: int


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in CASES],
)
def unbroken(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("case")
    arguments, checks = CASES[request.param].arguments(folder), []
    with pytest.MonkeyPatch.context() as patch:
        original = Job.check_time
        patch.setattr(Job, "check_time", lambda job: checks.append(time.time()) or original(job))
        assert run([*arguments, "--out", folder / "whole", "--workers", 1]) == 0
    return Unbroken(request.param, arguments, folder / "whole", checks[-1] - checks[0], len(checks))


def test_every_method_has_a_case():
    covered = {
        (PROBLEMS[one.config["problem"]["kind"]].family, one.config["method"]["kind"], one.command)
        for one in CASES.values()
    }
    wanted = {(one.family, one.kind, command) for one in METHODS for command in one.commands}
    assert wanted <= covered


@pytest.mark.slow
def test_killed_and_interrupted_runs_resume_to_the_same_numbers(unbroken, tmp_path, monkeypatch):
    folder, chance = tmp_path / "broken", random.Random(unbroken.checks)
    command = [*unbroken.arguments, "--out", folder, "--workers", 1]
    # An interrupt comes in the middle of a stage, and shows any change to what the journal holds.
    left, original = (
        [chance.randint(unbroken.checks // 8 + 1, unbroken.checks // 2)],
        Job.check_time,
    )

    def check_time(job):
        left[0] -= 1
        if not left[0]:
            raise KeyboardInterrupt
        original(job)

    monkeypatch.setattr(Job, "check_time", check_time)
    assert run(command) == 130
    assert json.loads((folder / "summary.json").read_text())["status"] == "interrupted"
    command = ["resume", folder, "--workers", 1]
    for _ in range(3):
        run_and_kill(command, folder, 0.02 + chance.uniform(0, unbroken.seconds / 3))
    assert run(command) == 0
    assert differences(unbroken.folder, folder) == []


class Copying:
    """Workers in all but name: each call is packed up, and run on a copy of the problem."""

    latency, is_up = 0.0, True

    def __init__(self, slots, subject):
        self.slots, self.payload = slots, payload.Payload(subject)
        payload.RECEIVED[self.payload.token] = payload.ReceivedPayload(self.payload.packed)

    def submit(self, work):
        future = Future()
        future.set_result(payload.run_serialised(self.payload.serialise(work)))
        return future

    def result(self, future):
        return payload.result_of(future.result())

    def close(self):
        del payload.RECEIVED[self.payload.token]


@pytest.mark.slow
def test_workers_change_no_number(unbroken, tmp_path, monkeypatch):
    way = "threads" if unbroken.name in WITH_POINTS_SENT_OUT else "slices"
    monkeypatch.setattr(processes, "Processes", Copying)
    monkeypatch.setattr(parts, "SLICE_SECONDS", unbroken.seconds / 40)
    monkeypatch.setattr(parts, "_SLICE_PER_OVERHEAD", 0)
    monkeypatch.setattr(pool.WorkerPool, "is_costly", way == "threads")
    # Compiled filters leave their process only for a cluster.
    monkeypatch.setattr(pool.WorkerPool, "is_remote", True)
    if way == "slices":
        monkeypatch.setattr(pool.WorkerPool, "is_ready_for_batch", lambda *_: False)
    assert run([*unbroken.arguments, "--out", tmp_path / "spread", "--workers", 3]) == 0
    assert differences(unbroken.folder, tmp_path / "spread") == []
