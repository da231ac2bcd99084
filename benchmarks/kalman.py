"""The Kalman filter beside statsmodels, and how its time grows with the rows and the series.

python -m benchmarks.kalman [peer] [scaling]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.structural import UnobservedComponents

import smcrun
from smcrun.config.source import Source
from smcrun.config.spec import Spec

LEVEL = "level[0] ~ normal(0, 10)\nlevel[t] ~ normal(level[t-1], b)\n"
WALK = LEVEL + "y ~ normal(level, a)"
SEASONAL = (
    LEVEL + "s[0:11] ~ normal(0, 10)\ns[t] ~ normal(-sum(s[t-k] for k in range(1, 12)), c)\n"
    "y ~ normal(level + s, a)"
)


def simulated(series, rows, season=0.0):
    """A tenth of the observations are missing."""
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(0, 0.3, (series, rows)), axis=1) + rng.normal(size=(series, rows))
    y += season * np.sin(np.arange(rows) * np.pi / 6)
    y[rng.random(y.shape) < 0.1] = np.nan
    return pd.DataFrame({"site": np.repeat(np.arange(series), rows), "y": y.ravel()})


def config_of(model, frame, folder):
    frame.to_csv(path := Path(folder, "data.csv"), index=False)
    names = "abc" if model is SEASONAL else "ab"
    return {
        "problem": {"kind": "model", "model": model, "series": "site"},
        "parameters": {name: {"bounds": [0, 5]} for name in names},
        "data": str(path),
        "seed": 1,
    }


def seconds(call, repeats=3):
    """The least processor time of some calls."""
    found = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        found.append(time.process_time() - start)
    return min(found)


def evaluations(config, cloud):
    """The seconds of one likelihood in a cloud, and of one with its gradient."""
    problem = Spec.of(Source.of(config), "optimize").build()
    values = {name: np.full(cloud, 0.5) for name in config["parameters"]}
    calls = (lambda: problem.heights(values, None), lambda: problem.slopes(values))
    return [seconds(call) / cloud for call in calls]


def peer(folder):
    for name, model, season in (("level", WALK, None), ("level and months", SEASONAL, 12)):
        frame = simulated(1, 200, 2.0 if season else 0.0)
        config = config_of(model, frame, folder)
        theirs = UnobservedComponents(frame["y"].to_numpy(), "llevel", seasonal=season)
        ours, with_slopes = evaluations(config, 256)
        one = seconds(lambda theirs=theirs: theirs.loglike(np.full(theirs.k_params, 0.25)), 20)
        whole = seconds(lambda config=config: smcrun.optimize(config, workers=1), 1)
        fit = seconds(lambda theirs=theirs: theirs.fit(disp=False), 1)
        print(
            f"{name}: {1e6 * ours:.2g} µs, {1e6 * with_slopes:.2g} with the gradient; statsmodels "
            f"{1e6 * one:.0f}, {one / ours:.0f} times as long. A whole fit {whole:.2g} s; one "
            f"local fit by statsmodels {fit:.2g} s"
        )


def scaling(folder):
    for series, rows in ((1, 1000), (1, 10_000), (1, 100_000), (10, 100), (100, 100), (1000, 100)):
        config, count = config_of(WALK, simulated(series, rows), folder), series * rows
        ours, with_slopes = evaluations(config, 64)
        whole = seconds(lambda config=config: smcrun.optimize(config, workers=1), 1)
        print(
            f"{series:,} series of {rows:,} rows: {1e9 * ours / count:.2g} ns a row, "
            f"{1e9 * with_slopes / count:.2g} with the gradient; a whole fit {whole:.2g} s"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in (peer, scaling):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part(scratch)
