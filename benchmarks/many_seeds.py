"""Over many seeds: how often the paper's optima are found, and how often the 95% bound covers."""

import argparse

import numpy as np

import smcrun

OPTIMA = {"bimodal": (-0.9972, -1.9990), "constrained": (0.0, -1.8451)}
# Each has its top, of height zero, at x = 0. The smooth ones are skewed, so not normal.
SMOOTH = "sum(1 + x - exp(x)) - sum(diff(x)**2)/4"
PEAKS = {
    "smooth, d = 2": (SMOOTH, 2, -8),
    "smooth, d = 5": (SMOOTH, 5, -8),
    "smooth, d = 10": (SMOOTH, 10, -8),
    "kinked, d = 3": ("-sum(abs(x))", 3, -8),
    "against a bound, d = 3": ("-x[0] - sum(x**2)/2", 3, 0),
}


def optima(seeds: range) -> None:
    for kind, top in OPTIMA.items():
        runs = [smcrun.optimize({"problem": {"kind": kind}, "seed": seed}) for seed in seeds]
        points = np.array([list(run.summary["optimum"]["parameters"].values()) for run in runs])
        found = (np.abs(points - top) <= 5e-5).all(axis=1).sum()
        print(f"{kind}: found to four decimals on {found} of {len(seeds)} seeds", flush=True)


def bounds(seeds: range) -> None:
    print("| Peak | Covered | Median distance of the bound, in true gaps |\n|---|---|---|")
    for name, (formula, size, first_low) in PEAKS.items():
        config = {
            "problem": {"kind": "expression", "maximize": formula},
            "parameters": {
                "x": {"size": size, "bounds": [[first_low, 6]] + [[-8, 6]] * (size - 1)}
            },
            "method": {"kind": "tempered"},
        }
        runs = [smcrun.optimize(config | {"seed": seed}) for seed in seeds]
        found = np.array([run.summary["bound"]["value"] for run in runs])
        tops = np.array([run.particles["value"].max() for run in runs])
        print(f"| {name} | {np.mean(found >= 0):.1%} | {np.median((found - tops) / -tops):.1f} |")


PARTS = {"optima": optima, "bounds": bounds}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 200], metavar=("FROM", "TO"))
    given = parser.parse_args()
    for part in given.parts:
        PARTS[part](range(*given.seeds))
