"""The default optimiser on NIST's regressions and on constrained classics, over several seeds."""

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np

import smcrun
from benchmarks.problems import CONSTRAINED, DATA, Nist


def row(name: str, summaries: list[dict], misses: list[list[str]]) -> None:
    optima = [one["optimum"] for one in summaries]
    cells = [
        name,
        f"{misses.count([])} of {len(misses)}",
        f"{np.median([one['evaluations'] for one in summaries]):,.0f}",
        f"{np.median([one['found_by'] / one['searches'] for one in optima]):.0%}",
        ", ".join(sorted({miss for one in misses for miss in one})),
        ", ".join(sorted({notice["code"] for one in summaries for notice in one["warnings"]})),
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[101, 102, 103, 104, 105])
    parser.add_argument("--only", nargs="+", help="the names of the problems to run")
    parser.add_argument(
        "--boxes", nargs="+", choices=["with", "without"], default=["with", "without"]
    )
    given = parser.parse_args()

    print("| Problem | Solved | Evaluations | Searches that agree | Missed | Warnings |")
    print("|---|---|---|---|---|---|")
    for name, (config, minimum) in CONSTRAINED.items():
        if not given.only or name in given.only:
            runs = [smcrun.optimize(config | {"seed": seed}).summary for seed in given.seeds]
            gaps = [abs(one["optimum"]["value"] / minimum - 1) for one in runs]
            row(name, runs, [[] if gap < 1e-5 else ["value"] for gap in gaps])
    paths = sorted((DATA / "nist").glob("*.dat"))
    if not paths:
        print("NIST's sets were skipped: SMCRUN_DATA names no folder that holds nist/*.dat.")
    with tempfile.TemporaryDirectory() as folder:
        for box, nist in itertools.product(given.boxes, map(Nist.read, paths)):
            if not given.only or nist.name in given.only:
                configs = [nist.config_in(Path(folder), one, box == "with") for one in given.seeds]
                runs = [smcrun.optimize(config).summary for config in configs]
                misses = [nist.misses(one) for one in runs]
                if box == "without":
                    # A width may then be negative and a period an alias, with the very same fit.
                    misses = [[miss for miss in one if miss == "sum"] for one in misses]
                row(f"{nist.name}, {box} a box", runs, misses)


if __name__ == "__main__":
    main()
