"""What workers gain, and what they and checkpoints cost."""

import argparse
import contextlib
import json
import logging
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.machine import stolen_time

MODEL = """
import time

def value(x):
    return float(((x - 1) ** 2).sum())

def busy(x):
    end = time.thread_time() + 0.01
    while time.thread_time() < end:
        pass
    return value(x)

def asleep(x):
    time.sleep(0.2)
    return value(x)

def brief(x):
    time.sleep(0.06)
    return value(x)
"""


@contextlib.contextmanager
def local_cluster(processes: int, threads: int) -> Iterator[str]:
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=processes,
        threads_per_worker=threads,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL + 1,
    ) as cluster:
        yield cluster.scheduler_address


def optimize(function: str, dimension: int, method: dict, *flags: object) -> tuple[dict, float]:
    """The summary, and the seconds that the whole command took."""
    with tempfile.TemporaryDirectory() as folder:
        config = {
            "problem": {"kind": "python", "file": "model.py", "minimize": function},
            "parameters": {"x": {"size": dimension, "bounds": [-5, 5]}},
            "method": method,
            "seed": 1,
        }
        Path(folder, "model.py").write_text(MODEL)
        Path(folder, "c.yaml").write_text(json.dumps(config))
        command = [sys.executable, "-m", "smcrun", "optimize", "c.yaml", "--json", "-q", *flags]
        started = time.perf_counter()
        done = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True)
        if not done.stdout:
            raise SystemExit(done.stderr.decode())
        return json.loads(done.stdout), time.perf_counter() - started


def two_workers(options: argparse.Namespace) -> None:
    budget = {"max_evaluations": options.evaluations}
    methods = {f"{kind} with a budget": {"kind": kind} | budget for kind in options.methods}
    for kind, method in (methods | {"auto with none": {}}).items():
        with stolen_time():
            one, alone = optimize("busy", 4, method, "--workers", 1)
            two, shared = optimize("busy", 4, method, "--workers", 2)
        assert one["optimum"] == two["optimum"]
        print(
            f"10 ms a call, {kind}, {one['evaluations']:,} calls: {alone:.1f} s on one worker, "
            f"{shared:.1f} s on two, {alone / shared:.2f} times as fast "
            f"({one['seconds'] / two['seconds']:.2f} without start-up)"
        )


def cluster(options: argparse.Namespace) -> None:
    with local_cluster(2, 16) as address:
        for kind in options.methods:
            method = {"kind": kind, "max_seconds": options.seconds}
            summary, _ = optimize("asleep", 10, method, "--cluster", address)
            busy = 0.2 * summary["evaluations"] / (32 * summary["seconds"])
            print(f"200 ms asleep, {kind}: 32 threads {busy:.0%} busy")


def ceiling(options: argparse.Namespace) -> None:
    """With a thread for each point, and points so brief that nearly all the time is overhead."""
    with local_cluster(2, 64) as address:
        method = {"kind": "tempered", "particles": 128, "max_evaluations": 2000}
        summary, _ = optimize("brief", 1, method, "--cluster", address)
        print(f"At most {summary['evaluations'] / summary['seconds']:.0f} tasks a second")


def checkpoints(options: argparse.Namespace) -> None:
    from benchmarks.every_method import ROOT, run
    from smcrun.results.checkpoint import Checkpointer

    save, spent = Checkpointer.__call__, [0.0]

    def timed(self: Checkpointer, job: object) -> None:
        started = time.perf_counter()
        save(self, job)
        spent[0] += time.perf_counter() - started

    Checkpointer.__call__ = timed
    bimodal = ROOT / "configs" / "bimodal.yaml"
    large = "method={kind: cloning, particles: 100000, rounds: 6}"
    tasks = {
        "a cloud of 100,000": ["optimize", bimodal, "--set", large],
        "300 replicates": ["replicate", bimodal, "--runs", 300, "--set", "method.kind=tempered"],
    }
    for name, arguments in tasks.items():
        with tempfile.TemporaryDirectory() as folder:
            spent[0], started = 0.0, time.perf_counter()
            run([*arguments, "--out", folder, "--workers", 1, "--seed", 1])
            seconds = time.perf_counter() - started
        print(f"Checkpoints, {name}: {spent[0] / seconds:.1%} of {seconds:.1f} s")


def main() -> None:
    parts = {one.__name__: one for one in (two_workers, cluster, ceiling, checkpoints)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--methods", nargs="+", default=["tempered", "auto"])
    parser.add_argument("--evaluations", type=int, default=3000)
    parser.add_argument("--seconds", type=float, default=25)
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
