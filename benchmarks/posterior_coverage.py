"""How often the 95% intervals from `sample`'s stated errors hold the exact answer."""

import argparse
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.stats import t as student

import smcrun
from benchmarks import exact_models, exact_posteriors
from benchmarks.exact_posteriors import Model

HEADINGS = (
    *("Model", "Parameters", "Means covered", "Worst mean", "Evidence covered"),
    *("Bias of log evidence", "Its RMSE", "Its stated error", "Seconds", "Warnings"),
)


def study(model: Model, seeds: range, method: str) -> list[str]:
    """The cells of the model's row, after its name."""
    exact = np.array([*model.means.values(), model.log_evidence])
    values, errors, reaches = [], [], []
    warnings: Counter[str] = Counter()
    start = time.process_time()
    for seed in seeds:
        summary = smcrun.sample(model.config | {"seed": seed, "method": {"kind": method}}).summary
        found, evidence = (
            [summary["posterior"][one] for one in model.means],
            summary["log_evidence"],
        )
        values.append([*(one["mean"] for one in found), evidence["value"]])
        errors.append([one["mc_error"] for one in (*found, evidence)])
        reaches.append([student.ppf(0.975, summary["mc_df"])])
        warnings.update({one["code"] for one in summary["warnings"]})
    seconds = (time.process_time() - start) / len(seeds)
    # An error that a run withholds becomes NaN, and so covers nothing.
    misses, stated = np.array(values, float) - exact, np.array(errors, float)
    covered = (np.abs(misses) <= np.array(reaches) * stated).mean(axis=0)
    worst, evidences = int(covered[:-1].argmin()), misses[:, -1]
    return [
        str(len(model.means)),
        f"{covered[:-1].mean():.1%}",
        f"{covered[worst]:.0%}, `{list(model.means)[worst]}`",
        f"{covered[-1]:.0%}",
        f"{evidences.mean():+.4f} ± {evidences.std(ddof=1) / len(seeds) ** 0.5:.4f}",
        f"{np.sqrt(np.mean(evidences**2)):.4f}",
        f"{np.sqrt(np.mean(stated[:, -1] ** 2)):.4f}",
        f"{seconds:.1f}",
        ", ".join(f"`{code}` in {count}" for code, count in warnings.most_common()) or "none",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    choices = [*exact_models.MODELS, *exact_posteriors.MODELS]
    parser.add_argument("--models", nargs="+", choices=choices, default=list(exact_models.MODELS))
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first", type=int, default=1, help="the first seed")
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.seeds)
    print("| " + " | ".join(HEADINGS) + " |\n" + "|---" * len(HEADINGS) + "|")
    for name in given.models:
        with tempfile.TemporaryDirectory() as scratch:
            if name in exact_models.MODELS:
                model = exact_models.MODELS[name](Path(scratch) / "table.csv")
            else:
                model = exact_posteriors.MODELS[name]()
            cells = study(model, seeds, given.method)
        print(f"| `{name}` | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
