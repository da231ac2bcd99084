"""Best-subset selection beside abess, orthogonal matching pursuit and Lasso with least squares.

Our times include reading the file and making the terms; the peers are handed a finished matrix.
All are CPU seconds.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

import smcrun

DATA = Path(os.environ.get("SMCRUN_DATA", Path(__file__).parents[2] / "shared" / "data"))
AMES = DATA / "ames_kaggle_encoded.csv"
BEST_KNOWN = 0.92347

# In a process of its own, so that the peak memory is that of this run alone.
MEASURED_RUN = """
import json, resource, sys, smcrun
warm_up, config = json.loads(sys.argv[1])
smcrun.optimize(warm_up)
summary = smcrun.optimize(config).summary
if sys.platform == "linux":  # There, ru_maxrss starts from that of the parent.
    peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 2**10
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(json.dumps([summary, peak]))
"""


def config(path, size, interactions=False, seed=1, **method):
    response = pd.read_csv(path, nrows=0).columns[-1]
    problem = {"kind": "zero-norm", "response": response, "size": size}
    return {
        "problem": problem | {"interactions": interactions},
        "data": {"path": str(path)},
        "method": method,
        "seed": seed,
    }


def timed(function, *arguments):
    started = time.process_time()
    return function(*arguments), time.process_time() - started


def ours(settings):
    result, seconds = timed(smcrun.optimize, settings)
    return result.summary, seconds


def with_memory(warm_up, settings):
    """The summary, and the peak memory in MB."""
    command = [sys.executable, "-c", MEASURED_RUN, json.dumps([warm_up, settings])]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def by_abess(x, y, size):
    from abess import LinearRegression

    return np.flatnonzero(LinearRegression(support_size=[size]).fit(x, y).coef_)


def by_matching_pursuit(x, y, size):
    from sklearn.linear_model import OrthogonalMatchingPursuit

    return np.flatnonzero(OrthogonalMatchingPursuit(n_nonzero_coefs=size).fit(x, y).coef_)


def by_lasso(x, y, size):
    """The last point of the path that has no more terms than this."""
    from sklearn.linear_model import lars_path

    active = lars_path(x, y - y.mean(), method="lasso", max_iter=3 * size)[2].T != 0
    return np.flatnonzero(active[active.sum(axis=1) <= size][-1])


PEERS = {"abess": by_abess, "OMP": by_matching_pursuit, "Lasso + OLS": by_lasso}


def matrix(path, interactions):
    table = pd.read_csv(path).to_numpy(float)
    x, y = table[:, :-1], table[:, -1]
    if interactions:
        first, second = np.triu_indices(x.shape[1])
        x = np.hstack([x, x[:, first] * x[:, second]])
    x = x[:, np.ptp(x, axis=0) > 0]
    return (x - x.mean(axis=0)) / x.std(axis=0), y


def peer(select, x, y, size):
    """R² after least squares on its terms, and the median of three times."""
    runs = [timed(select, x, y, size) for _ in range(3)]
    terms, centred = x[:, runs[0][0]], y - y.mean()
    residuals = centred - terms @ np.linalg.lstsq(terms, centred, rcond=None)[0]
    return 1 - residuals @ residuals / (centred @ centred), np.median([run[1] for run in runs])


def simulated(folder, rows, count, structure, seed=0):
    """Ten true terms of either sign, which explain 80%; correlation 0.9 along a chain or in all."""
    rng = np.random.default_rng(count + 10_000 * seed)
    x = rng.standard_normal((count, rows))
    if structure == "chain":
        for index in range(1, count):
            x[index] = 0.9 * x[index - 1] + np.sqrt(0.19) * x[index]
    else:
        x = np.sqrt(0.9) * rng.standard_normal(rows) + np.sqrt(0.1) * x
    signal = np.resize([1, -1], 10) @ x[rng.choice(count, 10, replace=False)]
    y = signal + 0.5 * signal.std() * rng.standard_normal(rows)
    frame = pd.DataFrame(x.T).add_prefix("x").assign(y=y)
    frame.to_csv(path := folder / f"{structure}{count}.csv", index=False, float_format="%.6f")
    return path


def beside_peers(folder):
    cases = {
        f"{structure}, {rows} x {count}": (simulated(folder, rows, count, structure), size, False)
        for structure in ("chain", "equal")
        for rows, count, size in ((500, 100, 10), (200, 1000, 10))
    }
    if AMES.exists():
        cases |= {"Ames": (AMES, 15, False), "Ames, interactions": (AMES, 16, True)}
    print("| Design | Size | smcrun | First answer |", " | ".join(PEERS), "|")
    for name, (path, size, interactions) in cases.items():
        x, y = matrix(path, interactions)
        figures = [
            (summary["optimum"]["value"], seconds)
            for limit in ({}, {"max_seconds": 1e-3})
            for summary, seconds in [ours(config(path, size, interactions, **limit))]
        ]
        figures += [peer(select, x, y, size) for select in PEERS.values()]
        cells = " | ".join(f"{value:.6f} ({seconds:.3f} s)" for value, seconds in figures)
        print(f"| {name} | {size} | {cells} |", flush=True)
    if AMES.exists():
        whole, first, abess = (seconds for _, seconds in figures[:3])
        print(
            f"As multiples of abess's time: {whole / abess:.0f}, and {first / abess:.1f} at first."
        )


def over_seeds(seeds):
    x, y = matrix(AMES, True)
    values, ratios = [], []
    for seed in seeds:
        summary, seconds = ours(config(AMES, 16, True, seed))
        optimum = summary["optimum"]
        values.append(optimum["value"])
        ratios.append(seconds / peer(by_abess, x, y, 16)[1])
        print(
            f"Seed {seed}: R² {values[-1]:.6f} by {optimum['found_by']} of {optimum['searches']} "
            f"searches in {seconds:.1f} s, {ratios[-1]:.0f} times abess's",
            flush=True,
        )
    print(
        f"{sum(value >= BEST_KNOWN for value in values)} of {len(values)} reach {BEST_KNOWN}, in a "
        f"median of {np.median(ratios):.0f} times abess's time."
    )


def validation():
    for size, interactions in ((15, False), (16, True)):
        single = ours(config(AMES, size, interactions))[1]
        summary, seconds = ours(config(AMES, "cv", interactions))
        chosen = summary["selection"]
        print(
            f"Cross-validation, interactions {interactions}: size {chosen['size']}, held-out R² "
            f"{chosen['cv_r_squared']:.4f}, {seconds:.1f} s or {seconds / single:.1f} single runs",
            flush=True,
        )


def scale(folder):
    """Ames with 166 columns of noise that each follow one of its own, for 30,000 terms."""
    frame, rng = pd.read_csv(AMES), np.random.default_rng(1)
    base = frame.iloc[:, np.arange(166) % 79].to_numpy(float)
    extra = pd.DataFrame(base + base.std(axis=0) * rng.standard_normal(base.shape))
    pd.concat([extra.add_prefix("x"), frame], axis=1).to_csv(folder / "wide.csv", index=False)
    for path in (AMES, folder / "wide.csv"):
        summary, peak = with_memory(config(AMES, 2), config(path, 16, True))
        print(
            f"{summary['selection']['candidates']:,} terms: R² {summary['optimum']['value']:.6f}, "
            f"{summary['optimum']['searches']} searches, {summary['seconds']:.1f} s, "
            f"{peak:.0f} MB",
            flush=True,
        )


def binary(folder, rows, count, structure, seed):
    """Yes or no, from the latent response of `simulated`."""
    frame = pd.read_csv(simulated(folder, rows, count, structure, seed))
    frame.assign(y=(frame["y"] > 0).astype(int)).to_csv(path := folder / "binary.csv", index=False)
    return path


def ours_logistic(path, size, seed):
    settings = config(path, size, seed=seed)
    settings["problem"]["family"] = "logistic"
    summary, seconds = ours(settings)
    return summary["optimum"]["value"], seconds


def log_likelihood(x, y, subset):
    from statsmodels.discrete.discrete_model import Logit

    return Logit(y, np.column_stack([np.ones(len(y)), x[:, subset]])).fit(disp=False).llf


def logistic_enumerated(folder, seeds):
    exact = 0
    for seed in seeds:
        x, y = matrix(path := binary(folder, 150, 14, "chain", seed), False)
        best = max(log_likelihood(x, y, list(one)) for one in combinations(range(14), 4))
        exact += abs(ours_logistic(path, 4, seed)[0] - best) < 1e-6
    print(f"Logistic, 4 of 14 terms: {exact} of {len(seeds)} runs are exact.", flush=True)


def logistic_beside_abess(folder):
    from abess import LogisticRegression

    print("| Design | Size | smcrun | abess |")
    for structure in ("chain", "equal"):
        for rows, count, size in ((500, 100, 10), (300, 1000, 5)):
            x, y = matrix(path := binary(folder, rows, count, structure, 1), False)
            fit, seconds = timed(LogisticRegression(support_size=[size]).fit, x, y)
            theirs = log_likelihood(x, y, np.flatnonzero(fit.coef_)), seconds
            figures = (ours_logistic(path, size, 1), theirs)
            cells = " | ".join(f"{value:.3f} ({seconds:.3f} s)" for value, seconds in figures)
            print(f"| {structure}, {rows} x {count} | {size} | {cells} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["peers", "seeds", "validation", "scale", "enumerated", "logistic"]
    parser.add_argument("--parts", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(1, 21))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        smcrun.optimize(config(simulated(folder, 50, 20, "chain"), 2))  # Loads the compiled code.
        parts = {
            "peers": lambda: beside_peers(folder),
            "seeds": lambda: over_seeds(arguments.seeds),
            "validation": validation,
            "scale": lambda: scale(folder),
            "enumerated": lambda: logistic_enumerated(folder, arguments.seeds),
            "logistic": lambda: logistic_beside_abess(folder),
        }
        for part in arguments.parts:
            if part in ("peers", "enumerated", "logistic") or AMES.exists():
                parts[part]()
            else:
                print(f"Skipped {part}: {AMES.name} is absent; SMCRUN_DATA names its folder.")


if __name__ == "__main__":
    main()
