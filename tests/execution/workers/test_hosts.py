"""A cluster of several hosts: each is a network namespace, and none sees the run's folder."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.processes import ENVIRONMENT, wait_until

pytest.importorskip("distributed")
pytestmark = pytest.mark.slow

ADDRESS = "tcp://10.77.0.1:8786"
# The shortest wait that Dask allows before it gives a silent worker up.
IMPATIENT = {
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s",
}
DRIVER = """
import itertools, json, subprocess, sys, time
import numpy as np, pandas as pd
import smcrun
from smcrun.execution.workers.dask import DaskCluster

def compiled(workers):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"y": rng.normal(size=200).cumsum()})
    model = "a ~ beta(2, 2)\\ns ~ half_normal(5)\\nm[0] = 0\\nm[t] = a*y[t-1] + (1 - a)*m[t-1]\\n"
    method = {"kind": "tempered", "particles": 200, "groups": 6}
    return smcrun.sample(
        model=model + "y ~ normal(m, s)", data=frame, method=method, seed=1, workers=workers
    )

def closure(workers):
    centre = np.array([1.5, -2.0])
    def cost(x):
        time.sleep(0.005 if workers else 0)
        return float(((x - centre) ** 2).sum())
    method = {"kind": "cloning", "particles": 32, "rounds": 1, "acceptance": 0.2}
    parameters = {"x": {"size": 2, "bounds": [-9, 9]}}
    return smcrun.optimize(
        minimize=cost, parameters=parameters, method=method, seed=1, workers=workers
    )

def program(workers):
    method = {"kind": "tempered", "particles": 8, "acceptance": 0.1}
    return smcrun.optimize(
        kind="command", minimize=["./sim", "{x}"], parameters={"x": [0, 1]}, method=method,
        seed=1, workers=workers,
    )

sent, cut, submit = 0, None, DaskCluster.submit

def counted(self, work):
    global sent
    sent += 1
    future = submit(self, work)
    if cut and sent == 3:
        subprocess.run(cut, check=True)
        print("cut", flush=True)
    return future

DaskCluster.submit = counted
for line in sys.stdin:
    (job, workers, cut), sent = json.loads(line), 0
    result = globals()[job](workers)
    del result.summary["seconds"]
    print(json.dumps([sent, result.summary, result.particles.to_numpy().tolist()]), flush=True)
"""


class Network:
    """Hosts on one bridge, which lies in the first one's namespace and leads nowhere else."""

    def __init__(self, folder):
        self.folder, self.hosts, self.processes = folder, [], []
        (folder / "run").mkdir()

    def ip(self, host, words):
        subprocess.run(["ip", "-n", host, *words.split()], check=True, capture_output=True)

    def add_host(self):
        host, number = f"smcrun{os.getpid()}-{len(self.hosts)}", len(self.hosts) + 1
        subprocess.run(["ip", "netns", "add", host], check=True, capture_output=True)
        self.hosts.append(host)
        self.ip(host, "link set lo up")
        if number == 1:
            self.ip(host, "link add eth0 type bridge")
        else:
            self.ip(self.hosts[0], f"link add to{number} type veth peer name eth0 netns {host}")
            self.ip(self.hosts[0], f"link set to{number} master eth0 up")
        self.ip(host, f"address add 10.77.0.{number}/24 dev eth0")
        self.ip(host, "link set eth0 up")
        return host, number

    def start(self, host, command, **options):
        environment = ENVIRONMENT | IMPATIENT
        process = subprocess.Popen(
            ["ip", "netns", "exec", host, *command], env=environment, **options
        )
        self.processes.append(process)
        return process

    def start_dask(self, *arguments):
        """`ip netns exec` gives it mounts of its own, in which the run's folder is covered."""
        host, number = self.add_host()
        (home := self.folder / host).mkdir()
        covered = ["sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', self.folder / "run"]
        place = f"--host 10.77.0.{number} --no-dashboard --dashboard-address 127.0.0.1:0"
        command = [*covered, sys.executable, "-m", "dask", *arguments, *place.split()]
        with (home / "log").open("w") as log:
            self.start(host, command, cwd=home, stdout=log, stderr=log)
        return number

    def add_worker(self):
        """Returns the command that cuts its link."""
        options = ["--nthreads", "1", "--no-nanny", "--local-directory", "."]
        number = self.start_dask("worker", ADDRESS, *options)
        return ["ip", "-n", self.hosts[0], "link", "set", f"to{number}", "nomaster"]

    def close(self):
        for process in self.processes:
            process.kill()
            process.communicate()
        for host in self.hosts:
            subprocess.run(["ip", "netns", "delete", host], check=False)


def why_not(network):
    if not shutil.which("ip"):
        return "the command `ip` of iproute2 is not installed"
    try:
        network.add_host()
        host, _ = network.add_host()
        covering = ["ip", "netns", "exec", host, "mount", "-t", "tmpfs", "none", network.folder]
        subprocess.run(covering, check=True, capture_output=True)
    except subprocess.CalledProcessError as error:
        return error.stderr.decode().strip()
    finally:
        network.close()
        network.hosts.clear()
    return None


@pytest.fixture
def network(tmp_path):
    network = Network(tmp_path)
    if reason := why_not(network):
        pytest.skip(f"network namespaces cannot be made here: {reason}")
    yield network
    network.close()


def test_the_numbers_are_those_of_a_local_run_whatever_befalls_the_workers(network):
    folder = network.folder / "run"
    (folder / "sim").write_text('#!/bin/sh\necho "$1"\n')
    (folder / "sim").chmod(0o755)
    (folder / "driver.py").write_text(DRIVER)
    network.start_dask("scheduler", "--port", "8786")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    # The time limit turns a run that waits for ever into a failure.
    command = ["timeout", "400", sys.executable, "driver.py"]
    driver = network.start(network.add_host()[0], command, cwd=folder, **pipes)

    def ask(*request):
        print(json.dumps(request), file=driver.stdin, flush=True)
        return driver.stdout.readline()

    jobs = ("compiled", "closure", "program")
    local = {job: json.loads(ask(job, None, None))[1:] for job in jobs}
    log = Path(network.folder, network.hosts[0], "log")
    wait_until(lambda: "Scheduler at" in log.read_text())
    cut = network.add_worker()
    for job in jobs:
        sent, *far = json.loads(ask(job, ADDRESS, None))
        assert sent > 3 and far == local[job], job
    for job in jobs:
        # The only worker is cut off, so the run can end only on the one that joins after that.
        assert ask(job, ADDRESS, cut) == "cut\n"
        cut = network.add_worker()
        assert json.loads(driver.stdout.readline())[1:] == local[job], job
