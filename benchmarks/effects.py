"""Whole fits of mixed models, beside statsmodels' MixedLM. Each runs in a process of its own,
whose processor time is counted from start to end.

python -m benchmarks.effects [peer] [slopes] [scaling] [others]
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy.special import expit

ROWS_IN_A_GROUP = 20
INTERCEPT, SLOPE, ITEM = (
    "u[g] ~ normal(0, sd_u)\n",
    "w[g] ~ normal(r*u[g], sd_w)\n",
    "v[item] ~ normal(0, sd_v)\n",
)
MODELS = {
    "intercepts": INTERCEPT + "y ~ normal(a + b*x + u[g], s)",
    "slopes": INTERCEPT + SLOPE + "sloped ~ normal(a + u[g] + (b + w[g])*x, s)",
    "crossed": INTERCEPT + ITEM + "rating ~ normal(a + b*x + u[g] + v[item], s)",
    "binary": INTERCEPT + "hit ~ bernoulli(logistic(a + b*x + u[g]))",
    "crossed binary": INTERCEPT + ITEM + "solved ~ bernoulli(logistic(a + b*x + u[g] + v[item]))",
}
PEER_FORMULAS = {"intercepts": ("y ~ x", "1"), "slopes": ("sloped ~ x", "~x")}


def simulated(groups):
    rng, rows = np.random.default_rng(groups), groups * ROWS_IN_A_GROUP
    g, item, x = rng.permutation(rows) % groups, rng.integers(100, size=rows), rng.normal(size=rows)
    (u, w), v = rng.normal(size=(2, groups)), rng.normal(size=100)
    level = 0.5 + x + u[g]
    y = level + rng.normal(size=rows)
    columns = {"g": g, "item": item, "x": x, "y": y, "sloped": y + (0.3 * u + 0.5 * w)[g] * x}
    columns |= {"rating": y + v[item], "hit": 1 * (rng.random(rows) < expit(level))}
    return pd.DataFrame(columns | {"solved": 1 * (rng.random(rows) < expit(level + v[item]))})


def by_smcrun(model, path):
    import smcrun

    config = Path(path).with_suffix(".yaml")
    problem = {"kind": "model", "model": MODELS[model]}
    config.write_text(yaml.safe_dump({"problem": problem, "data": path, "seed": 1}))
    found = smcrun.optimize(config).summary
    assert found["status"] == "converged" and not found.get("flags"), found["warnings"]
    way = found["integration"]
    shift = max(map(abs, way.get("shifts", {}).values()), default=0)
    note = f"{way['method']}, error {way['error']:.2g}, largest shift {shift:.2g}"
    return found["optimum"]["value"], note


def by_statsmodels(model, path):
    from statsmodels.formula.api import mixedlm

    formula, effects = PEER_FORMULAS[model]
    found = mixedlm(formula, pd.read_csv(path), groups="g", re_formula=effects).fit(reml=False)
    return found.llf, "converged" * found.converged


def megabytes():
    """The peak of this process alone; `getrusage` would count its parent's too."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(one.split()[1]) for one in lines if one.startswith("VmHWM")) / 1024


def measured(tool, model, groups):
    with tempfile.TemporaryDirectory() as folder:
        frame, path = simulated(groups), f"{folder}/rows.csv"
        frame.filter(dict.fromkeys(re.findall(r"\w+", MODELS[model]))).round(5).to_csv(
            path, index=False
        )
        command = [sys.executable, "-m", "benchmarks.effects", "--fit", tool, model, path]
        reply = subprocess.run(command, stdout=subprocess.PIPE, check=True)
    seconds, value, note, memory = json.loads(reply.stdout)
    print(
        f"{tool:12} {model:15} {groups:6,} groups {seconds:6.1f} s {memory:5.0f} MB "
        f"log-likelihood {value:.4f}  {note}",
        flush=True,
    )
    return seconds


def beside_peer(model):
    ours, theirs = (measured(tool, model, 5000) for tool in ("smcrun", "statsmodels"))
    print(f"statsmodels takes {theirs / ours:.1f} times as long.")


def scaling():
    times = [measured("smcrun", "intercepts", groups) for groups in (500, 5000, 50_000)]
    print(f"Ten times the groups cost {times[1] / times[0]:.1f}, then {times[2] / times[1]:.1f}.")


def others():
    for model in ("crossed", "binary", "crossed binary"):
        measured("smcrun", model, 1000)


PARTS = {
    "peer": lambda: beside_peer("intercepts"),
    "slopes": lambda: beside_peer("slopes"),
    "scaling": scaling,
    "others": others,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"Of: {', '.join(PARTS)}. Default: all.")
    parser.add_argument("--fit", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.fit:
        tool, *rest = arguments.fit
        result = {"smcrun": by_smcrun, "statsmodels": by_statsmodels}[tool](*rest)
        print(json.dumps([time.process_time(), *result, megabytes()]))
    for part in [] if arguments.fit else arguments.parts or PARTS:
        PARTS[part]()
