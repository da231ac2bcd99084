"""Fits with many parameters, by the default optimiser and by SciPy's least squares with restarts.

The configs and their data are in the folder `cases`, beside that of SMCRUN_DATA.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
import yaml
from scipy import optimize

import smcrun
from benchmarks.problems import DATA

Fit = tuple[Callable[[np.ndarray], np.ndarray], np.ndarray, np.ndarray]


def shared_fit(rows: pd.DataFrame) -> Fit:
    groups, t, y = pd.factorize(rows["sample"])[0], rows["t"].to_numpy(), rows["y"].to_numpy()
    count = groups.max() + 1

    def residuals(p: np.ndarray) -> np.ndarray:
        spread = 0.3 + 4 * p[1] * t
        shape = np.exp(-((1 - p[0] * t) ** 2) / spread) / spread / 50
        return p[2 + count + groups] + p[2 + groups] * shape - y

    return residuals, np.zeros(2 + 2 * count), np.repeat([10, 100, 1], [2, count, count])


def eight_peaks(rows: pd.DataFrame) -> Fit:
    x, y = rows["x"].to_numpy(), rows["y"].to_numpy()

    def residuals(p: np.ndarray) -> np.ndarray:
        heights, centres, widths = p[:24].reshape(3, 8)
        peaks = np.exp(-0.5 * ((x[:, None] - centres) / widths) ** 2)
        return p[24] + p[25] * x + peaks @ heights - y

    sizes = [8, 8, 8, 1, 1]
    return residuals, np.repeat([0, 0, 0.3, -5, -1], sizes), np.repeat([20, 100, 5, 5, 1], sizes)


# Each has its least sum of squares, the seconds allowed, and SciPy's form.
CASES = {"shared-fit": (0.42539025, 3, shared_fit), "eight-peaks": (3.7586559, 10, eight_peaks)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--starts", type=int, default=100, help="how many SciPy makes")
    given = parser.parse_args()
    for name, (least, allowed, form) in CASES.items():
        folder = DATA.parent / "cases" / name
        if not folder.exists():
            print(f"{name} was skipped: there is no folder {folder}.")
            continue
        config = yaml.safe_load((folder / "config.yaml").read_text())
        config["data"]["path"] = folder / config["data"]["path"]
        seconds, are_right = [], []
        for seed in range(101, 101 + given.seeds):
            started = time.process_time()
            value = smcrun.optimize(config | {"seed": seed}).summary["optimum"]["value"]
            seconds.append(time.process_time() - started)
            are_right.append(abs(value / least - 1) < 1e-7)
        print(
            f"{name}: smcrun is right in {sum(are_right)} of {given.seeds} seeds, and within "
            f"{allowed} s in {(np.less(seconds, allowed) & are_right).sum()}; it takes "
            f"{np.median(seconds):.2f} s at the median and {max(seconds):.2f} s at most",
            flush=True,
        )
        residuals, low, high = form(pd.read_csv(config["data"]["path"]))
        starts = np.random.default_rng(1).uniform(low, high, (given.starts, len(low)))
        started = time.process_time()
        costs = [optimize.least_squares(residuals, one, bounds=(low, high)).cost for one in starts]
        each = (time.process_time() - started) / given.starts
        found = (np.abs(2 * np.array(costs) / least - 1) < 1e-6).sum()
        print(f"{name}: {found} of {given.starts} SciPy starts are right, at {each:.3f} s each")


if __name__ == "__main__":
    main()
