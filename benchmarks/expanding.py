"""Logistic regression on the credit default data: accuracy, IBIS in `particles`, and scaling.

python -m benchmarks.expanding [accuracy] [ibis] [scaling]

Times are CPU seconds: of the whole command, or for `ibis` of the samplers alone.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.execution.job import Job
from smcrun.methods.expanding import optimizing
from smcrun.problems.logistic import likelihood, newton
from smcrun.smc.seeds import Seed

DATA = Path(os.environ.get("SMCRUN_DATA", Path(__file__).parents[2] / "shared" / "data")).resolve()
CREDIT = DATA / "credit_default.csv"
EXPANDING = {"kind": "expanding", "batch": 30}
# The initial sampler of a standardised logistic problem, which IBIS is given as its prior.
PRIOR_SD = 2.5
# Rows in a batch, kind, particles and chain length.
IBIS_SETTINGS = [
    (30, "waste-free", 1000, 50),
    (1, "waste-free", 4000, 50),
    (1, "independent", 1000, 3),
]
OUR_SETTINGS = [{}, {"particles": 500, "ess": 0.3}]


def measured(*command):
    """Standard output, CPU seconds and peak memory in MB."""
    with tempfile.TemporaryFile() as output:
        child = subprocess.Popen([str(part) for part in command], stdout=output)
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            raise SystemExit(f"{command} failed")
        output.seek(0)
        unit = 2**20 if sys.platform == "darwin" else 2**10
        return json.load(output), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / unit


def smcrun(*arguments):
    return measured(sys.executable, "-m", "smcrun", *arguments, "--json", "-q", "--workers", 1)


def optimize(folder, data, method):
    config = {"problem": {"kind": "logistic", "response": "default"}, "seed": 1}
    (folder / "config.yaml").write_text(json.dumps(config | {"method": method}))
    out = tempfile.mkdtemp(dir=folder)
    return smcrun("optimize", folder / "config.yaml", "--data", data, "--out", out)


def last_cloud(summary):
    path = pd.read_csv(Path(summary["run"], "path.csv"))
    return path[path.batch == path.batch.max()]


def accuracy(folder):
    reference = json.loads((DATA / "reference.json").read_text())["credit_default"]
    beta, errors = (np.array(list(reference[key].values())) for key in ("coef", "se"))
    frame = pd.read_csv(CREDIT)
    frame[:20_000].to_csv(folder / "first.csv", index=False)
    frame[20_000:].to_csv(folder / "rest.csv", index=False)
    first = optimize(folder, folder / "first.csv", {})[0]["run"]
    runs = {
        "auto": optimize(folder, CREDIT, {}),
        "expanding": optimize(folder, CREDIT, EXPANDING),
        "update": smcrun("update", first, "--data", folder / "rest.csv", "--out", folder / "later"),
    }
    print("run         log-likelihood  estimate/SE  SE ratio - 1  cloud mean/SE  seconds")
    for name, (summary, seconds, _) in runs.items():
        gap = abs(summary["optimum"]["value"] - reference["loglik"])
        off = np.abs((list(summary["optimum"]["parameters"].values()) - beta) / errors).max()
        ratio = np.abs(list(summary["standard_errors"].values()) / errors - 1).max()
        cloud = np.nan if name == "auto" else rms((last_cloud(summary)["mean"] - beta) / errors)
        print(f"{name:10} {gap:15.1e} {off:12.1e} {ratio:13.1e} {cloud:14.3f} {seconds:8.1f}")


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def exact_posterior():
    """Means and sds by importance sampling from the normal approximation, to about 0.01 sd."""
    frame = pd.read_csv(CREDIT)
    signs = 2 * frame.pop("default").to_numpy()[:, None] - 1
    signed = np.column_stack([np.ones(len(frame)), (frame - frame.mean()) / frame.std()]) * signs
    peak = newton.maximum(signed)
    normals = np.random.default_rng(1).standard_normal((10_000, len(peak.point)))
    draws = peak.point + normals @ peak.axes.T
    logs = likelihood.log_likelihood(signed, draws) + 0.5 * (
        normals**2 - (draws / PRIOR_SD) ** 2
    ).sum(1)
    weights = np.exp(logs - logs.max())
    mean = np.average(draws, axis=0, weights=weights)
    return mean, np.sqrt(np.average((draws - mean) ** 2, axis=0, weights=weights))


def our_sampler(settings):
    """The cloud's means after the last batch, and the CPU seconds with the data already read."""
    problem = {"kind": "logistic", "response": "default", "standardize": True}
    config = {"problem": problem, "data": {"path": CREDIT}, "method": EXPANDING | settings}
    spec = Spec.of(Source.of(config), "optimize")
    built, started = spec.build(), time.process_time()
    with np.errstate(all="ignore"):
        path = optimizing.optimize(built, spec.method, Job(Seed(1))).tables["path"]
    return path["mean"][path["batch"] == path["batch"].max()], time.process_time() - started


def ibis(folder, ours=OUR_SETTINGS, theirs=IBIS_SETTINGS):
    """Both sample one distribution; the error is of its means, in sds, over the coefficients."""
    mean, sd = exact_posterior()

    def show(name, means, seconds):
        print(f"{name:55} {rms((means - mean) / sd):9.3f} {seconds:8.1f}", flush=True)

    print(f"{'sampler':55} RMS error  seconds")
    for settings in ours:
        show(f"smcrun, batches of 30, {settings or 'defaults'}", *our_sampler(settings))
    python, script = os.environ["PARTICLES_PYTHON"], Path(__file__).with_name("ibis_peer.py")
    for batch, kind, count, length in theirs:
        # -P keeps this folder's modules from hiding packages of the same name.
        found = measured(python, "-P", script, CREDIT, batch, PRIOR_SD, kind, count, length, 1)[0]
        show(
            f"IBIS, batches of {batch}, {count} particles, {kind}", found["mean"], found["seconds"]
        )


def scaling(folder):
    """Ten times the rows, drawn from the data with replacement, in as many batches."""
    large = folder / "large.csv"
    pd.read_csv(CREDIT).sample(300_000, replace=True, random_state=1).to_csv(large, index=False)
    print("method     seconds at 30,000  at 300,000  ratio  MB at 300,000")
    for method, wider in [({"kind": "auto"}, {}), (EXPANDING, {"batch": 300})]:
        _, small, _ = optimize(folder, CREDIT, method)
        _, seconds, memory = optimize(folder, large, method | wider)
        ratio = seconds / small
        print(f"{method['kind']:10} {small:17.1f} {seconds:11.1f} {ratio:6.1f} {memory:14.0f}")


def main():
    if not CREDIT.is_file():
        print(f"Skipped: there is no {CREDIT}. SMCRUN_DATA names the folder of real data.")
        return
    parts = {part.__name__: part for part in (accuracy, ibis, scaling)}
    likelihood.log_likelihood(
        np.ones((1, 1)), np.ones((1, 1))
    )  # so that no timing includes compiling
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or parts:
            parts[name](Path(folder))
            print(flush=True)


if __name__ == "__main__":
    main()
